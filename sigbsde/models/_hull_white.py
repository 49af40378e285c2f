"""The one-factor Hull–White short rate."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import exprel

from sigbsde._checks import as_real, check_between
from sigbsde._types import Array
from sigbsde.contract._schedule import SAME_DATE
from sigbsde.market._curve import Curve, as_curve, check_rate, forward_rate, integrated_rate
from sigbsde.market._market import Market
from sigbsde.models._model import Model
from sigbsde.paths._dynamics import STEPWISE_VALUES


class HullWhite(Model):
    """dr = (θ(t) − a r) dt + σ dW, with θ fitted to a curve. The state is "short_rate".

    With f the curve's forward rate and B(a, t) = (1 − exp(−a t)) / a,

        r = f(t) + σ² B(a, t)² / 2 + x,    dx = −a x dt + σ dW,

    and x takes exact steps. B counts from the reference date of a curve from QuantLib.
    Discount with ``discount=lambda t, x: x[:, 0]``.

    Parameters
    ----------
    curve : Curve or float
        Today's curve, whose zero bonds the model reprices.
    mean_reversion, sigma : float
        a and σ. The volatility is absolute: 0.01 is 100 basis points a year.

    Examples
    --------
    >>> from sigbsde import Curve, HullWhite
    >>> model = HullWhite(Curve([1.0], [0.01]), mean_reversion=0.03, sigma=0.01)
    >>> model.bond(1.0, [2.0, 5.0], r=0.02).round(4)
    array([0.9803, 0.9246])
    """

    n_brownian = 1
    is_exact = True
    chunk_values = STEPWISE_VALUES

    def __init__(self, curve: Curve | float, mean_reversion: float, sigma: float) -> None:
        self.curve = as_curve("curve", curve)
        super().__init__(float(forward_rate(self.curve, 0.0)), ("short_rate",))
        # Numbers alone, since `bond` could not know a path's own value from a range.
        reversion = check_between("mean_reversion", mean_reversion, -np.inf)
        self.mean_reversion = self._number("mean_reversion", reversion, -np.inf)
        self.sigma = self._number("sigma", check_between("sigma", sigma, closed=True))
        check_rate("sigma", sigma)

    @property
    def market(self) -> Market:
        return Market(initial_curve=self.curve)

    def diffusion(self, t: float, x: Array) -> Array:
        """Return σ, in the shape of `x`."""
        return np.full(x.shape, self.sigma)

    def bond(self, t: ArrayLike, maturity: ArrayLike, r: ArrayLike) -> Any:
        """Return the price at `t` of one unit paid at `maturity`, if the short rate is `r`.

        The arguments broadcast against each other.
        """
        now, end, rate = (as_real(n, v) for n, v in (("t", t), ("maturity", maturity), ("r", r)))
        if np.any(end < now * (1 - SAME_DATE)):
            raise ValueError("maturity must not be before t. Leave out the payments that are past.")
        duration = _decayed(self.mean_reversion, end - now)
        variance = self.sigma**2 * _decayed(2 * self.mean_reversion, self._since_fit(now))
        along_curve = integrated_rate(self.curve, end) - integrated_rate(self.curve, now)
        shift = rate - forward_rate(self.curve, now)
        return np.exp(-along_curve - duration * (shift + duration * variance / 2))

    def _since_fit(self, t: Array) -> Array:
        """Return the time since the curve was today's, which may be long after a trade's start."""
        return np.maximum(t - max(self.curve.reference[1] if self.curve.reference else 0, 0), 0)

    def _integrate(self, times: Array, starts: Array, brownian: Array) -> Array:
        a, dt = self.mean_reversion, np.diff(times)
        convexity = (self.sigma * _decayed(a, self._since_fit(times))) ** 2 / 2
        mean = forward_rate(self.curve, times) + convexity
        shocks = np.diff(brownian[..., 0]) * (self.sigma * np.sqrt(_decayed(2 * a, dt) / dt))
        x = [starts[:, 0] - mean[0]]
        for shock, decay in zip(shocks.T.copy(), np.exp(-a * dt), strict=True):
            x.append(shock + decay * x[-1])
        return np.add(np.stack(x).T, mean, order="C")[..., None]


def _decayed(speed: float, time: Array) -> Array:
    """Return ∫exp(−speed s) ds from 0 to `time`, which is right at a speed of zero too."""
    return time * exprel(-speed * time)
