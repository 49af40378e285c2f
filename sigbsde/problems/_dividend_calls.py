"""Calls that may be exercised at any time, on a stock that pays dividends."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from sigbsde._fbsde import FBSDE
from sigbsde._types import Array
from sigbsde.contract._exercise import Exercise
from sigbsde.market._curve import Curve
from sigbsde.market._dividends import Dividends
from sigbsde.models._brownian import GeometricBrownianMotion
from sigbsde.problems._catalogue import catalogued


def _american_call(
    model: GeometricBrownianMotion, strike: float, rate: Any, horizon: float, reference: Any
) -> FBSDE:
    def call(times: Array, states: Array) -> Array:
        return np.maximum(states[:, -1, 0] - strike, 0)

    events = [Exercise("continuous", call)]
    return FBSDE(model, call, horizon=horizon, discount=rate, events=events, reference=reference)


@catalogued
def cash_dividend_call(
    *,
    spot: float = 100.0,
    strike: float = 100.0,
    rate: float | Curve = 0.06,
    sigma: float = 0.25,
    horizon: float = 7.0,
    cash: Sequence[float] = (6.0, 6.5, 7.0, 7.5, 8.0, 8.0, 8.0),
) -> FBSDE:
    """American call on a stock that pays `cash` dividends, on day 183 and every 365 days after.

    The reference, known for the defaults, is from QuantLib's finite differences.
    """
    dividends = Dividends((183 + 365 * np.arange(np.size(cash))) / 365, cash=cash)
    terms = (spot, strike, rate, sigma, horizon, *dividends.cash)
    is_default = terms == (100, 100, 0.06, 0.25, 7, 6, 6.5, 7, 7.5, 8, 8, 8)
    model = GeometricBrownianMotion(spot, rate, sigma, dividends=dividends)
    return _american_call(model, strike, rate, horizon, 20.051 if is_default else None)


@catalogued
def proportional_dividend_call(
    *,
    spot: float = 100.0,
    strike: float = 100.0,
    rate: float | Curve = 0.03,
    sigma: float = 0.15,
    horizon: float = 0.5,
    ex_date: float = 0.4,
    fraction: float = 0.03,
) -> FBSDE:
    """American call on a stock that pays a `fraction` of its price once, on `ex_date`.

    The reference, known for the defaults, is that of BENCHOP (von Sydow and others, 2015).
    """
    terms = (spot, strike, rate, sigma, horizon, ex_date, fraction)
    is_default = terms == (100, 100, 0.03, 0.15, 0.5, 0.4, 0.03)
    model = GeometricBrownianMotion(
        spot, rate, sigma, dividends=Dividends(ex_date, fraction=fraction)
    )
    return _american_call(model, strike, rate, horizon, 4.484034 if is_default else None)
