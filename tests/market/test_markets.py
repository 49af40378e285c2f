"""Curves, dividends, local volatility, Hull–White and dates, against QuantLib and identities."""

import datetime as dt
import pickle

import numpy as np
import pandas as pd
import pytest
import QuantLib as ql
import quantlib_markets as markets
from numpy.testing import assert_allclose, assert_array_equal

import sigbsde
from sigbsde import (
    FBSDE,
    AccuracyWarning,
    CashFlow,
    Curve,
    Dividends,
    Exercise,
    GeometricBrownianMotion,
    Heston,
    HullWhite,
    KnockOut,
    LocalVolatility,
    Merton,
    Paths,
    Uniform,
    year_fractions,
)

CURVE = Curve([0.3, 0.7, 2.0], [-0.01, 0.04, 0.06])
STOCKS = {
    "geometric": lambda rate, **more: GeometricBrownianMotion(100.0, rate, 0.3, **more),
    "local": lambda rate, **more: LocalVolatility(100.0, rate, lambda t, x: 0.3 + 0 * x, **more),
    "Heston": lambda rate, **more: Heston(
        100.0, 0.09, rate=rate, kappa=2.0, theta=0.09, sigma=0.3, rho=-0.5, **more
    ),
    "Heston near zero": lambda rate, **more: Heston(
        100.0, 0.04, rate=rate, kappa=1.0, theta=0.04, sigma=0.6, rho=-0.5, **more
    ),
    "Merton": lambda rate, **more: Merton(
        100.0, rate=rate, sigma=0.3, intensity=1.0, jump_mean=-0.1, jump_std=0.1, **more
    ),
}
each_stock = pytest.mark.parametrize("stock", STOCKS.values(), ids=STOCKS)


def nothing(times, states):
    return np.zeros(len(states))


def is_near(draws, truth, slack=0.0):
    return abs(draws.mean() - truth) < 3.5 * draws.std() / len(draws) ** 0.5 + slack


def test_a_curve_is_log_linear_and_its_last_forward_goes_on():
    factors = np.exp(-CURVE.times * CURVE.zero_rates)
    theirs = ql.DiscountCurve(
        [markets.TODAY + day for day in (0, 108, 252, 720)], [1, *factors], ql.Actual360()
    )
    times = np.random.default_rng(0).uniform(0, 5, (4, 25))
    truth = np.vectorize(lambda t: theirs.discount(t, True))(times)
    assert_allclose(CURVE.discount(times), truth, rtol=1e-12)
    again = Curve.from_discounts([0, *CURVE.times], [1, *factors])
    assert_allclose(pickle.loads(pickle.dumps(again)).discount(times), truth, rtol=1e-12)
    assert CURVE.discount(0) == 1


@pytest.mark.parametrize("kind", [ql.PiecewiseLogLinearDiscount, ql.PiecewiseCubicZero])
@pytest.mark.parametrize("day_counter", [ql.Actual365Fixed(), ql.Actual360()], ids=str)
def test_a_bootstrapped_curve_discounts_each_date_as_quantlib_does(kind, day_counter):
    theirs = markets.bootstrapped(kind, day_counter)
    dates = [markets.TODAY + day for day in range(0, 3_650, 7)]
    ours = Curve.from_quantlib(theirs)
    truth = [theirs.discount(date) for date in dates]
    assert_allclose(ours.discount(year_fractions(dates, markets.TODAY)), truth, rtol=1e-9)
    if kind is ql.PiecewiseLogLinearDiscount:
        assert np.sum(ours.times <= (theirs.maxDate() - markets.TODAY) / 365) == 9


@each_stock
def test_a_curve_grows_the_same_paths_by_its_own_factors(stock):
    plain, curved = (stock(rate).simulate(50, 23, 0, horizon=3.0) for rate in (0.0, CURVE))
    assert_allclose(curved.states[..., 0] * CURVE.discount(plain.times), plain.states[..., 0])


@each_stock
def test_a_price_drops_on_the_date_and_then_has_the_same_returns(stock):
    paid = Dividends([0.61, 0.137, 1.0, 5.0], cash=[3, 0, 1, 50], fraction=[0.02, 0.05, 0, 0])
    X, _ = FBSDE(stock(0.03, dividends=paid), nothing).simulate(50, 20, 0)
    plain = FBSDE(stock(0.03), nothing, fixings=paid.times[:3]).simulate(50, 20, 0)[0]
    prices = X.states[..., 0]
    expected = prices[:, :-1] * plain.states[:, 1:, 0] / plain.states[:, :-1, 0]
    for date, cash, fraction in [(0.137, 0, 0.05), (0.61, 3, 0.02), (1.0, 1, 0)]:
        (step,) = np.flatnonzero(np.isclose(X.times[1:], date))
        expected[:, step] = expected[:, step] * (1 - fraction) - cash
    assert_allclose(prices[:, 1:], expected)
    assert_array_equal(stock(0.03, dividends=paid).simulate(50, 20, 0).states, X.states)


@each_stock
def test_a_dividend_above_the_price_leaves_zero(stock):
    states = stock(0.03, dividends=Dividends([0.5, 0.8], cash=100)).simulate(200, 10, 0).states
    assert states.min() == 0 < states[:, 5, 0].max()
    assert not states[states[:, 5, 0] == 0, 5:, 0].any()


@pytest.mark.parametrize(("times", "last"), [([0.5, -0.1, 0.0], 99), ([-0.5, -0.1, 0.0], 100)])
def test_past_dividends_are_ignored(times, last):
    stock = GeometricBrownianMotion(100, 0.0, 0.0, dividends=Dividends(times, cash=[1, 2, 4]))
    X, _ = FBSDE(stock, nothing).simulate(2, 2, 0)
    assert_allclose(X.states[0, :, 0], [100, last, last])


def test_each_stock_has_its_own_curve_and_dividends():
    model = GeometricBrownianMotion(
        [100, 50], [CURVE, 0.1], 0.0, dividends=[None, Dividends(0.5, 7)]
    )
    last = model.simulate(1, 3).states[0, -1]
    assert_allclose(last, [100 / CURVE.discount(1), (50 * np.exp(0.05) - 7) * np.exp(0.05)])


def test_cash_dividends_on_a_bootstrapped_curve_give_quantlibs_price():
    rates, days = markets.bootstrapped(), [(100, 4.0), (465, 5.0)]
    truth = markets.vanilla(markets.process(rates, markets.flat(0.0), 0.25), "put", 100, 730, days)
    curve, paid = Curve.from_quantlib(rates), Dividends([100 / 365, 465 / 365], cash=[4, 5])
    X = GeometricBrownianMotion(100, curve, 0.25, dividends=paid).simulate(10**6, 1, 0, horizon=2)
    assert is_near(curve.discount(2) * np.maximum(100 - X.states[:, -1, 0], 0), truth)


def test_a_process_with_a_variance_surface_reprices_it():
    rates, yields, surface = markets.bootstrapped(), markets.flat(0.02), markets.skewed_surface()
    model = pickle.loads(
        pickle.dumps(LocalVolatility.from_quantlib(markets.process(rates, yields, surface)))
    )
    last = model.simulate(200_000, 100, 0).states[:, -1, 0]
    for kind, side, strike in [("put", -1, 75.0), ("put", -1, 100.0), ("call", 1, 130.0)]:
        implied = markets.process(rates, yields, surface.blackVol(1.0, strike))
        paid = rates.discount(1.0) * np.maximum(side * (last - strike), 0)
        assert is_near(paid, markets.vanilla(implied, kind, strike, 365), slack=0.003)


def test_a_surface_with_an_arbitrage_is_refused():
    def process(volatilities):
        dates, strikes = (
            [markets.TODAY + 182, markets.TODAY + 365],
            [50.0, 90.0, 100.0, 110.0, 200.0],
        )
        matrix = ql.Matrix(np.transpose(volatilities).tolist())
        surface = ql.BlackVarianceSurface(
            markets.TODAY, ql.NullCalendar(), dates, strikes, matrix, markets.ACT_365
        )
        return markets.process(markets.flat(0.0), markets.flat(0.0), surface)

    with pytest.raises(ValueError, match="arbitrage"):
        LocalVolatility.from_quantlib(process([[0.2, 0.2, 0.4, 0.2, 0.2], [0.2] * 5]))
    with pytest.raises(ValueError, match="variance must rise"):
        LocalVolatility.from_quantlib(process([[0.4] * 5, [0.2] * 5]))


@pytest.mark.parametrize("mean_reversion", [1e-7, 0.03, 1.5])
def test_hull_white_bonds_are_quantlibs(mean_reversion):
    theirs = markets.bootstrapped()
    ours = HullWhite(Curve.from_quantlib(theirs), mean_reversion, 0.012)
    t, lives, r = (
        np.array([0.2, 1.7, 4.4])[:, None, None],
        np.array([[0.0], [0.6], [5.0]]),
        [-0.01, 0.05],
    )
    truth = np.vectorize(ql.HullWhite(theirs, mean_reversion, 0.012).discountBond)(t, t + lives, r)
    assert_allclose(ours.bond(t, t + lives, r), truth, rtol=1e-6)


@pytest.mark.parametrize("mean_reversion", [0.0, 0.5])
def test_hull_white_steps_are_exact(mean_reversion):
    model = HullWhite(CURVE, mean_reversion, 0.02)
    rates = model.simulate(200_000, 2, 0, horizon=3.0).states[:, -1, 0]
    decayed = 3 if mean_reversion == 0 else (1 - np.exp(-1.5)) / 0.5
    forward = (2 * 0.06 - 0.7 * 0.04) / 1.3
    assert is_near(rates, forward + (0.02 * decayed) ** 2 / 2)
    assert rates.var() == pytest.approx(
        0.02**2 * (1 - np.exp(-3) if mean_reversion else 3), rel=0.01
    )


@pytest.mark.parametrize(
    ("day_count", "calendar"),
    [("act/365", None), ("act/360", None), ("bus/252", None), ("bus/252", "XNYS")],
)
def test_year_fractions_are_the_times_of_prices_on_those_dates(day_count, calendar):
    days = pd.to_datetime(["2027-01-04", "2027-01-19", "2027-04-02", "2027-07-06", "2028-03-01"])
    truth = Paths.from_pandas(
        pd.Series(np.arange(5.0), days), day_count=day_count, calendar=calendar
    )
    order = [3, 1, 1, 4]
    for dates in (days, days.date, days.to_numpy(), days.strftime("%Y-%m-%d"), days.to_period("D")):
        found = year_fractions(dates[order], "2027-01-04", day_count, calendar)
        assert_array_equal(found, truth.times[order])


def test_year_fractions_count_as_quantlib_does():
    start, exchange = ql.Date(4, 1, 2027), ql.UnitedStates(ql.UnitedStates.NYSE)
    dates = [exchange.adjust(start + day) for day in (-200, -3, 0, 14, 95, 400)]
    for name, counter, calendar in [
        ("act/365", ql.Actual365Fixed(), None),
        ("act/360", ql.Actual360(), None),
        ("bus/252", ql.Business252(exchange), "XNYS"),
    ]:
        truth = [
            np.sign(d - start) * counter.yearFraction(min(start, d), max(start, d)) for d in dates
        ]
        assert_allclose(year_fractions(dates, start, name, calendar), truth)


MIXED = [0.5, dt.date(2027, 4, 2)]
BAD = {
    "times must be strictly": lambda: Curve([2.0, 1.0], [0.01, 0.02]),
    "times contains NaN": lambda: Curve([1.0, np.nan], [0.01, 0.02]),
    "zero_rates contains NaN": lambda: Curve([1.0, 2.0], [0.01, np.nan]),
    "zero_rates has 1 numbers": lambda: Curve([1.0, 2.0], [0.01]),
    "factors must be positive": lambda: Curve.from_discounts([1.0, 2.0], [0.9, 0.0]),
    "curve must be a QuantLib": lambda: Curve.from_quantlib(CURVE),
    "sigma returned -0.2": lambda: LocalVolatility(100, 0.0, lambda t, x: -0.2),
    "sigma returned -": lambda: LocalVolatility(100, 0, lambda t, x: 0.5 - t).simulate(3, 9).states,
    "sigma returned shape": lambda: LocalVolatility(100, 0.0, lambda t, x: np.ones((2, 2))),
    "cash has 1 numbers": lambda: Dividends([0.2, 0.4], cash=[1.0]),
    "cash must not be negative": lambda: Dividends([0.2], cash=-1.0),
    "fraction must be from 0 to 1": lambda: Dividends([0.2], fraction=3),
    "dividends lists 1": lambda: GeometricBrownianMotion([1, 1], 0, 0.2, dividends=[None]),
    "dividends must be": lambda: GeometricBrownianMotion(1, 0, 0.2, dividends=0.02),
    "rate must .* Curve.from_quantlib": lambda: GeometricBrownianMotion(1, markets.flat(0.01), 0.2),
    "discount must .* Curve.from_quantlib": lambda: FBSDE(
        STOCKS["local"](0), nothing, discount=markets.flat(0.01)
    ),
    "discount contains NaN": lambda: FBSDE(STOCKS["local"](0), nothing, discount=np.nan),
    "discount with a range": lambda: FBSDE(STOCKS["local"](0), nothing, discount=Uniform(0, 0.1)),
    "maturity must not be before": lambda: HullWhite(CURVE, 0.1, 0.01).bond(2.0, [1.0, 3.0], 0.0),
    "by must be": lambda: Exercise([1.0], 1.0, by="seller"),
    "rights must be an integer of at least 1, got 0": lambda: Exercise([1.0], 1.0, rights=0),
    "rights must be an integer of at least 1, got 1.5": lambda: Exercise([1.0], 1.0, rights=1.5),
    "rights must be 1": lambda: Exercise("continuous", 1.0, rights=2),
    "when must be": lambda: Exercise([1.0], 1.0, when=True),
    "times has datetime.date": lambda: CashFlow(MIXED, 1.0),
    "times has np.datetime64": lambda: Exercise([0.5, np.datetime64("2027-04-02")], 1.0),
    "times has '2027": lambda: Dividends([0.5, "2027-04-02"], 1.0),
    "times has Timestamp": lambda: Curve(pd.to_datetime(["2027-04-02"]).tolist(), [0.01]),
    "monitoring has": lambda: KnockOut(lambda t, x: t, monitoring=MIXED),
    "dates has the number 0.5": lambda: year_fractions(MIXED, "2027-01-04"),
    "start has the number": lambda: year_fractions(["2027-04-02"], 0.0),
    "dates has '02/04/2027'": lambda: year_fractions(["02/04/2027"], "2027-01-04"),
    "dates has '2027-02-30'": lambda: year_fractions(["2027-02-30"], "2027-01-04"),
    "dates has NaT": lambda: year_fractions([pd.NaT], "2027-01-04"),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input_is_refused_by_name(message):
    with pytest.raises((ValueError, TypeError), match=message):
        BAD[message]()


@pytest.mark.parametrize(
    "build",
    [
        *STOCKS.values(),
        lambda rate: Curve([1.0, 2.0], [0.01, rate]),
        lambda rate: HullWhite(rate, 0.1, 0.01),
        lambda rate: FBSDE(STOCKS["local"](0.0), nothing, discount=rate),
    ],
)
@pytest.mark.filterwarnings("error")
def test_a_percentage_warns_and_a_negative_rate_does_not(build):
    build(-0.02)
    with pytest.warns(AccuracyWarning, match="write 0.05"):
        build(5)


def test_a_volatility_that_looks_like_a_percentage_gets_a_warning():
    with pytest.warns(sigbsde.AccuracyWarning, match=r"For 20%, write 0\.2"):
        sigbsde.GeometricBrownianMotion([100.0, 100.0], 0.03, [0.3, 20])
