"""Brownian motion and its exponential, both exact on any grid."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sigbsde._checks import as_real
from sigbsde._kernels import kernel
from sigbsde._types import Array
from sigbsde.market._dividends import Dividends
from sigbsde.models._growth import grown
from sigbsde.models._model import Model, Ranged, Start, by_path
from sigbsde.models._stocks import Rate, Stocks

# An eigenvalue of a correlation matrix within this of zero is zero.
_ROUNDING = 1e-12


class BrownianMotion(Model):
    """X = x0 + σ W, with an independent W for each state.

    Parameters
    ----------
    x0 : float, array of shape (n_states,), or sampler
        As for `SDE`.
    sigma : float or array of shape (n_states,)
        The volatilities. One `Uniform` is shared by all states; in a list, each has its own.
    names : sequence of str, optional
        The states' names.
    """

    is_exact = True

    def __init__(
        self, x0: Start = 0.0, sigma: Ranged = 1.0, *, names: Sequence[str] | None = None
    ) -> None:
        super().__init__(x0, names)
        self.sigma = self._per_state("sigma", sigma)
        self.n_brownian = self.n_states

    def diffusion(self, t: float, x: Array) -> Array:
        """Return the diagonal diffusion, of shape (n, n_states)."""
        return np.broadcast_to(self.sigma, x.shape)

    def _integrate(self, times: Array, starts: Array, brownian: Array) -> Array:
        states = brownian * by_path(self.sigma)
        states += starts[:, None]
        return states


class GeometricBrownianMotion(Stocks):
    """dX = X (rate dt + σ dB), with exact steps.

    Parameters
    ----------
    x0 : float, array of shape (n_states,), or sampler
        As for `SDE`.
    rate, sigma : float or array of shape (n_states,)
        The growth rates, net of any dividend yield, and the volatilities. One `Uniform` is shared
        by all states; in a list, each has its own. A rate may be a `Curve`.
    correlation : array of shape (n_states, n_states), optional
        The correlation of B = L W, with L its Cholesky factor. By default B = W.
    names : sequence of str, optional
        The states' names.
    dividends : Dividends or list, optional
        Those of every stock, or a list with those of each.
    """

    is_exact = True

    def __init__(
        self,
        x0: Start,
        rate: Rate,
        sigma: Ranged,
        *,
        correlation: ArrayLike | None = None,
        names: Sequence[str] | None = None,
        dividends: Dividends | Sequence[Dividends | None] | None = None,
    ) -> None:
        super().__init__(x0, names)
        self._set_carry(rate, dividends)
        self.sigma = self._volatilities(sigma)
        self.n_brownian = self.n_states
        self._factor = None if correlation is None else _cholesky(correlation, self.n_states)

    def arguments(self) -> dict[str, Any]:
        matrix = None if self._factor is None else self._factor @ self._factor.T
        return super().arguments() | {"correlation": matrix}

    def diffusion(self, t: float, x: Array) -> Array:
        """Return the diffusion, of shape (n, n_states), with a third axis if correlated."""
        diagonal = self.sigma * x
        return diagonal if self._factor is None else diagonal[:, :, None] * self._factor

    def _integrate(self, times: Array, starts: Array, brownian: Array) -> Array:
        if self._factor is not None:
            brownian = _correlated(brownian, self._factor)
        drifts = self._constant_rate - self.sigma**2 / 2
        return grown(starts, drifts, self.sigma, times - times[0], brownian)


@kernel
def _correlated(brownian: Array, factor: Array) -> Array:
    """Return L W, for a lower triangular L. A threaded BLAS would slow the readers' threads."""
    result = np.empty(brownian.shape)
    rows, out = brownian.reshape(-1, len(factor)), result.reshape(-1, len(factor))
    for row in range(len(rows)):
        for i in range(len(factor)):
            total = 0.0
            for j in range(i + 1):
                total += factor[i, j] * rows[row, j]
            out[row, i] = total
    return result


def _cholesky(correlation: ArrayLike, n_states: int) -> Array:
    matrix = as_real("correlation", correlation)
    if (
        matrix.shape != (n_states, n_states)
        or not np.allclose(matrix, matrix.T)
        or not np.allclose(np.diag(matrix), 1)
        or np.linalg.eigvalsh(matrix)[0] < -_ROUNDING
    ):
        raise ValueError(
            f"correlation must be a symmetric, positive semidefinite {n_states} × {n_states} "
            "matrix with ones on its diagonal."
        )
    # NumPy's Cholesky refuses a singular matrix. Here a redundant state gets a column of zeros.
    factor = np.zeros(matrix.shape)
    for j in range(n_states):
        column = matrix[j:, j] - factor[j:, :j] @ factor[j, :j]
        factor[j:, j] = column / np.sqrt(column[0]) if column[0] > _ROUNDING else 0
    return factor
