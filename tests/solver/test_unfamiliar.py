"""Warnings of paths unlike the training paths, and silence on those that are alike."""

import pickle
import warnings

import numpy as np
import pytest
from arch.data import sp500
from sklearn.model_selection import cross_val_score
from support import BRIEF, pipeline, solve, undertrained

from sigbsde import FBSDE, SDE, Heston, Paths, problems

pytestmark = undertrained
UNTRAINED = {"max_epochs": 1, "batches_per_epoch": 1, "order": 1}


def said(pipe, X):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        pipe.predict(X)
    return " ".join(str(warning.message) for warning in caught)


def on(model, **settings):
    return FBSDE(model, lambda times, states: states[:, -1, 0], **settings)


MODELS = {
    "wild": problems.lookback_call(),
    "range": problems.european_call((80, 120)),
    "rough": problems.rough_bergomi_call(),
    "signed": problems.squared_integral(3),
    "zero variance": on(Heston(100, 0.02, rate=0, kappa=1.5, theta=0.04, sigma=0.6, rho=-0.6)),
    "smooth and still": on(
        SDE(
            [1, 0, 3],
            lambda t, x: x[:, [0]] * [0.05, 1, 0],
            lambda t, x: (x * [0.4, 0, 0])[:, :, None],
        ),
        functionals=[lambda t, s: np.maximum.accumulate(s[:, :, 0] > 1.9, axis=1)],
    ),
}


@pytest.mark.parametrize("problem", MODELS.values(), ids=MODELS)
@pytest.mark.parametrize(("n_paths", "n_steps"), [(600, 10), (5_000, 60)])
def test_fresh_paths_set_nothing_off(problem, n_paths, n_steps):
    pipe = solve(problem, n_paths, n_steps, n_segments=10, **UNTRAINED)
    X = problem.simulate(5_000, 2 * n_steps, 1)[0]
    states = X.states
    for points in (slice(None), slice(None, None, 10), slice(7)):
        assert not said(pipe, Paths(states[:, points], times=X.times[points]))


@pytest.fixture(scope="module")
def daily():
    problem = problems.european_call(horizon=63 / 252)
    pipe = pickle.loads(pickle.dumps(solve(problem, 10_000, 63, n_segments=9, **UNTRAINED)))
    return pipe, problem.simulate(1, 63, 5)[0].states[0, :, 0]


@pytest.mark.parametrize("factor", [0.5, 0.8, 1.25, 10])
@pytest.mark.parametrize("n_days", [64, 41])
def test_a_split_is_named_by_its_day_even_after_the_last_node(daily, factor, n_days):
    pipe, prices = daily
    prices = prices * np.where(np.arange(64) < 38, 1, factor)
    message = said(pipe, Paths(prices[None, :n_days], times=np.arange(n_days) / 252))
    assert "far larger moves" in message
    assert f"channel 0 at t = {38 / 252:g}." in message


@pytest.mark.parametrize(("power", "first_day"), [(3, 0), (0.1, 0), (0, 0), (5, 49)])
def test_another_volatility(daily, power, first_day):
    pipe, prices = daily
    returns = np.diff(np.log(prices), prepend=np.log(100)).clip(-0.02, 0.02)
    returns[first_day + 1 :] *= power
    message = said(pipe, 100 * np.exp(returns.cumsum()))
    assert f"times the usual volatility in channel 0 from t = {first_day / 252:g} to" in message


def test_a_steady_slide_to_a_level_never_seen(daily):
    pipe, prices = daily
    message = said(pipe, prices * np.linspace(1, 0.4, 64))
    assert "far outside the range" in message
    assert "volatility" not in message


def test_a_real_index_rarely_sets_it_off(daily):
    windows = np.lib.stride_tricks.sliding_window_view(sp500.load()["Close"].to_numpy(), 64)[::21]
    alarms = [bool(said(daily[0], 100 * window / window[0])) for window in windows]
    assert 0 < np.mean(alarms) < 0.05  # The autumn of 2008 should.


def test_paths_of_a_bermudan_need_its_obstacle():
    problem = problems.bermudan_put(n_dates=5)
    X, y = pickle.loads(pickle.dumps(problem.simulate(200, 10, 0)))
    with pytest.warns(UserWarning, match="obstacle=problem.obstacle"):
        cross_val_score(pipeline(problem, obstacle=None, exercise_times=None, **BRIEF), X, y, cv=2)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*obstacle")
        pipeline(problem, **BRIEF).fit(X, y)
