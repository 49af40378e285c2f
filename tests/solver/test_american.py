"""Exercise at any time."""

import pickle
from dataclasses import replace
from unittest.mock import patch

import numpy as np
import pytest
from matplotlib import pyplot
from scipy.signal import fftconvolve
from support import BRIEF, fit, solve, undertrained

from sigbsde import Exercise, Paths, plotting, price, problems, risk, value_at
from sigbsde.pricing._methods import Methods
from sigbsde.rounds._rounds import Rounds
from sigbsde.solver.error_bar import _held_out
from sigbsde.solver.error_bar._continuous_exercise import date_bias
from sigbsde.solver.schemes._exercise import date_draws

pytestmark = undertrained
PUT = problems.american_put()


@pytest.fixture(scope="module")
def pipe():
    return pickle.loads(pickle.dumps(solve(PUT, 30_000, 48, 8, n_segments=12, order=1)))


def by_quadrature(payoff, n_dates):
    """At the spot of 100: the best rule for these dates, acting on every 1st, 2nd and 4th."""
    logs, spread = np.linspace(-0.9, 0.9, 9_001), 0.15 / n_dates**0.5
    paid, moves = payoff(100 * np.exp(logs)), logs[3_000:-3_000]
    weights = np.exp(-(((moves + 0.01875 / n_dates) / spread) ** 2) / 2)
    weights *= np.exp(-0.03 / n_dates) / weights.sum()
    values = np.array([paid] * 3)
    for i in reversed(range(n_dates)):
        values = fftconvolve(np.pad(values, [(0, 0), (1_500, 1_500)], "edge"), [weights], "valid")
        stops = (paid >= values[0]) & (paid > 0) & (i % np.array([[1], [2], [4]]) == 0)
        values = np.where(stops & (i > 0), paid, values)
    return values[:, 4_500]


@pytest.mark.parametrize("n_dates", [12, 40])
@pytest.mark.parametrize(
    ("payoff", "is_smooth", "exact", "widest"),
    [
        (lambda s: (100 - s).clip(0), True, 4.820608, 0.0015),
        (lambda s: 10.0 * (s <= 85), False, 2.38, 0.6),
    ],
)
def test_the_step_to_the_limit_is_within_its_bar(payoff, is_smooth, exact, widest, n_dates):
    values = by_quadrature(payoff, n_dates)
    draws = date_draws(*values[0] - values[1:])
    bar = date_bias(draws["dates"], draws["dates_gap"], is_smooth=is_smooth)
    assert abs(values[0] + draws["dates"] - exact) < bar < widest * exact


@pytest.mark.parametrize("n_dates", [6, 8, 16])
@pytest.mark.parametrize("cap", [3, 10, 15])
def test_so_it_is_under_a_cap(cap, n_dates):
    def payoff(spots):
        return (100 - spots).clip(0, cap)

    fine, coarse = (by_quadrature(payoff, n)[0] for n in (256, 64))
    values = by_quadrature(payoff, n_dates)
    draws = date_draws(*values[0] - values[1:])
    bar = date_bias(draws["dates"], draws["dates_gap"], is_smooth=False)
    assert abs(values[0] + draws["dates"] - (2 * fine - coarse)) < bar


@pytest.mark.usefixtures("nodes_only")
@pytest.mark.parametrize("is_event", [False, True])
@pytest.mark.parametrize(
    ("obstacle", "is_smooth"),
    [
        (lambda t, x: (100 - x[:, 0]).clip(0), True),
        (lambda t, x: (100 - x[:, 0]).clip(0) + 0.05 * (x[:, 0] <= 85), False),
        (lambda t, x: (100 - x[:, 0]).clip(0, 15), False),
    ],
    ids=["put", "small jump", "cap"],
)
def test_only_a_convex_obstacle_is_taken_for_smooth(obstacle, is_smooth, is_event):
    problem = replace(PUT, obstacle=obstacle)
    if is_event:
        right = Exercise("continuous", lambda times, states: obstacle(times, states[:, -1]))
        problem = replace(PUT, obstacle=None, exercise_times=None, events=[right])
    with patch.object(_held_out, "date_bias", wraps=date_bias) as calls:
        solve(problem, 600, 10, **BRIEF | {"n_segments": 10})
    assert calls.call_args.kwargs == {"is_smooth": is_smooth}


def test_the_price_is_that_of_exercise_at_any_time(pipe):
    solver = pipe[-1]
    assert abs(solver.y0_ - PUT.reference) < 1.5 * solver.y0_error_ < 0.006 * PUT.reference
    assert solver.y0_bounds_[0] < PUT.reference - 0.015 < PUT.reference < solver.y0_bounds_[1]


def test_values_are_never_below_the_obstacle_and_the_rule_does_not_flicker(pipe):
    found = value_at(pipe, PUT.forward.simulate(300, 252, 1))
    spots = found.x[..., 0]
    assert (found.y >= (100 - spots).clip(0)).all()
    is_usual = np.log(spots / 100) > -3 * 0.15 * np.sqrt(found.times)  # Training saw few beyond.
    assert found.exercise[(spots < 80) & is_usual].all()
    assert not found.exercise[:, :200][spots[:, :200] > 93].any()
    assert (found.y == 100 - spots)[found.exercise].all()
    assert np.allclose(found.delta[found.exercise], -1)


def test_the_boundary_rises_to_the_strike(pipe):
    boundary = plotting.ExerciseDisplay.from_estimator(
        pipe, PUT.forward.simulate(3_000, 48, 1)
    ).boundary_
    pyplot.close("all")
    assert 83 < boundary[6] < 89 < boundary[11] < boundary[12] == pytest.approx(100, abs=0.1)


def test_exposure_ends_with_exercise_between_its_dates(pipe):
    path = Paths([[100, 90, 78, 90, 95.0]], times=[0, 0.25, 0.5, 0.75, 1])
    assert risk.exposure(pipe, path).epe[2:].tolist() == [22, 0, 0]
    assert risk.exposure(pipe, path, [0.75]).epe.item() == 0


@pytest.mark.parametrize(
    ("settings", "message"),
    [({"n_segments": 2}, "at least 5 segments"), ({"exercise_times": "daily"}, "'continuous'")],
)
def test_bad_input(settings, message):
    with pytest.raises(ValueError, match=message):
        fit(PUT, *PUT.simulate(100, 10, 0), **settings)


def test_exposure_does_not_depend_on_the_times_that_are_asked_for(pipe):
    X = PUT.forward.simulate(500, 48, 1)
    whole, some = (risk.exposure(pipe, X, times) for times in (None, X.times[[17, 41]]))
    assert whole.epe[[17, 41]] == pytest.approx(some.epe)


@pytest.mark.filterwarnings("ignore::sigbsde.AccuracyWarning")
def test_price_starts_from_a_given_solver_on_its_own_segments(pipe, monkeypatch):
    seen, train = [], Rounds.train

    def spy(rounds, settings, *fit):
        seen.append(settings.n_segments)
        train(rounds, settings, *fit)

    monkeypatch.setattr(Rounds, "train", spy)
    monkeypatch.setattr(Rounds, "max_rounds", 0)
    monkeypatch.setattr(Methods, "_simplest", Methods.network)
    price(PUT, rtol=0.1, solver=pipe, random_state=0)
    assert seen == [12]
