"""Forward processes that depend on the solution."""

import pickle
import sys
from dataclasses import replace

import numpy as np
import published
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import fit, relative_error, undertrained

import sigbsde
from sigbsde import FBSDE, CoupledSDE, KnockOut, Uniform, value_at
from sigbsde.coupled._stepwise import Stepwise
from sigbsde.paths._functionals import with_functionals

pytestmark = undertrained
BRIEF = {
    "random_state": 0,
    "bsde__max_epochs": 2,
    "bsde__batches_per_epoch": 30,
    "sig__n_segments": 4,
}
BRIEF |= {"bsde__batch_size": 128, "sig__order": 1}
# What a drift was given. It reaches this through the module, since its own globals are copied.
FOLLOWED = []


def last(times, states):
    return states[:, -1, 0]


def pushed(strength, sigma=0.3):
    """dX = strength Y dt + σ dW and g = X, so Y = X / (1 − strength (1 − t))."""
    return FBSDE(CoupledSDE(1.0, lambda t, x, y, z: strength * y, lambda t, x, y, z: sigma), last)


def assert_inside(solver, truth, rtol):
    assert np.all(np.abs(solver.y0_ - truth) < 1.5 * solver.y0_error_)
    assert np.all(solver.y0_error_ <= rtol * np.abs(solver.y0_))


@pytest.fixture(scope="module")
def regulator():
    problem = published.linear_quadratic(3)
    return problem, sigbsde.solve(problem, 0.01, **BRIEF | {"bsde__max_epochs": 3})


def test_a_diffusion_that_reads_y():
    problem = published.bender_zhang(2, sigma=2.0)
    pipe = sigbsde.solve(problem, 5e-3, **BRIEF)
    assert_inside(pipe[-1], problem.reference, 5e-3)
    loaded = pickle.loads(pickle.dumps(pipe))
    assert_array_equal(*(sigbsde.simulate(p, 50, random_state=1)[1] for p in (pipe, loaded)))


@pytest.mark.long
def test_a_drift_that_reads_z_gives_riccatis_value_and_control(regulator):
    problem, pipe = regulator
    assert_inside(pipe[-1], problem.reference, 0.01)
    found = value_at(pipe, sigbsde.simulate(pipe, 200, random_state=1)[0])
    assert relative_error(found.z, problem.solution(found.times, found.x)[1]) < 0.1


@pytest.mark.long
def test_a_loaded_solver_simulates_paths_that_cost_what_it_says(regulator):
    problem, pipe = regulator
    loaded = pickle.loads(pickle.dumps(pipe))
    X, y = sigbsde.simulate(loaded, 2_000, random_state=1)
    assert_array_equal(y, sigbsde.simulate(pipe, 2_000, random_state=1)[1])
    found = value_at(loaded, X)
    rates = 2 * (found.z**2).sum(axis=2) + found.x**2 @ [0.25, 0.75, 1.25]
    cost = y + np.trapezoid(rates, found.times)
    assert cost.mean() == pytest.approx(problem.reference, rel=0.05)
    assert loaded.score(X, y) == pipe.score(X, y)


@pytest.mark.long
def test_damping_tames_a_drift_that_the_noise_cannot_undo():
    """Without noise, each plain round would overshoot by twice the last one's error."""
    pipe = sigbsde.solve(pushed(-2.0, sigma=0.0), 0.02, n_steps=8, **BRIEF)
    assert_inside(pipe[-1], 1 / 3, 0.02)


def test_a_discount_is_in_the_y_that_the_drift_reads():
    """Y = X / φ, where φ' = 0.5 − r φ and φ(1) = 1."""
    pipe = sigbsde.solve(replace(pushed(0.5), discount=0.4), 0.01, **BRIEF)
    assert_inside(pipe[-1], 1 / (1.25 - 0.25 * np.exp(0.4)), 0.01)


def test_paths_follow_what_value_at_gives_with_steps_of_second_order():
    def drift(t, x, y, z, delta):
        sys.modules[__name__].FOLLOWED.append(np.column_stack([y, z, delta]))
        return -x

    def terminal(times, states):
        return sigbsde.running_average(times, states)[:, -1, 0] + states[:, -1, 0] ** 2

    model = CoupledSDE(1.0, drift, lambda *_: 0.3)
    problem = FBSDE(model, terminal, functionals=[sigbsde.running_average], discount=0.2)
    pipe = sigbsde.solve(problem, 0.1, n_steps=16, **BRIEF)
    X = sigbsde.simulate(pipe, 400, random_state=1)[0]
    X = sigbsde.Paths(X.states, X.brownian, X.times)
    found, followed = value_at(pipe, X), np.stack(FOLLOWED[-16:], axis=1)
    expected = np.dstack([found.y, found.z, found.delta])
    assert_allclose(followed[:, 1::2], expected[:, 1::2], atol=1e-3)
    noise = 0.3 * np.exp(X.times[1:] - 1 - 1 / 32) @ np.diff(X.brownian, axis=1)
    assert abs((X.states[:, -1] - noise).mean() - np.exp(-1)) < 2e-3  # Euler's steps leave 0.012.


def _last_week(times, states):
    return states - states[:, np.maximum(np.arange(len(times)) - 5, 0)]


@pytest.mark.parametrize(
    ("functional", "is_stepwise"),
    [
        (sigbsde.running_minimum, True),
        (lambda t, x: sigbsde.running_average(t, x[..., 0] ** 2) - x[:, :1, 1], True),
        (lambda t, x: sigbsde.running_integral(t, sigbsde.running_maximum(t, x) - x), True),
        (lambda t, x: np.maximum.accumulate(x, axis=1), False),
        (_last_week, False),
    ],
)
def test_functionals_step_by_step_are_those_of_whole_paths_or_say_so(functional, is_stepwise):
    rng = np.random.default_rng(0)
    times, states = np.sort(rng.random(12)), rng.normal(size=(20, 12, 2))
    exact = with_functionals([functional], times, states, np.arange(12))
    for is_whole in (False, True):
        stepwise = Stepwise([functional], times, states, is_whole)
        found = np.stack([stepwise.advance() for _ in times], axis=1)
        assert stepwise.was_right() == np.allclose(found, exact) == (is_stepwise or is_whole)


@pytest.mark.long
def test_a_system_whose_second_equation_steers():
    forward = CoupledSDE(1.0, lambda t, x, y, z: y[:, 1] / 6, lambda t, x, y, z: 0.3)
    pipe = sigbsde.solve(FBSDE(forward, lambda t, x: x[:, -1] * [1, 2]), 0.01, **BRIEF)
    assert_inside(pipe[-1], [1.5, 3.0], 0.01)
    assert_allclose(sigbsde.simulate(pipe, 2_000, 10, 0)[1].mean(axis=0), [1.5, 3.0], rtol=0.03)


def test_an_equation_with_no_solution_says_so():
    with pytest.raises(RuntimeError, match=r"does not contract.*Shorten the horizon"):
        sigbsde.solve(pushed(3.0), 0.01, n_steps=8, **BRIEF | {"bsde__max_epochs": 1})


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda: pushed(0.5).simulate(10, 10), "sigbsde.solve"),
        (lambda: CoupledSDE(Uniform(0, 1), abs, abs), "one starting point"),
        (lambda: CoupledSDE(0.0, 1.0, abs), "callables"),
        (lambda: sigbsde.solve(replace(pushed(0.5), knock_out=KnockOut(max))), "knock-out"),
        (lambda: sigbsde.solve(pushed(np.ones((3, 1, 1)))), "drift returned shape"),
    ],
)
def test_bad_input_is_named(action, message):
    with pytest.raises((ValueError, TypeError), match=message):
        action()


def test_an_ordinary_fit_has_no_paths_of_its_own(small):
    with pytest.raises(ValueError, match=r"problem\.simulate"):
        sigbsde.simulate(fit(*small, max_epochs=1, batches_per_epoch=2), 10)


def test_an_error_in_a_users_function_is_not_taken_for_divergence():
    def diffusion(t, x, y, z):
        if len(x) > 100 and np.ptp(y) > 0:  # Only once the paths follow a learned solution.
            raise ValueError("The desk's table has no such row.")
        return 1 - 0.1 * y[:, None]

    problem = FBSDE(CoupledSDE(1.0, lambda *_: 0.0, diffusion), last)
    with pytest.raises(ValueError, match="no such row"):
        sigbsde.solve(problem, 0.1, sig__n_segments=2, bsde__max_epochs=1, bsde__batch_size=32)
