"""A call under rough volatility."""

import numpy as np

from sigbsde._fbsde import FBSDE
from sigbsde.models._rough_bergomi import RoughBergomi
from sigbsde.problems._catalogue import catalogued


@catalogued
def rough_bergomi_call(
    *,
    spot: float = 1.0,
    strike: float = 1.0,
    forward_variance: float = 0.235**2,
    hurst: float = 0.07,
    eta: float = 1.9,
    rho: float = -0.9,
    horizon: float = 1.0,
) -> FBSDE:
    """European call under `RoughBergomi`: f = 0.

    The variance is not Markovian, so the value and the hedge depend on its whole past.
    """
    return FBSDE(
        forward=RoughBergomi(spot, forward_variance, hurst=hurst, eta=eta, rho=rho),
        terminal=lambda times, states: np.maximum(states[:, -1, 0] - strike, 0),
        horizon=horizon,
    )
