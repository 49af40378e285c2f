"""A book of Asian calls."""

from collections.abc import Sequence

import numpy as np

from sigbsde._fbsde import FBSDE
from sigbsde._types import Array
from sigbsde.models._brownian import GeometricBrownianMotion
from sigbsde.paths._functionals import running_integral
from sigbsde.problems._black_scholes import black_scholes
from sigbsde.problems._catalogue import catalogued


@catalogued
def asian_book(
    strikes: Sequence[float] = (80, 85, 90, 95, 100, 105, 110, 115, 120),
    *,
    spot: float = 100.0,
    rate: float = 0.05,
    sigma: float = 0.2,
    horizon: float = 1.0,
) -> FBSDE:
    """Calls on the geometric average exp(∫_0^T log X ds / T), a column a strike: f = −r y.

    The average is lognormal, with volatility σ / √3 and growth rate r / 2 − σ² / 12.
    """
    levels = np.atleast_1d(np.asarray(strikes, dtype=float))

    def log_integral(times: Array, states: Array) -> Array:
        return running_integral(times, np.log(states / spot))

    def terminal(times: Array, states: Array) -> Array:
        return np.maximum(spot * np.exp(log_integral(times, states)[:, -1] / horizon) - levels, 0)

    growth = rate / 2 - sigma**2 / 12
    return FBSDE(
        forward=GeometricBrownianMotion(spot, rate, sigma),
        terminal=terminal,
        driver=lambda t, x, y, z: -rate * y,
        horizon=horizon,
        functionals=(log_integral,),
        reference=black_scholes(spot, levels, horizon, rate, growth, sigma / np.sqrt(3))[0],
    )
