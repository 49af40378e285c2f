"""Contracts that end on an event."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import norm
from support import BRIEF, batch_of, fit, solve, undertrained

import sigbsde
from sigbsde import (
    FBSDE,
    SDE,
    BrownianMotion,
    GeometricBrownianMotion,
    KnockOut,
    Paths,
    SignatureTransformer,
    hedging,
    problems,
    risk,
    value_at,
)
from sigbsde.features._segments import features_of
from sigbsde.solver.schemes._expansion import Expansion
from sigbsde.solver.schemes._terms import TERMS

pytestmark = undertrained
CALL = problems.barrier_call()


def features(forward, knock_out, n_paths, n_steps, n_segments=2):
    problem = FBSDE(forward, lambda times, states: states[:, -1, 0], knock_out=knock_out)
    X = problem.simulate(n_paths, n_steps, 0)[0]
    return features_of(SignatureTransformer(1, n_segments).fit_transform(X))


@pytest.fixture(scope="module")
def book():
    """The barrier call, the same with a rebate of 3 at 115, and the plain call."""
    problem = replace(
        CALL,
        terminal=lambda times, states: np.maximum(states[:, -1] - [100] * 3, 0),
        knock_out=KnockOut(lambda t, x: [125, 115, np.inf] - x, rebate=[0, 3, 0]),
    )
    return problem, solve(problem, 20_000, 40, max_epochs=6)


@pytest.mark.parametrize(("spot", "value"), [(90, 1.822512), (100, 3.294087), (110, 3.221591)])
def test_the_closed_form_is_benchops(spot, value):
    assert problems.barrier_call(spot=spot).reference == pytest.approx(value, abs=1e-6)


@pytest.mark.parametrize(
    ("forward", "distance"),
    [
        (BrownianMotion(), lambda t, x: 1 - x[:, 0]),
        (GeometricBrownianMotion(1.0, 0.02, 0.2), lambda t, x: np.exp(0.2) - x[:, 0]),
        (BrownianMotion([0, 0], [0.6, 0.8]), lambda t, x: 1 - x.sum(axis=1)),
        (
            GeometricBrownianMotion([1, 1], 0.5, 1, correlation=[[1, 0.5], [0.5, 1]]),
            lambda t, x: 1 - np.log(x[:, 0] / x[:, 1]),
        ),
        (
            SDE(0.0, lambda t, x: 0, lambda t, x: 0.5 + 1.25**0.5 * (t > 0.49) - 0.5 * (t > 0.49)),
            None,
        ),
    ],
)
def test_touches_between_the_steps_have_the_reflection_principles_law(forward, distance):
    exact = 2 * norm.sf(1)
    if distance is None:  # Its variance is 0.75 by maturity.
        distance = lambda t, x: 0.75**0.5 - x[:, 0]  # noqa: E731
    found = features(forward, KnockOut(distance), 40_000, 20)
    assert np.mean(found.stopped.segment < 2) == pytest.approx(exact, abs=0.008)
    assert np.isfinite(found.exits.times).mean() == pytest.approx(exact, abs=0.008)


def test_the_stopped_terms_have_zero_mean():
    found = features(BrownianMotion([0.0] * 3), KnockOut(lambda t, x: 0.5 - x[:, 0]), 60_000, 6, 1)
    batch = batch_of(found.noise)
    expansion = Expansion(tuple(TERMS), found.grid, 3, torch.Generator().manual_seed(0))
    terms = expansion.values(batch, torch.ones(1, 1, 1, expansion.n_terms)).detach()
    assert (terms.mean(dim=0).abs() < 4.5 * terms.std(dim=0) / len(terms) ** 0.5).all()


def test_a_dirichlet_problem_on_a_disc():
    """½Δu + 1 = 0. On 32 steps, looking at the grid alone would be off by 0.09."""

    def u(t, x):
        return (1 - (x**2).sum(axis=1)) / 2 + np.exp(x[:, 0]) * np.cos(x[:, 1])

    problem = FBSDE(
        BrownianMotion([0.3, 0.0]),
        lambda times, states: u(1, states[:, -1]),
        lambda t, x, y, z: 1 + 0 * y,
        knock_out=KnockOut(
            lambda t, x: 1 - np.hypot(*x.T), lambda t, x: np.exp(x[:, 0]) * np.cos(x[:, 1])
        ),
    )
    solver = solve(problem, 20_000, 32, max_epochs=3, n_segments=4, order=1)[-1]
    assert solver.y0_ == pytest.approx(u(0, np.array([[0.3, 0.0]]))[0], abs=0.012)


def test_a_book_has_a_barrier_for_each_contract(book):
    solver = book[1][-1]
    exact = [CALL.reference, 7.485088]
    assert (np.abs(solver.y0_[[0, 2]] - exact) < 1.5 * solver.y0_error_[[0, 2]]).all()
    assert solver.y0_error_[0] < 0.02 * CALL.reference


@pytest.mark.filterwarnings("ignore:Values between the nodes", "ignore:.*far larger moves")
def test_a_crossing_off_the_fitted_grid_ends_the_contract_for_good(book):
    pipe = pickle.loads(pickle.dumps(book[1]))
    times = [0, 0.3, 0.31, 0.32, 0.4, 0.7, 1]
    observed = Paths([[100, 114, 115.5, 114, 113, 112, 111.0]], times=times)
    found = value_at(pipe, observed)
    assert found.knocked_out[0].T.tolist() == [[False] * 7, [False] * 2 + [True] * 5, [False] * 7]
    assert found.y[0, 2:, 1].tolist() == [3, 0, 0, 0, 0]
    for values in (found.z, found.delta, found.gamma):
        assert not values[0, 2:, 1].any()
        assert values[0, :-1, 0].all()
    assert found.y[0, -1].tolist() == [11, 0, 11]
    prediction = pipe.predict(observed)
    assert not prediction.y[0, 2:, 1].any()
    assert not prediction.z[0, 2:, 1].any()
    unhedged = hedging.backtest(prediction, 0 * prediction.z, [[11, 11, 11]], rate=0)
    assert_allclose(unhedged[0], prediction.y0[0] - [11, 3, 11])
    assert risk.exposure(pipe, observed, positions=[0, 1, 0]).epe[2:].tolist() == [3, 0, 0, 0, 0]


def test_only_dates_that_have_come_can_knock_out():
    problem = problems.barrier_call(monitoring=2)
    pipe = fit(problem, *problem.simulate(600, 8, 0), n_segments=2, **BRIEF)
    paths = Paths([[100, 126, 124, 126.0], [100, 120, 126, 120]], times=[0, 0.3, 0.5, 0.8])
    assert_array_equal(pipe.predict(paths).knocked_out, [[0, 0, 0], [0, 1, 1]])
    assert np.isnan(pipe.predict(paths).y[:, -1]).all()


def test_solve_puts_the_dates_on_its_grid():
    """On two dates the price is a double integral."""
    problem = problems.barrier_call(monitoring=[1 / 3, 1])
    first, second = np.meshgrid(*[norm.ppf((np.arange(2_000) + 0.5) / 2_000)] * 2)
    early = 100 * np.exp(0.01875 / 3 + 0.15 * first / 3**0.5)
    late = early * np.exp(0.01875 * 2 / 3 + 0.15 * second * (2 / 3) ** 0.5)
    exact = np.exp(-0.03) * np.mean((late - 100).clip(0) * (np.maximum(early, late) < 125))
    solver = sigbsde.solve(problem, 0.05, random_state=0, bsde__max_epochs=1, sig__n_segments=3)[-1]
    assert abs(solver.y0_ - exact) < 1.5 * solver.y0_error_


def test_exercise_comes_before_a_knock_out():
    """A put that is void below its exercise boundary is worth as much as one that is not."""
    put = problems.bermudan_put()
    problem = replace(put, knock_out=KnockOut(lambda t, x: x[:, 0] - 24, monitoring="discrete"))
    pipe = solve(problem, 8_000, 20, max_epochs=3, n_segments=10, order=1)
    assert pipe[-1].y0_ == pytest.approx(put.reference, rel=0.01)
    prediction = pipe.predict(problem.simulate(500, 20, 1)[0])
    assert prediction.knocked_out.any()
    assert not (prediction.knocked_out & prediction.exercise).any()


@pytest.mark.parametrize(
    ("changes", "settings", "message"),
    [
        ({"knock_out": KnockOut(lambda t, x: 90 - x[:, 0])}, {}, "beyond the barrier"),
        ({"knock_out": KnockOut(lambda t, x: x[:, 0] > 90)}, {}, "True or False"),
        ({"knock_out": KnockOut(lambda t, x: np.nan * t)}, {}, "distance returned NaN"),
        ({"knock_out": KnockOut(lambda t, x: 1.0)}, {}, r"distance returned shape \(\)"),
        ({"knock_out": KnockOut(lambda t, x: 125 - x, [1, 2])}, {}, "2 columns, and y has 1"),
        ({"knock_out": KnockOut(lambda t, x: 125 - x, 0, [1.33])}, {}, r"outside \[0, 1\]"),
        ({}, {"scheme": "euler"}, "no knock-out"),
        (
            {
                "terminal": lambda times, states: states[:, -1] * [1, 1],
                "driver": lambda t, x, y, z: y.flip(1),
                "knock_out": KnockOut(lambda t, x: [110, 120] - x),
            },
            {},
            "couples equations",
        ),
    ],
)
def test_bad_input(changes, settings, message):
    problem = replace(CALL, **changes)
    with pytest.raises((TypeError, ValueError), match=message):
        fit(problem, *problem.simulate(200, 10, 0), **BRIEF, **settings)


def test_arrays_take_a_knock_out_on_their_own_points():
    X, y = CALL.simulate(600, 10, 0)
    with pytest.raises(ValueError, match="needs the model"):
        fit(CALL, Paths(X.states, X.brownian, knock_out=CALL.knock_out), y)
    discrete = problems.barrier_call(monitoring="discrete")
    own = Paths(X.states, X.brownian, knock_out=discrete.knock_out)
    found = [
        fit(CALL, paths, y, **BRIEF)[-1].y0_ for paths in (own, discrete.simulate(600, 10, 0)[0])
    ]
    assert found[0] == found[1]
