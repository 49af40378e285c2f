"""Stocks that are driven by correlated Brownian motions."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from sigbsde._arrays import fast_route_of
from sigbsde._checks import as_real
from sigbsde._kernels import kernel
from sigbsde._types import Array
from sigbsde.models._stocks import Stocks

# An eigenvalue of a correlation matrix within this of zero is zero.
_ROUNDING = 1e-12


class CorrelatedStocks(Stocks):
    """Stock i is driven by the i-th entry of B = L W, with L the correlation's Cholesky factor."""

    _factor: Array | None = None

    def _set_correlation(self, correlation: ArrayLike | None) -> None:
        self.n_brownian = self.n_states
        self._factor = None if correlation is None else _cholesky(correlation, self.n_states)

    def arguments(self) -> dict[str, Any]:
        matrix = None if self._factor is None else self._factor @ self._factor.T
        return super().arguments() | {"correlation": matrix}

    def marginal(self, columns: list[int]) -> Self | None:
        arguments = self.arguments() | {"x0": self.starts(np.random.default_rng(0), 1)[0]}
        if self.ranges or callable(arguments["sigma"]):  # That may read any of the prices.
            return super().marginal(columns)
        matrix = arguments.pop("correlation")
        own = {
            name: [value[i] for i in columns] if isinstance(value, Sequence | np.ndarray) else value
            for name, value in arguments.items()
        }
        is_correlated = matrix is not None and len(columns) > 1
        own["correlation"] = matrix[np.ix_(columns, columns)] if is_correlated else None
        return type(self)(**own)

    @property
    def factor(self) -> Array:
        return np.eye(self.n_states) if self._factor is None else self._factor

    def _mixed(self, brownian: Array) -> Array:
        """Return B."""
        return brownian if self._factor is None else _correlated(brownian, self._factor)

    def _on_brownian(self, diagonal: Array) -> Array:
        """Return the diffusion, given each stock's own. It has a third axis if correlated."""
        return diagonal if self._factor is None else diagonal[:, :, None] * self._factor


@fast_route_of(lambda brownian, factor: brownian @ factor.T)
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
    matrix = np.asarray(given := as_real("correlation", correlation))
    if (
        matrix.shape != (n_states, n_states)
        or not np.allclose(matrix, matrix.T)
        or not np.allclose(np.diag(matrix), 1)
        or (least := np.linalg.eigvalsh(matrix)[0]) < -_ROUNDING
    ):
        raise ValueError(
            f"correlation must be a symmetric, positive semidefinite {n_states} × {n_states} "
            "matrix with ones on its diagonal."
        )
    if least > _ROUNDING**0.5:
        return np.linalg.cholesky(given.astype(np.float64))
    # NumPy's Cholesky refuses a singular matrix. Here a redundant state gets a column of zeros.
    factor = np.zeros(matrix.shape)
    for j in range(n_states):
        column = matrix[j:, j] - factor[j:, :j] @ factor[j, :j]
        factor[j:, j] = column / np.sqrt(column[0]) if column[0] > _ROUNDING else 0
    return factor
