"""Forward processes that jump."""

import pickle
from dataclasses import replace

import numpy as np
import published
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from support import BRIEF, batch_of, fit, relative_error, solve, undertrained

import sigbsde
from sigbsde import FBSDE, SDE, Jumps, KnockOut, Merton, Paths, Uniform, hedging, problems, value_at
from sigbsde.features._segments import features_of
from sigbsde.paths._marks import Marks
from sigbsde.solver.schemes._expansion import Expansion
from sigbsde.solver.schemes._jump_terms import JUMP_TERMS

pytestmark = undertrained
CALL = problems.merton_call()
MERTON = {"rate": 0.03, "sigma": 0.15, "intensity": 0.4, "jump_mean": -0.5, "jump_std": 0.4}


def still(jumps, sigma=0.2):
    return SDE(0.0, lambda t, x: 0, lambda t, x: sigma, jumps=jumps)


def last(times, states):
    return states[:, -1, 0]


def assert_inside(solver, truth, most):
    assert abs(solver.y0_ - truth) < 1.5 * solver.y0_error_ < 1.5 * most * abs(truth)


@pytest.fixture(scope="module")
def merton(trained_once):
    X, y = CALL.simulate(20_000, 40, 3)
    return trained_once("merton", CALL, X, y, n_segments=10, max_epochs=8)[1:]


@pytest.mark.parametrize(("spot", "value"), [(90, 7.542526), (100, 14.336251), (110, 22.359970)])
def test_the_closed_form_is_benchops(spot, value):
    assert problems.merton_call(spot=spot).reference == pytest.approx(value, abs=1e-6)


def test_mertons_paths_have_his_prices_on_any_grid():
    for n_steps in (1, 7):
        X, y = CALL.simulate(200_000, n_steps, 0)
        for draws, truth in ((y, CALL.reference), (X.states[:, -1, 0], 100)):
            assert abs(draws.mean() * np.exp(-0.03) - truth) < 3.5 * stats.sem(draws)


@pytest.mark.parametrize(
    "law",
    [
        stats.norm(1, 2),
        stats.expon(),
        stats.t(2),
        stats.poisson(3),
        stats.bernoulli(0.2),
        [stats.uniform(), stats.binom(3, 0.5)],
    ],
)
def test_the_marks_basis_is_orthonormal(law):
    marks = Marks(law)
    basis = marks.basis(marks.from_uniforms(stats.qmc.Sobol(len(marks), seed=0).random(2**15)))
    assert_allclose(basis.T @ basis / len(basis), np.eye(marks.n_basis), atol=0.01)


@pytest.mark.parametrize("intensity", [3.0, lambda t, x: 4 / (1 + x[:, 0] ** 2)])
def test_every_jump_term_has_zero_mean(intensity):
    X = still(Jumps(intensity, stats.expon())).simulate(40_000, 4, 0)
    features = features_of(sigbsde.SignatureTransformer(1, 2).fit_transform(X))
    generator, n_basis = torch.Generator().manual_seed(0), features.jumps.n_basis
    names = ("increment", *JUMP_TERMS)
    expansion = Expansion(names, features.grid, 1, generator, None, n_basis, 3.0)
    batch = batch_of(features.noise)
    values = expansion.values(batch, torch.ones(len(X), 2, 1, expansion.n_terms)).numpy()
    assert np.abs(values.mean(axis=0) / stats.sem(values)).max() < 4


def test_the_call_has_its_price_and_its_jumps_effect(merton):
    X, y, pipe = merton
    assert_inside(pipe[-1], CALL.reference, 0.005)
    assert pipe.score(*CALL.simulate(5_000, 40, 4)) > 0.98
    found = value_at(pipe, X.states[:300], [0.0, 0.35, 0.5])
    y, z = CALL.solution(found.times, found.x)
    after = [
        CALL.solution(found.times, found.x * np.exp(-0.5 + 0.4 * e))[0] for e in pipe[-1].marks_
    ]
    weights = np.sqrt(Marks(stats.norm()).quadrature[1])
    assert relative_error(found.y, y) < 0.03
    assert relative_error(found.z, z) < 0.15
    assert relative_error(found.u * weights, (np.stack(after, 2) - y[..., None]) * weights) < 0.15


def test_the_hedge_leaves_less_than_delta(merton):
    fresh, paid = CALL.simulate(4_000, 40, 5)
    for found in (merton[2].predict(fresh), value_at(merton[2], fresh)):
        delta = CALL.solution(found.times, found.x)[1] / (0.15 * found.x)
        shares, delta = hedging.hedge_ratio(found, CALL.forward), delta[:, : found.z.shape[1]]
        least, plain = (hedging.backtest(found, s, paid, rate=0.03).std() for s in (shares, delta))
        assert least < 0.75 * plain


def test_own_jumps_fit_as_the_models_do_and_a_saved_solver_keeps_them():
    X, y = CALL.simulate(2_000, 40, 3)
    own = Paths(X.states, X.brownian, jumps=Jumps(0.4, stats.norm()), jump_events=X.jump_events)
    first, second = (fit(CALL, paths, y, **BRIEF) for paths in (X, own))
    assert second[-1].y0_ == pytest.approx(first[-1].y0_, rel=1e-6)
    loaded = pickle.loads(pickle.dumps(second))
    assert_array_equal(loaded.predict(X.states[:5]).u, second.predict(X[:5]).u)
    assert loaded.score(own[::2], y[::2]) == second.score(own[::2], y[::2])
    with pytest.raises(ValueError, match="jumps that were fitted"):
        loaded.score(Paths(X.states, X.brownian), y)


@pytest.mark.parametrize(
    ("jumps", "warp", "message"),
    [
        (Jumps(0.6, stats.norm()), 1, "their intensity gives"),
        (Jumps(0.4, stats.norm(0.3)), 1, "stated law"),
        (Jumps(0.4, stats.norm(0, 1.3)), 1, "stated law"),
        (Jumps(0.4, stats.expon()), 1, "rules out"),
        (Jumps(0.4, stats.norm()), 2, "over time"),
    ],
)
def test_jumps_that_do_not_fit_their_law_are_refused(jumps, warp, message):
    X, y = CALL.simulate(4_000, 40, 3)
    paths, times, marks = X.jump_events
    own = Paths(X.states, X.brownian, jumps=jumps, jump_events=(paths, times**warp, marks))
    with pytest.raises(ValueError, match=message):
        fit(CALL, own, y, **BRIEF)


@pytest.mark.long
@pytest.mark.usefixtures("nodes_only")
def test_a_driver_that_is_nonlinear_in_u():
    problem = published.exponential_utility()
    assert_inside(solve(problem, 30_000, 40, 4, n_segments=10)[-1], problem.reference, 0.006)


def test_a_default_comes_once_at_a_rate_that_follows_the_state():
    """With the hazard W², the bond is worth 1 / √cosh(√2) (Cameron and Martin)."""
    default = Jumps(lambda t, x: x[:, 0] ** 2 * x[:, 1], size=lambda t, x, e: x * [0, -1])
    forward = SDE([0.0, 1.0], lambda t, x: 0, lambda t, x: [[[1.0], [0.0]]], jumps=default)
    problem = FBSDE(forward, lambda times, states: states[:, -1, 1])
    pipe = sigbsde.solve(problem, 4e-3, random_state=0, bsde__max_epochs=3, bsde__batch_size=128)
    assert_inside(pipe[-1], np.cosh(2**0.5) ** -0.5, 4e-3)
    found = pickle.loads(pickle.dumps(pipe)).predict(forward.simulate(200, 20, 1))
    alive = found.x[:, :-1, 1] == 1
    assert relative_error(found.u[alive][:, 0], -found.y[:, :-1][alive]) < 0.3


def test_discrete_marks_reach_the_driver():
    """Jumps of 2 come at the rate 0.6, and the driver takes as much again."""
    jumps = Jumps(2.0, stats.bernoulli(0.3), lambda t, x, e: 3 * e - 1)

    def driver(t, x, y, z, u, nu, marks):
        return (u * nu * marks[:, 0]).sum(dim=1)

    assert_inside(solve(FBSDE(still(jumps), last, driver), 4_000, 20, 3)[-1], 1.0, 0.02)


def test_a_jump_beyond_the_barrier_is_paid_where_it_lands():
    """X is a martingale, so it is worth its start however it is stopped."""
    forward = SDE(1.0, lambda t, x: -0.5, lambda t, x: 0.3, jumps=Jumps(1.0, stats.expon(0, 0.5)))
    knock_out = KnockOut(lambda t, x: 1.3 - x[:, 0], rebate=lambda t, x: x[:, 0])
    assert_inside(solve(FBSDE(forward, last, knock_out=knock_out), 6_000, 80, 3)[-1], 1.0, 0.01)


@pytest.mark.long
def test_an_asian_on_a_basket_with_common_jumps_has_the_plain_price():
    forward = Merton([100.0] * 3, **MERTON | {"jump_mean": [-0.5, -0.2, 0.1]})
    basket = replace(CALL, forward=forward, terminal=lambda t, x: (x.mean((1, 2)) - 100).clip(0))
    paid = np.exp(-0.03) * basket.simulate(200_000, 10, 0)[1]
    assert_inside(solve(basket, 8_000, 10, 3)[-1], paid.mean(), 0.04)


@pytest.mark.long
def test_a_book_over_a_range_of_intensities():
    forward = Merton(100.0, **MERTON | {"intensity": Uniform(0.1, 0.7)})
    book = replace(CALL, forward=forward, terminal=lambda t, x: np.maximum(x[:, -1] - [100, 0], 0))
    pipe, rates = solve(book, 20_000, 10, 4), [0.2, 0.6]
    found = value_at(pipe, Paths([[100.0]], times=[0.0]), parameters={"intensity": rates})
    truth = [[problems.merton_call(intensity=rate).reference, 100] for rate in rates]
    assert_allclose(found.y[:, 0], truth, rtol=0.02)


def test_a_call_on_a_stock_that_pays_nothing_is_not_exercised_early():
    bermudan = replace(CALL, obstacle=lambda t, x: x[:, 0] - 100, exercise_times=[0.2, 0.6])
    solver = solve(bermudan, 10_000, 10, 3)[-1]
    (lower, upper), noise = solver.y0_bounds_, 3 * max(solver.y0_bounds_stderr_)
    assert 0.98 * upper < lower - noise < CALL.reference < upper + noise


def test_ordinary_jumps_raise_no_alarm(merton, recwarn):
    merton[2].predict(CALL.simulate(2_000, 40, 7)[0])
    assert not recwarn.list


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda: Jumps(-1.0), "must not be negative"),
        (lambda: Jumps(1.0, "normal"), "scipy.stats"),
        (lambda: Merton(100.0, **MERTON | {"jump_std": -0.1}), "must not be negative"),
        (lambda: still(Jumps(lambda t, x: x[:, 0] - 1, stats.norm())), "not negative"),
        (lambda: still(Jumps(1.0)), "needs a size"),
        (lambda: Paths([[0.0, 1.0]], jumps=Jumps(1.0)), "go together"),
        (lambda: Paths([[0.0, 1.0]], jumps=Jumps(1.0), jump_events=([1], [0.5])), "from 0 to 0"),
        (lambda: Paths([[0.0, 1.0]], jumps=Jumps(1.0), jump_events=([0], [2.0])), "outside"),
        (lambda: solve(CALL, 100, 5, scheme="euler"), "has no jumps"),
        (
            lambda: solve(FBSDE(still(None), last, lambda t, x, y, z, u, nu: y), 100, 5),
            "'u' and 'nu'",
        ),
    ],
)
def test_bad_input_is_named(action, message):
    with pytest.raises((ValueError, TypeError), match=message):
        action()
