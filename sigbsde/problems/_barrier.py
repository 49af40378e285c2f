"""The up-and-out call."""

from numbers import Integral
from typing import Any

import numpy as np
from scipy.special import ndtr

from sigbsde._checks import check_between, check_count
from sigbsde._fbsde import FBSDE
from sigbsde._types import Array
from sigbsde.contract._knock_out import KnockOut
from sigbsde.models._brownian import GeometricBrownianMotion
from sigbsde.models._uniform import Uniform, check_range, has_range
from sigbsde.problems._black_scholes import black_scholes
from sigbsde.problems._catalogue import catalogued, discounting


@catalogued
def barrier_call(
    *,
    spot: float | Uniform = 100.0,
    strike: float = 100.0,
    barrier: float = 125.0,
    rate: float | Uniform = 0.03,
    sigma: float | Uniform = 0.15,
    horizon: float = 1.0,
    monitoring: Any = "continuous",
) -> FBSDE:
    """Up-and-out call under Black–Scholes, void once X is at or above the barrier: f = −r y.

    `monitoring` is as for `KnockOut`, or a number of even dates. The reference is known where it is
    continuous.
    """
    check_between("strike", strike)
    check_between("barrier", barrier)
    if isinstance(monitoring, Integral):
        monitoring = np.linspace(0, horizon, check_count("monitoring", monitoring) + 1)[1:]
    forward = GeometricBrownianMotion(check_range("spot", spot), rate, check_range("sigma", sigma))
    knock_out = KnockOut(lambda t, x: barrier - x[:, 0], monitoring=monitoring)
    is_known = knock_out.is_continuous and not has_range(spot, rate, sigma)
    terms = spot, strike, barrier, rate, sigma, check_between("horizon", horizon)
    return FBSDE(
        forward=forward,
        terminal=lambda times, states: np.maximum(states[:, -1, 0] - strike, 0),
        driver=discounting(rate),
        horizon=horizon,
        reference=_closed_form(*terms) if is_known else None,
        knock_out=knock_out,
    )


def _closed_form(
    spot: Any, strike: float, barrier: float, rate: Any, sigma: Any, tau: float
) -> float:
    """By reflection of the payoff below the barrier."""

    def below_the_barrier(start: float) -> Array:
        low, high = (black_scholes(start, k, tau, rate, rate, sigma)[0] for k in (strike, barrier))
        above = ndtr((np.log(start / barrier) + (rate - sigma**2 / 2) * tau) / (sigma * tau**0.5))
        return low - high - (barrier - strike) * np.exp(-rate * tau) * above

    if max(spot, strike) >= barrier:
        return 0.0
    weight = (barrier / spot) ** (2 * rate / sigma**2 - 1)
    return float(below_the_barrier(spot) - weight * below_the_barrier(barrier**2 / spot))
