"""Exercise on dates, and its two bounds."""

from dataclasses import replace

import numpy as np
import oracles
import pytest
from numpy.testing import assert_array_equal
from support import BRIEF, fit, solve, undertrained

from sigbsde import FBSDE, BrownianMotion, hedging, problems

pytestmark = pytest.mark.usefixtures("nodes_only")


def check_bounds(solver, truth, gap, noise=0.0):
    (lower, upper), errors = solver.y0_bounds_, np.hypot(solver.y0_bounds_stderr_, noise)
    assert lower - 3 * errors[0] < truth < upper + 3 * errors[1]
    assert 0 < upper - lower < gap * truth
    assert abs(solver.y0_ - truth) < 2e-3 * truth + 2 * errors[0]


def test_bermudan_put():
    problem = problems.bermudan_put()
    pipe = solve(problem, 20_000, 50, n_segments=10)
    check_bounds(pipe[-1], problem.reference, 0.005)

    X, y = problem.simulate(20_000, 50, 1)
    prediction = pipe.predict(X)
    paid = np.maximum(40 - prediction.x[..., 0], 0)
    assert (prediction.y[:, 1:] >= paid[:, 1:] - 1e-4).all()
    assert not prediction.exercise[:, 0].any()
    assert_array_equal(prediction.exercise[:, -1], y > 1e-4)
    assert (paid[prediction.exercise] > 0).all()
    # The advised rule, paid out path by path, earns the price.
    first = prediction.exercise.argmax(axis=1)
    cash = (paid * np.exp(-0.06 * prediction.times))[np.arange(len(y)), first]
    cash *= prediction.exercise.any(axis=1)
    assert cash.mean() == pytest.approx(4.44253, abs=0.07)
    shares = hedging.hedge_ratio(prediction, problem.forward)
    profit = hedging.backtest(prediction, shares, y, rate=0.06)
    assert abs(profit.mean()) < 0.02
    assert profit.std() < 0.3 * cash.std()
    assert pipe.score(X, y) > 0.995


@pytest.mark.long
def test_bermudan_max_call():
    problem = problems.bermudan_max_call()
    check_bounds(solve(problem, 20_000, 45, n_segments=9)[-1], problem.reference, 0.015)


@pytest.mark.long
def test_bermudan_asian_against_longstaff_schwartz():
    truth, noise = oracles.bermudan_asian_put(300_000, 5, 0)
    check_bounds(
        solve(problems.bermudan_asian_put(), 20_000, 50, n_segments=10)[-1], truth, 0.01, noise
    )


@undertrained
def test_exercise_at_once():
    problem = replace(problems.bermudan_put(spot=20), exercise_times=np.linspace(0, 1, 6))
    pipe = solve(problem, 2_000, 10, max_epochs=2)
    assert pipe[-1].y0_ == pytest.approx(20, rel=1e-6)
    assert pipe.predict(problem.simulate(3, 10, 1)[0]).exercise[:, 0].all()


def test_a_running_cost_makes_it_right_to_walk_away_for_nothing():
    problem = FBSDE(
        BrownianMotion(),
        terminal=lambda times, states: 0.01 * states[:, -1, 0] ** 2,
        driver=lambda t, x, y, z: -1 + 0 * t,
        obstacle=lambda t, x: 0 * t,
        exercise_times=[0.4],
    )
    assert solve(problem, 2_000, 10, max_epochs=4)[-1].y0_ == pytest.approx(-0.4, abs=1e-3)


@undertrained
def test_bounds_need_an_obstacle_and_a_linear_driver(small):
    put = problems.bermudan_put(n_dates=5)
    nonlinear = replace(put, driver=lambda t, x, y, z: 0.1 * z.norm(dim=-1))
    assert solve(nonlinear, 600, 10, **BRIEF)[-1].y0_bounds_ is None
    assert fit(*small, **BRIEF)[-1].y0_bounds_ is None


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"exercise_times": [0.33]}, r"dates \[0.33\] are not on the grid"),
        ({"exercise_times": [1.5]}, r"dates \[1.5\] lie outside \[0, 1\]"),
        ({"exercise_times": None}, "go together"),
        ({"obstacle": None}, "go together"),
        ({"obstacle": lambda t, x: x}, "obstacle returned shape"),
        ({"scheme": "euler"}, "no early exercise"),
    ],
)
def test_bad_contracts(settings, message):
    with pytest.raises(ValueError, match=message):
        solve(problems.bermudan_put(), 100, 20, **{"n_segments": 10} | settings)
