"""A plain call, from one spot or from a range of them."""

import numpy as np

from sigbsde._fbsde import FBSDE
from sigbsde._types import Array
from sigbsde.models._brownian import GeometricBrownianMotion
from sigbsde.models._model import Start
from sigbsde.models._uniform import Uniform, has_range
from sigbsde.problems._black_scholes import black_scholes, time_left
from sigbsde.problems._catalogue import catalogued, discounting


@catalogued
def european_call(
    spot: float | Uniform | tuple[float, float] = 100.0,
    *,
    strike: float = 100.0,
    rate: float | Uniform = 0.05,
    sigma: float | Uniform = 0.2,
    horizon: float = 1.0,
) -> FBSDE:
    """European call under Black–Scholes: f = −r y.

    With ``spot=(low, high)`` the paths start uniformly in that range, and one fit gives the price
    at every spot in it. The spot, the rate and σ may each be a `Uniform`.
    """

    def solution(times: Array, x: Array) -> tuple[Array, Array]:
        columns = iter(np.moveaxis(x[..., 1:], -1, 0))
        r, vol = (next(columns) if isinstance(p, Uniform) else p for p in (rate, sigma))
        value, delta = black_scholes(x[..., 0], strike, time_left(horizon, times), r, r, vol)
        return value, (vol * x[..., 0] * delta)[..., None]

    x0: Start = spot
    reference = None
    if np.ndim(spot):  # type: ignore[arg-type]
        low, high = np.asarray(spot, dtype=float).tolist()
        x0 = lambda rng, n_paths: rng.uniform(low, high, n_paths)  # noqa: E731
    elif not has_range(spot, rate, sigma):
        reference = solution(np.zeros(1), np.full((1, 1, 1), spot))[0].item()
    return FBSDE(
        forward=GeometricBrownianMotion(x0, rate, sigma),
        terminal=lambda times, states: np.maximum(states[:, -1, 0] - strike, 0),
        driver=discounting(rate),
        horizon=horizon,
        reference=reference,
        solution=solution,
    )
