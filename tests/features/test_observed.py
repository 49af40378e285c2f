"""Predicting and hedging on prices that come with no Brownian path."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import norm
from support import BRIEF, relative_error, solve, undertrained

from sigbsde import FBSDE, GeometricBrownianMotion, Paths, hedging, problems


def test_dropping_a_fifth_of_the_prices(lookback):
    problem, _, _, pipe = lookback
    X, rng = problem.simulate(60, 1_000, 1)[0], np.random.default_rng(0)
    thinned = []
    for prices in X.states[:, :, 0]:
        series = pd.Series(prices, X.times)
        series.iloc[1 + rng.permutation(999)[:200]] = np.nan
        thinned.append(pipe.predict(Paths.from_pandas(series)).z)
    assert 0 < relative_error(np.concatenate(thinned), pipe.predict(X).z) < 0.05


def test_finer_and_coarser_grids(call):
    problem, _, _, pipe = call
    X, y = problem.simulate(200, 300, 1)
    fitted_grid = pipe.predict(X.states[:, ::3])
    assert_array_equal(pipe.predict(X).z, fitted_grid.z)
    assert pipe.score(X, y) > 0.995
    coarse = Paths(X.states[:, ::15], X.brownian[:, ::15], X.times[::15])
    assert relative_error(pipe.predict(coarse).z, fitted_grid.z) < 0.01
    with pytest.raises(ValueError, match="no Brownian path at the times"):
        pipe.score(coarse, y)


@pytest.mark.parametrize("seed", range(5))
def test_a_gap_is_never_filled_from_the_future(lookback, seed):
    _, X, _, pipe = lookback
    kept = np.flatnonzero(np.random.default_rng(seed).random(1_001) < 0.03)
    kept = np.union1d(kept, [0, 1_000])
    states, times = X[:4].states[:, kept], X.times[kept]
    before = pipe.predict(Paths(states, times=times))
    states[:, times > before.times[9]] *= 0.8
    after = pipe.predict(Paths(states, times=times))
    assert_array_equal(after.z[:, :10], before.z[:, :10])
    assert_array_equal(after.y[:, :10], before.y[:, :10])


@pytest.mark.parametrize(("n_points", "n_nodes"), [(1, 1), (50, 1), (51, 2), (420, 9), (1_000, 20)])
def test_a_running_contract(lookback, n_points, n_nodes):
    problem, X, _, pipe = lookback
    whole = pipe.predict(X[:3])
    running = pipe.predict(Paths(X[:3].states[:, :n_points], times=X.times[:n_points]))
    shares = hedging.hedge_ratio(running, problem.forward)
    for name in ("y", "z"):
        assert_array_equal(getattr(running, name)[:, :n_nodes], getattr(whole, name)[:, :n_nodes])
    assert all(np.isnan(a[:, n_nodes:]).all() for a in (running.y, running.z, shares))
    moves = np.diff(whole.x[:, :n_nodes, 0]) * shares[:, : n_nodes - 1, 0]
    marked = whole.y0 + moves.sum(axis=1) - whole.y[:, n_nodes - 1]
    assert_allclose(hedging.backtest(running, shares, rate=0), marked, atol=1e-12)
    with pytest.raises(ValueError, match="end before maturity"):
        hedging.backtest(running, shares, np.ones(3))


@pytest.mark.filterwarnings("error")
def test_unfamiliar_paths_get_a_warning(lookback):
    problem, X, _, pipe = lookback
    pipe.predict(problem.simulate(2_000, 1_000, 5)[0])
    states = X[:2].states
    for factor in (4_000, 1.2, 0.001):
        with pytest.warns(UserWarning, match="2 of 2 paths lie far outside the range"):
            pipe.predict(factor * states)
    with pytest.warns(UserWarning, match="unit of their times"):
        pipe.predict(Paths(states, times=np.arange(1_001)))
    with pytest.raises(ValueError, match="after the fitted grid's start"):
        pipe.predict(Paths(states, times=X.times + 0.1))
    with pytest.raises(ValueError, match="from_pandas"):
        pipe.predict(pd.Series(states[0, :, 0]))


@undertrained
def test_columns_are_matched_by_name():
    problem = problems.heston_uncertain_call()
    pipe, X = solve(problem, 600, 20, **BRIEF), problem.simulate(1, 20, 0)[0]
    frame = pd.DataFrame(X.states[0], X.times, ["price", "variance"]).assign(volume=7)
    found = pipe.predict(Paths.from_pandas(frame[["variance", "volume", "price"]]))
    assert_array_equal(found.z, pipe.predict(X).z)
    with pytest.raises(ValueError, match=r"without the fitted \['variance'\]"):
        pipe.predict(Paths.from_pandas(frame[["price", "volume"]]))
    # The price alone is traded, and takes Z's projection on its own noise.
    exposure = found.z @ [-0.767, np.sqrt(1 - 0.767**2)]
    spread = found.x[:, :-1, 0] * np.sqrt(found.x[:, :-1, 1])
    assert_allclose(hedging.hedge_ratio(found, problem.forward)[..., 0], exposure / spread)


def test_the_hedge_is_the_black_scholes_delta_and_earns_what_it_should(call):
    problem, _, _, pipe = call
    X, y = problem.simulate(4_000, 100, 1)
    prediction = pipe.predict(X.states)
    prices, left = X.states[:, ::10, 0], 1 - prediction.times[:-1]
    delta = norm.cdf((np.log(prices[:, :-1] / 100) + 0.07 * left) / (0.2 * np.sqrt(left)))
    shares = hedging.hedge_ratio(prediction, problem.forward)
    assert relative_error(shares[..., 0], delta) < 0.015

    wealth = prediction.y0
    for i in range(10):
        wealth = (wealth - delta[:, i] * prices[:, i]) * np.exp(0.005) + delta[:, i] * prices[
            :, i + 1
        ]
    by_hand = (wealth - y) * np.exp(-0.05)
    assert_allclose(
        hedging.backtest(prediction, delta[..., None], y, rate=0.05), by_hand, atol=1e-9
    )
    assert hedging.backtest(prediction, shares, y, rate=0.05).std() < 1.02 * by_hand.std()
    with pytest.raises(ValueError, match="shares has shape"):
        hedging.backtest(prediction, delta, y)
    with pytest.raises(ValueError, match="not the model behind"):
        hedging.hedge_ratio(prediction, problems.heston_uncertain_call().forward)


@pytest.mark.usefixtures("nodes_only")
def test_forwards_on_correlated_assets_with_dividends_are_hedged_by_the_assets():
    model = GeometricBrownianMotion([50, 100], -0.1, [0.2, 0.3], correlation=[[1, 0.6], [0.6, 1]])
    problem = FBSDE(model, lambda times, states: states[:, -1] @ [[2, 0], [-1, 1]])
    pipe = solve(problem, 10_000, 20, n_segments=10, batch_size=128)
    X, y = problem.simulate(500, 20, 1)
    prediction = pipe.predict(X)
    shares = hedging.hedge_ratio(prediction, model)
    exact = np.exp(-0.1 * (1 - prediction.times[:-1, None, None])) * [[2, -1], [0, 1]]
    assert_allclose(shares.mean(axis=0), exact, atol=0.02)
    profit = hedging.backtest(prediction, shares, y, dividend=0.1)
    assert (np.sqrt(np.mean(profit**2, axis=0)) < 0.03 * y.std(axis=0)).all()
