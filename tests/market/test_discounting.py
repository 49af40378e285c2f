"""`discount` and dividends in prices, values on any day, ledgers and exposures."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
import quantlib_markets as markets
import term_sheets
from numpy.testing import assert_allclose, assert_array_equal
from support import fitted, undertrained

import sigbsde
from sigbsde import (
    FBSDE,
    AccuracyWarning,
    BrownianMotion,
    BSDESolverRegressor,
    CashFlow,
    Curve,
    Dividends,
    Exercise,
    GeometricBrownianMotion,
    HullWhite,
    KnockOut,
    Paths,
    SignatureTransformer,
    Uniform,
    hedging,
    pipeline_for,
    problems,
    risk,
    solve,
    value_at,
)

pytestmark = [undertrained, pytest.mark.filterwarnings("ignore:Values between the nodes")]
# Its forward rate jumps inside segments, and inside steps.
CURVE = Curve([0.13, 0.57, 2.0], [-0.02, 0.08, 0.03])
PAID = Dividends([0.31, 0.74], cash=[4.0, 2.0], fraction=[0.0, 0.03])


def hundred(times, states):
    return np.full(len(states), 100.0)


def price(times, states):
    return states[:, -1, 0]


def assert_within_its_bar(solver, truth, rtol):
    assert np.all(np.abs(solver.y0_ - truth) < 1.5 * solver.y0_error_)
    assert np.all(solver.y0_error_ < rtol * np.abs(truth))


def test_a_bond_on_a_curve_is_right_on_any_day_and_its_ledger_stays_level():
    dates = np.array([0.4, 1.0])
    pipe = fitted(
        FBSDE(BrownianMotion(), hundred, discount=CURVE, events=[CashFlow(dates, 5.0)]), epochs=1
    )
    times = np.array([0, 0.1, 0.13, 0.4, 0.4001, 0.8, 1.0])
    flows = (dates >= times[:, None]) @ ([5, 105] * CURVE.discount(dates))
    found = value_at(pipe, Paths(np.zeros((1, 7)), times=times))
    assert_allclose(found.y[0], flows / CURVE.discount(times), rtol=2e-4)
    assert pipe[-1].y0_ == pytest.approx(flows[0], rel=1e-6)
    assert found.to_frame()["payment"].tolist() == [0, 0, 0, 5, 0, 0, 5]
    for rate in ({}, {"rate": CURVE}):
        assert_allclose(hedging.ledger(found, 0 * found.delta, **rate).profit, 0, atol=0.02)
    assert hedging.backtest(found, 0 * found.delta, rate=0.0) == pytest.approx(
        flows[0] - 110, abs=2e-3
    )


@pytest.mark.usefixtures("nodes_only")
@pytest.mark.parametrize("scheme", ["chaos", "euler"])
def test_discount_comes_on_top_of_a_driver_that_sees_the_true_y_z_and_x(scheme):
    """With g = X and f = 0.3 z − 0.1 y + 1, the drift of X is 0.3."""

    def driver(t, x, y, z):
        return 0.3 * z[:, 0] - 0.1 * y + x.shape[1]

    problem = FBSDE(BrownianMotion(2.0), price, driver, discount=CURVE)
    solver = fitted(problem, 40, sig__n_segments=10, bsde__scheme=scheme)[-1]
    times = np.linspace(0, 1, 10_001)
    factors = CURVE.discount(times) * np.exp(-0.1 * times)
    assert_within_its_bar(solver, 2.3 * factors[-1] + np.trapezoid(factors, times), 0.02)


@pytest.mark.usefixtures("nodes_only")
def test_a_rebate_is_discounted_from_its_own_time():
    knock_out = KnockOut(lambda t, x: 0.4 - t + 0 * x.sum(axis=1), 100.0, "discrete")
    problem = FBSDE(BrownianMotion(), price, discount=CURVE, events=[knock_out])
    solver = fitted(problem, 20, epochs=1, sig__n_segments=4)[-1]
    assert solver.y0_ == pytest.approx(100 * CURVE.discount(0.4), rel=1e-5)


def test_a_rate_with_a_range_discounts_each_path_by_its_own():
    model = GeometricBrownianMotion(100.0, Uniform(0.0, 0.1), 0.2)
    pipe = fitted(FBSDE(model, hundred, discount=lambda t, x, rate: rate))
    found = value_at(
        pipe, Paths([[100.0, 103.0]], times=[0, 0.3]), 0.3, parameters={"rate": [0.02, 0.08]}
    )
    assert_allclose(found.y[:, 0], 100 * np.exp([-0.014, -0.056]), atol=0.1)
    assert_allclose(found.sensitivities["rate"], -0.7 * found.y, rtol=0.1)


def test_a_forward_is_hedged_exactly_by_shares_that_receive_their_dividends():
    model = GeometricBrownianMotion(100.0, CURVE, 0.2, dividends=PAID)
    problem = FBSDE(model, price, discount=CURVE)
    pipe, (X, y) = fitted(problem, epochs=6), problem.simulate(300, 50, 1)
    truth = (100 - 4 * CURVE.discount(0.31)) * 0.97 - 2 * CURVE.discount(0.74)
    assert_within_its_bar(pipe[-1], truth, 1e-3)
    found = value_at(pickle.loads(pickle.dumps(pipe)), X, X.times[np.r_[:51:2]])
    assert_array_equal(found.x, X.states[:, ::2])
    shares = np.where(found.times < 0.74 - 1e-9, 0.97, 1.0)[:, None] + 0 * found.x
    assert_allclose(found.delta[:, :-1].mean(axis=0), shares[0, :-1], atol=0.04)
    profit = hedging.backtest(found, shares, y)
    assert abs(profit.mean()) < 0.03
    assert profit.std() < 0.1  # What is left is from trading a day after the second dividend.
    profile = risk.exposure(pipe, X)
    assert_allclose(profile.discounted_epe, profile.epe * CURVE.discount(profile.times))
    assert profile.cva(0.02).value == pytest.approx(profile.cva(0.02, rate=CURVE).value)


@pytest.mark.long
@pytest.mark.parametrize(("kind", "side"), [("call", 1), ("put", -1)])
def test_american_options_with_cash_dividends_on_a_bootstrapped_curve(kind, side):
    def payoff(times, states):
        return np.maximum(side * (states[:, -1, 0] - 100), 0)

    rates, paid = markets.bootstrapped(), [(150, 5.0), (500, 6.0)]
    market = markets.process(rates, markets.flat(0.0), 0.25)
    curve, dividends = Curve.from_quantlib(rates), Dividends([150 / 365, 500 / 365], [5, 6])
    model = GeometricBrownianMotion(100.0, curve, 0.25, dividends=dividends)
    problem = FBSDE(
        model, payoff, horizon=2.0, discount=curve, events=[Exercise("continuous", payoff)]
    )
    pipe = solve(problem, 3e-3, random_state=0)
    assert_within_its_bar(pipe[-1], markets.vanilla(market, kind, 100, 730, paid, True), 3.1e-3)
    X = problem.simulate(2_000, 100, 1)[0]
    profit = hedging.backtest(value_at(pipe, X))
    assert abs(profit.mean()) < 0.15
    assert profit.std() < 2


@pytest.mark.usefixtures("nodes_only")
def test_a_barrier_sees_the_price_just_before_it_drops():
    """The price passes 102 a day before its dividend, and is below it at every even step."""
    model = GeometricBrownianMotion(100.0, np.log(1.02) / 0.307, 1e-5, dividends=Dividends(0.31, 9))
    problem = FBSDE(model, hundred, events=[KnockOut(lambda t, x: 102 - x[:, 0], 7.0)])
    assert fitted(problem, 10, 500, 1)[-1].y0_ == pytest.approx(7)


@pytest.mark.usefixtures("nodes_only")
def test_an_obstacle_that_the_paths_did_not_know_of_warns_of_their_dividends():
    X = GeometricBrownianMotion(100.0, 0.0, 0.2, dividends=PAID).simulate(300, 20, 0)
    solver = BSDESolverRegressor(
        obstacle=lambda t, x: x[:, 0], exercise_times="continuous", max_epochs=1
    )
    with pytest.warns(AccuracyWarning, match="instant before each dividend"):
        solver.fit(SignatureTransformer().fit_transform(X), X.states[:, -1, 0])


def test_hull_white_reprices_a_jagged_curve_and_values_its_bonds_on_any_day():
    model = HullWhite(CURVE, 0.1, 0.02)

    def book(times, states):
        return 100 * model.bond(times[-1], [1.0, 3.0], states[:, -1])

    problem = FBSDE(model, book, discount=lambda t, x: x[:, 0])
    pipe = pickle.loads(pickle.dumps(fitted(problem, epochs=8)))
    assert_within_its_bar(pipe[-1], 100 * CURVE.discount([1.0, 3.0]), 5e-5)
    found = value_at(pipe, problem.simulate(200, 100, 1)[0], [0.1, 0.14, 0.5, 0.6, 0.9])
    truth, bumped = (
        100 * model.bond(found.times[:, None], [1.0, 3.0], found.x + h) for h in (0, 1e-6)
    )
    assert np.abs(found.y - truth).mean(axis=0).max() < 0.1
    assert_allclose(
        found.delta[..., 1, 0].mean(axis=0), (bumped - truth)[..., 1].mean(axis=0) / 1e-6, rtol=0.05
    )
    with pytest.raises(ValueError, match="short rate, which cannot be bought"):
        hedging.backtest(found)
    unhedged = hedging.backtest(found, 0 * found.delta)
    assert (np.abs(unhedged.mean(axis=0)) < 4 * unhedged.std(axis=0) / 200**0.5).all()


@pytest.mark.long
@pytest.mark.usefixtures("nodes_only")
def test_a_bermudan_swaption_on_a_bootstrapped_curve():
    handle, days = markets.bootstrapped(), 146 * np.arange(2, 11)
    terms = {"mean_reversion": 0.1, "sigma": 0.012, "fixed_rate": 0.035}
    problem = problems.bermudan_swaption(
        curve=Curve.from_quantlib(handle), first=0.8, maturity=4.0, **terms
    )
    truth = markets.payer_swaption(handle, days, first=0, is_bermudan=True, **terms)
    assert_within_its_bar(solve(problem, 3e-3, random_state=0)[-1], truth, 3.1e-3)


@pytest.mark.full
def test_a_swaps_discounted_exposure_is_a_strip_of_swaptions():
    assert np.abs(term_sheets.swap_errors(markets.bootstrapped(), 0.033, 200_000)).max() < 0.012


@pytest.mark.full
@pytest.mark.usefixtures("nodes_only")
@pytest.mark.parametrize("name", ["local_volatility_call", "proportional_dividend_call"])
def test_a_catalogued_contract_has_its_published_value(name):
    problem = getattr(problems, name)()
    assert_within_its_bar(solve(problem, 3e-3, random_state=0)[-1], problem.reference, 3.1e-3)


def test_the_phoenix_note_has_its_published_value():
    """To solve it takes minutes, so the benchmarks do that."""
    note = problems.phoenix_note()
    quote = sigbsde.price(note, rtol=3e-3, random_state=0)
    assert abs(quote.value - note.reference) < 1.5 * quote.error < 4.5e-3 * note.reference


def test_a_discount_that_cannot_be_used_is_refused():
    plain = FBSDE(GeometricBrownianMotion([100.0, 90.0], 0.0, 0.2), price)
    for discount, message in [
        (lambda t, x: x, "discount returned shape"),
        (lambda t, x: x[:, 0], "not a price"),
    ]:
        with pytest.raises(ValueError, match=message):
            fitted(replace(plain, discount=discount), n_paths=100)


def test_values_are_right_on_both_sides_of_a_dividend():
    plain = problems.european_call(spot=100.0, strike=95.0, rate=0.0, sigma=0.2)
    model = GeometricBrownianMotion(100.0, 0.0, 0.2, dividends=Dividends(0.5, fraction=0.05))
    problem = FBSDE(model, plain.terminal)
    found = value_at(
        fitted(problem, 80, sig__n_segments=10), model.simulate(300, 1_000, 1), [0.499, 0.51]
    )
    truth = plain.solution(found.times, found.x * [[0.95], [1]])[0]
    assert np.abs(found.y - truth).mean(axis=0).max() < 0.25


def test_paths_pickle_with_their_discount_as_it_is_then():
    spread = [0.0]
    problem = FBSDE(HullWhite(0.02, 0.1, 0.01), hundred, discount=lambda t, x: x[:, 0] + spread[0])
    X = problem.simulate(5, 10, 0)[0]
    before, spread[0] = pickle.dumps(X), 0.01
    assert before != pickle.dumps(X)
    assert_array_equal(pickle.loads(before).states, X.states)


@pytest.mark.usefixtures("nodes_only")
def test_other_terms_on_the_paths_and_a_missing_price_at_a_dividend_warn():
    problem = FBSDE(GeometricBrownianMotion(100.0, 0.0, 0.2, dividends=PAID), price, discount=0.05)
    pipe = fitted(problem, 20, 300, 1)
    with pytest.warns(AccuracyWarning, match="no price at the ex-dividend date t = 0.31"):
        pipe.predict(Paths([[100.0, 101.0, 97.0]], times=[0, 0.3, 0.32]))
    no_dividends = replace(problem, forward=GeometricBrownianMotion(100.0, 0.0, 0.2))
    for other, message in [
        (replace(problem, discount=0.1), "another discount"),
        (no_dividends, "other dividends"),
    ]:
        with pytest.warns(AccuracyWarning, match=message):
            pipeline_for(other)[0].fit(problem.simulate(50, 20, 0)[0])
