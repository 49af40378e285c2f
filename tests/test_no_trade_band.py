"""Hedging under costs, outside Whalley and Wilmott's band."""

import pickle

import any_day
import numpy as np
import pytest
from costs import CONTRACTS, entropic_risk
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import norm
from support import undertrained

from sigbsde import (
    Paths,
    SignatureTransformer,
    hedging,
    running_average,
    running_maximum,
    solve,
    value_at,
)
from sigbsde._no_trade_band import volatility_so_far, whalley_wilmott
from sigbsde._valuation import next_move_of
from sigbsde.features._transformer import segmented_paths

pytestmark = undertrained


def best_edges(gamma, n_steps):
    """By dynamic programming, for a long position with unit costs, moves and steps.

    `marginal` is what one more share adds to all later risk and costs. A trade pays beyond ±1.
    """
    gaps, shocks = np.linspace(-2.5, 2.5, 2_001), np.linspace(-4, 4, 41)
    marginal, weights = np.ones_like(gaps), norm.pdf(shocks) / norm.pdf(shocks).sum()
    for _ in range(n_steps):
        marginal = gaps + np.interp(gaps[:, None] + gamma * shocks, gaps, marginal) @ weights
        edges, marginal = np.interp([-1, 1], marginal, gaps), marginal.clip(-1, 1)
    return edges


@pytest.mark.parametrize(("gamma", "n_steps"), [(0.05, 100), (0.3, 40), (1.0, 20), (0.0, 5)])
@pytest.mark.parametrize("side", [1, -1])
def test_the_band_is_that_of_dynamic_programming(gamma, n_steps, side):
    band = whalley_wilmott(side * 10.0, gamma, 1.0, 1.0, 1.0, n_steps)
    edges = np.sort(side * best_edges(gamma, n_steps))
    assert_allclose(np.subtract(band, side * 10), edges, rtol=0.04, atol=1e-3)


def test_frequent_trades_far_from_maturity_give_whalley_and_wilmotts_formula():
    band = whalley_wilmott(0.5, 0.02, 0.1, 20.0, 1e-10, 10.0)
    assert_allclose(np.subtract(band, 0.5), np.cbrt([-6e-5, 6e-5]), rtol=1e-3)


def test_a_calls_ledger_trades_to_the_band_of_its_closed_form(call):
    problem, _, _, pipe = call
    X, y = problem.simulate(1_000, 100, 2)
    found, terms = value_at(pipe, X), {"payoff": y, "rate": 0.05, "cost": 0.005}
    book = hedging.ledger(found, risk_aversion=0.5, **terms)
    _, delta, gamma = any_day.call(X.times, X.states, 0.05, 0.2)
    prices, growth = X.states[..., 0], np.exp(0.05 * X.times)
    edges = whalley_wilmott(
        delta, gamma * growth, 0.01 * prices / growth, 0.2 * prices / growth, 0.01, 1.001 - X.times
    )
    trades = np.diff(book.shares[:, :80, 0], prepend=0)
    for edge, chosen in zip(edges, (trades > 0, trades < 0), strict=True):
        ratios = (book.shares - found.delta)[:, :80, 0][chosen] / (edge - delta)[:, :80][chosen]
        assert np.median(ratios) == pytest.approx(1, abs=0.05)
    plain = hedging.backtest(found, delta[..., None], **terms)
    assert np.exp(-0.5 * book.profit[:, -1]).mean() < 0.7 * np.exp(-0.5 * plain).mean()
    assert_array_equal(*(hedging.backtest(found, risk_aversion=a) for a in (None, 0.5)))
    for arguments, message in (
        ({"prediction": found, "risk_aversion": 0}, "risk_aversion must be"),
        ({"prediction": found, "risk_aversion": 1, "band": 0.1}, "not both"),
        ({"prediction": (p := pipe.predict(X)), "shares": p.z, "risk_aversion": 1}, "needs gamma"),
    ):
        with pytest.raises((ValueError, TypeError), match=message):
            hedging.backtest(**arguments)


def test_the_volatility_follows_the_paths_own_moves_and_not_its_future():
    moves = np.array([[0.3, -0.3] * 200, [0.05, 0.05] * 200])[..., None]
    found = volatility_so_far(np.ones(moves.shape), moves, np.full((400, 1), 0.01))
    assert_allclose(found[:, [0, -1], 0], [[1, 3], [1, 0.5]], rtol=0.03)


def test_the_next_move_reaches_only_what_is_not_yet_fixed():
    """The price sets new highs at the points 1 and 3, and is fixed at 2."""
    functionals = [
        running_maximum,
        lambda t, x: x - running_maximum(t, x),
        lambda t, x: np.cumsum(x[..., 0] * np.isclose(t, 0.4), axis=1),
        running_average,
        lambda t, x: x**2 / 2,
    ]
    prices = np.array([1.0, 1.2, 1.1, 1.4, 1.3, 1.0])
    X = Paths(prices[None], functionals=functionals)
    _, paths = next(segmented_paths(SignatureTransformer(1, 1).fit(X), X).at(X.times, 1))
    for i in range(1, 5):
        found = paths.next_move_slopes(paths.x_of, i, np.array([1e-5]))
        assert_allclose(found.ravel(), [1, 0, 1, 0, 0, prices[i]], atol=1e-3)


@pytest.fixture(scope="module")
def lookback():
    pipe = solve(CONTRACTS["lookback"], 0.01, n_steps=30, random_state=0, bsde__max_epochs=3)
    X, y = CONTRACTS["lookback"].simulate(1_500, 30, 1)
    return pipe, X, y, value_at(pipe, X)


def test_at_a_new_high_the_hedge_is_that_of_the_next_move(lookback):
    """The maximum's covariance with that move gives the hedge of least variance."""
    _, X, y, found = lookback
    prices, is_high = X.states[..., 0], np.diff(found.x[:, :-5, 1], prepend=100) > 0
    moves = np.diff(prices)[:, :-4][is_high]
    best = np.polyfit(moves, np.diff(found.y)[:, :-4][is_high], 1)[0]
    assert next_move_of(found).delta[:, :-5, 0][is_high].mean() == pytest.approx(best, abs=0.05)
    assert found.delta[:, :-5, 0][is_high].mean() > best + 0.1

    def risk(**terms):
        return entropic_risk(hedging.backtest(found, payoff=y, cost=0.005, **terms), 0.1)

    assert risk(risk_aversion=0.1) < min(risk(band=band) for band in np.geomspace(0.02, 0.6, 9))


def test_the_holdings_need_neither_the_future_nor_the_solver(lookback):
    pipe, X, _, found = lookback
    so_far = value_at(pipe, Paths(X.states[:20, :12], times=X.times[:12]))
    whole, early = (
        hedging.ledger(valuation, cost=0.005, risk_aversion=0.1).shares[:20, :11]
        for valuation in (found, pickle.loads(pickle.dumps(so_far)))
    )
    assert_allclose(early, whole, atol=1e-4)
