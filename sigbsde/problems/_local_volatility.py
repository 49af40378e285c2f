"""A call under local volatility."""

import numpy as np

from sigbsde._fbsde import FBSDE
from sigbsde._types import Array
from sigbsde.market._curve import Curve
from sigbsde.models._local_volatility import LocalVolatility
from sigbsde.problems._catalogue import catalogued


@catalogued
def local_volatility_call(
    *, spot: float = 100.0, strike: float = 100.0, rate: float | Curve = 0.03, horizon: float = 1.0
) -> FBSDE:
    """Call under a local volatility with a smile that steepens in time.

    With s = X / 100, σ = 0.15 + 0.15 (0.5 + 2t) (s − 1.2)² / (s² + 1.44). The reference, known for
    the defaults, is that of BENCHOP (von Sydow and others, 2015).
    """

    def sigma(t: float, x: Array) -> Array:
        return 0.15 + 0.15 * (0.5 + 2 * t) * (x - 120) ** 2 / (x**2 + 120**2)

    return FBSDE(
        LocalVolatility(spot, rate, sigma),
        lambda times, states: np.maximum(states[:, -1, 0] - strike, 0),
        horizon=horizon,
        discount=rate,
        reference=7.64217 if (spot, strike, rate, horizon) == (100, 100, 0.03, 1) else None,
    )
