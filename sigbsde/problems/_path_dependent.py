"""Asian and barrier calls, and an autocallable note."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np
from scipy.special import ndtr

from sigbsde._checks import as_times, check_between, check_count
from sigbsde._fbsde import FBSDE
from sigbsde._types import Array
from sigbsde.contract._cash_flow import CashFlow
from sigbsde.contract._knock_out import KnockOut
from sigbsde.market._curve import Curve
from sigbsde.models._brownian import GeometricBrownianMotion
from sigbsde.models._uniform import Uniform, check_range, has_range
from sigbsde.paths._functionals import running_integral
from sigbsde.problems._black_scholes import black_scholes
from sigbsde.problems._catalogue import call_payoff, catalogued, discounting, prices_on

_PHOENIX_DAYS = (91, 183, 275, 366, 456, 548, 640, 731)


@catalogued
def asian_book(
    strikes: Sequence[float] = (80, 85, 90, 95, 100, 105, 110, 115, 120),
    *,
    spot: float = 100.0,
    rate: float = 0.05,
    sigma: float = 0.2,
    horizon: float = 1.0,
) -> FBSDE:
    """Calls on the geometric average exp(∫_0^T log X ds / T), a column a strike: f = −r y.

    The average is lognormal, with volatility σ / √3 and growth rate r / 2 − σ² / 12.
    """
    levels = np.atleast_1d(np.asarray(strikes, dtype=float))

    def log_integral(times: Array, states: Array) -> Array:
        return running_integral(times, np.log(states / spot))

    def terminal(times: Array, states: Array) -> Array:
        return np.maximum(spot * np.exp(log_integral(times, states)[:, -1] / horizon) - levels, 0)

    growth = rate / 2 - sigma**2 / 12
    return FBSDE(
        forward=GeometricBrownianMotion(spot, rate, sigma),
        terminal=terminal,
        driver=lambda t, x, y, z: -rate * y,
        horizon=horizon,
        functionals=(log_integral,),
        reference=black_scholes(spot, levels, horizon, rate, growth, sigma / np.sqrt(3))[0],
    )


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
        terminal=call_payoff(strike),
        driver=discounting(rate),
        horizon=horizon,
        reference=_up_and_out_call(*terms) if is_known else None,
        knock_out=knock_out,
    )


def _up_and_out_call(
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


@catalogued
def phoenix_note(
    *,
    rate: float | Curve = 0.03,
    sigma: Sequence[float] = (0.2, 0.25, 0.3),
    correlation: float = 0.5,
    days: Sequence[float] = _PHOENIX_DAYS,
    coupon: float = 2.0,
    coupon_barrier: float = 75.0,
    autocall_barrier: float = 100.0,
    capital_barrier: float = 65.0,
) -> FBSDE:
    """Phoenix note of 100 on the worst of several stocks from 100, with memory.

    Each of the `days` adds a `coupon` to what is owed, and all that is owed is paid if the worst is
    at least `coupon_barrier`. Then, on any but the last, the note ends and pays 100 if the worst is
    at least `autocall_barrier`. On the last it pays 100, or the worst if that is under
    `capital_barrier`. The reference, known for the defaults, is from 4 million paths, to ± 0.010.
    """
    dates, n_stocks = np.unique(as_times("days", days)) / 365, np.size(sigma)
    matrix = correlation + (1 - correlation) * np.eye(n_stocks)

    def coupons(times: Array, states: Array) -> Array:
        is_paid = prices_on(dates, times, states).min(axis=2) >= coupon_barrier
        n_owed = np.ones(len(states))
        for was_paid in is_paid.T[:-1]:
            n_owed = 1 + n_owed * ~was_paid
        return coupon * n_owed * is_paid[:, -1]

    def redemption(times: Array, states: Array) -> Array:
        worst = states[:, -1].min(axis=1)
        return np.where(worst < capital_barrier, worst, 100.0)

    events: list[Any] = [CashFlow(dates, coupons)]
    if len(dates) > 1:
        events += [
            KnockOut(lambda t, x: autocall_barrier - x[:, :n_stocks].min(axis=1), 100.0, dates[:-1])
        ]
    terms = rate, correlation, coupon, coupon_barrier, autocall_barrier, capital_barrier
    defaults = (0.03, 0.5, 2, 75, 100, 65, 0.2, 0.25, 0.3, *_PHOENIX_DAYS)
    is_default = (*terms, *np.ravel(sigma), *np.ravel(days)) == defaults
    return FBSDE(
        GeometricBrownianMotion(np.full(n_stocks, 100.0), rate, sigma, correlation=matrix),
        redemption,
        horizon=dates[-1],
        discount=rate,
        events=events,
        reference=94.520 if is_default else None,
    )
