"""Hedging from prices alone, against Black–Scholes and a ledger that shares no code with it."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.special import logsumexp
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline, make_pipeline

from sigbsde import (
    FBSDE,
    BSDESolverRegressor,
    DeepHedger,
    GeometricBrownianMotion,
    Heston,
    Paths,
    SignatureTransformer,
    hedging,
    problems,
)

BRIEF = {"max_epochs": 2, "batches_per_epoch": 10, "batch_size": 128}


def market(n_paths, seed, rate=0.0):
    simulated = GeometricBrownianMotion(100, rate, 0.2).simulate(n_paths, 10, seed)
    return Paths(simulated.states), (simulated.states[:, -1, 0] - 100).clip(min=0)


def pipeline(n_segments=10, **settings):
    hedger = DeepHedger(random_state=0, **settings)
    return Pipeline([("sig", SignatureTransformer(2, n_segments)), ("hedge", hedger)])


def black_scholes(X, strike=100, rate=0.0):
    prices, left = X.states[..., 0], np.maximum(1 - X.times, 1e-12)
    d1 = (np.log(prices / strike) + (rate + 0.02) * left) / (0.2 * left**0.5)
    owed = strike * np.exp(-rate * left) * stats.norm.cdf(d1 - 0.2 * left**0.5)
    return prices * stats.norm.cdf(d1) - owed, stats.norm.cdf(d1)[:, :-1, None]


def test_without_costs_it_is_as_good_as_delta_and_gives_the_price():
    pipe = pipeline(rate=0.05, max_epochs=4).fit(*market(20_000, 0, 0.05))
    X, y = market(10_000, 1, 0.05)
    values, delta = black_scholes(X, rate=0.05)
    ours, theirs = (hedging.backtest(X, h, y, rate=0.05) for h in (pipe.predict(X), delta))
    assert ours.std() < 1.03 * theirs.std()
    assert abs(pipe[-1].price_ - values[0, 0]) < 1.5 * pipe[-1].price_error_ < 0.1


RISKS = {
    "variance": np.var,
    "entropic": lambda losses: (logsumexp(0.3 * losses) - np.log(len(losses))) / 0.3,
    "cvar": lambda losses: np.sort(losses)[-len(losses) // 10 :].mean(),
}


@pytest.mark.parametrize("risk", RISKS)
def test_the_score_and_the_price_are_those_of_the_back_test(risk):
    X, y = market(1_000, 0)
    terms = {"cost": 0.01, "rate": 0.1}
    pipe = pipeline(3, risk=risk, risk_aversion=0.3, level=0.9, **terms, **BRIEF).fit(X, y)
    losses = -hedging.backtest(X, pipe.predict(X), y, **terms)
    assert pipe.score(X, y) == pytest.approx(-RISKS[risk](losses), rel=1e-4)
    cash = losses[800:].mean() if risk == "variance" else RISKS[risk](losses[800:])
    assert pipe[-1].price_ == pytest.approx(cash, rel=1e-4)
    assert RISKS[risk](losses) < RISKS[risk](y * np.exp(-0.1))


def test_under_costs_it_beats_delta():
    pipe = pipeline(risk="entropic", risk_aversion=0.3, cost=0.02, max_epochs=4)
    X, y = market(10_000, 1)
    theirs = -hedging.backtest(X, black_scholes(X)[1], y, cost=0.02)
    assert -pipe.fit(*market(20_000, 0)).score(X, y) < RISKS["entropic"](theirs) - 0.3


def test_an_options_price_is_an_instrument():
    X, y = market(6_000, 0)
    both = Paths(np.dstack([X.states, black_scholes(X, 102)[0]]))
    stock, option = (pipeline(assets=a, max_epochs=2).fit(both, y) for a in ([0], None))
    assert option.predict(both[:2]).shape == (2, 10, 2)
    assert -option.score(both, y) < -stock.score(both, y) / 5


def test_it_repeats_is_searched_is_saved_and_does_not_look_ahead():
    X, y = market(600, 0)
    pipe = pipeline(5, cost=0.001, **BRIEF)
    search = GridSearchCV(pipe, {"hedge__lr": [1e-6, 0.01]}, cv=2).fit(X, y)
    assert search.best_params_ == {"hedge__lr": 0.01}
    held = search.predict(X)
    assert_array_equal(clone(pipe).fit(X, y).predict(X), held)
    loaded = pickle.loads(pickle.dumps(search.best_estimator_))
    assert_array_equal(loaded.predict(X), held)
    assert loaded[-1].price_ == search.best_estimator_[-1].price_
    early = loaded.predict(Paths(X.states[:, :5], times=X.times[:5]))
    assert_allclose(early[:, :3], held[:, :3], atol=1e-5)
    assert np.isnan(early[:, 3:]).all()


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"risk": "var"}, "risk must be"),
        ({"level": 95}, "level must be"),
        ({"cost": -0.1}, "cost must be"),
        ({"assets": [1]}, "assets must list"),
        ({"assets": [0, 0]}, "assets must list"),
        ({"validation_fraction": 0.95}, "too few"),
    ],
)
def test_bad_settings(settings, cause):
    with pytest.raises(ValueError, match=cause):
        pipeline(**settings).fit(*market(100, 0))


def test_bad_data():
    X, y = market(100, 0)
    with pytest.raises(ValueError, match="pass its sum"):
        pipeline().fit(X, np.c_[y, y])
    with pytest.raises(TypeError, match=r"fit on Paths\(prices"):
        pipeline().fit(X.states, y)
    with pytest.raises(ValueError, match="events"):
        pipeline().fit(*problems.bermudan_put().simulate(100, 10, 0))
    with pytest.raises(ValueError, match="use DeepHedger"):
        pipeline().set_params(hedge=BSDESolverRegressor()).fit(X, y)


def test_paths_of_a_model_with_a_discount_or_a_variance_are_not_misread():
    def payoff(times, states):
        return states[:, -1, 0]

    stock = GeometricBrownianMotion(100, 0.05, 0.2)
    heston = Heston(100, 0.04, rate=0, kappa=1, theta=0.04, sigma=0.3, rho=0)
    cases = {
        "Pass it as rate": FBSDE(stock, payoff, discount=0.05),
        "Pass assets": FBSDE(heston, payoff),
    }
    for cure, problem in cases.items():
        with pytest.raises(ValueError, match=cure):
            make_pipeline(SignatureTransformer(1, 2), DeepHedger()).fit(
                *problem.simulate(100, 2, 0)
            )
