"""A put with several rights."""

import numpy as np

from sigbsde._fbsde import FBSDE
from sigbsde._types import Array
from sigbsde.contract._exercise import Exercise
from sigbsde.market._curve import Curve
from sigbsde.models._brownian import GeometricBrownianMotion
from sigbsde.problems._catalogue import catalogued, even_dates

_QUADRATURE = {1: 9.8574, 3: 29.2839, 5: 48.3200}


@catalogued
def swing_put(
    *,
    spot: float = 100.0,
    strike: float = 100.0,
    rate: float | Curve = 0.05,
    sigma: float = 0.3,
    horizon: float = 1.0,
    n_dates: int = 50,
    rights: int = 5,
) -> FBSDE:
    """Swing option, paying (K − X)⁺ on up to `rights` of `n_dates` even dates.

    The references, for the defaults with 1, 3 or 5 rights, are by backward quadrature.
    """

    def put(times: Array, states: Array) -> Array:
        return np.maximum(strike - states[:, -1, 0], 0)

    is_known = (spot, strike, rate, sigma, horizon, n_dates) == (100, 100, 0.05, 0.3, 1, 50)
    return FBSDE(
        GeometricBrownianMotion(spot, rate, sigma),
        lambda times, states: np.zeros(len(states)),
        horizon=horizon,
        discount=rate,
        events=[Exercise(even_dates("n_dates", n_dates, horizon), put, rights=rights)],
        reference=_QUADRATURE.get(rights) if is_known else None,
    )
