"""The Black–Scholes formula."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr

from sigbsde._types import Array


def time_left(horizon: float, times: ArrayLike) -> Array:
    """Never quite zero, so that a formula gives its limit at maturity."""
    return np.maximum(horizon - np.asarray(times), 1e-14 * horizon)


def black_scholes(
    spot: ArrayLike, strike: ArrayLike, tau: ArrayLike, rate: Any, growth: Any, sigma: Any
) -> tuple[Array, Array]:
    """A call's value and delta, on an asset that grows at `growth`, discounted at `rate`."""
    spot, strike, tau = np.asarray(spot), np.asarray(strike), np.asarray(tau)
    spread = sigma * np.sqrt(tau)
    d1 = (np.log(spot / strike) + growth * tau) / spread + spread / 2
    delta = np.exp((growth - rate) * tau) * ndtr(d1)
    return spot * delta - strike * np.exp(-rate * tau) * ndtr(d1 - spread), delta
