"""The events' rules, their order, and their other spellings."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, stats
from support import BRIEF, fit, undertrained

import sigbsde
from sigbsde import (
    FBSDE,
    AccuracyWarning,
    BrownianMotion,
    CoupledSDE,
    Exercise,
    GeometricBrownianMotion,
    KnockOut,
    Paths,
    SignatureTransformer,
    hedging,
    problems,
    solve,
    value_at,
)
from sigbsde._fbsde import contract_of
from sigbsde.features._segments import features_of

pytestmark = [undertrained, pytest.mark.usefixtures("nodes_only")]


def put(times, states):
    return np.maximum(40 - states[:, -1, 0], 0)


def nothing(times, states):
    return 0 * states[:, -1, 0]


def exits(*events, n_paths=40_000):
    X = FBSDE(BrownianMotion(), nothing, events=events).simulate(n_paths, 20, 0)[0]
    return features_of(SignatureTransformer(1, 2).fit_transform(X)).stopped.exits


@pytest.mark.parametrize(
    "spelled", [problems.bermudan_put(), problems.american_put(strike=40, spot=36)]
)
def test_an_obstacle_and_a_knock_out_are_spellings_of_events(spelled):
    barrier = KnockOut(lambda t, x: 45 - x[:, 0], 0.1)
    events = [barrier, Exercise(spelled.exercise_times, put)]
    stated = replace(spelled, obstacle=None, exercise_times=None, events=events)
    first, second = (
        fit(problem, *problem.simulate(600, 20, 0), **BRIEF)[-1]
        for problem in (replace(spelled, knock_out=barrier), stated)
    )
    assert (first.y0_, first.y0_bounds_) == (second.y0_, second.y0_bounds_)


@pytest.mark.parametrize("half", ["obstacle", "exercise_times"])
def test_a_problem_with_half_of_an_exercise_is_refused(half):
    with pytest.raises(ValueError, match="go together"):
        replace(problems.bermudan_put(), **{half: None})


def test_solve_refuses_an_obstacle_that_is_wider_than_y():
    wide = replace(problems.bermudan_put(), obstacle=lambda t, x: x.repeat(1, 2))
    with pytest.raises(ValueError, match="2 columns"):
        solve(wide)


@pytest.mark.parametrize("is_first", [True, False])
def test_events_on_one_date_happen_in_their_order(is_first):
    """Below zero at the half, the holder gets 3 if exercise comes first, and else the rebate."""
    events = [Exercise([0.5], 3.0), KnockOut(lambda t, x: x[:, 0], 1.0, [0.5])]
    problem = FBSDE(BrownianMotion(), nothing, events=events if is_first else events[::-1])
    pipe = fit(problem, *problem.simulate(4_000, 4, 0), n_segments=2, **BRIEF)
    assert abs(pipe[-1].y0_ - (3 if is_first else 2)) < 1.5 * pipe[-1].y0_error_ < 0.1
    found = pickle.loads(pickle.dumps(pipe)).predict(Paths([[0, -1, 1.0]]))
    assert found.y[0, 1:].tolist() == [3 if is_first else 1, 0]
    assert (found.exercise[0, 1], found.knocked_out[0, 1]) == (is_first, not is_first)


def test_two_barriers_are_one_corridor_and_each_pays_its_own_rebate():
    found = exits(
        KnockOut(lambda t, x: 0.8 - x[:, 0], 2.0), KnockOut(lambda t, x: x[:, 0] + 0.8, 5)
    )
    odd = np.arange(1, 40, 2)
    stays = 4 / np.pi * np.sum((-1) ** (odd // 2) / odd * np.exp(-((odd * np.pi / 1.6) ** 2) / 2))
    shares = [np.mean(found.paid == rebate) for rebate in (0, 2, 5)]
    assert_allclose(shares, [stays, (1 - stays) / 2, (1 - stays) / 2], atol=0.008)


def test_a_barrier_behind_another_changes_nothing():
    near, far = (KnockOut(lambda t, x, b=b: b - x[:, 0], b) for b in (1.0, 1.01))
    alone, both = exits(near, n_paths=2_000), exits(far, near, near, n_paths=2_000)
    assert_array_equal(both.times, alone.times)
    assert_array_equal(both.paid, alone.paid)


def test_a_path_callable_sees_its_own_dates_exactly_and_nothing_later():
    dates = [0.1 * 3, 0.7]  # The even grid has 0.30000000000000004 and 0.7000000000000001.

    def since_the_first(times, states):
        assert times[-1] in (0.3, 0.7)
        assert states.shape[1] == len(times)
        return states[:, -1, 0] - states[:, list(times).index(0.3), 0]

    problem = FBSDE(
        BrownianMotion(), nothing, events=[Exercise(np.round(dates, 1), since_the_first)]
    )
    X = problem.simulate(5, 10, 0)[0]
    features = features_of(SignatureTransformer(1, 3).fit_transform(X))
    assert_allclose(features.payments.amounts[:, 2, 0], X.states[:, 7] - X.states[:, 3])


@pytest.mark.parametrize(
    ("payoff", "expected"),
    [
        (lambda times, states: put(times, states) + 2 * (times[-1] < 0.3), [0.3 - 3e-6]),
        (lambda times, states: put(times, states) * (0.5 <= times[-1] <= 0.51), [0.5, 0.51]),
        (lambda times, states: put(times, states) * np.exp(3 * times[-1]), []),
        (lambda times, states: np.sqrt(1 - times[-1]) + 0 * put(times, states), []),
    ],
)
def test_jumps_in_time_of_an_american_payoff_become_dates(payoff, expected):
    model = GeometricBrownianMotion(36.0, 0.06, 0.2)
    found = contract_of(FBSDE(model, put, events=[Exercise("continuous", payoff)])).payoff_jumps
    assert_allclose(found, expected, atol=5e-6)
    assert all(payoff(np.array([t]), np.full((1, 1, 1), 30.0)) >= 10 for t in found)


@pytest.mark.long
@pytest.mark.parametrize("day", [13, 37])
def test_an_american_call_is_exercised_just_before_a_dividend(day):
    """The state is the stock less the dividend to come, and there is no rate."""
    early, horizon = day / 365, 40 / 365

    def payoff(times, states):
        return np.maximum(states[:, -1, 0] + 8 * (times[-1] < early) - 500, 0)

    def best(score):
        spot = 512 * np.exp(0.22 * early**0.5 * score - 0.22**2 * early / 2)
        held = problems.european_call(spot, strike=500, rate=0, sigma=0.22, horizon=horizon - early)
        return max(held.reference, spot + 8 - 500) * stats.norm.pdf(score)

    model = GeometricBrownianMotion(512.0, 0, 0.22)
    problem = FBSDE(model, payoff, horizon=horizon, events=[Exercise("continuous", payoff)])
    solver, exact = (
        solve(problem, 0.01, random_state=0)[-1],
        integrate.quad(best, -7, 7, epsrel=1e-6)[0],
    )
    assert abs(solver.y0_ - exact) < 1.5 * solver.y0_error_ < 0.015 * exact
    assert solver.y0_bounds_[0] <= solver.y0_ <= solver.y0_bounds_[1]


@pytest.mark.parametrize(
    ("events", "message"),
    [
        (lambda: [put], "must list events"),
        (lambda: [Exercise("daily", put)], "'continuous'"),
        (lambda: [Exercise([], put)], "a number or a list"),
        (lambda: [Exercise([np.nan], put)], "NaN"),
        (lambda: [Exercise([0.5], lambda t, x: 1 - x[:, 0])], "only the path's start"),
        (lambda: [Exercise([0.5], [1, 2])], "payoff, if not a callable"),
        (lambda: [Exercise([0.5], lambda times, states: states)], r"returned shape .* at t = 0.5"),
        (
            lambda: [Exercise([0.5], lambda t, s: np.nan * put(t, s))],
            "payoff at t = 0.5 contains NaN",
        ),
        (lambda: [Exercise([0.5], lambda t, s: s[:, -1] * [1, 2])], "2 columns, and y has 1"),
    ],
)
def test_bad_events(events, message):
    def run():
        problem = FBSDE(BrownianMotion(), nothing, events=events())
        fit(problem, *problem.simulate(100, 10, 0), **BRIEF)

    with pytest.raises((TypeError, ValueError), match=message):
        run()


def test_a_back_test_warns_if_it_skips_an_exercise_date():
    problem = FBSDE(BrownianMotion(), put, events=[Exercise([0.5], lambda t, x: 41 - x[:, -1])])
    X, y = problem.simulate(200, 4, 0)
    found = value_at(fit(problem, X, y, n_segments=4, **BRIEF), X[:5], [0, 0.25, 0.75])
    with pytest.warns(AccuracyWarning, match="lacks 1 of the exercise dates, from t = 0.5"):
        hedging.backtest(found, 0 * found.z)


def test_a_coupled_model_and_the_euler_scheme_refuse_events():
    problem = FBSDE(BrownianMotion(), nothing, events=[Exercise([0.5], 1.0)])
    with pytest.raises(ValueError, match="no other event"):
        fit(problem, *problem.simulate(100, 10, 0), scheme="euler")
    with pytest.raises(ValueError, match="nor other events"):
        solve(replace(problem, forward=CoupledSDE(0.0, lambda *_: 0.0, lambda *_: 1.0)))


@pytest.mark.parametrize(
    ("spot", "strike"), [(100.0, 90), (100.0, 400), (sigbsde.Uniform(80, 120), 90)]
)
def test_a_payoff_that_takes_the_path_for_a_price_is_refused(spot, strike):
    model = sigbsde.GeometricBrownianMotion(spot, 0.03, 0.2)
    problem = FBSDE(model, lambda t, x: np.maximum(x[:, 0] - strike, 0))
    so_far = sigbsde.Paths([[100.0, 104.0]], times=[0, 0.3])
    for action in (
        sigbsde.solve,
        lambda p: p.simulate(10, 5, 0),
        lambda p: sigbsde.price(p, so_far),
    ):
        with pytest.raises(ValueError, match="terminal reads only the path's start"):
            action(problem)


def test_the_two_kinds_of_callable_are_told_apart():
    model = sigbsde.GeometricBrownianMotion(100.0, 0.03, 0.2)
    with pytest.raises(ValueError, match="terminal reads only the path's start"):
        sigbsde.price(FBSDE(model, lambda t, x: np.maximum(x[:, 0] - 90, 0)))
    forward_start = FBSDE(model, lambda t, x: np.maximum(x[:, -1] - 3 * x[:, 0], 0))
    assert not forward_start.simulate(10, 5, 0)[1].any()
    lowest = FBSDE(sigbsde.GeometricBrownianMotion(100.0, 0.5, 0.01), lambda t, x: x.min(axis=1))
    assert lowest.simulate(3, 2, 0)[1].tolist() == [[100]] * 3  # It only happens to be the start.
    as_on_paths = sigbsde.KnockOut(lambda t, s: 120 - s[:, -1, 0], monitoring=[0.5])
    with pytest.raises(IndexError, match="not whole paths"):
        sigbsde.price(FBSDE(model, lambda t, x: x[:, -1, 0], events=[as_on_paths]))
