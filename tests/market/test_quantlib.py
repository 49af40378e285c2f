"""QuantLib's objects are read by date: their reference dates, day counters and extrapolation."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import QuantLib as ql
from numpy.testing import assert_allclose
from support import fitted

from sigbsde import (
    FBSDE,
    AccuracyWarning,
    Curve,
    GeometricBrownianMotion,
    HullWhite,
    LocalVolatility,
    Paths,
    price,
    value_at,
)
from sigbsde.engine._lining_up import lined_up

TODAY, ACT, BUSINESS = ql.Date(4, 1, 2027), ql.Actual365Fixed(), ql.Business252(ql.WeekendsOnly())
ZEROS = ql.ZeroCurve([TODAY + n for n in (0, 182, 365, 1095)], [0.05, 0.05, 0.04, 0.03], ACT)


def flat(rate, lag=0, counter=ACT):
    return ql.FlatForward(TODAY + lag, rate, counter)


def term_structure(days=(91, 182, 730), volatilities=(0.35, 0.3, 0.22), counter=ACT, lag=0):
    dates = [TODAY + day for day in days]
    curve = ql.BlackVarianceCurve(TODAY + lag, dates, list(map(float, volatilities)), counter)
    curve.enableExtrapolation()
    return curve


def smile(interpolation, strikes=(20.0, 40, 60, 80, 100, 120, 150, 220, 400)):
    logs = np.log(np.divide(strikes, 100))
    matrix = ql.Matrix(np.tile(0.2 - 0.08 * logs + 0.05 * logs**2, (3, 1)).T.tolist())
    dates = [TODAY + day for day in (90, 180, 400)]
    surface = ql.BlackVarianceSurface(TODAY, ql.NullCalendar(), dates, strikes, matrix, ACT)
    surface.setInterpolation(interpolation)
    return surface


def process(volatility, rates=ZEROS, yields=None):
    curves = (ql.YieldTermStructureHandle(c) for c in (yields or flat(0.0), rates))
    spot, handle = ql.QuoteHandle(ql.SimpleQuote(100)), ql.BlackVolTermStructureHandle(volatility)
    return ql.BlackScholesMertonProcess(spot, *curves, handle)


def their_call(theirs, days):
    ql.Settings.instance().evaluationDate = TODAY
    payoff = ql.PlainVanillaPayoff(ql.Option.Call, 100.0)
    option = ql.VanillaOption(payoff, ql.EuropeanExercise(TODAY + days))
    option.setPricingEngine(ql.AnalyticEuropeanEngine(theirs))
    return option.NPV()


def call(times, states):
    return np.maximum(states[:, -1, 0] - 100, 0)


def our_call(theirs, horizon, **start):
    curve = Curve.from_quantlib(theirs.riskFreeRate(), **start)
    model = LocalVolatility.from_quantlib(theirs, **start)
    return FBSDE(model, call, horizon=horizon, discount=curve)


def history(first, last="2027-01-04"):
    return Paths.from_pandas(pd.Series([92.0, 100.0], pd.to_datetime([first, last])))


@pytest.mark.parametrize("counter", [ACT, ql.Actual360(), BUSINESS], ids=str)
@pytest.mark.parametrize("lags", [(0, 0, 0), (0, 2, 0), (0, 2, 2), (1, 0, 2)])
def test_each_dates_variance_and_forward_are_quantlibs(counter, lags):
    days = np.array([7, 8, 499, 500, 600])
    totals = 0.04 * days / 365 + 0.0064 * ((days >= 8) * 1 + (days >= 500))  # Two earnings days.
    volatility = term_structure(days.tolist(), np.sqrt(totals * 365 / days), counter, lags[0])
    rates, yields = flat(0.01, lags[1]), flat(0.06, lags[2])
    model = LocalVolatility.from_quantlib(process(volatility, rates, yields))
    for day in [*days.tolist(), 30, 607, 1_000]:
        t, date = (day - lags[1]) / 365, TODAY + day
        variance = t * model.sigma.over(0, t, np.array([100.0])) ** 2
        assert_allclose(
            variance, volatility.blackVariance(date, 100.0), rtol=3e-3 if day > 607 else 1e-6
        )
        forward = 100 * yields.discount(date) / rates.discount(date)
        assert model.x0 / model.rate.discount(t) == pytest.approx(forward)


@pytest.mark.parametrize("last", [ql.Date(day, 1, 2029) for day in (4, 6, 7, 8)], ids=str)
def test_a_curve_goes_on_as_quantlibs_does(last):
    theirs, date = ql.ZeroCurve([TODAY, last], [0.12, 0.12], BUSINESS), ql.Date(4, 1, 2033)
    ours = Curve.from_quantlib(theirs).discount((date - TODAY) / 365)
    assert ours == pytest.approx(theirs.discount(date, True), rel=1e-3)


@pytest.mark.parametrize(("lag", "start"), [(0, None), (2, None), (0, "2026-01-04")])
def test_a_trade_under_way_reads_todays_market_from_today(lag, start):
    theirs = process(term_structure(), flat(0.05, lag) if lag else ZEROS)
    problem = pickle.loads(pickle.dumps(our_call(theirs, 1 + 120 / 365, start=start)))
    quote = price(problem, history("2026-01-04"), bumps={"same": problem}, random_state=0)
    assert quote.value == pytest.approx(their_call(theirs, 120), abs=2 * quote.error)
    assert quote.changes["same"][0] == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("first", ["2026-03-01", "2027-06-01"])
def test_a_models_curves_line_up_with_an_earlier_or_a_later_start(first):
    X, curve = history(first, "2027-07-05"), Curve.from_quantlib(ZEROS)
    model = GeometricBrownianMotion([100, 100], (curve, 0.01), 0.2)
    moved = lined_up([FBSDE(model, call, horizon=3)], X)[0][0].forward.rate[0]
    growth = moved.discount(X.times[-1] + 1) / moved.discount(X.times[-1])
    assert growth == pytest.approx(ZEROS.discount(TODAY + 547) / ZEROS.discount(TODAY + 182))


def test_what_cannot_be_lined_up_is_refused():
    problem, X = our_call(process(term_structure()), 1.5), history("2026-01-04")
    model, curve = problem.forward, problem.discount
    higher = replace(problem, discount=Curve(curve.times, curve.zero_rates + 1e-4))
    wider = LocalVolatility(100, 0.0, lambda t, x: 1.01 * model.sigma(t, x))
    for bump in (higher, replace(problem, forward=wider)):
        with pytest.raises(ValueError, match=r"has no date.*start="):
            price(problem, X, bumps={"up": bump})
    closes = pd.Series([92.0, 100.0], pd.to_datetime(["2026-11-04", "2027-01-04"]))
    with pytest.raises(ValueError, match="another day count"):
        price(problem, Paths.from_pandas(closes, day_count="act/360"))


def test_a_market_that_is_later_than_the_path_is_doubted():
    problem = our_call(process(term_structure()), 1.0)
    with pytest.warns(AccuracyWarning, match="market is that of 2027-01-04"):
        price(problem, history("2026-05-04", "2026-10-05"), rtol=0.05, random_state=0)


def test_hull_white_reprices_todays_curve_in_mid_life_or_is_refused():
    X = Paths.from_pandas(pd.Series([0.01, 0.05], pd.to_datetime(["2022-01-05", "2027-01-04"])))

    def bond(**start):
        model = HullWhite(Curve.from_quantlib(flat(0.05), **start), 0.03, 0.02)
        terms = {"horizon": 10.0, "discount": lambda t, x: x[:, 0]}
        return FBSDE(model, lambda times, x: 1 + 0 * x[:, -1, 0], **terms)

    quote = price(problem := bond(start="2022-01-05"), X, random_state=0)
    assert quote.value == pytest.approx(np.exp(-0.25), abs=2 * quote.error)
    assert problem.forward.bond(5, 10, 0.05) == pytest.approx(np.exp(-0.25))
    with pytest.raises(ValueError, match="start="):
        price(bond(), X)


@pytest.mark.filterwarnings("ignore::sigbsde.AccuracyWarning")
def test_a_solver_that_learned_todays_market_from_the_trades_start_is_refused():
    theirs, X = process(term_structure()), history("2026-01-04")
    wrong, right = (
        fitted(our_call(theirs, 1.5, start=start), 30, 4_000, 4) for start in (None, "2026-01-04")
    )
    with pytest.raises(ValueError, match="market of 2027-01-04 at t = 0,"):
        value_at(wrong, X)
    found = value_at(right, X, 1.0)
    assert abs(found.y - their_call(theirs, 182)) < found.y_error + 0.03 < 2


def test_a_smooth_smile_is_repriced_and_a_kinked_one_is_refused():
    theirs = process(smile("bicubic"))
    quote = price(our_call(theirs, 1.0), rtol=3e-3, random_state=0)
    assert quote.value == pytest.approx(their_call(theirs, 365), abs=2 * quote.error)
    with pytest.raises(ValueError, match=r"misprices.*bicubic"):
        price(our_call(process(smile("bilinear")), 1.0))


def test_a_surface_serves_as_far_as_it_is_repriced():
    """Its kinks are far from the money, where only later paths go."""
    model = LocalVolatility.from_quantlib(process(smile("bilinear", (20.0, 75, 130, 400))))
    assert model.simulate(4, 4, horizon=0.03).states.min() > 0
    with pytest.raises(ValueError, match="is needed up to 1"):
        model.simulate(4, 4).states.min()
