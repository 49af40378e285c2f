"""Value, delta and gamma at any moment."""

import pickle
from dataclasses import replace
from pathlib import Path

import any_day
import joblib
import numpy as np
import oracles
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import norm
from support import BRIEF, fit, pipeline, relative_error, solve, undertrained
from test_own_network import Recurrent

from sigbsde import FBSDE, BrownianMotion, Paths, hedging, problems, running_average, value_at

pytestmark = undertrained


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


@pytest.mark.parametrize("n_steps", [100, 365], ids=["fitted grid", "another"])
def test_a_call_on_every_day(call, n_steps):
    problem, _, _, pipe = call
    X, y = problem.simulate(300, n_steps, 1)
    found, exact = value_at(pipe, X), any_day.call(X.times, X.states, 0.05, 0.2)
    assert_array_equal(found.times, X.times)
    assert np.less(any_day.errors(found, exact), [0.006, 0.01, 0.1]).all()
    assert relative_error(found.z[..., 0], 0.2 * X.states[..., 0] * exact[1]) < 0.03
    assert_array_equal(found.y[:, -1], y)
    assert_allclose(found.delta[:, -1, 0], y > 0, atol=1e-6)
    assert not found.exercise.any()


def test_it_agrees_with_predict_at_the_nodes(lookback):
    _, X, y, pipe = lookback
    prediction = pipe.predict(X[:20])
    found = value_at(pipe, X[:20], prediction.times[::-1])
    assert_array_equal(found.y[:, ::-1], prediction.y)
    assert_array_equal(found.z[:, :0:-1], prediction.z)
    assert_array_equal(found.y[:, 0], y[:20])
    for estimator, paths in ((pipe, X[:20].states), (pipe[-1], pipe[0].transform(X[:30])[:20])):
        assert_array_equal(value_at(estimator, paths, 0.333).y, value_at(pipe, X[:20], [0.333]).y)


@pytest.mark.parametrize("seed", range(4))
def test_nothing_later_is_read(lookback, seed):
    problem, _, _, pipe = lookback
    X, rng = problem.simulate(3, 700, seed)[0], np.random.default_rng(seed)
    last, states = rng.integers(1, 700), X.states
    times = np.append(rng.uniform(0, X.times[last], 5), X.times[last])
    whole = value_at(pipe, Paths(states, times=X.times), times)
    running = value_at(pipe, Paths(states[:, : last + 1].copy(), times=X.times[: last + 1]), times)
    states *= 2  # Delta and gamma are computed after this.
    for name in ("y", "z", "delta", "gamma"):
        assert_allclose(getattr(running, name), getattr(whole, name), atol=1e-5)


def test_delta_and_gamma_bump_the_present_state_and_its_functionals():
    problem = FBSDE(
        BrownianMotion([1.0, 2.0]),
        lambda t, s: s[:, -1, 0] * s[:, -1, 1] ** 2,
        functionals=[running_average, lambda t, s: s[..., 0] * s[..., 1] ** 2],
    )
    pipe, X = solve(problem, 600, 20, order=1, **BRIEF), problem.simulate(4, 20, 1)[0]

    def bumped(bump):
        states = X.states
        states[:, 6] += bump
        return value_at(pipe, states, 0.3)

    found = bumped(0)
    for state, bump in enumerate(1e-4 * np.eye(2)):
        up, down = bumped(bump), bumped(-bump)
        assert_allclose(found.delta[..., state], (up.y - down.y) / 2e-4, atol=1e-5)
        assert_allclose(found.gamma[..., state], (up.delta - down.delta) / 2e-4, atol=2e-3)


@pytest.mark.long
def test_an_asian_from_arrays_remembers_the_path_since_the_node():
    problem = any_day.asian_problem()
    X, y = problem.simulate(20_000, 50, 0)
    pipe, fresh = fit(problem, Paths(X.states, X.brownian), y, max_epochs=14), X[:500].states
    errors = any_day.errors(value_at(pipe, fresh), any_day.asian(X.times, fresh))
    assert np.less(errors[:2], [0.02, 0.015]).all()


@pytest.mark.long
def test_heston_against_quantlib_and_its_hedge_at_zero_variance():
    problem = any_day.heston_problem(0.0175, any_day.HESTON)
    pipe, (X, y) = solve(problem, 20_000, 50, max_epochs=8), problem.simulate(1_000, 50, 1)
    found = value_at(pipe, X)
    errors = any_day.errors(found, any_day.heston(any_day.HESTON, 500)(X.times, X.states))
    assert np.less(errors[:2], [0.03, 0.03]).all()
    shares = hedging.hedge_ratio(found, problem.forward)
    assert np.abs(shares).max() < 1.3
    least = hedging.backtest(found, shares, y).std()
    assert least < 0.95 * hedging.backtest(found, assets=[0]).std() < 0.5 * y.std()
    with pytest.warns(UserWarning, match="diffusion nearly vanishes"):
        hedging.hedge_ratio(pipe.predict(X), problem.forward)


@pytest.mark.long
def test_a_book_from_a_range_of_starts_under_a_nonlinear_driver():
    strikes = np.array([95.0, 105.0])
    problem = replace(
        problems.european_call((90, 110)),
        terminal=lambda t, s: np.maximum(s[:, -1] - strikes, 0),
        driver=lambda t, x, y, z: 0.3 * z.norm(dim=-1) - 0.05 * y,
    )
    pipe, X = solve(problem, 20_000, 40, max_epochs=8), problem.simulate(200, 40, 1)[0]
    found, growth = value_at(pipe, X), np.exp(0.06 * (1 - X.times))[:, None]
    assert found.gamma.shape == (200, 41, 2, 1, 1)
    for column, strike in enumerate(strikes):
        value, delta, _ = any_day.call(X.times, X.states * growth * 100 / strike, 0.05, 0.2)
        assert rms(found.y[..., column] - value * strike / 100) < 0.1
        assert rms(found.delta[..., column, 0] - delta * growth.T) < 0.015
    frame = found.to_frame()
    assert frame.index.names == ["path", "time", "contract"]
    assert frame.loc[(3, X.times[7], 1), "delta"] == found.delta[3, 7, 1, 0]


def test_a_bermudan_between_and_on_its_dates():
    problem = problems.bermudan_put(n_dates=5)
    pipe, X = solve(problem, 20_000, 50, max_epochs=8), problem.simulate(300, 50, 1)[0]
    found, prices = value_at(pipe, X), X.states[..., 0]
    assert_array_equal(found.exercise[:, ::10], pipe.predict(X).exercise)
    assert found.exercise.sum() == found.exercise[:, ::10].sum() > 0
    assert_allclose(found.delta[found.exercise], -1)
    # After the last date but one, it is a European put.
    left = 1 - X.times[41:50]
    d1 = (np.log(prices[:, 41:50] / 40) + 0.08 * left) / (0.2 * left**0.5)
    put = 40 * np.exp(-0.06 * left) * norm.cdf(0.2 * left**0.5 - d1) - prices[:, 41:50] * norm.cdf(
        -d1
    )
    assert rms(found.y[:, 41:50] - put) < 0.05
    assert value_at(pipe, X[:1], 1e-3).y.item() == pytest.approx(
        oracles.bermudan_put(n_dates=5), abs=0.03
    )
    assert "exercise" in found.to_frame()


def test_delta_hedges_under_rough_volatility():
    problem = problems.rough_bergomi_call()
    pipe, (X, y) = solve(problem, 8_000, 40, 3, order=2), problem.simulate(2_000, 40, 1)
    assert hedging.backtest(value_at(pipe, X), assets=[0]).std() < 0.6 * y.std()


@pytest.mark.parametrize(
    ("settings", "limit"),
    [
        ({"scheme": "euler", "network": "mlp"}, 0.15),
        ({"network": Recurrent}, 0.05),
        ({"n_segments": 1}, 0.05),
    ],
)
def test_other_solvers(settings, limit):
    problem = problems.european_call()
    pipe, X = solve(problem, 5_000, 20, **settings), problem.simulate(200, 20, 1)[0]
    errors = any_day.errors(value_at(pipe, X), any_day.call(X.times, X.states, 0.05, 0.2))
    assert max(errors[:2]) < limit


def test_another_contract_on_a_problems_paths_is_not_paid_its_payoff(small):
    problem, X, y = small
    assert_array_equal(fit(*small, **BRIEF).predict(X).y[:, -1], y)
    assert np.corrcoef(value_at(fit(problem, X, -y, **BRIEF), X, 1.0).y[:, 0], y)[0, 1] < -0.9


def test_it_survives_saving_caching_and_torchs_modes(small, tmp_path):
    problem, X, y = small
    pipe = fit(*small, **BRIEF)
    expected = value_at(pipe, X[:5])
    cached = [pipeline(problem, **BRIEF).set_params(memory=str(tmp_path)).fit(X, y) for _ in "ab"]
    for other in (pickle.loads(pickle.dumps(pipe)), cached[1]):
        with torch.inference_mode(), torch.autocast("cpu"):
            found = pickle.loads(pickle.dumps(value_at(other, X[:5])))
        pd.testing.assert_frame_equal(found.to_frame(), expected.to_frame())
    with pytest.raises(ValueError, match="Pass the pipeline"):
        value_at(pipe[-1], pickle.loads(pickle.dumps(pipe[0].transform(X.states))), 0.5)
    with pytest.warns(UserWarning, match="between the nodes, delta and gamma are rough"):
        value_at(pipe, X[:5])


def test_dates_and_expiry(call):
    problem, _, _, pipe = call
    prices = problem.simulate(1, 365, 3)[0].states.ravel()
    closes = pd.Series(prices, pd.date_range("2025-01-01", periods=366)).asfreq("B")
    observed = Paths.from_pandas(closes[:"2025-06-30"])
    frame = value_at(pipe, observed).to_frame()
    assert list(frame) == ["time", "value", "error", "delta", "gamma"]
    assert list(frame.index) == list(closes[:"2025-06-30"].index)
    assert value_at(pipe, observed, "2025-06-27").y.item() == pytest.approx(frame.value.iloc[-2])
    late = Paths.from_pandas(pd.concat([closes, closes[-3:].shift(7, freq="D")]))
    with pytest.warns(UserWarning, match="contract expired at t = 1"):
        assert value_at(pipe, late).y[0, -1] == max(prices[-1] - 100, 0)
    for paths, times, message in (
        (late, 1.01, "has expired"),
        (observed, 0.9, "no value yet"),
        (observed, -0.1, "before the contract's start"),
        (observed, "2025-06-28", "no price for 2025-06-28"),
        (observed, [np.nan], "NaN"),
    ):
        with pytest.raises(ValueError, match=message):
            value_at(pipe, paths, times)
    with pytest.raises(ValueError, match="no range of parameters"):
        value_at(pipe, observed, parameters={"sigma": 0.1})


def test_a_solver_of_format_1_answers_at_its_nodes():
    for case in joblib.load(Path(__file__).parent / "data" / "format_1.joblib"):
        pipe, X = case["pipeline"], Paths(case["states"], times=case["times"])
        found = value_at(pipe, X, case["times"][::3])
        assert_array_equal(found.y, pipe.predict(X).y)
        for ask in (lambda: value_at(pipe, X), lambda: found.delta):  # noqa: B023
            with pytest.raises(ValueError, match="Refit"):
                ask()


def test_costs_and_a_band_against_a_ledger_by_hand(call):
    problem, _, _, pipe = call
    X, y = problem.simulate(400, 100, 2)
    found, prices = value_at(pipe, X), X.states[..., 0]
    cash, held = found.y[:, 0].copy(), np.zeros(len(y))
    for i in range(100):
        gap = found.delta[:, i, 0] - held
        trade = np.sign(gap) * np.maximum(np.abs(gap) - 0.03, 0)
        cash = (cash - (trade + 0.002 * np.abs(trade)) * prices[:, i]) * np.exp(0.0005)
        held += trade
    by_hand = (cash + (held - 0.002 * np.abs(held)) * prices[:, -1] - y) * np.exp(-0.05)
    banded = hedging.ledger(found, payoff=y, rate=0.05, cost=0.002, band=0.03)
    assert_allclose(banded.profit[:, -1], by_hand, atol=1e-9)
    every_day = hedging.ledger(found, rate=0.05, cost=0.002)
    assert banded.costs[:, -1].mean() < 0.7 * every_day.costs[:, -1].mean()
    free = hedging.backtest(found, rate=0.05)
    assert_allclose(every_day.profit[:, -1] + every_day.costs[:, -1], free, atol=1e-9)
    exact = any_day.call(X.times, X.states, 0.05, 0.2)[1][..., None]
    assert free.std() < 1.03 * hedging.backtest(found, exact, y, rate=0.05).std()
    for arguments, message in (
        ({"prediction": found, "cost": -1}, "cost must be"),
        ({"prediction": value_at(pipe, X, [0, 0.5]), "payoff": y}, "before maturity"),
        ({"prediction": value_at(pipe, X, [0.5, 0])}, "increasing order"),
        ({"prediction": pipe.predict(X)}, "Pass shares"),
    ):
        with pytest.raises((TypeError, ValueError), match=message):
            hedging.backtest(**arguments)
