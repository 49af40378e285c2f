"""The plain pricer is the truth for random term sheets, so it meets closed forms and QuantLib."""

from dataclasses import replace

import numpy as np
import pytest
import QuantLib as ql
from plain_lattice import on_lattice
from plain_pricer import on_paths, truth
from scipy.stats import norm, poisson
from sheet_terms import (
    Barrier,
    BondOption,
    Cap,
    Closes,
    Contract,
    Coupons,
    HestonVariance,
    LogNormalJumps,
    Option,
    Past,
    Payouts,
    Right,
    Sheet,
    ShortRate,
    Steps,
    Stocks,
    Window,
    draw,
)

STOCK = Stocks(Steps((0.03,)), (Steps((0.2,)),))
RATES = ShortRate(Steps((0.03,)), mean_reversion=0.05, sigma=0.012)
CALL, PUT = Option(1, 100.0), Option(-1, 100.0)
START, DAYS = ql.Date(4, 1, 2027), ql.Actual365Fixed()
IN_A_YEAR = ql.EuropeanExercise(START + 365)


@pytest.fixture(autouse=True)
def at_the_start():
    with ql.SavedSettings():
        ql.Settings.instance().evaluationDate = START
        yield


def flat(rate):
    return ql.YieldTermStructureHandle(ql.FlatForward(START, rate, DAYS))


def process(spot=100.0, sigma=0.2):
    volatility = ql.BlackConstantVol(START, ql.NullCalendar(), sigma, DAYS)
    return ql.BlackScholesProcess(
        ql.QuoteHandle(ql.SimpleQuote(spot)), flat(0.03), ql.BlackVolTermStructureHandle(volatility)
    )


def struck(sign):
    return ql.PlainVanillaPayoff(sign, 100.0)


def npv(option, engine):
    option.setPricingEngine(engine)
    return option.NPV()


def black(forward, strike, variance):
    d = np.log(forward / strike) / variance**0.5 + variance**0.5 / 2
    return forward * norm.cdf(d) - strike * norm.cdf(d - variance**0.5)


def check(sheet, value_at, state=100.0, bump=0.01):
    """The truth is sharp, and its bars hold `value_at(state)` and that function's slope."""
    found = truth(sheet)
    delta = (value_at(state + bump) - value_at(state - bump)) / (2 * bump)
    assert found.value_error < 1e-3 * found.value
    assert found.value == pytest.approx(value_at(state), abs=2 * found.value_error)
    assert found.delta == pytest.approx(delta, abs=2 * found.delta_error + 1e-6)


def test_forward_start_with_steps_in_the_rate_and_the_volatility():
    market = Stocks(Steps((0.01, 0.05), (0.95,)), (Steps((0.2, 0.4), (0.92,)),))
    sheet = Sheet(market, Contract(1.0, replace(CALL, struck_on=Closes((0.9,)))))
    check(sheet, lambda s: s * black(1, np.exp(-0.003), 0.04 * 0.02 + 0.16 * 0.08))


@pytest.mark.parametrize(("kind", "rebate"), [(ql.Barrier.DownOut, 2.0), (ql.Barrier.DownIn, 0)])
def test_continuous_barrier(kind, rebate):
    barrier = Barrier(85.0, False, (0.0, 1.0), continuous=True, rebate=rebate)
    knocks_in = Contract(1.0, replace(PUT, knock_in=barrier))
    contract = Contract(1.0, PUT, knock_out=barrier) if rebate else knocks_in
    option = ql.BarrierOption(kind, 85.0, rebate, struck(-1), IN_A_YEAR)
    check(Sheet(STOCK, contract), lambda s: npv(option, ql.AnalyticBarrierEngine(process(s))))


def test_lookback_in_mid_life():
    past = Past((0.0, 0.5, 1.0), ((100.0,), (88.0,), (95.0,)))
    contract = Contract(2.0, replace(CALL, struck_on=Window((0.0, 2.0), "low")))
    option = ql.ContinuousFloatingLookbackOption(88.0, ql.FloatingTypePayoff(1), IN_A_YEAR)
    engine = ql.AnalyticContinuousFloatingLookbackEngine
    check(Sheet(STOCK, contract, past), lambda s: npv(option, engine(process(s))), state=95.0)


def test_time_average_over_a_dividend():
    """Struck at zero, it is worth the mean of the forward prices."""
    market = replace(STOCK, dividends=Payouts((0.7,), cash=5.0))
    contract = Contract(1.0, Option(1, 0.0, Window((0.5, 1.0))))

    def value_at(spot):
        area = (spot * -np.expm1(-0.015) - 5 * np.exp(-0.03) * np.expm1(0.009)) / 0.03
        return area / 0.5

    check(Sheet(market, contract), value_at)


def test_american_put():
    option = ql.VanillaOption(struck(-1), ql.AmericanExercise(START, START + 365))
    scheme = ql.QdFpAmericanEngine.highPrecisionScheme()
    sheet = Sheet(STOCK, Contract(1.0, PUT, rights=(Right(PUT),)))
    check(sheet, lambda s: npv(option, ql.QdFpAmericanEngine(process(s), scheme)))


def test_local_volatility_of_constant_elasticity():
    market = replace(STOCK, rate=Steps((0.0,)), skew=0.5)
    option = ql.VanillaOption(struck(1), IN_A_YEAR)
    sheet = Sheet(market, Contract(1.0, CALL))
    check(sheet, lambda s: npv(option, ql.AnalyticCEVEngine(s, 2.0, 0.5, flat(0.0))))


@pytest.mark.parametrize("payoff", [CALL, replace(CALL, on=Closes((1.0,)))], ids=["grid", "paths"])
def test_merton(payoff):
    jumps, n = LogNormalJumps(0.5, -0.15, 0.1), np.arange(20)
    growth = np.exp(0.03 - 0.5 * np.expm1(-0.145) - 0.145 * n)
    check(
        Sheet(replace(STOCK, jumps=jumps), Contract(1.0, payoff)),
        lambda s: np.exp(-0.03) * poisson.pmf(n, 0.5) @ black(s * growth, 100, 0.04 + 0.01 * n),
    )


def test_heston():
    def value_at(spot):
        quote = ql.QuoteHandle(ql.SimpleQuote(spot))
        model = ql.HestonProcess(flat(0.03), flat(0.0), quote, 0.04, 1.5, 0.05, 0.6, -0.7)
        engine = ql.AnalyticHestonEngine(ql.HestonModel(model))
        return npv(ql.VanillaOption(struck(1), IN_A_YEAR), engine)

    market = replace(STOCK, heston=HestonVariance(1.5, 0.05, 0.6, -0.7))
    check(Sheet(market, Contract(1.0, CALL)), value_at)


def test_put_on_the_worse_of_two():
    volatilities, correlation = (Steps((0.2,)), Steps((0.3,))), ((1.0, 0.5), (0.5, 1.0))
    market = Stocks(STOCK.rate, volatilities, (100.0, 40.0), correlation)
    option = ql.BasketOption(ql.MinBasketPayoff(struck(-1)), IN_A_YEAR)
    check(
        Sheet(market, Contract(1.0, PUT, worst_of=True)),
        lambda s: npv(option, ql.StulzEngine(process(s), process(sigma=0.3), 0.5)),
    )


def test_hull_white():
    model = ql.HullWhite(flat(0.03), 0.05, 0.012)
    bond = Sheet(RATES, Contract(5.0, 100.0))
    check(bond, lambda r: 100 * model.discountBond(0.0, 5.0, r), state=0.03, bump=1e-6)
    put = truth(Sheet(RATES, Contract(2.0, BondOption(-1, 85.0, (7.0,), 0.0))))
    assert put.value == pytest.approx(100 * model.discountBondOption(-1, 0.85, 2, 7), rel=1e-4)
    cap = truth(Sheet(RATES, Contract(3.0, 0.0, Cap(1, 0.03, (1.0, 2.0, 3.0)))))
    caplets = [103 * model.discountBondOption(-1, 1 / 1.03, t, t + 1) for t in (1, 2)]
    assert cap.value == pytest.approx(sum(caplets), rel=1e-4)


def test_paths_and_lattice_agree_on_an_autocall():
    market = replace(STOCK, dividends=Payouts((0.3, 0.8), cash=2.0))
    knock_in = Barrier(80.0, False, (0.25, 1.0), continuous=True)
    contract = Contract(
        1.0,
        replace(PUT, size=-1.0, principal=100.0, knock_in=knock_in),
        Coupons((0.25, 0.5, 1.0), 4.0, trigger=90.0, memory=True),
        Barrier(100.0, True, (0.5,), rebate=100.0),
    )
    sheet = Sheet(market, contract)
    (simulated, noise), (rolled, bias) = on_paths(sheet), on_lattice(sheet)
    assert np.all(abs(simulated - rolled) < 2 * (noise + bias))


def test_memory_pays_the_coupons_missed_in_the_past():
    past = Past((0.0, 0.5, 1.0, 1.5, 1.75), ((100.0,), (95.0,), (80.0,), (85.0,), (92.0,)))
    contract = Contract(2.0, 0.0, Coupons((0.5, 1.0, 1.5, 2.0), 4.0, 90.0, memory=True))
    check(
        Sheet(STOCK, contract, past),
        lambda s: 12 * np.exp(-0.0075) * norm.cdf((np.log(s / 90) + 0.0025) / 0.1),
        state=92.0,
    )


def test_a_seed_repeats_its_sheet_and_the_kinds_are_mixed():
    sheets = [draw(seed) for seed in range(300)]
    assert sheets[:20] == [draw(seed) for seed in range(20)]
    assert 0.4 < np.mean([sheet.is_simple for sheet in sheets]) < 0.65
    assert 0.1 < np.mean([bool(sheet.contract.rights) for sheet in sheets]) < 0.3
    assert 0.15 < np.mean([bool(sheet.past) for sheet in sheets]) < 0.35
    assert not any(sheet.today in sheet.contract.dates for sheet in sheets if sheet.past)
