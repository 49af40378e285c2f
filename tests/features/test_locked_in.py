"""What the past has locked in: the amounts themselves, and the values that rest on them."""

import pickle
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import ndtr
from support import BRIEF, undertrained

from sigbsde import (
    FBSDE,
    AccuracyWarning,
    CashFlow,
    GeometricBrownianMotion,
    Paths,
    SignatureTransformer,
    metrics,
    pipeline_for,
    problems,
    solve,
    value_at,
)
from sigbsde.features._extraction import Extraction
from sigbsde.features._transformer import segmentation_of, segmented_paths

RATE, SIGMA = 0.03, 0.25


def at(times, states, date):
    return states[:, np.abs(times - date).argmin(), 0]


def call(states, strike=100):
    return np.maximum(states[:, -1, 0] - strike, 0)


def black_scholes(spot, strike, left):
    spread = SIGMA * left**0.5
    d = (np.log(spot / strike) + RATE * left) / spread + spread / 2
    return spot * ndtr(d) - strike * np.exp(-RATE * left) * ndtr(d - spread)


def stated(terminal, **terms):
    return FBSDE(GeometricBrownianMotion(100, RATE, SIGMA), terminal, discount=RATE, **terms)


def below(level):
    return lambda times, states: at(times, states, 0.25) < level


def touched(times, states):
    return states[:, times < 0.301, 0].min(axis=1) < 68


def with_bonus(is_earned, **terms):
    return stated(lambda times, states: call(states) + 20 * is_earned(times, states), **terms)


def coupon(times, states):
    return 8.0 * (at(times, states, 0.2) > 100)


def locked_in(problem, paths):
    transformer = SignatureTransformer(1, 10).fit(problem.simulate(50, 20, 1)[0])
    features = Extraction(segmented_paths(transformer, paths)).features()
    return features.grid.node_times, features.locked_in


@pytest.mark.parametrize(
    ("problem", "is_earned", "date"),
    [
        (with_bonus(below(70), fixings=[0.25]), below(70), 0.25),
        (with_bonus(below(70)), below(70), 0.25),
        (with_bonus(touched), touched, 0.3),
    ],
)
def test_a_rare_bonus_shows_from_its_date_on(problem, is_earned, date):
    X = problem.simulate(5_000, 20, 0)[0]
    nodes, amounts = locked_in(problem, X)
    earned = is_earned(X.times, X.states)
    assert 0 < earned.mean() < 0.01
    beyond_the_rest = (amounts - amounts[~earned][:1])[:, nodes >= date]
    assert_allclose(beyond_the_rest - 20 * earned[:, None, None], 0, atol=1e-4)


def test_a_coupon_shows_between_its_fixing_and_its_payment():
    problem = stated(lambda t, s: call(s), fixings=[0.2], events=CashFlow([0.5], coupon))
    X = problem.simulate(100, 20, 0)[0]
    nodes, amounts = locked_in(problem, X)
    is_owed = (nodes > 0.199) & (nodes < 0.499)
    assert_allclose(amounts[:, is_owed] - coupon(X.times, X.states)[:, None, None], 0)
    assert not amounts[:, nodes > 0.499].any()
    assert not np.ptp(amounts[:, nodes < 0.199], axis=0).any()


def test_so_does_one_that_is_fixed_two_dates_ahead():
    def paid(times, states):
        return 10.0 * (at(times, states, times[-1] - 0.5) > 120)

    problem = stated(lambda t, s: call(s), fixings=[0.25, 0.5], events=CashFlow([0.75, 1], paid))
    X = problem.simulate(100, 20, 0)[0]
    nodes, amounts = locked_in(problem, X)
    owed = 10.0 * (X.states[:, [5, 10], 0] > 120).sum(axis=1)
    assert_allclose(amounts[:, nodes == 0.5] - owed[:, None, None], 0)


def test_a_scenario_ends_in_the_corridor_that_the_past_scales():
    def terminal(times, states):
        return (1 + 2 * below(85)(times, states)) * (np.abs(states[:, -1, 0] - 125) < 10)

    problem = stated(terminal, fixings=[0.25])
    X = problem.simulate(100, 20, 0)[0]
    assert_allclose(locked_in(problem, X)[1][:, -1, 0], 1 + 2 * below(85)(X.times, X.states))


def test_they_read_nothing_of_the_future():
    problem = stated(
        lambda t, s: call(s, (at(t, s, 0.25) + at(t, s, 0.75)) / 2), fixings=[0.25, 0.75]
    )
    X = problem.simulate(20, 20, 0)[0]
    nodes, whole = locked_in(problem, X)
    early = locked_in(problem, Paths(X.states[:, :11], times=X.times[:11]))[1]
    assert_allclose(early[:, nodes <= 0.5], whole[:, nodes <= 0.5])
    assert np.ptp(whole[:, nodes == 0.25])


@pytest.mark.parametrize(
    "terminal",
    [
        lambda t, s: call(s),
        lambda t, s: 1.0 * (s[:, -1, 0] > 100),
        lambda t, s: s[:, -1, 0] - s[..., 0].min(axis=1),
        lambda t, s: np.square(np.diff(np.log(s[..., 0]))).sum(axis=1),
    ],
)
def test_a_payoff_without_dates_or_jumps_in_the_past_has_none(terminal):
    problem = stated(terminal)
    assert not locked_in(problem, problem.simulate(5, 20, 0)[0])[1].size


@pytest.mark.parametrize("n_steps", [200, 1_000])
def test_nor_has_a_lookback_whose_prices_lie_far_apart(n_steps):
    X = problems.lookback_call(sigma=1.0).simulate(4, n_steps, 0)[0]
    assert segmentation_of(SignatureTransformer(1, 20).fit(X)).contract.scenarios is None


@undertrained
@pytest.mark.filterwarnings("ignore::sigbsde.AccuracyWarning")
def test_a_past_that_training_never_met_is_simulated_on_after_saving():
    problem = with_bonus(below(56), fixings=[0.25])
    pipe = pipeline_for(problem, **{f"bsde__{name}": value for name, value in BRIEF.items()})
    pipe.set_params(bsde__random_state=0).fit(*problem.simulate(2_000, 20, 0))
    pipe = pickle.loads(pickle.dumps(pipe))
    times = np.linspace(0, 0.6, 13)
    path = np.interp(times, [0, 0.25, 0.6], [100, 55, 90])
    found = value_at(pipe, Paths(path[None, :, None], times=times), [0.6])
    true = black_scholes(90, 100, 0.4) + 20 * np.exp(-0.4 * RATE)
    assert abs(found.y - true) <= 2 * found.y_error < 5
    with pytest.warns(AccuracyWarning, match="locked in an amount"):
        pipe.predict(Paths(path[None, :, None], times=times))


def reset(times, states):
    return np.where(below(80)(times, states), 70, 100)


def bonus_case(is_earned, **terms):
    def value(t, s):
        return black_scholes(at(t, s, 0.6), 100, 0.4) + 20 * np.exp(-0.4 * RATE) * is_earned(t, s)

    return with_bonus(is_earned, **terms), 0.6, value, is_earned


CASES = {
    "bonus": bonus_case(below(70), fixings=[0.25]),
    "window": bonus_case(touched),
    "reset": (
        stated(lambda t, s: call(s, reset(t, s)), fixings=[0.25]),
        0.63,
        lambda t, s: black_scholes(at(t, s, 0.63), reset(t, s), 0.37),
        below(80),
    ),
    "coupon": (
        stated(lambda t, s: call(s), fixings=[0.2], events=CashFlow([0.22], coupon)),
        0.21,
        lambda t, s: black_scholes(at(t, s, 0.21), 100, 0.79) + np.exp(-0.01 * RATE) * coupon(t, s),
        lambda t, s: at(t, s, 0.2) > 100,
    ),
}


@pytest.fixture(scope="module")
def watching():
    with warnings.catch_warnings(action="ignore"):
        pipe = solve(with_bonus(touched), 0.02, random_state=0, bsde__max_epochs=1)
    return pickle.loads(pickle.dumps(pipe))


@pytest.mark.filterwarnings("ignore::sigbsde.AccuracyWarning")
@pytest.mark.parametrize(
    "times",
    [
        *(np.linspace(0, 1, n_steps + 1) for n_steps in (50, 100, 250, 365, 1_000)),
        np.union1d(np.linspace(0, 1, 13), np.arange(90, 120) / 365),
    ],
    ids=len,
)
def test_after_solve_no_days_touch_is_skipped(watching, times):
    points = np.sum(times < 0.301) + np.arange(-12, 3)
    states = np.tile(np.interp(times, [0, 0.05], [100, 75]), (len(points), 1))[..., None]
    states[np.arange(len(points)), points] = 67.9
    paths, paid = Paths(states, times=times), 20 * touched(times, states)
    assert_allclose(value_at(watching, paths, [1]).y[:, 0], paid)
    assert_allclose(watching.predict(paths).y[:, -1], paid)


@pytest.mark.filterwarnings("ignore::sigbsde.AccuracyWarning")
def test_denser_paths_are_scored_on_the_fitted_grid(watching):
    X, y = with_bonus(touched).simulate(256, 365, 0)
    assert metrics.value_score(watching, X, y) > 0.9
    with pytest.raises(ValueError, match=f"grid's {watching[0].n_features_in_ - 1} steps"):
        watching.score(X, y)


@pytest.mark.filterwarnings("ignore::sigbsde.AccuracyWarning")
def test_delta_has_no_spike_at_the_level(watching):
    times = np.arange(80) / 365
    states = np.linspace(100, [70, 68.0001, 68], 80).T[..., None]
    states[:, -2] = 70.5
    delta = value_at(watching, Paths(states, times=times), times[-1]).delta
    assert np.abs(delta).max() < 10


@undertrained
@pytest.mark.filterwarnings("ignore::sigbsde.AccuracyWarning")
def test_a_day_of_ticks_does_not_outweigh_the_others():
    pipe = solve(
        stated(lambda t, s: s[..., 0].mean(axis=1)), 0.05, bsde__max_epochs=1, random_state=0
    )
    times = np.append(np.arange(252) / 252, np.linspace(0.999, 1, 390))
    paths = Paths((100 + 20 * times)[None, :, None], times=times)
    assert_allclose(pipe.predict(paths).y[0, -1], 110, atol=0.1)
    first_second = Paths(np.full((1, 2, 1), 100.0), times=[0, 2e-6])
    assert len(segmented_paths(pipe[0], first_second).segmentation.grid.times) < 400


@undertrained
@pytest.mark.filterwarnings("ignore::sigbsde.AccuracyWarning")
@pytest.mark.parametrize("n_days", [252, 365])
def test_nor_is_a_still_day_added(n_days):
    problem = stated(lambda t, s: (np.diff(s[..., 0]) > 0).mean(axis=1) + s[..., 0].min(axis=1))
    pipe = solve(problem, 0.05, random_state=0, bsde__max_epochs=1)
    X, y = problem.simulate(20, n_days, 0)
    assert_allclose(value_at(pipe, Paths(X.states, times=X.times), [1]).y[:, 0], y)


@undertrained
@pytest.mark.filterwarnings("ignore::sigbsde.AccuracyWarning")
@pytest.mark.parametrize("start", [1 / 48, 0.0301])
def test_nor_does_an_integral_lose_the_ends_of_its_window(start):
    def mean(times, states):
        inside = (times >= start) & (times <= 1 / 16)
        return np.trapezoid(states[:, inside, 0], times[inside]) / (1 / 16 - start)

    pipe = solve(stated(mean, horizon=1 / 12), 0.05, random_state=0, bsde__max_epochs=1)
    times = np.linspace(0, 1 / 12, 22)
    assert_allclose(pipe.predict(Paths(np.full((1, 22), 100.0), times=times)).y[0, -1], 100)


@undertrained
@pytest.mark.filterwarnings("ignore::sigbsde.AccuracyWarning")
@pytest.mark.parametrize("is_after", [np.greater_equal, np.greater])
@pytest.mark.parametrize("start", [0.0411, 0.0333, 12 / 365])
def test_nor_do_those_over_windows_that_meet_or_overlap(start, is_after):
    def means(times, states):
        first, second = (times >= 0.02) & (times <= 0.0411), is_after(times, start)
        return sum(
            np.trapezoid(states[:, inside, 0], times[inside]) / length
            for inside, length in [(first, 0.0211), (second, 1 / 12 - start)]
        )

    pipe = solve(stated(means, horizon=1 / 12), 0.05, random_state=0, bsde__max_epochs=1)
    flat = Paths(np.full((1, 22), 100.0), times=np.linspace(0, 1 / 12, 22))
    assert_allclose(value_at(pipe, flat, [1 / 12]).y, 200, rtol=1e-5)


def test_an_amount_need_not_be_defined_along_a_scenario():
    def sharpe_ratio(times, states):
        moves = np.diff(states[:, (times > 0.29) & (times < 0.61), 0])
        return moves.mean(axis=1) / moves.std(axis=1)

    problem = stated(lambda t, s: call(s), events=CashFlow([0.9], sharpe_ratio))
    X = problem.simulate(20, 20, 0)[0]
    early = locked_in(problem, Paths(X.states[:, :5], times=X.times[:5]))[1]
    assert early.size
    assert np.isfinite(early).all()


@undertrained
@pytest.mark.filterwarnings("ignore::sigbsde.AccuracyWarning")
@pytest.mark.parametrize("levels", [(70, 0), (0, 70)])
def test_a_warm_start_keeps_its_inputs_whatever_the_new_paths_show(levels):
    first, second = (with_bonus(below(level)) for level in levels)
    pipe = pipeline_for(first, sig__problem=None, bsde__max_epochs=1, bsde__warm_start=True)
    for problem in (first, second):
        X, y = problem.simulate(500, 20, 0)
        pipe.fit(X, y)
    assert len(pipe[-1].history_) == 2
    assert np.isfinite(value_at(pipe, X[:5]).y_error).all()


@pytest.mark.long
@pytest.mark.parametrize("name", CASES)
def test_later_values_hold_on_the_paths_that_met_a_level(name):
    problem, time, value, is_met = CASES[name]
    pipe, X = solve(problem, random_state=3), problem.simulate(40_000, 100, 5)[0]
    states = X.states[is_met(X.times, X.states)][:200]
    found = value_at(pipe, Paths(states, times=X.times), [time])
    errors = np.abs(found.y[:, 0] - value(X.times, states))
    assert (errors <= found.y_error[:, 0]).mean() >= 0.85
    assert errors.mean() < 1
    assert np.median(found.y_error) < 4


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::sigbsde.AccuracyWarning")
def test_a_knock_in_shows_before_the_next_node():
    """Once it is knocked in, the note is a stock less a call."""

    def note(times, states):
        return 100 - (states[..., 0].min(axis=1) < 70) * np.maximum(100 - states[:, -1, 0], 0)

    problem = stated(note)
    pipe, X = solve(problem, random_state=0), problem.simulate(10_000, 250, 1)[0]
    is_below = X.states[..., 0] < 70
    states = X.states[is_below[:, 226:245].any(axis=1) & ~is_below[:, :226].any(axis=1), :246]
    found, spot = value_at(pipe, Paths(states, times=X.times[:246]), [0.98]), states[:, -1, 0]
    errors = np.abs(found.y[:, 0] - spot + black_scholes(spot, 100, 0.02))
    assert (errors <= found.y_error[:, 0]).mean() >= 0.85
    assert errors.mean() < 1


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::sigbsde.AccuracyWarning")
def test_delta_follows_amounts_that_move_with_the_present_price():
    """The move from the present price to a scenario is among the squared returns."""

    def terminal(times, states):
        squares = np.square(np.diff(np.log(states[..., 0]))).sum(axis=1)
        return call(states) + 20 * touched(times, states) + 100 * squares

    problem = stated(terminal)
    pipe, X = solve(problem, 3e-3, random_state=0), problem.simulate(300, 250, 1)[0]
    found = value_at(pipe, Paths(X.states, times=X.times), [0.652])
    spot, before = X.states[:, 163, 0], X.states[:, 162, 0]
    true = (black_scholes(spot + 0.01, 100, 0.348) - black_scholes(spot - 0.01, 100, 0.348)) / 0.02
    true += np.exp(-0.348 * RATE) * 200 * np.log(spot / before) / spot
    assert np.abs(found.delta[:, 0, 0] - true).mean() < 0.04
