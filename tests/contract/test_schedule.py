"""Grids and nodes among a contract's dates."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from support import BRIEF, undertrained

from sigbsde import (
    FBSDE,
    SDE,
    BSDESolverRegressor,
    Exercise,
    GeometricBrownianMotion,
    Heston,
    Merton,
    Paths,
    RoughBergomi,
    SignatureTransformer,
    Uniform,
    pipeline_for,
    problems,
    solve,
    value_at,
)
from sigbsde.contract._schedule import choose_nodes, time_grid

pytestmark = undertrained
DATES = np.array([92, 184, 276, 365]) / 365
# By quadrature.
PUT, TRUTH = replace(problems.bermudan_put(), exercise_times=DATES), 4.36078


def put(times, states):
    return np.maximum(40 - states[:, -1, 0], 0)


def on_dates(dates, **changes):
    changes |= {"obstacle": None, "exercise_times": None, "events": [Exercise(dates, put)]}
    return replace(PUT, **changes)


@pytest.mark.parametrize("seed", range(30))
def test_any_dates_are_on_the_grid_and_at_nodes_with_even_parts_between(seed):
    rng = np.random.default_rng(seed)
    days = np.cumsum(rng.choice([1, 1, 3, 30, 91, 365], size=rng.integers(1, 12)))
    dates, horizon = days / 365, (days[-1] + rng.choice([0, 1, 200])) / 365
    n_segments, n_steps = np.sort(rng.integers(1, 80, size=2))
    times = time_grid(horizon, n_steps, rng.permutation(np.append(dates, dates + 1e-12)))
    nodes = choose_nodes(times, n_segments, dates)
    assert (times[0], times[-1], nodes[0], nodes[-1]) == (0, horizon, 0, len(times) - 1)
    assert n_steps < len(times) <= max(n_steps, 2 * len(dates) + 2) + 1
    assert len(nodes) > n_segments
    assert (np.diff(nodes) > 0).all()
    assert np.abs(dates[:, None] - times[nodes]).min(axis=1).max() < 1e-9
    assert np.diff(times).max() <= 2 * horizon / n_steps
    for gap in np.split(np.diff(times), np.searchsorted(times, dates[:-1] - 1e-9))[:-1]:
        assert_allclose(gap, gap[0])
    assert_allclose(time_grid(horizon, len(times) - 1, dates), times)


def test_nodes_are_distinct_where_a_users_grid_is_sparse():
    times = np.append(np.linspace(0, 0.01, 20), [0.5, 0.9, 1])
    nodes = choose_nodes(times, 12, np.array([0.9]))
    assert len(set(nodes)) == len(nodes) >= 13
    assert 21 in nodes


@pytest.mark.parametrize("dates", [[0.3, 0.1, 0.7, 0.1 * 3], np.float32([0.1, 0.3, 0.7, 1])])
def test_dates_that_fit_the_even_grid_leave_a_seeds_paths_as_they_are(dates):
    plain = PUT.forward.simulate(9, 50, 3)
    assert_allclose(on_dates(dates).simulate(9, 50, 3)[0].states, plain.states, rtol=1e-14)


@pytest.mark.parametrize("dates", [[-0.1, 0.5], [0.5, 1.01]])
def test_dates_outside_the_horizon_are_refused(dates):
    with pytest.raises(ValueError, match=r"lie outside \[0, 1\]"):
        on_dates(dates)
    with pytest.raises(ValueError, match=r"lie outside \[0, 1\]"):
        solve(replace(PUT, exercise_times=dates))


@pytest.mark.parametrize(
    "model",
    [
        SDE(1.0, lambda t, x: 0 * x, lambda t, x: 0.2 * x),
        Heston(1.0, 0.04, rate=0, kappa=2, theta=0.04, sigma=0.3, rho=-0.7),
        Heston(1.0, 0.04, rate=0, kappa=1, theta=0.04, sigma=0.9, rho=-0.7),
        Merton(1.0, rate=0, sigma=0.2, intensity=2, jump_mean=-0.1, jump_std=0.1),
        RoughBergomi(1.0, 0.04, hurst=0.1, eta=1.5, rho=-0.7),
    ],
)
def test_every_models_price_is_a_martingale_on_an_uneven_grid(model):
    X = FBSDE(model, put, events=[Exercise([0.003, 0.006, 0.41], put)]).simulate(40_000, 12, 0)[0]
    prices = X.states[:, 1:, 0]
    assert (np.abs(prices.mean(axis=0) - 1) < 4 * prices.std(axis=0) / 200).all()


@pytest.mark.parametrize("hurst", [0.1, Uniform(0.1, 0.1001), 0.5])
def test_a_rough_variance_has_its_own_variance_on_an_uneven_grid(hurst):
    model = RoughBergomi(1.0, 0.04, hurst=hurst, eta=1.0, rho=-1.0)
    X = FBSDE(model, put, events=[Exercise([0.003, 0.006, 0.41], put)]).simulate(30_000, 30, 0)[0]
    exact = X.times[1:] ** (2 * getattr(hurst, "low", hurst))
    assert_allclose(X.states[:, 1:, 1].var(axis=0), exact, rtol=0.035)


@pytest.mark.usefixtures("nodes_only")
def test_own_arrays_on_an_uneven_grid_in_either_spelling():
    rng = np.random.default_rng(0)
    times = np.unique(np.concatenate([[0], DATES, rng.random(25)]))
    steps = rng.normal(size=(8_000, len(times) - 1)) * np.sqrt(np.diff(times))
    W = np.pad(steps.cumsum(axis=1), [(0, 0), (1, 0)])
    X = Paths(36 * np.exp(0.04 * times + 0.2 * W), W, times)
    y, settings = put(times, X.states), {"max_epochs": 2, "batch_size": 64, "random_state": 0}
    solver = BSDESolverRegressor(
        PUT.driver, obstacle=PUT.obstacle, exercise_times=DATES, **settings
    )
    by_hand = make_pipeline(SignatureTransformer(n_segments=3), solver)
    stated = pipeline_for(on_dates(DATES), **{f"bsde__{n}": v for n, v in settings.items()})
    for pipe in (by_hand.fit(X, y), stated.fit(X, y)):
        assert abs(pipe[-1].y0_ - TRUTH) < 1.5 * pipe[-1].y0_error_ < 0.1
        assert np.isin(DATES, pipe.predict(X[:2]).times).all()
        assert pipe.score(X, y) > 0.9
        assert pipe[-1].problem_ is None
    with pytest.raises(ValueError, match=r"dates \[0.3\] are not on the grid"):
        pipeline_for(on_dates([0.3])).fit(X, y)


@pytest.mark.usefixtures("nodes_only")
def test_a_search_over_fewer_segments_than_dates_keeps_the_contract():
    X, y = PUT.simulate(600, 10, 0)
    pipe = pipeline_for(PUT, **{f"bsde__{name}": value for name, value in BRIEF.items()})
    search = GridSearchCV(pipe, {"sig__n_segments": [1, 3]}, cv=2, error_score="raise").fit(X, y)
    assert_allclose(search.predict(X[:1]).times[1:], DATES)


@pytest.mark.long
def test_solve_on_calendar_dates_takes_as_few_segments_as_on_even_ones():
    pipe = solve(on_dates(DATES), 2e-3, random_state=0)
    assert abs(pipe[-1].y0_ - TRUTH) < 1.5 * pipe[-1].y0_error_ < 1.5 * 2e-3 * TRUTH
    X, y = PUT.simulate(1_000, pipe[0].n_features_in_ - 1, 1)
    assert pipe.score(X, y) > 0.99
    assert len(pipe.predict(X).times) <= 25
    days = np.array([0, 91, 92, 93])
    found = value_at(pipe, Paths([[36, 31, 31, 31.0]], times=days / 365))
    assert (found.exercise[0].tolist(), found.y[0, 2]) == ([False, False, True, False], 9)


@pytest.mark.long
@pytest.mark.usefixtures("nodes_only")
def test_dates_a_day_apart_beside_gaps_of_a_year():
    """Without a rate, early exercise of a put is worth nothing, so Black–Scholes holds."""
    dates, model = np.array([1, 2, 3, 368, 369, 730]) / 365, GeometricBrownianMotion(36.0, 0, 0.2)
    problem = on_dates(dates, forward=model, driver=None, horizon=2.0)
    solver = solve(problem, 2e-3, random_state=0)[-1]
    exact = problems.european_call(36.0, strike=40, rate=0, horizon=2).reference + 4
    assert solver.converged_
    assert abs(solver.y0_ - exact) < 1.5 * solver.y0_error_
