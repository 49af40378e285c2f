"""The floating-strike lookback call."""

from typing import Any, Literal

import numpy as np
from scipy.special import log_ndtr, ndtr

from sigbsde._checks import check_between, check_choice
from sigbsde._fbsde import FBSDE
from sigbsde._kernels import kernel
from sigbsde._types import Array
from sigbsde.models._brownian import GeometricBrownianMotion
from sigbsde.paths._functionals import running_minimum
from sigbsde.problems._black_scholes import time_left
from sigbsde.problems._catalogue import catalogued

_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(12)
# A bridge dips this many standard deviations of a step below its ends with probability 2e-8.
_REACH = 3.0


@catalogued
def lookback_call(
    sigma: float = 1.0,
    horizon: float = 1.0,
    monitoring: Literal["continuous", "discrete"] = "continuous",
    *,
    spot: float = 1.0,
    rate: float = 0.01,
) -> FBSDE:
    """Floating-strike lookback call under Black–Scholes: g = X_T − min X, f = −r y.

    With "discrete" monitoring the minimum is over the grid, and there is no reference. With
    "continuous" it is the mean of the true minimum given the grid's values, between which log X
    is a Brownian bridge. The driver is linear, so that mean gives the exact continuous price on
    any grid, and the price is the only state. `price` takes the past as observed, without dips.
    """
    check_choice("monitoring", monitoring, ("continuous", "discrete"))
    check_between("sigma", sigma)
    check_between("spot", spot)
    continuous = monitoring == "continuous"

    def terminal(times: Array, states: Array, observed_until: Any = 0.0) -> Array:
        prices = states[:, :, 0]
        first = max(int(np.sum(times <= np.max(observed_until, initial=0))) - 1, 0)
        if not continuous or first == len(times) - 1:
            return prices[:, -1] - prices.min(axis=1)
        low = prices[:, : first + 1].min(axis=1)
        return prices[:, -1] - _mean_minimum(times[first:], prices[:, first:], low, sigma)

    def solution(times: Array, x: Array) -> tuple[Array, Array]:
        value, delta = _closed_form(x[..., 0], x[..., 1], time_left(horizon, times), rate, sigma)
        return value, (sigma * x[..., 0] * delta)[..., None]

    return FBSDE(
        forward=GeometricBrownianMotion(spot, rate, sigma),
        terminal=terminal,
        driver=lambda t, x, y, z: -rate * y,
        horizon=horizon,
        functionals=(running_minimum,),
        reference=solution(np.zeros(1), np.full((1, 1, 2), spot))[0].item() if continuous else None,
        solution=solution if continuous else None,
    )


def _mean_minimum(times: Array, prices: Array, earlier: Array, sigma: float) -> Array:
    """E[min X | grid] = m − ∫ m e^(−u) P(min log X < log m − u) du.

    m is the least of the grid's prices and an `earlier` low.
    """
    variances = sigma**2 * np.diff(times)
    reach = _REACH * np.sqrt(variances.max())
    low, depths = np.minimum(prices.min(axis=1), earlier), (_POINTS + 1) * reach / 2
    dips = 1 - _stays_above(prices, low, variances, depths, np.exp(reach))
    return low * (1 - np.einsum("nd,d->n", dips, _WEIGHTS * np.exp(-depths)) * reach / 2)


@kernel
def _stays_above(prices: Array, low: Array, variances: Array, depths: Array, near: float) -> Array:
    """Return the chance that no bridge dips by each of the rising `depths` below log `low`."""
    chances = np.ones((len(prices), len(depths)))
    for i in range(len(prices)):
        limit, right, known = near * low[i], 0.0, -1
        for step in range(len(variances)):
            if prices[i, step] >= limit and prices[i, step + 1] >= limit:
                continue
            left = right if known == step else np.log(prices[i, step] / low[i])
            right, known, rate = np.log(prices[i, step + 1] / low[i]), step + 1, 2 / variances[step]
            for j in range(len(depths)):
                exponent = rate * (left + depths[j]) * (right + depths[j])
                if exponent > 2 * _REACH**2:
                    break
                chances[i, j] *= 1 - np.exp(-exponent)
    return chances


def _closed_form(
    price: Array, low: Array, tau: Array, rate: float, sigma: float
) -> tuple[Array, Array]:
    """The value and the delta."""
    # The formula divides by the rate, and has a finite limit at zero.
    rate = rate if abs(rate) > 1e-8 * sigma**2 else 1e-8 * sigma**2
    spread, power, discount = sigma * np.sqrt(tau), 2 * rate / sigma**2, np.exp(-rate * tau)
    a1 = (np.log(price / low) + rate * tau) / spread + spread / 2
    reflected = discount * np.exp(power * np.log(low / price) + log_ndtr(power * spread - a1))
    premium = (reflected - ndtr(-a1)) / power
    value = price * (ndtr(a1) + premium) - low * discount * ndtr(a1 - spread)
    return value, ndtr(a1) + premium - reflected
