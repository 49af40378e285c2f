"""A plain call, from one spot or from a range of them."""

import numpy as np

from sigbsde._types import Array
from sigbsde.models._brownian import GeometricBrownianMotion
from sigbsde.models._model import Start
from sigbsde.problems._black_scholes import black_scholes, time_left
from sigbsde.problems._catalogue import catalogued
from sigbsde.problems._fbsde import FBSDE


@catalogued
def european_call(
    spot: float | tuple[float, float] = 100.0,
    *,
    strike: float = 100.0,
    rate: float = 0.05,
    sigma: float = 0.2,
    horizon: float = 1.0,
) -> FBSDE:
    """European call under Black–Scholes: f = −r y.

    With ``spot=(low, high)`` the paths start uniformly in that range, and one fit gives the price
    at every spot in it.
    """

    def solution(times: Array, x: Array) -> tuple[Array, Array]:
        value, delta = black_scholes(
            x[..., 0], strike, time_left(horizon, times), rate, rate, sigma
        )
        return value, sigma * x * delta[..., None]

    x0: Start
    if np.ndim(spot) == 0:
        x0, reference = spot, solution(np.zeros(1), np.full((1, 1, 1), spot))[0].item()
    else:
        low, high = np.asarray(spot, dtype=float).tolist()
        x0, reference = (lambda rng, n_paths: rng.uniform(low, high, n_paths)), None
    return FBSDE(
        forward=GeometricBrownianMotion(x0, rate, sigma),
        terminal=lambda times, states: np.maximum(states[:, -1, 0] - strike, 0),
        driver=lambda t, x, y, z: -rate * y,
        horizon=horizon,
        reference=reference,
        solution=solution,
    )
