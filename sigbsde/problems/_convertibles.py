"""Bonds that the holder may convert into shares, and the issuer may call."""

from typing import Any

import numpy as np

from sigbsde._checks import check_count
from sigbsde._fbsde import FBSDE
from sigbsde._types import Array
from sigbsde.contract._cash_flow import CashFlow
from sigbsde.contract._exercise import Exercise
from sigbsde.market._curve import Curve
from sigbsde.models._brownian import GeometricBrownianMotion
from sigbsde.problems._catalogue import catalogued, even_dates, prices_on


def _convertible(
    model: GeometricBrownianMotion,
    rate: Any,
    terms: tuple[float, float, float],
    dates: tuple[Array, Array],
    when: Any = None,
    **more: Any,
) -> FBSDE:
    """`terms` are the coupon, ratio and call price. `dates` are those of coupons and of rights."""
    (coupon, ratio, call_price), (coupon_dates, decisions) = terms, dates

    def shares(times: Array, states: Array) -> Array:
        return ratio * states[:, -1, 0]

    def called(times: Array, states: Array) -> Array:
        return np.maximum(call_price, shares(times, states))

    return FBSDE(
        model,
        lambda times, states: np.maximum(100.0, shares(times, states)),
        horizon=decisions[-1],
        discount=rate,
        events=[
            CashFlow(coupon_dates, coupon),
            Exercise(decisions, shares),
            Exercise(decisions, called, by="issuer", when=when),
        ],
        **more,
    )


@catalogued
def callable_convertible(
    *,
    spot: float = 100.0,
    rate: float | Curve = 0.04,
    sigma: float = 0.3,
    horizon: float = 5.0,
    n_dates: int = 10,
    coupon: float = 1.5,
    ratio: float = 0.9,
    call_price: float = 110.0,
) -> FBSDE:
    """Convertible bond of 100 with coupons, which the issuer may call.

    On each of `n_dates` even dates the `coupon` is paid. Then the holder may convert to `ratio`
    shares, and the issuer may call for the greater of those and `call_price`. The reference, known
    for the defaults, is by backward quadrature.
    """
    dates, terms = even_dates("n_dates", n_dates, horizon), (coupon, ratio, call_price)
    defaults = (100, 0.04, 0.3, 5, 10, 1.5, 0.9, 110)
    is_default = (spot, rate, sigma, horizon, n_dates, *terms) == defaults
    model = GeometricBrownianMotion(spot, rate, sigma)
    return _convertible(
        model, rate, terms, (dates, dates), reference=109.0675 if is_default else None
    )


@catalogued
def soft_call_convertible(
    *,
    spot: float = 100.0,
    rate: float | Curve = 0.04,
    sigma: float = 0.3,
    horizon: float = 1.0,
    n_days: int = 250,
    every: int = 5,
    coupon: float = 3.0,
    ratio: float = 0.9,
    call_price: float = 102.0,
    trigger: float = 115.0,
    n_above: int = 20,
    window: int = 30,
) -> FBSDE:
    """Convertible bond that may be called only after `n_above` of `window` closes above `trigger`.

    There are `n_days` even closes. On every `every`-th, counted back from the last, the rights are
    those of `callable_convertible`. The `coupon` is paid on the middle and the last of those.
    """
    closes = even_dates("n_days", n_days, horizon)
    decisions = closes[:: -check_count("every", every)][::-1]
    check_count("window", window, check_count("n_above", n_above, 0))

    def is_callable(times: Array, states: Array) -> Array:
        recent = prices_on(closes, times, states)[:, -window:, 0]
        return (recent > trigger).sum(axis=1) >= n_above

    dates = decisions[[(len(decisions) - 1) // 2, -1]], decisions
    model = GeometricBrownianMotion(spot, rate, sigma)
    return _convertible(
        model, rate, (coupon, ratio, call_price), dates, is_callable, fixings=closes
    )
