"""A call under Merton's jump diffusion."""

from typing import Any

import numpy as np
from scipy import stats

from sigbsde._checks import check_between
from sigbsde._fbsde import FBSDE
from sigbsde._types import Array
from sigbsde.models._merton import Merton
from sigbsde.problems._black_scholes import black_scholes, time_left
from sigbsde.problems._catalogue import catalogued, discounting


@catalogued
def merton_call(
    *,
    spot: float = 100.0,
    strike: float = 100.0,
    rate: float = 0.03,
    sigma: float = 0.15,
    intensity: float = 0.4,
    jump_mean: float = -0.5,
    jump_std: float = 0.4,
    horizon: float = 1.0,
) -> FBSDE:
    """European call under Merton's jump diffusion: f = −r y.

    Given the number of jumps, the price is that of Black and Scholes.
    """
    for name, value in {"spot": spot, "strike": strike, "sigma": sigma, "horizon": horizon}.items():
        check_between(name, value)
    jumps: dict[str, Any] = {"intensity": intensity, "jump_mean": jump_mean, "jump_std": jump_std}
    for name, value in (jumps | {"rate": rate}).items():
        check_between(name, value, -np.inf)
    forward = Merton(spot, rate=rate, sigma=sigma, **jumps)
    gain = jump_mean + jump_std**2 / 2

    def solution(times: Array, x: Array) -> tuple[Array, Array]:
        tau, total = time_left(horizon, times), np.zeros((2, *x.shape[:2]))
        for n in range(
            int(stats.poisson.isf(1e-14, 1e-9 + intensity * horizon * np.exp(abs(gain)))) + 2
        ):
            growth = rate - intensity * np.expm1(gain) + n * gain / tau
            volatility = np.sqrt(sigma**2 + n * jump_std**2 / tau)
            given = black_scholes(x[..., 0], strike, tau, rate, growth, volatility)
            total += stats.poisson.pmf(n, intensity * tau) * np.array(given)
        return total[0], (sigma * x[..., 0] * total[1])[..., None]

    return FBSDE(
        forward=forward,
        terminal=lambda times, states: np.maximum(states[:, -1, 0] - strike, 0),
        driver=discounting(rate),
        horizon=horizon,
        reference=solution(np.zeros(1), np.full((1, 1, 1), spot))[0].item(),
        solution=solution,
    )
