"""`price` against closed forms, quadrature and plain Monte Carlo."""

import functools
import pickle
import subprocess
import sys
import warnings
from dataclasses import replace

import numpy as np
import pytest
import seasoned
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import ndtr
from seasoned import CASES, last

import sigbsde
from sigbsde import (
    FBSDE,
    AccuracyWarning,
    CashFlow,
    Curve,
    Dividends,
    Exercise,
    GeometricBrownianMotion,
    KnockOut,
    Paths,
    price,
    problems,
)
from sigbsde.engine._observed import at_the_start
from sigbsde.engine._probes import Probes
from sigbsde.engine._seasoned import SeasonedProblem

pytestmark = pytest.mark.filterwarnings("error::sigbsde.AccuracyWarning")
QUICK = [
    "call",
    "call, over ranges",
    "digital",
    "exchange of two stocks",
    "autocallable",
    "zero bond under Hull–White",
]
GAME = "callable convertible"
# Gamma is sampled until it fits the value's tolerance. These cases ask for a loose one, and their
# gamma is small, so its bar may be this wide. Elsewhere it is within a quarter of gamma.
WIDE_GAMMA_BARS = {
    "Bermudan put": 0.012,
    "American put": 0.02,
    "spread under two rates": 0.012,
    "exponential utility under jumps": 0.08,
}
STOCK = GeometricBrownianMotion(100, 0.05, 0.2)
CALL = FBSDE(STOCK, last(lambda s: np.maximum(s - 100, 0)), discount=0.05)
quoted = functools.partial(price, random_state=0)


def path(*prices, until):
    return Paths([prices], times=np.linspace(0, until, len(prices)))


def assert_holds(found, bar, truth, most):
    """One and a half bars are three standard errors. A bar above `most` would say too little."""
    assert np.all(np.abs(found - truth) <= 1.5 * bar + 1e-9), (found, bar, truth)
    assert np.all(bar <= most)


def in_mid_life(name):
    case, rng = CASES[name], np.random.default_rng(5)
    while (
        not 0.2 < (X := seasoned.observed(case.problem, rng)).times[-1] / case.problem.horizon < 0.7
    ):
        pass
    return case, X, seasoned.true_figures(case.truth, X), 3 * case.rtol


@pytest.mark.long
def test_the_bars_of_a_games_value_and_greeks_hold_over_many_seeds():
    case, X, truth, rtol = in_mid_life(GAME)
    quotes = [
        price(case.problem, X, rtol=rtol, atol=rtol, greeks=True, random_state=seed)
        for seed in range(30)
    ]
    found = np.array([(q.value, q.delta[0], q.gamma[0, 0]) for q in quotes])
    bars = np.array([(q.error, q.delta_error[0], q.gamma_error[0, 0]) for q in quotes])
    assert all(quote.converged for quote in quotes)
    assert ((np.abs(found - truth) <= bars).sum(axis=0) >= 25).all()
    assert_holds(found.mean(axis=0), bars.mean(axis=0) / 30**0.5, truth, [0.03, 0.003, 0.001])


@pytest.mark.parametrize(
    "name",
    [n if n in QUICK else pytest.param(n, marks=pytest.mark.long) for n in CASES if n != GAME],
)
def test_value_and_greeks_in_mid_life(name):
    case, X, truth, rtol = in_mid_life(name)
    quote = quoted(case.problem, X, rtol=rtol, atol=rtol, greeks=True, **case.options)
    assert quote.converged
    assert_allclose(sum(quote.budget.values()), quote.error)
    assert_holds(quote.value, quote.error, truth[0], rtol * (1.1 + abs(truth[0])))
    assert_holds(quote.delta[..., 0], quote.delta_error[..., 0], truth[1], 0.03 + abs(truth[1]) / 5)
    widest = WIDE_GAMMA_BARS.get(name, 5e-4 + abs(truth[2]) / 4)
    assert_holds(quote.gamma[..., 0, 0], quote.gamma_error[..., 0, 0], truth[2], widest)


def test_gamma_beside_the_boundary_of_exercise_sharpens_with_the_tolerance():
    case, X, truth, _ = in_mid_life("Bermudan put")
    quote = quoted(case.problem, X, rtol=3e-4, greeks=True)
    assert_holds(quote.gamma, quote.gamma_error, truth[2], truth[2] / 3)


def test_delta_near_a_lookbacks_low_and_the_value_in_a_moved_market():
    X, lookback = (
        path(100, 90, 95, 90.8, until=0.4),
        functools.partial(problems.lookback_call, spot=100, rate=0.05),
    )
    quote = quoted(lookback(0.2), X, rtol=5e-3, greeks=True, bumps={"vol": lookback(0.26)})
    value, delta, gamma = seasoned.true_figures(seasoned.lookback, X)
    assert_holds(quote.delta, quote.delta_error, delta, 0.006)
    assert_holds(quote.gamma, quote.gamma_error, gamma, gamma / 4)
    assert_holds(
        *quote.changes["vol"], seasoned.lookback(X.times, X.states[0], sigma=0.26) - value, 0.03
    )


def test_cross_gammas_of_three_stocks():
    matrix, sigma = 0.3 + 0.7 * np.eye(3), np.array([0.2, 0.3, 0.25])
    model = GeometricBrownianMotion([1.0, 2.0, 4.0], 0.0, sigma, correlation=matrix)
    quote = quoted(FBSDE(model, lambda times, x: x[:, -1].prod(axis=1)), rtol=3e-3, greeks=True)
    growth = np.exp((sigma @ matrix @ sigma - sigma @ sigma) / 2)
    truth = growth * np.array([[0, 4, 2], [4, 0, 1], [2, 1, 0]])
    # No path shows a bend in one stock, so those bars allow for a kink that none has met.
    assert_holds(quote.gamma, quote.gamma_error, truth, 0.1 + 0.4 * np.eye(3))


def test_bumps_move_the_last_state_and_may_change_any_term():
    X, call = path(100, 104, 110, until=0.5), seasoned.call
    bumps = {
        "same": CALL,
        "spot": replace(CALL, forward=GeometricBrownianMotion(101, 0.05, 0.2)),
        "later": replace(CALL, horizon=1.1),
        "jumps": problems.merton_call(),
        "over": replace(CALL, horizon=0.4),
    }
    quote, own = quoted(CALL, X, bumps=bumps), call(110, 100, 0.5, 0.05, 0.2)
    assert quote.changes["same"] == (0, 0)
    assert_holds(*quote.changes["spot"], call(111, 100, 0.5, 0.05, 0.2) - own, quote.error / 5)
    assert_holds(*quote.changes["later"], call(110, 100, 0.6, 0.05, 0.2) - own, 0.03)
    assert_holds(*quote.changes["jumps"], seasoned.merton(0.5, 110) - own, 0.3)
    assert_holds(*quote.changes["over"], -own, 0.02)


def test_a_book_has_a_first_axis_and_a_frame():
    strikes = np.array([90.0, 110])
    book = replace(CALL, terminal=lambda times, x: np.maximum(x[:, -1] - strikes, 0))
    quote = pickle.loads(pickle.dumps(quoted(book, greeks=True, bumps={"=x": book})))
    assert_holds(
        quote.value, quote.error, seasoned.call(100, strikes, 1, 0.05, 0.2), 1e-3 * quote.value
    )
    assert (quote.delta.shape, quote.gamma_error.shape) == ((2, 1), (2, 1, 1))
    frame = quote.to_frame()
    assert list(frame.loc[1].index) == ["value", "delta", "gamma", "theta", "change_=x"]
    assert frame.loc[1, "delta"].tolist() == [quote.delta[1, 0], quote.delta_error[1, 0]]


def test_past_dividends_are_paid_and_a_curve_counts_from_the_start():
    curve, dividends = Curve([0.5, 1], [0.2, 0.12]), Dividends([0.25, 0.5, 0.8], fraction=0.1)
    problem = FBSDE(
        GeometricBrownianMotion(100, curve, 0.2, dividends=dividends), CALL.terminal, discount=curve
    )
    quote = quoted(problem, path(100, 104, 110, until=0.5))
    assert_holds(quote.value, quote.error, seasoned.call(99, 100, 0.5, 0.04, 0.2), 0.01)


def test_a_mean_over_the_grid_needs_that_grid():
    problem = replace(CALL, terminal=lambda times, x: x[:, 1:, 0].mean(axis=1))
    X = Paths([[100, 90, 70, 80, 120]], times=[0, 0.25, 0.4, 0.5, 0.6])
    with pytest.raises(ValueError, match="Pass n_steps"):
        quoted(problem, X)
    quote = quoted(problem, X, n_steps=4)
    truth = (170 + 120 * np.exp(0.05 * np.array([0.15, 0.4])).sum()) / 4 * np.exp(-0.02)
    assert_holds(quote.value, quote.error, truth, 0.1)


def test_a_knock_in_that_few_paths_reach_is_not_taken_for_a_plain_payoff():
    problem = FBSDE(STOCK, lambda times, x: 1 + 1.0 * (x[:, :, 0].min(axis=1) < 30))
    assert quoted(problem, path(100, 25, 100, until=0.5)).value == 2


def test_a_payoff_that_reads_a_short_window():
    def tail_mean(times, x):
        inside = times >= 0.9 - 1e-9
        return np.trapezoid(x[:, inside, 0], times[inside]) * 10

    def window(times, x):
        return 1.0 * (x[:, (times > 0.1) & (times < 0.2), 0] < 110).all(axis=1)

    assert quoted(FBSDE(STOCK, window), path(100, 120, *[100] * 6, until=1.0), atol=0.01).value == 0
    quote = quoted(FBSDE(STOCK, window), rtol=0.02)
    assert 0.65 < quote.value < 0.8
    quote = quoted(FBSDE(STOCK, tail_mean, fixings=[0.9]))
    assert_holds(quote.value, quote.error, 2e4 * (np.exp(0.05) - np.exp(0.045)), 0.11)


def windowed(start, end, horizon, of_window):
    def terminal(times, states):
        inside = (times >= start) & (times <= end)
        return of_window(times[inside], states[:, inside, 0])

    return FBSDE(GeometricBrownianMotion(100, 0, 0.2), terminal, horizon=horizon)


@pytest.mark.parametrize("seed", range(6))
def test_an_integral_over_an_undeclared_window_has_its_whole_length(seed):
    rng, horizon = np.random.default_rng(seed), [1 / 12, 0.25, 1][seed % 3]
    start, end = horizon * (np.array([0.25, 0.75]) + rng.uniform(-0.1, 0.1, 2) * (seed > 2))
    problem = windowed(start, end, horizon, lambda t, s: np.trapezoid(s, t) / (end - start))
    call = replace(problem, terminal=lambda t, s: (problem.terminal(t, s) - 100).clip(min=0))
    quote = price(problem, rtol=1e-5, random_state=0)
    assert abs(quote.value - 100) < 1.5 * quote.error
    days = np.arange(366)
    times = days[days % 7 < 5] / 365
    for today in (0.9 * horizon, horizon):
        seen = np.append(times[times < today], today)
        X = Paths(np.full((1, len(seen), 1), 103.0), times=seen)
        with warnings.catch_warnings(action="ignore"):  # A weekend is long beside a month.
            assert abs(price(call, X, random_state=0).value - 3) < 1e-9


@pytest.mark.parametrize("other", [(0.513, 0.75), (0.4, 0.75), (0, 0.85)])
def test_so_do_those_over_windows_that_meet_or_overlap(other):
    means = [
        windowed(a, b, 1, lambda t, s, length=b - a: np.trapezoid(s, t) / length)
        for a, b in [(0.25, 0.513), other]
    ]
    problem = replace(means[0], terminal=lambda t, s: sum(m.terminal(t, s) for m in means))
    days = np.arange(330)
    times = days[days % 7 < 5] / 365
    X = Paths(np.full((1, len(times), 1), 100.0), times=times)
    assert price(problem, X, random_state=0).value == pytest.approx(200, abs=1e-3)


@pytest.mark.parametrize("signs", [(np.less_equal, np.greater), (np.less, np.greater_equal)])
def test_and_those_that_leave_the_close_where_they_meet_to_one_of_them(signs):
    def means(times, states):
        first, second = (sign(times, 0.4) for sign in signs)
        windows = (first & (times >= 0.25), 0.15), (second & (times <= 0.75), 0.35)
        return sum(np.trapezoid(states[:, own, 0], times[own]) / span for own, span in windows)

    X = Paths(np.full((1, 330, 1), 100.0), times=np.arange(330) / 365)
    quote = price(FBSDE(GeometricBrownianMotion(100, 0, 0.2), means), X, random_state=0)
    assert quote.value == pytest.approx(200, rel=2e-5)


def test_the_time_of_a_touch_is_no_edge_of_a_window():
    def until_touched(times, states):
        touch = np.where(states[..., 0] > 110, times, 1).min(axis=1)
        is_counted = times <= np.asarray(touch)[:, None]
        return np.trapezoid(states[..., 0] * is_counted * (times >= 0.4), times)

    problem = FBSDE(GeometricBrownianMotion(100, 0, 0.2), until_touched)
    probes = Probes.daily(SeasonedProblem.of(problem, at_the_start(problem.forward)))
    assert_array_equal(probes.reading.inner_edges([(0, 1)]), [0.4])


def test_a_window_that_opens_between_two_closes_does_not_see_the_earlier_one():
    times = np.arange(61) / 100
    X = Paths(np.where((times < 0.205) | (times > 0.405), 120.0, 100)[None], times=times)
    problem = windowed(0.205, 0.405, 1, lambda t, s: s.max(axis=1))
    assert price(problem, X, random_state=0).value == pytest.approx(100)


def test_a_fixing_today_is_moved_by_neither_delta_nor_a_bump():
    forward_start = replace(
        CALL,
        terminal=lambda times, x: np.maximum(x[:, -1, 0] - x[:, times.searchsorted(0.5), 0], 0),
        fixings=[0.5],
    )
    bump = replace(forward_start, forward=GeometricBrownianMotion(101, 0.05, 0.2))
    quote = quoted(forward_start, path(100, 110, until=0.5), greeks=True, bumps={"spot": bump})
    down, own, up = seasoned.call(np.array([109, 110, 111]), 110, 0.5, 0.05, 0.2)
    assert_holds(quote.delta, quote.delta_error + 2e-4, (up - down) / 2, 0.002)
    assert_holds(*quote.changes["spot"], up - own, 0.002)


STRIKES = {
    "looked up": lambda times, s: s[:, times.searchsorted(0.5)],
    "the first price after a date": lambda times, s: s[:, times.searchsorted(0.499)],
    "the high of a window that ends": lambda times, s: s[:, times <= 0.5].max(axis=1),
}


@pytest.mark.parametrize("strike", STRIKES.values(), ids=STRIKES)
def test_nor_is_one_that_is_not_declared(strike):
    problem = replace(CALL, terminal=lambda t, x: (x[:, -1, 0] - strike(t, x[..., 0])).clip(min=0))
    bump = replace(problem, forward=GeometricBrownianMotion(101, 0.05, 0.2))
    quote = quoted(problem, path(100, 110, until=0.5), greeks=True, bumps={"spot": bump})
    down, own, up = seasoned.call(np.array([109, 110, 111]), 110, 0.5, 0.05, 0.2)
    assert_holds(quote.delta, quote.delta_error + 2e-4, (up - down) / 2, 0.002)
    assert_holds(*quote.changes["spot"], up - own, 0.002)


def test_nor_is_one_inside_a_window_or_on_a_payoffs_grid():
    def above_the_fixing(times, x):
        return np.diff(times) @ x[:, 1:, 0].T - x[:, times.searchsorted(0.5), 0]

    stock, X = GeometricBrownianMotion(100, 0.0, 0.2), path(100, 104, 110, until=0.5)
    quote = quoted(FBSDE(stock, above_the_fixing), X, greeks=True, atol=0.02)
    assert_holds(quote.delta, quote.delta_error, 0.5, 0.01)
    mean = FBSDE(stock, lambda times, x: x[:, 1:, 0].mean(axis=1))
    quote = quoted(mean, X, greeks=True, n_steps=4)
    assert_holds(quote.delta, quote.delta_error, 0.5, 0.01)


def test_nor_is_the_end_of_one_window_where_another_begins():
    def above_the_high(times, x):
        later = times >= 0.5
        return 2 * np.trapezoid(x[:, later, 0], times[later]) - x[:, times <= 0.5, 0].max(axis=1)

    stock, X = GeometricBrownianMotion(100, 0.0, 0.2), path(100, 104, 110, until=0.5)
    quote = quoted(FBSDE(stock, above_the_high), X, greeks=True, atol=0.02)
    assert_holds(quote.delta, quote.delta_error + 0.003, 1.0, 0.02)


def test_a_curves_bump_moves_the_short_rate_by_todays_forward():
    def bond(*zero_rates):
        model = sigbsde.HullWhite(Curve([1, 5], zero_rates), 0.1, 0.01)
        return FBSDE(model, last(lambda r: 100 + 0 * r), horizon=5, discount=lambda t, x: x[:, 0])

    bumps = {"past": bond(0.04, 0.032), "future": bond(0.03, 0.038)}
    quote = quoted(bond(0.03, 0.03), path(0.03, 0.035, until=2), bumps=bumps)
    assert_holds(*quote.changes["past"], 0, 1e-6)
    assert_holds(*quote.changes["future"], quote.value * np.expm1(-0.03), 0.01)


def test_greeks_of_a_book_of_which_one_contract_has_ended():
    barriers = KnockOut(lambda t, x: np.array([120, 1e4]) - x[:, :1], monitoring=[0.25, 0.75])
    book = replace(
        CALL, terminal=lambda times, x: np.maximum(x[:, -1] - [100, 100], 0), events=[barriers]
    )
    quote = quoted(book, path(100, 125, 110, until=0.5), greeks=True)
    assert_holds(quote.delta.T, quote.delta_error.T, [0, 0.82159], [0, 0.002])


def test_coupons_that_are_owed_carry_over():
    note, days = problems.phoenix_note(sigma=[1e-9], rate=0.0), np.array([0, 91, 183, 275, 300])
    for prices, n_owed in (([100, 80, 70, 70, 90], 2), ([100, 70, 70, 80, 90], 0)):
        quote = quoted(note, Paths([prices], times=days / 365))
        assert (quote.value, quote.error) == (pytest.approx(100 + 2 * (5 + n_owed)), 0)


@pytest.mark.parametrize(
    ("problem", "options", "cause"),
    [
        (problems.phoenix_note(sigma=[0.2]), {"X": path(99, 90, until=0.8)}, "none near that date"),
        (problems.phoenix_note(sigma=[0.2]), {"X": path(99, 90, until=731 / 365)}, "none near"),
        (CALL, {"X": path(100, 90, until=60)}, "unit of its times"),
    ],
)
def test_doubtful_input_gets_a_warning(problem, options, cause):
    with pytest.warns(AccuracyWarning, match=cause):
        quoted(problem, rtol=0.01, **options)


EVENTFUL = replace(
    CALL,
    events=[
        CashFlow([0.5, 1.0], 3.0),
        KnockOut(lambda t, x: 130 - x[:, 0], 7.0, [0.5]),
        Exercise([0.75], last(lambda s: 100 - s)),
    ],
)


@pytest.mark.parametrize(
    ("prices", "until", "value", "delta"),
    [
        ((100, 110, 120), 1.0, 23, 1),
        ((100, 110, 120, 120), 1.5, 0, 0),
        ((100, 135), 0.5, 10, 0),
        ((100, 135, 120), 1.0, 0, 0),
        ((100, 90, 80, 50), 0.75, 50, -1),
    ],
    ids=["maturity", "expired", "knocked out today", "knocked out earlier", "exercised today"],
)
def test_what_is_not_random_has_no_error(prices, until, value, delta):
    quote = quoted(EVENTFUL, path(*prices, until=until), greeks=True)
    assert (quote.value, quote.delta.item(), quote.gamma.item()) == pytest.approx((value, delta, 0))
    assert (quote.error, quote.delta_error, quote.gamma_error, quote.converged) == (0, 0, 0, True)


def test_todays_cash_flow_is_in_the_value_and_not_in_delta():
    problem = replace(CALL, events=[CashFlow([0.5], last(lambda s: s))])
    quote, plain = (quoted(p, path(100, 110, until=0.5), greeks=True) for p in (problem, CALL))
    assert_holds(quote.value, quote.error + plain.error, plain.value + 110, 0.15)
    assert_holds(quote.delta, quote.delta_error + plain.delta_error, plain.delta, 0.01)


def test_a_continuous_barrier_sees_every_price_and_pays_its_rebate_when_touched():
    assert quoted(problems.barrier_call(), path(100, 126, 110, until=0.3)).value == 0
    touch = KnockOut(lambda t, x: 1 - x[:, 0], lambda t, x: x[:, 0] ** 2 - t)
    problem = FBSDE(sigbsde.BrownianMotion(), last(lambda x: x**2 - 1), events=[touch])
    quote = quoted(problem, path(0, 0.5, until=0.2), atol=0.01)
    assert_holds(quote.value, quote.error, 0.05, 0.011)  # x² − t is a martingale.


def test_rights_that_were_used_are_gone():
    swing, X = problems.swing_put(n_dates=4, rights=3), path(100, 90, 80, until=0.5)
    with pytest.raises(ValueError, match="Pass rights_used"):
        quoted(swing, X)

    def later(rights):
        def rule(i, s, v):
            return np.vstack([v[:1], np.maximum(v[1:], np.maximum(100 - s, 0) + v[:-1])])

        return seasoned.on_dates(
            [0.75, 1.0], rule, lambda s: np.zeros((rights + 1, len(s))), 0.05, 0.3
        )(X.times, X.states[0])

    for used, rights in (([], 3), ([0.25], 2)):
        quote = quoted(swing, X, rights_used=used, rtol=3e-3)
        assert_holds(quote.value, quote.error, max(later(rights), 20 + later(rights - 1)), 0.2)
    at_the_money = path(100, 90, 105, until=0.5)
    forced, left = (quoted(swing, at_the_money, rights_used=[u], rtol=3e-3) for u in (0.5, 0.25))
    assert_holds(forced.value, forced.error + left.error, left.value, 0.1)
    X = path(100, 90, 99, until=0.5)
    quote = quoted(swing, X, rights_used=[0.25, 0.5], rtol=3e-3)
    assert_holds(quote.value, quote.error, 1 + later(1), 0.05)


def test_a_rough_variance_goes_on_with_its_memory():
    model = sigbsde.RoughBergomi(1.0, 0.04, hurst=0.1, eta=1.5, rho=-0.8)
    whole, problem = model.simulate(1, 100, 3), FBSDE(model, lambda times, x: np.exp(x[:, -1, 1]))
    times, states, w = whole.times[:81], whole.states[:, :81], whole.brownian[:, :81]
    memory = -np.diff((1 - times) ** 0.6) / 0.006 @ np.diff(w[0, :, 0])
    truth = 0.04 * np.exp(1.5 * 0.2**0.5 * memory - 1.5**2 / 2 * (1 - 0.2**0.2))
    assert abs(truth / 0.04 - 1) > 0.2
    known, inferred = (
        quoted(problem, Paths(states, b, times), n_steps=100, rtol=0.01) for b in (w, None)
    )
    assert_holds(known.value, known.error, truth, 0.01 * truth)
    assert inferred.value == pytest.approx(truth, rel=0.1)
    higher = replace(problem, forward=sigbsde.RoughBergomi(1.0, 0.05, hurst=0.1, eta=1.5, rho=-0.8))
    quote = quoted(
        problem, Paths(states, times=times), bumps={"xi": higher}, n_steps=100, rtol=0.01
    )
    assert quote.changes["xi"][0] == pytest.approx(quote.value / 4)
    with pytest.warns(AccuracyWarning, match="too few points"):
        quoted(problem, Paths(states[:, ::20], times=times[::20]), n_steps=100, rtol=0.1)


def test_events_that_no_ordinary_path_meets():
    far = replace(CALL, terminal=last(lambda s: np.maximum(s - 350, 0)))
    quote = quoted(far, rtol=0.01)
    assert abs(quote.value / seasoned.call(100, 350, 1, 0.05, 0.2) - 1) < 0.015
    quote = quoted(far, atol=1e-3, greeks=True)
    assert quote.value == 0 < quote.delta_error < 1e-6
    quote = quoted(FBSDE(STOCK, last(lambda s: s > 48)))
    assert_holds(
        quote.value, quote.error, seasoned.digital(100, 48, 1, 0.05, 0.2) * np.exp(0.05), 1e-3
    )
    with pytest.warns(AccuracyWarning, match="No path paid"):
        assert not quoted(replace(CALL, terminal=last(lambda s: 1.0 * (s > 1e9)))).converged


def test_a_slight_tail_does_not_send_all_paths_wide():
    """Wide paths have far more noise here than plain ones, of which a few million meet it."""
    n_paths, dates = [], np.arange(1, 13) / 12

    def payoff(times, x):
        n_paths.append(len(x))
        assert sum(n_paths) < 1e7
        return np.maximum(x[:, 1:, 0].mean(axis=1), 0) + 8 * (x[:, -1, 0] > 4.6)

    quote = quoted(FBSDE(sigbsde.BrownianMotion(), payoff), n_steps=12, rtol=1e-4)
    truth = np.sqrt(np.minimum.outer(dates, dates).mean() / (2 * np.pi)) + 8 * ndtr(-4.6)
    assert_holds(quote.value, quote.error, truth, 1e-4 * quote.value)


@pytest.mark.parametrize("spot", [180, 200, 220])
def test_gamma_deep_in_the_money_allows_for_a_kink_that_no_path_meets(spot):
    quote = quoted(CALL, path(100, spot, until=0.1), greeks=True)
    down, middle, up = seasoned.call(spot + np.array([-1, 0, 1]), 100, 0.9, 0.05, 0.2)
    assert_holds(quote.gamma, quote.gamma_error, up + down - 2 * middle, 1e-3)


@pytest.mark.parametrize("kind", ["digital", "barrier"])
def test_smoothing_keeps_the_mean_and_cuts_the_noise(kind):
    from sigbsde.pricing import _monte_carlo, _request, _smoothing
    from sigbsde.sampling._noise import Construction, Noise, Points

    problem = problems.barrier_call(monitoring=12)
    if kind == "digital":
        problem = FBSDE(
            GeometricBrownianMotion([100] * 4, 0, 0.2), lambda t, x: x[:, -1].mean(1) > 100
        )
    today, survey, _ = _request.checked_problems(problem, None, None, None, None, None)[0]
    plain = _monte_carlo.MonteCarlo(today.seasoned, survey, survey.ladder)
    noise = Noise(
        Points.of(0, range(64), range(1024)),
        Construction.bridge(plain.ladder.rungs[0], problem.forward.n_brownian),
    )
    rough, smooth = (
        e.draws(0, noise).reshape(64, -1).mean(1) for e in (plain, _smoothing.smoothed(plain))
    )
    assert abs(rough.mean() - smooth.mean()) < 4 * rough.std() / 8
    assert smooth.std() < rough.std() / 2


@pytest.mark.parametrize(("options", "cause"), [({"max_time": 0.2}, "max_time"), ({}, "an hour")])
def test_an_accuracy_out_of_reach_gives_the_best_so_far(options, cause):
    quoted(problems.phoenix_note(), rtol=0.1)  # A process's first call loads compiled code.
    with pytest.warns(AccuracyWarning, match=cause):
        quote = quoted(problems.phoenix_note(), rtol=1e-9, **options)
    assert not quote.converged
    assert_holds(quote.value, quote.error + 0.01, 94.52, 0.3)


HESTON = sigbsde.Heston(100, 0.04, rate=0, kappa=2, theta=0.04, sigma=0.3, rho=0)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"X": STOCK.simulate(2, 4)}, "X has 2 paths"),
        ({"X": [100.0, 101.0]}, "no times"),
        ({"X": Paths([[100, 101]], times=[0.1, 0.2])}, "contract's start"),
        ({"problem": replace(CALL, forward=HESTON), "X": path(100, 101, until=0.1)}, "estimate"),
        ({"problem": problems.european_call(sigma=sigbsde.Uniform(0.1, 0.3))}, "one market"),
        ({"bumps": {"v": replace(CALL, forward=HESTON)}}, r"bumps\['v'\].*number of states"),
        ({"bumps": {"v": problems.asian_book()}}, "shape of one path's value"),
        ({"X": path(100, -5, until=0.1)}, "must not be negative"),
        ({"X": path(100, 5, until=0.1), "bumps": {"v": problems.european_call(90)}}, "In bumps"),
        ({"bumps": [CALL]}, "dict of names"),
        ({"solver": CALL}, "Expected a BSDESolverRegressor"),
        ({"rights_used": [0.5]}, "several rights"),
        ({"rtol": 0}, "both zero"),
        ({"n_jobs": 0}, "n_jobs"),
        ({"problem": replace(CALL, terminal=lambda times, x: x[:, -1, 0] * np.nan)}, "NaN"),
    ],
)
def test_bad_input_names_its_cause(arguments, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        price(**{"problem": CALL} | arguments)


def test_a_linear_price_imports_no_torch():
    code = """
import sys
from sigbsde.__main__ import _main
_main(["phoenix-note", "--price", "--rtol", "0.01", "--greeks"])
print("torch" in sys.modules)
"""
    lines = subprocess.check_output([sys.executable, "-c", code], text=True).splitlines()
    assert float(lines[1].split()[1]) == pytest.approx(94.52, rel=0.01)
    assert lines[-1] == "False"


def test_a_driver_that_discounts_only_in_places_is_not_taken_for_a_flat_discount():
    from sigbsde.pricing import _request

    def rate(driver):
        problem = replace(CALL, driver=driver, discount=None)
        return _request.checked_problems(problem, *[None] * 5)[0].survey.rate

    t, x = np.array([0.5, 0.995]), np.array([[50.0], [70.0]])
    assert_allclose(rate(lambda t, x, y, z, rate: -rate * y), [0.05])
    assert rate(lambda t, x, y, z: -0.05 * y * (1 + (y - 20).clamp(0, 1))) is None
    assert_allclose(rate(lambda t, x, y, z: -0.05 * y * (x[:, 0] > 60))(t, x), [[0], [0.05]])
    assert_allclose(rate(lambda t, x, y, z: -0.05 * y * (t < 0.99))(t, x), [[0.05], [0]])
    assert rate(lambda t, x, y, z: -0.05 * y + 1e-3 * z[:, 0].abs()) is None


def test_a_solver_of_another_shape_is_refused(call):
    for problem, cause in (
        (replace(CALL, forward=HESTON), "states"),
        (problems.asian_book(), "value"),
        (replace(CALL, horizon=2), "ends at"),
    ):
        with pytest.raises(ValueError, match=f"solver.*{cause}"):
            price(problem, solver=call[3])


@pytest.mark.long
def test_a_solver_serves_as_it_is_or_trains_on_if_stale(monkeypatch):
    case, X = CASES["spread under two rates"], path(100, 104, 98, 101, until=0.425)
    truth, rounds = seasoned.true_figures(case.truth, X)[0], []
    own, stale = (
        sigbsde.solve(problem, 0.2, random_state=0, bsde__max_epochs=4)
        for problem in (
            case.problem,
            replace(case.problem, forward=GeometricBrownianMotion(100, 0.01, 0.05)),
        )
    )
    before, train = (
        stale.predict(stale[-1].problem_.simulate(3, 160, 0)[0]).y,
        sigbsde.rounds._rounds.train_network,
    )

    def counted(solver, *arguments):
        rounds.append(solver.max_epochs * solver.batches_per_epoch)
        return train(solver, *arguments)

    monkeypatch.setattr(sigbsde.rounds._rounds, "train_network", counted)
    for solver, trains in ((own, False), (stale, True)):
        rounds.clear()
        quote = quoted(case.problem, X, solver=solver, rtol=0.03)
        assert_holds(quote.value, quote.error, truth, 0.03 * quote.value)
        assert (sum(rounds) > 1) == trains
    assert_array_equal(stale.predict(stale[-1].problem_.simulate(3, 160, 0)[0]).y, before)


@pytest.mark.long
def test_an_exercise_that_few_paths_reach():
    far = last(lambda s: np.maximum(s - 200, 0))  # Without dividends it is never used early.
    quote = quoted(replace(CALL, terminal=far, events=[Exercise([0.5, 0.8], far)]), rtol=0.05)
    assert_holds(quote.value, quote.error, seasoned.call(100, 200, 1, 0.05, 0.2), 3e-4)


@pytest.mark.long
def test_a_coupled_model_goes_on_from_todays_state():
    X = Paths([[np.pi / 2, 1.3, 1.0]], times=[0, 0.2, 0.5])
    quote = quoted(seasoned.published.bender_zhang(1, 1.5), X, rtol=0.01, greeks=True)
    assert_holds(quote.value, quote.error, 0.1 * np.sin(1), 1e-3)
    assert_holds(quote.delta, quote.delta_error, 0.1 * np.cos(1), 0.01)
