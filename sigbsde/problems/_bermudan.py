"""Options that may be exercised on even dates."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from sigbsde._checks import check_between, check_count
from sigbsde._fbsde import FBSDE
from sigbsde._types import Array, PathFunction
from sigbsde.contract._exercise import Exercise
from sigbsde.market._curve import Curve
from sigbsde.models._brownian import GeometricBrownianMotion
from sigbsde.models._hull_white import HullWhite
from sigbsde.paths._functionals import running_average, with_functionals
from sigbsde.problems._catalogue import catalogued, even_dates, prices_on, put_payoff

if TYPE_CHECKING:  # torch is imported only by the problems that need it.
    from torch import Tensor

_SWING_PUT_BY_RIGHTS = {1: 9.8574, 3: 29.2839, 5: 48.3200}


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

    put = put_payoff(strike)
    is_known = (spot, strike, rate, sigma, horizon, n_dates) == (100, 100, 0.05, 0.3, 1, 50)
    return FBSDE(
        GeometricBrownianMotion(spot, rate, sigma),
        lambda times, states: np.zeros(len(states)),
        horizon=horizon,
        discount=rate,
        events=[Exercise(even_dates("n_dates", n_dates, horizon), put, rights=rights)],
        reference=_SWING_PUT_BY_RIGHTS.get(rights) if is_known else None,
    )


@catalogued
def moving_window_call(
    *,
    spot: float = 100.0,
    rate: float | Curve = 0.05,
    sigma: float = 0.3,
    horizon: float = 0.2,
    n_days: int = 50,
    window: int = 10,
    every: int = 1,
) -> FBSDE:
    """Bermudan call whose strike is the mean of the last `window` closes, today's included.

    There are `n_days` even closes. Once a window is full, the holder may exercise on every
    `every`-th, counted back from the last. No small statistic sums up the past, and no functional
    is declared. For the defaults, Longstaff–Schwartz on the whole window gives at least 4.3296.
    """
    closes = even_dates("n_days", n_days, horizon)
    check_count("n_days", n_days, check_count("window", window))

    def call(times: Array, states: Array) -> Array:
        recent = prices_on(closes, times, states)[:, -window:, 0]
        return np.maximum(recent[:, -1] - recent.mean(axis=1), 0)

    return FBSDE(
        GeometricBrownianMotion(spot, rate, sigma),
        call,
        horizon=horizon,
        discount=rate,
        events=[Exercise(closes[window - 1 :][:: -check_count("every", every)], call)],
        fixings=closes,
    )


@catalogued
def bermudan_swaption(
    *,
    curve: float | Curve = 0.01,
    mean_reversion: float = 0.03,
    sigma: float = 0.01,
    fixed_rate: float = 0.011,
    first: float = 1.0,
    maturity: float = 5.0,
    n_periods: int = 8,
) -> FBSDE:
    """Bermudan payer swaption on 100, under Hull–White.

    The swap has `n_periods` even periods from `first` to `maturity`. At the start of any, the
    holder may enter the rest. The reference, known for the defaults, is by backward quadrature.
    """
    model = HullWhite(curve, mean_reversion, sigma)
    check_between("maturity", maturity, check_between("first", first))
    dates, period = np.linspace(
        first, maturity, check_count("n_periods", n_periods) + 1, retstep=True
    )

    def swap(times: Array, states: Array) -> Array:
        bonds = model.bond(times[-1], dates[dates > times[-1] + period / 2], states[:, -1])
        return 100 * (1 - bonds[:, -1] - fixed_rate * period * bonds.sum(axis=1))

    terms = curve, mean_reversion, sigma, fixed_rate, first, maturity, n_periods
    return FBSDE(
        model,
        lambda times, states: np.zeros(len(states)),
        horizon=dates[-2],
        discount=lambda t, x: x[:, 0],
        events=[Exercise(dates[:-1], swap)],
        reference=1.8893 if terms == (0.01, 0.03, 0.01, 0.011, 1, 5, 8) else None,
    )
