"""Equations that read their own mean."""

import pickle
from dataclasses import replace

import nonlinear
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import relative_error, undertrained
from test_coupling import BRIEF, assert_inside, last

import sigbsde
from sigbsde import FBSDE, CashFlow, CoupledSDE, Paths, value_at
from sigbsde.coupled._anderson import Anderson
from sigbsde.coupled._conditional_mean import legendre_integrals
from sigbsde.coupled._first_guess import at_first_guess
from sigbsde.coupled._particles import averaged, particle_noise

pytestmark = undertrained


@pytest.fixture(scope="module")
def banks():
    problem, control = nonlinear.systemic_risk()
    return problem, control, sigbsde.solve(problem, atol=0.02, **BRIEF)


def test_a_loaded_solver_has_riccatis_control_under_common_noise(banks):
    problem, control, pipe = banks
    loaded = pickle.loads(pickle.dumps(pipe))
    X, y = sigbsde.simulate(loaded, 300, random_state=1)
    assert_array_equal(y, sigbsde.simulate(pipe, 300, random_state=1)[1])
    assert_allclose(X.states[..., 1], X.brownian[..., 1], atol=1e-12)
    found = loaded.predict(X)
    assert relative_error(problem.controls(found), control(found.times, found.x)[:, :-1]) < 0.05
    assert loaded[-1].problem_.terminal(X.times, X.states[..., :1], mean=0).shape == (300,)


def test_the_user_passes_the_common_path(banks):
    own = np.array([[0.0, 0.0], [0.1, 0.2], [0.3, -0.4]])
    found = value_at(banks[2], Paths(own[None], times=[0, 0.25, 0.5]))
    assert_allclose(found.x[0, :, -1], 0.25 * own[:, 1], atol=0.01)
    with pytest.raises(ValueError, match="common noise"):
        value_at(banks[2], Paths(own[None, :, :1], times=[0, 0.25, 0.5]))
    with pytest.raises(ValueError, match="start at zero"):
        value_at(banks[2], Paths(own[None] + 0.1, times=[0, 0.25, 0.5]))


@pytest.mark.full
def test_price_impact():
    problem = nonlinear.price_impact(0.75)
    pipe = sigbsde.solve(problem, 0.02, **BRIEF | {"sig__n_segments": 8})
    assert_inside(pipe[-1], 2.28410, 0.02)
    ends = sigbsde.simulate(pipe, 20_000, random_state=0)[0].states[:, -1]
    assert ends.mean() == pytest.approx(0.1978, abs=0.02)


@pytest.mark.long
def test_a_variance_in_the_payoff_and_a_mean_in_the_diffusion_of_a_system():
    """E X² = e^t, since dX = √(E X²) dW. Y is the mean of X, and that of X² less the variance."""
    model = CoupledSDE(
        1.0,
        lambda *_: 0.0,
        lambda t, x, y, z, mean: np.sqrt(mean[:, 1:]),
        mean_of=lambda t, x, y, z: np.column_stack([y[:, 0], x**2]),
    )

    def terminal(times, states, mean):
        return np.column_stack([states[:, -1], mean[:, 1] - mean[:, 0] ** 2 + states[:, -1, 0]])

    assert_inside(sigbsde.solve(FBSDE(model, terminal), 0.03, **BRIEF)[-1], [1, np.e], 0.03)


@pytest.mark.long
def test_a_mean_with_no_fixed_point_says_so():
    """Y0 = 1 + Y0² has no solution."""
    model = CoupledSDE(1.0, lambda *_: 0.0, lambda *_: 0.3, mean_of=lambda t, x, y, z: y)
    problem = FBSDE(model, lambda t, x, mean: x[:, -1, 0] + mean[:, 0] ** 2)
    with pytest.raises(RuntimeError, match=r"does not contract.*Shorten the horizon"):
        sigbsde.solve(problem, 0.01, n_steps=8, **BRIEF | {"bsde__max_epochs": 1})


def conditional(mean_of, drift, loadings, n_common):
    """Return what the particles find, and fresh paths on a finer grid."""
    model = CoupledSDE(
        0.0, drift, lambda *_: np.array([[loadings]]), mean_of=mean_of, n_common=n_common
    )
    forward, times = at_first_guess(FBSDE(model, last))[0].forward, np.linspace(0, 1, 41)
    found = averaged(forward, times, particle_noise(forward, times, 1_024, 0))
    return found, sigbsde.BrownianMotion([0.0] * n_common).simulate(200, 120, 1)


def test_a_conditional_mean_with_a_memory_and_a_square():
    """X is Ornstein and Uhlenbeck's, so given B it is normal about ∫exp(−2 (t − s)) dB."""
    found, B = conditional(
        lambda t, x, y, z: np.hstack([x, x**2]), lambda t, x, y, z: -2 * x, [0.5, 1], 1
    )
    middles = (B.times[1:] + B.times[:-1]) / 2
    centre = np.exp(-2 * B.times[1:]) * (np.exp(2 * middles) * np.diff(B.states[..., 0])).cumsum(
        axis=1
    )
    means = found.mean(B.times, B.states)[:, 1:]
    assert relative_error(means[..., 0], centre) < 0.03
    assert relative_error(means[..., 1], centre**2 + (1 - np.exp(-4 * B.times[1:])) / 16) < 0.07
    assert (found.miss < 0.07 * found.spread).all()


def test_what_the_regression_misses_is_seen():
    found, _ = conditional(lambda t, x, y, z: np.sin(4 * x), lambda *_: 0.0, [0.05, 1, 1], 2)
    assert found.miss > 0.5 * found.spread


def test_the_regressors_are_independent_with_the_variance_t():
    B = sigbsde.BrownianMotion([0.0, 0.0]).simulate(4_000, 100, 0, horizon=3.0)
    assert_allclose(
        np.cov(legendre_integrals(B.times, B.states, 9)[50, 1:]), 1.5 * np.eye(8), atol=0.12
    )


def test_andersons_acceleration_solves_a_map_that_does_not_contract():
    matrix, anderson, iterate = np.array([[-1.5, 0.5], [0.0, -2.0]]), Anderson(), np.zeros(2)
    for _ in range(8):
        anderson.add(iterate, matrix @ iterate + 1)
        iterate = anderson.weights(np.ones(2), 0.0) @ anderson.images
    assert_allclose(iterate, np.linalg.solve(np.eye(2) - matrix, np.ones(2)), rtol=1e-3)


IMPACT = nonlinear.price_impact()


def with_model(**keywords):
    return replace(IMPACT, forward=CoupledSDE(1.0, lambda *_: 0.0, lambda *_: 1.0, **keywords))


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda: with_model(n_common=1), "needs mean_of"),
        (lambda: with_model(mean_of=2.0), "callable"),
        (lambda: with_model(mean_of=abs, n_common=-1), "n_common"),
        (lambda: sigbsde.solve(with_model()), "driver takes mean"),
        (lambda: sigbsde.solve(with_model(mean_of=lambda t, x, y, z: x.mean())), "row for each"),
        (lambda: sigbsde.solve(with_model(mean_of=lambda t, x, y, z: x, n_common=2)), "has 1 Br"),
        (lambda: sigbsde.solve(replace(IMPACT, events=[CashFlow([0.5], 1.0)])), "other events"),
        (lambda: sigbsde.solve(with_model(mean_of=lambda t, x: x)), "mean_of must take"),
        (
            lambda: sigbsde.solve(replace(IMPACT, terminal=lambda t, x, mean: last(t, x) - mean)),
            "column",
        ),
        (lambda: sigbsde.price(IMPACT), "Use sigbsde.solve"),
    ],
)
def test_bad_input_is_named(action, message):
    with pytest.raises((ValueError, TypeError), match=message):
        action()
