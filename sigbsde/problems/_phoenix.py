"""An autocallable note whose coupons have memory."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from sigbsde._checks import as_times
from sigbsde._fbsde import FBSDE
from sigbsde._types import Array
from sigbsde.contract._cash_flow import CashFlow
from sigbsde.contract._knock_out import KnockOut
from sigbsde.market._curve import Curve
from sigbsde.models._brownian import GeometricBrownianMotion
from sigbsde.problems._catalogue import catalogued, prices_on

_DAYS = (91, 183, 275, 366, 456, 548, 640, 731)


@catalogued
def phoenix_note(
    *,
    rate: float | Curve = 0.03,
    sigma: Sequence[float] = (0.2, 0.25, 0.3),
    correlation: float = 0.5,
    days: Sequence[float] = _DAYS,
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
    is_default = (*terms, *np.ravel(sigma), *np.ravel(days)) == (
        0.03,
        0.5,
        2,
        75,
        100,
        65,
        0.2,
        0.25,
        0.3,
        *_DAYS,
    )
    return FBSDE(
        GeometricBrownianMotion(np.full(n_stocks, 100.0), rate, sigma, correlation=matrix),
        redemption,
        horizon=dates[-1],
        discount=rate,
        events=events,
        reference=94.520 if is_default else None,
    )
