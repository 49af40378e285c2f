"""`solve` at loose tolerances, against known answers."""

import pickle
import time
import warnings
from dataclasses import replace

import numpy as np
import published
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import ndtr
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from support import relative_error

from sigbsde import (
    FBSDE,
    SDE,
    BrownianMotion,
    GeometricBrownianMotion,
    Jumps,
    Uniform,
    price,
    problems,
    solve,
    value_at,
)
from sigbsde.pricing._given_solver import GivenSolver
from sigbsde.solver._fitting import train_network

pytestmark = pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")
QUICK = {"bsde__batches_per_epoch": 20, "bsde__batch_size": 128, "random_state": 0}


def checked(problem, rtol, **options):
    pipe = solve(problem, rtol, **QUICK | options)
    y0, error = pipe[-1].y0_, pipe[-1].y0_error_
    assert np.all(error <= rtol * np.abs(y0) + options.get("atol", 0))
    assert np.all(np.abs(y0 - problem.reference) < 1.5 * error)
    return pipe


def test_it_repeats_and_gives_an_ordinary_pipeline():
    problem = problems.good_deal_call()
    pipe, again = (checked(problem, 2e-3, sig__order=2) for _ in range(2))
    assert (pipe[-1].y0_, pipe[-1].y0_error_) == (again[-1].y0_, again[-1].y0_error_)
    assert list(pipe.named_steps) == ["sig", "bsde"]
    assert pipe[0].order == 2

    n_steps = pipe[0].n_features_in_ - 1
    with pytest.raises(ValueError, match=f"a multiple of the grid's {n_steps} steps"):
        pipe.score(*problem.simulate(500, 250, 1))
    X, y = problem.simulate(500, n_steps, 1)
    loaded = pickle.loads(pickle.dumps(pipe))
    assert loaded[-1].y0_error_ == pipe[-1].y0_error_
    assert loaded.score(X, y) > 0.99
    days = value_at(loaded, X[:50])
    assert relative_error(days.y, problem.solution(days.times, days.x)[0]) < 0.03
    with warnings.catch_warnings(action="ignore"):
        assert clone(pipe).fit(X, y)[-1].y0_ == pytest.approx(problem.reference, rel=0.01)


@pytest.mark.long
@pytest.mark.usefixtures("nodes_only")
def test_a_rare_payoff_and_values_along_ordinary_paths():
    problem = published.far_call()
    pipe = checked(problem, 0.03)
    with warnings.catch_warnings(action="error"):
        prediction = pipe.predict(problem.simulate(200, 40, 1)[0])
    assert_allclose(prediction.y0, pipe[-1].y0_)
    assert np.median(prediction.y[:, 5]) < 0.03


def test_a_rare_event_beside_a_common_payoff():
    """One path in 300,000 brings a quarter of the value."""
    problem = FBSDE(
        BrownianMotion(),
        lambda times, states: 1 + 0.2 * states[:, -1, 0] + 1e5 * (states[:, -1, 0] < -4.5),
        reference=1 + 1e5 * ndtr(-4.5),
    )
    checked(problem, 0.03)


@pytest.mark.parametrize("jumps", [None, Jumps(1.0, size=lambda t, x, e: 0 * x)])
def test_a_payoff_that_is_undefined_far_from_the_ordinary_paths(jumps):
    problem = FBSDE(
        SDE(7.0, lambda t, x: 0, lambda t, x: 1, jumps=jumps) if jumps else BrownianMotion(7.0),
        lambda times, states: np.sqrt(states[:, -1, 0]) ** 2,
        reference=7.0,
    )
    checked(problem, 1e-3, bsde__max_epochs=1)


def test_a_driver_so_steep_that_its_weights_rest_on_rare_paths():
    """The weights are those of a drift of four standard deviations."""
    problem = FBSDE(
        BrownianMotion(),
        lambda times, states: states[:, -1, 0] + 0.1 * np.sin(states[:, -1, 0]),
        lambda t, x, y, z: 4 * z[:, 0],
        reference=4 + 0.1 * np.sin(4) * np.exp(-0.5),
    )
    checked(problem, 0.01)


def test_the_bias_of_euler_steps_is_taken_off_unless_the_grid_is_fixed():
    problem = FBSDE(
        SDE(1.0, lambda t, x: 2 * x, lambda t, x: 0.05 * x),
        lambda times, states: states[:, -1, 0],
        reference=np.exp(2),
    )
    checked(problem, 3e-3)  # Its first grid alone is 2.4 % off.
    checked(replace(problem, reference=1.1**20), 3e-3, n_steps=20)


def test_it_takes_the_obstacle_and_the_dates_from_the_problem():
    problem = problems.bermudan_put()
    lower, upper = checked(problem, 0.01)[-1].y0_bounds_
    assert lower < upper < 1.05 * problem.reference


def test_each_equation_of_a_book_meets_the_tolerance():
    assert checked(problems.asian_book([90, 110]), 0.02)[-1].y0_error_.shape == (2,)


def test_a_value_of_zero_takes_atol():
    problem = FBSDE(BrownianMotion(), lambda t, states: np.sin(states[:, -1, 0]), reference=0.0)
    checked(problem, 0, atol=2e-3)


def test_at_max_time_it_returns_what_it_has():
    problem, start = problems.european_call(), time.monotonic()
    with pytest.warns(ConvergenceWarning, match="did not reach the accuracy") as caught:
        solver = solve(problem, 1e-9, max_time=3, **QUICK)[-1]
    assert time.monotonic() - start < 30
    assert caught[0].filename == __file__
    assert abs(solver.y0_ - problem.reference) < 2 * solver.y0_error_


def test_it_shows_progress(capsys):
    solve(problems.european_call(), 0.05, bsde__verbose=True, bsde__max_epochs=1, **QUICK)
    assert "for a tolerance of" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("problem", "options", "message"),
    [
        (problems.european_call, {}, "must be an FBSDE"),
        (problems.european_call((80, 120)), {}, "one starting point"),
        (problems.european_call(), {"rtol": 0}, "both zero"),
        (problems.european_call(), {"rtol": np.nan}, "rtol"),
        (problems.european_call(), {"atol": -1}, "atol"),
        (problems.european_call(), {"max_time": 0}, "max_time"),
        (problems.european_call(), {"n_steps": 2.5}, "n_steps"),
        (problems.european_call(), {"order": 2}, "begin with sig__"),
        (problems.european_call(), {"sig__colour": 2}, "colour"),
        (problems.european_call(), {"bsde__driver": None}, "comes from the problem"),
        (problems.european_call(), {"bsde__scheme": "euler"}, "fit a Pipeline"),
        (problems.european_call(), {"sig__problem": None}, "first argument"),
    ],
)
def test_bad_arguments(problem, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        solve(problem, **options)


SMALL = {"random_state": 0, "bsde__batches_per_epoch": 10, "bsde__batch_size": 64}


def test_giving_up_names_the_cost_and_not_the_settings():
    """The driver is zero along the solution, and makes Y0 rest on the network."""
    digital = FBSDE(
        BrownianMotion(np.zeros(8)),
        lambda times, states: 1.0 * ((states[:, -1] ** 2).sum(axis=1) > stats.chi2.median(8)),
        lambda t, x, y, z: (y - 5).clamp(min=0),
    )
    with pytest.warns(ConvergenceWarning, match="an hour's work"):
        solver = solve(digital, 1e-6, sig__n_segments=2, bsde__max_epochs=1, **SMALL)[-1]
    assert not solver.converged_
    assert abs(solver.y0_ - 0.5) < 1.5 * solver.y0_error_


@pytest.mark.parametrize("failure", ["diverges", "is worse"])
def test_a_bad_round_does_not_cost_the_good_one_before_it(failure, monkeypatch):
    def train(solver, features, y, previous, end):
        if previous is not None:
            later.append(solver)
            if failure == "diverges":
                raise FloatingPointError("Training diverged.")
            solver, previous = clone(solver).set_params(lr=1e-9, max_epochs=1), None
        return train_network(solver, features, y, previous, end)

    later, problem = [], problems.european_call()
    monkeypatch.setattr("sigbsde.rounds._rounds.train_network", train)
    monkeypatch.setattr("sigbsde.rounds._later_values._ROUGH_HEDGE", 0.0)
    monkeypatch.setattr("sigbsde.rounds._later_values._LOOSE_RTOL", 1.0)
    pipe = solve(problem, 0.005, sig__n_segments=2, **SMALL)
    assert later
    assert abs(pipe[-1].y0_ - problem.reference) < 1.5 * pipe[-1].y0_error_ < 0.08
    assert pipe.score(*problem.simulate(500, pipe[0].n_features_in_ - 1, 1)) > 0.9


def test_running_far_over_max_time_is_said(monkeypatch):
    monkeypatch.setattr("sigbsde.engine._clock._GRACE_SECONDS", -1.0)
    monkeypatch.setattr("sigbsde.engine._clock._GRACE_SHARE", -1e3)
    with pytest.warns(UserWarning, match="max_time=0.001") as caught:
        pipe = solve(problems.european_call(), 1e-4, max_time=1e-3, **SMALL)
    assert any(str(warning.message).startswith("solve took") for warning in caught)
    assert len(pipe[-1].history_[0, "batches", :, "train_loss"]) == 1


def _stock(terminal, x0=100.0, **terms):
    return FBSDE(GeometricBrownianMotion(x0, 0.03, 0.2), terminal, **terms)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize(
    ("problem", "given", "order", "lstm_size"),
    [
        (_stock(lambda t, s: s[:, -1, 0]), {}, 1, 0),
        (_stock(lambda t, s: s[:, -1, 0]), {"sig__order": 2}, 2, 32),
        (_stock(lambda t, s: s[:, -1, 0] / s[:, 0, 0], Uniform(90, 110)), {}, 1, 32),
        (_stock(lambda t, s: s[:, -1, 0] - s[:, t.searchsorted(0.5), 0], fixings=[0.5]), {}, 1, 32),
        (_stock(lambda t, s: np.trapezoid(s[:, :, 0], t)), {}, 3, 32),
    ],
    ids=["present", "chosen", "start", "fixing", "window"],
)
def test_the_network_reads_as_much_of_the_past_as_matters(problem, given, order, lstm_size):
    pipe = solve(problem, 0.5, atol=1.0, bsde__max_epochs=1, **SMALL | given)
    assert (pipe[0].order, pipe[-1].lstm_size) == (order, lstm_size)


def test_a_solver_without_an_lstm_values_a_call_on_any_day():
    problem = problems.european_call()
    pipe = pickle.loads(pickle.dumps(solve(problem, 3e-3, random_state=0)))
    assert pipe[-1].lstm_size == 0
    X = problem.forward.simulate(200, 50, 1)
    found, left = value_at(pipe, X, X.times[1:45]), 1 - X.times[1:45]
    spots, spread = X.states[:, 1:45, 0], 0.2 * np.sqrt(left)
    d = (np.log(spots / 100) + 0.05 * left) / spread + spread / 2
    truth = spots * ndtr(d) - 100 * np.exp(-0.05 * left) * ndtr(d - spread)
    assert np.mean(np.abs(found.y - truth) < found.y_error) > 0.85
    assert np.sqrt(np.mean((found.delta[..., 0] - ndtr(d)) ** 2)) < 0.02


@pytest.mark.long
def test_a_forward_starts_delta_is_right_just_after_its_strike_is_set():
    def forward_start(times, states):
        return (states[:, -1, 0] - states[:, times.searchsorted(0.37 - 1e-9), 0]).clip(min=0)

    pipe = solve(_stock(forward_start, discount=0.03, fixings=[0.37]), 0.01, random_state=0)
    X = pipe[-1].problem_.forward.simulate(300, 100, 1)
    moneyness, left = X.states[:, 38, 0] / X.states[:, 37, 0], 0.62
    truth = ndtr((np.log(moneyness) + 0.05 * left) / (0.2 * left**0.5))
    assert np.sqrt(np.mean((value_at(pipe, X, 0.38).delta.ravel() - truth) ** 2)) < 0.05


@pytest.mark.long
@pytest.mark.parametrize("atol", [1e-4, 9.25e-5])
def test_a_bias_just_under_the_tolerance_does_not_end_the_rounds(atol):
    model = SDE(1.0, lambda t, x: -(x**3), lambda t, x: 1.0)
    problem = FBSDE(model, lambda t, s: s[:, -1, 0] - 0.3, lambda t, x, y, z: -0.03 * y.relu())
    assert price(problem, rtol=0, atol=atol, random_state=0).converged


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_a_solver_without_an_lstm_is_not_used_where_the_past_matters(monkeypatch):
    def driver(t, x, y, z):
        return -0.03 * y.relu()

    pipe = solve(_stock(lambda t, s: s[:, -1, 0], driver=driver), 0.5, bsde__max_epochs=1, **SMALL)
    monkeypatch.delattr(GivenSolver, "resumed")
    mean = _stock(lambda t, s: np.trapezoid(s[:, :, 0], t), driver=driver)
    quote = price(mean, rtol=0.01, solver=pipe, random_state=0)
    assert abs(quote.value - 100 * -np.expm1(-0.03) / 0.03) < 2 * quote.error + 0.01
