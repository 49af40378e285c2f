"""Z0 and its error bar, and Z beside a running minimum."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
import true_hedges
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import ndtr
from support import BRIEF, fit, undertrained

from sigbsde import FBSDE, BrownianMotion, Paths, Uniform, problems, solve, value_at
from sigbsde.contract._grid import Grid
from sigbsde.features._malliavin_weights import curve_weights

pytestmark = undertrained
SMALL = {"max_epochs": 3}


def assert_holds(solver, truth, most):
    """One and a half bars are three standard errors. A bar above `most` would say too little."""
    assert np.all(np.abs(solver.z0_ - truth) <= 1.5 * solver.z0_error_), (solver.z0_, truth)
    assert np.all(solver.z0_error_ <= most)


@pytest.mark.parametrize("n_steps", [1, 2, 3, 16, 250])
def test_the_weights_recover_the_start_of_a_curve(n_steps):
    times = np.append(0, np.random.default_rng(0).uniform(1, 2, n_steps).cumsum())
    weights = curve_weights(Grid(times, np.array([0, n_steps])), np.empty(0))
    integral = 3 * times - 0.2 * times**2 * (n_steps > 1) + times**1.5 * (n_steps > 3)
    assert_allclose(weights @ np.diff(integral), [integral[1] / times[1], 3])


def test_the_weights_see_through_a_contracts_dates():
    times = np.linspace(0, 1, 41)
    weights = curve_weights(Grid(times, np.array([0, 40])), np.arange(1, 6) / 5)
    assert_allclose(weights @ np.repeat([5, 4, 3, 2, 1], 8) / 40, 5)


def test_a_book_has_z0_for_each_contract_and_brownian_motion():
    def terminal(times, states):
        return np.stack([states[:, -1, 0] * states[:, -1, 1], np.sin(states[:, -1, 0])], axis=1)

    problem = FBSDE(BrownianMotion([1.0, 2.0]), terminal)
    X, y = problem.simulate(8_000, 40, 0)
    pipe = fit(problem, X, y, **SMALL)
    assert_holds(pipe[-1], [[2, 1], [np.cos(1) * np.exp(-0.5), 0]], 0.15)
    loaded = pickle.loads(pickle.dumps(pipe))
    assert_array_equal(loaded[-1].z0_error_, pipe[-1].z0_error_)
    assert_array_equal(loaded.predict(X[:2]).z[1, 0], pipe[-1].z0_)
    assert_array_equal(value_at(loaded, X[:2], 0).z[1, 0], pipe[-1].z0_)


def test_z0_is_right_though_the_network_is_hardly_trained():
    """The driver adds a drift of 0.5 and discounts at 0.3."""
    problem = FBSDE(
        BrownianMotion(),
        lambda times, states: np.maximum(states[:, -1, 0], 0),
        lambda t, x, y, z: 0.5 * z[:, 0] - 0.3 * y,
    )
    solver = fit(problem, *problem.simulate(60_000, 40, 0), **BRIEF)[-1]
    assert solver.z0_.shape == (1,)
    assert_holds(solver, np.exp(-0.3) * ndtr(0.5), 0.25)


@pytest.mark.parametrize(
    ("spot", "scheme", "cause"), [(Uniform(90, 110), "chaos", "no single"), (100, "euler", "chaos")]
)
def test_a_fit_without_z0_says_why(spot, scheme, cause):
    problem = problems.european_call(spot)
    solver = fit(problem, *problem.simulate(500, 10, 0), scheme=scheme, **BRIEF)[-1]
    with pytest.raises(AttributeError, match=cause):
        _ = solver.z0_


@pytest.mark.long
@pytest.mark.usefixtures("nodes_only")
@pytest.mark.parametrize("kind", ["continuous", "discrete", "arrays"])
def test_a_lookbacks_z0_is_that_of_its_own_monitoring(kind):
    """On this grid, the hedge over the first step is a fifth above that of the first instant."""
    problem = problems.lookback_call(0.2, 1, "discrete" if kind == "discrete" else "continuous")
    X, y = problem.simulate(60_000, 200, 0)
    later = np.c_[:201] > 0
    up, down = (problem.terminal(X.times, X.states * (1 + h * later)) for h in (1e-4, -1e-4))
    in_step, at_start = 0.2 * np.exp(-0.01) * np.array([np.mean(up - down) / 2e-4, y.mean()])
    assert in_step > 1.15 * at_start
    if kind == "arrays":
        X = Paths(X.states, X.brownian, X.times, functionals=X.functionals)
    solver = fit(problem, X, y, n_segments=10, max_epochs=8)[-1]
    assert_allclose(solver.z0_, at_start if kind == "continuous" else in_step, rtol=0.03)
    assert_holds(solver, at_start, (0.05 if kind == "continuous" else 0.35) * at_start)


@pytest.mark.full
def test_z_beside_a_minimum():
    problem = problems.lookback_call(0.05, 10.0)
    pipe = fit(problem, *problem.simulate(60_000, 1_000, 0), n_segments=20, max_epochs=10, tol=0)
    fresh = pipe.predict(X := problem.simulate(2_000, 1_000, 1)[0])
    z = problem.solution(fresh.times, true_hedges.with_true_minimum(X, fresh, 0.05))[1][:, 1:-1]
    is_near = fresh.x[:, 1:-1, 0] < 1.0035 * fresh.x[:, 1:-1, 1]
    assert fresh.z[:, 1:][is_near].mean() == pytest.approx(z[is_near].mean(), rel=0.12)


def test_solve_gives_z0_for_the_limit_of_short_steps():
    problem = problems.lookback_call(0.2)
    discrete = replace(problem, terminal=problems.lookback_call(0.2, 1, "discrete").terminal)
    solver = solve(discrete, 0.02, random_state=0, bsde__max_epochs=3)[-1]
    assert_holds(solver, 0.2 * problem.reference, 0.2 * problem.reference)
    assert_allclose(solver.z0_, 0.2 * problem.reference, rtol=0.15)


@pytest.mark.parametrize("fixings", [None, np.arange(1, 13) / 12])
def test_z0_of_an_average_over_the_grid_is_that_of_the_first_step(fixings):
    """Z falls by a twelfth at each fixing. A line through those steps would start 4 % too high."""
    problem = FBSDE(BrownianMotion(0.0), lambda t, x: x[:, 1:, 0].mean(axis=1), fixings=fixings)
    solver = fit(problem, *problem.simulate(4_000, 12, 0), n_segments=2, max_epochs=2)[-1]
    assert solver.z0_[0] == pytest.approx(1, abs=0.01)
    assert abs(solver.z0_[0] - 1) < solver.z0_error_[0] < (0.07 if fixings is None else 0.02)
