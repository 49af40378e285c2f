"""Options that may be exercised on even dates."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from sigbsde._checks import check_count
from sigbsde._fbsde import FBSDE
from sigbsde._types import Array, PathFunction
from sigbsde.models._brownian import GeometricBrownianMotion
from sigbsde.paths._functionals import running_average, with_functionals
from sigbsde.problems._catalogue import catalogued, even_dates

if TYPE_CHECKING:  # torch is imported only by the problems that need it.
    from torch import Tensor


def _bermudan(
    forward: GeometricBrownianMotion,
    payoff: Callable[[Tensor], Tensor],
    rate: float,
    horizon: float,
    n_dates: int,
    functionals: Sequence[PathFunction] = (),
    reference: float | None = None,
) -> FBSDE:
    import torch

    def terminal(times: Array, states: Array) -> Array:
        x = with_functionals(functionals, times, states, np.array([-1]))[:, 0]
        return payoff(torch.from_numpy(x)).numpy()

    return FBSDE(
        forward=forward,
        terminal=terminal,
        driver=lambda t, x, y, z: -rate * y,
        horizon=horizon,
        functionals=functionals,
        reference=reference,
        obstacle=lambda t, x: payoff(x),
        exercise_times=even_dates("n_dates", n_dates, horizon),
    )


@catalogued
def bermudan_put(
    *,
    spot: float = 36.0,
    strike: float = 40.0,
    rate: float = 0.06,
    sigma: float = 0.2,
    horizon: float = 1.0,
    n_dates: int = 10,
) -> FBSDE:
    """Put under Black–Scholes, paying (K − X)⁺ on any of `n_dates` even dates: f = −r y.

    The reference, known for the defaults, is from QuantLib's finite differences.
    """
    is_default = (spot, strike, rate, sigma, horizon, n_dates) == (36, 40, 0.06, 0.2, 1, 10)
    return _bermudan(
        GeometricBrownianMotion(spot, rate, sigma),
        lambda x: (strike - x[:, 0]).clamp(min=0),
        rate,
        horizon,
        n_dates,
        reference=4.44253 if is_default else None,
    )


@catalogued
def bermudan_max_call(
    dim: int = 2,
    *,
    spot: float = 100.0,
    strike: float = 100.0,
    rate: float = 0.05,
    dividend: float = 0.1,
    sigma: float = 0.2,
    horizon: float = 3.0,
    n_dates: int = 9,
) -> FBSDE:
    """Call on the best of `dim` independent assets, paying (max X − K)⁺ on even dates: f = −r y.

    The reference, known for the defaults, is from QuantLib's finite differences.
    """
    parameters = (dim, spot, strike, rate, dividend, sigma, horizon, n_dates)
    return _bermudan(
        GeometricBrownianMotion(np.full(check_count("dim", dim), spot), rate - dividend, sigma),
        lambda x: (x.amax(dim=1) - strike).clamp(min=0),
        rate,
        horizon,
        n_dates,
        reference=13.901 if parameters == (2, 100, 100, 0.05, 0.1, 0.2, 3, 9) else None,
    )


@catalogued
def bermudan_asian_put(
    *,
    spot: float = 100.0,
    strike: float = 100.0,
    rate: float = 0.06,
    sigma: float = 0.3,
    horizon: float = 1.0,
    n_dates: int = 10,
) -> FBSDE:
    """Put on the running average A of a price, paying (K − A)⁺ on even dates: f = −r y."""
    return _bermudan(
        GeometricBrownianMotion(spot, rate, sigma),
        lambda x: (strike - x[:, 1]).clamp(min=0),
        rate,
        horizon,
        n_dates,
        functionals=(running_average,),
    )
