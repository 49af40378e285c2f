"""A put that its issuer may cancel."""

import numpy as np

from sigbsde._fbsde import FBSDE
from sigbsde._types import Array
from sigbsde.contract._exercise import Exercise
from sigbsde.market._curve import Curve
from sigbsde.models._brownian import GeometricBrownianMotion
from sigbsde.problems._catalogue import catalogued

_QUADRATURE = {90: 12.399, 110: 3.649}


@catalogued
def game_put(
    *,
    spot: float = 90.0,
    strike: float = 100.0,
    rate: float | Curve = 0.06,
    sigma: float = 0.4,
    horizon: float = 0.5,
    penalty: float = 5.0,
) -> FBSDE:
    """American put that the issuer may cancel at any time, for its payoff and a `penalty`.

    The references, for the defaults with a spot of 90 or 110, are by backward quadrature,
    extrapolated in √Δt.
    """

    def put(times: Array, states: Array) -> Array:
        return np.maximum(strike - states[:, -1, 0], 0)

    is_known = (strike, rate, sigma, horizon, penalty) == (100, 0.06, 0.4, 0.5, 5)
    return FBSDE(
        GeometricBrownianMotion(spot, rate, sigma),
        put,
        horizon=horizon,
        discount=rate,
        events=[
            Exercise("continuous", put),
            Exercise("continuous", lambda times, states: put(times, states) + penalty, by="issuer"),
        ],
        reference=_QUADRATURE.get(spot) if is_known else None,  # type: ignore[call-overload]
    )
