"""Options that may be exercised at any time."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from sigbsde._checks import check_between
from sigbsde._fbsde import FBSDE
from sigbsde.contract._exercise import Exercise
from sigbsde.market._curve import Curve
from sigbsde.market._dividends import Dividends
from sigbsde.models._brownian import GeometricBrownianMotion
from sigbsde.models._uniform import Uniform, check_range
from sigbsde.problems._catalogue import call_payoff, catalogued, discounting, put_payoff

_AMERICAN_PUT_BY_SPOT = {90: 10.726487, 100: 4.820608, 110: 1.828208}
_GAME_PUT_BY_SPOT = {90: 12.399, 110: 3.649}


@catalogued
def american_put(
    *,
    spot: float | Uniform = 100.0,
    strike: float = 100.0,
    rate: float | Uniform = 0.03,
    sigma: float | Uniform = 0.15,
    horizon: float = 1.0,
) -> FBSDE:
    """Put under Black–Scholes, paying (K − X)⁺ at any time: f = −r y.

    The references, for the defaults with a spot of 90, 100 or 110, are those of BENCHOP (von Sydow
    and others, 2015).
    """
    check_between("strike", strike)
    is_known = (strike, rate, sigma, horizon) == (100, 0.03, 0.15, 1)
    return FBSDE(
        forward=GeometricBrownianMotion(
            check_range("spot", spot), rate, check_range("sigma", sigma)
        ),
        terminal=put_payoff(strike),
        driver=discounting(rate),
        horizon=horizon,
        reference=_AMERICAN_PUT_BY_SPOT.get(spot) if is_known else None,  # type: ignore[call-overload]
        obstacle=lambda t, x: (strike - x[:, 0]).clamp(min=0),
        exercise_times="continuous",
    )


@catalogued
def game_put(
    *,
    spot: float = 90.0,
    strike: float = 100.0,
    rate: float | Curve = 0.06,
    sigma: float = 0.4,
    horizon: float = 0.5,
    penalty: float = 5.0,
) -> FBSDE:
    """American put that the issuer may cancel at any time, for its payoff and a `penalty`.

    The references, for the defaults with a spot of 90 or 110, are by backward quadrature,
    extrapolated in √Δt.
    """

    put = put_payoff(strike)
    is_known = (strike, rate, sigma, horizon, penalty) == (100, 0.06, 0.4, 0.5, 5)
    return FBSDE(
        GeometricBrownianMotion(spot, rate, sigma),
        put,
        horizon=horizon,
        discount=rate,
        events=[
            Exercise("continuous", put),
            Exercise("continuous", lambda times, states: put(times, states) + penalty, by="issuer"),
        ],
        reference=_GAME_PUT_BY_SPOT.get(spot) if is_known else None,  # type: ignore[call-overload]
    )


def _american_call(
    model: GeometricBrownianMotion, strike: float, rate: Any, horizon: float, reference: Any
) -> FBSDE:
    call = call_payoff(strike)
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
