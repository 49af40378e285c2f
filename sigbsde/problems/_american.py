"""A put that may be exercised at any time."""

import numpy as np

from sigbsde._checks import check_between
from sigbsde._fbsde import FBSDE
from sigbsde.models._brownian import GeometricBrownianMotion
from sigbsde.models._uniform import Uniform, check_range
from sigbsde.problems._catalogue import catalogued, discounting

_BENCHOP = {90: 10.726487, 100: 4.820608, 110: 1.828208}


@catalogued
def american_put(
    *,
    spot: float | Uniform = 100.0,
    strike: float = 100.0,
    rate: float | Uniform = 0.03,
    sigma: float | Uniform = 0.15,
    horizon: float = 1.0,
) -> FBSDE:
    """Put under Black–Scholes, paying (K − X)⁺ at any time: f = −r y.

    The references, for the defaults with a spot of 90, 100 or 110, are those of BENCHOP (von Sydow
    and others, 2015).
    """
    check_between("strike", strike)
    is_known = (strike, rate, sigma, horizon) == (100, 0.03, 0.15, 1)
    return FBSDE(
        forward=GeometricBrownianMotion(
            check_range("spot", spot), rate, check_range("sigma", sigma)
        ),
        terminal=lambda times, states: np.maximum(strike - states[:, -1, 0], 0),
        driver=discounting(rate),
        horizon=horizon,
        reference=_BENCHOP.get(spot) if is_known else None,  # type: ignore[call-overload]
        obstacle=lambda t, x: (strike - x[:, 0]).clamp(min=0),
        exercise_times="continuous",
    )
