"""Good-deal bounds on a call."""

import numpy as np

from sigbsde._fbsde import FBSDE
from sigbsde._types import Array
from sigbsde.models._brownian import GeometricBrownianMotion
from sigbsde.problems._black_scholes import black_scholes, time_left
from sigbsde.problems._catalogue import Side, catalogued, sign_of


@catalogued
def good_deal_call(
    side: Side = "ask",
    *,
    spot: float = 100.0,
    strike: float = 80.0,
    rate: float = 0.05,
    sigma: float = 0.2,
    kappa: float = 0.05,
    horizon: float = 1.0,
) -> FBSDE:
    """Good-deal bound on a European call under Black–Scholes: f = ±κ|z| − r y.

    A call's Z is never negative, so the solution is Black–Scholes with the growth rate r ± κσ.
    """
    sign = sign_of(side)

    def solution(times: Array, x: Array) -> tuple[Array, Array]:
        tau, growth = time_left(horizon, times), rate + sign * kappa * sigma
        value, delta = black_scholes(x[..., 0], strike, tau, rate, growth, sigma)
        return value, sigma * x * delta[..., None]

    return FBSDE(
        forward=GeometricBrownianMotion(spot, rate, sigma),
        terminal=lambda times, states: np.maximum(states[:, -1, 0] - strike, 0),
        driver=lambda t, x, y, z: sign * kappa * z.norm(dim=-1) - rate * y,
        horizon=horizon,
        reference=solution(np.zeros(1), np.full((1, 1, 1), spot))[0].item(),
        solution=solution,
    )
