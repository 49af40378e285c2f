"""Brownian motion and its exponential, both exact on any grid."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from sigbsde._types import Array
from sigbsde.market._dividends import Dividends
from sigbsde.models._correlation import CorrelatedStocks
from sigbsde.models._growth import grown
from sigbsde.models._model import Model, Ranged, Start, by_path
from sigbsde.models._stocks import Rate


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


class GeometricBrownianMotion(CorrelatedStocks):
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
        self._set_correlation(correlation)

    def diffusion(self, t: float, x: Array) -> Array:
        """Return the diffusion, of shape (n, n_states), with a third axis if correlated."""
        return self._on_brownian(self.sigma * x)

    def _integrate(self, times: Array, starts: Array, brownian: Array) -> Array:
        drifts = self._constant_rate - self.sigma**2 / 2
        return grown(starts, drifts, self.sigma, times - times[0], self._mixed(brownian))

    def log_returns(self, times: Array) -> tuple[Array, Array]:
        drifts = np.outer(np.diff(times), self._constant_rate - self.sigma**2 / 2)
        return drifts + np.diff(self._growth(times), axis=0), self.sigma[:, None] * self.factor
