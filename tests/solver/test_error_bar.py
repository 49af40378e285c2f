"""`y0_error_` from a plain fit, and the pieces behind it."""

from pathlib import Path

import joblib
import numpy as np
import published
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.exceptions import ConvergenceWarning
from support import BRIEF, solve, undertrained

from sigbsde import FBSDE, BrownianMotion, plotting, problems
from sigbsde.statistics._running_moments import RunningMoments

pytestmark = pytest.mark.usefixtures("nodes_only")


def test_under_a_linear_driver_it_is_the_noise(call):
    solver = call[3][-1]
    assert 2 <= solver.y0_error_ / solver.y0_stderr_ < 3


def test_it_covers_the_bias_of_long_segments_and_names_the_cure():
    problem = problems.heston_uncertain_call("bid")
    with pytest.warns(ConvergenceWarning, match="Bias makes up.*Raise n_segments"):
        solver = solve(problem, 40_000, 256, n_segments=2, max_epochs=4)[-1]
    assert abs(solver.y0_ - problem.reference) < solver.y0_error_ < 0.1 * problem.reference


@undertrained
def test_it_covers_the_bias_of_the_euler_scheme():
    problem = FBSDE(
        BrownianMotion(1.0, 0.3),
        lambda times, states: states[:, -1, 0],
        lambda t, x, y, z: x[:, 0] ** 2 + t**2,
        reference=2 + 0.3**2 / 2 + 1 / 3,
    )
    solver = solve(problem, 10_000, 32, n_segments=4, scheme="euler", max_epochs=2)[-1]
    error = abs(solver.y0_ - problem.reference)
    assert 4 * solver.y0_stderr_ < error < 1.2 * solver.y0_error_ < 5 * error


@undertrained
def test_it_covers_a_poor_network_under_a_quadratic_driver():
    problem = published.steep_hjb(2, 0.5)
    solver = solve(problem, 50_000, 20, **BRIEF | {"batches_per_epoch": 2})[-1]
    assert 4 * solver.y0_stderr_ < abs(solver.y0_ - problem.reference) < solver.y0_error_


@pytest.mark.long
@undertrained
def test_a_steep_driver_converges():
    problem = published.burgers(8, 1.0)
    solver = solve(problem, 20_000, 40, n_segments=10, order=1, max_epochs=9, batch_size=128)[-1]
    assert abs(solver.y0_ - 0.5) < solver.y0_error_ < 0.15


def test_a_rare_payoff_gets_a_warning():
    with pytest.warns(ConvergenceWarning) as caught:
        solve(published.far_call(), 20_000, 5, **BRIEF)
    assert any("steers paths towards rare events" in str(w.message) for w in caught)


def test_a_solver_of_format_1_has_none_and_is_still_drawn():
    pipe = joblib.load(Path(__file__).parents[1] / "data" / "format_1.joblib")[0]["pipeline"]
    with pytest.raises(AttributeError, match="Refit"):
        _ = pipe[-1].y0_error_
    assert plotting.TrainingDisplay.from_estimator(pipe).estimate[0] == pipe[-1].y0_


def test_a_tally_in_pieces_has_the_moments_of_the_whole():
    draws, tally = 1e6 + np.random.default_rng(0).gamma(2, size=(1_000, 3)), RunningMoments()
    for piece in np.split(draws, [1, 10, 400]):
        tally.add(piece)
    assert_allclose(tally.mean, draws.mean(axis=0))
    assert_allclose(tally.stderr, stats.sem(draws))


def test_the_interval_holds_for_skewed_draws():
    tally = RunningMoments()
    tally.add(np.random.default_rng(0).lognormal(sigma=1.5, size=(200, 4_000)))
    errors = np.abs(tally.mean - np.exp(1.5**2 / 2))
    assert np.mean(errors < 1.96 * tally.stderr) < 0.91
    assert 0.93 < np.mean(errors < tally.half_width) < 0.99
