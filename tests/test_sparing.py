"""Work that a fit spares itself: paths made again, paths held at once, and long training."""

import pickle
from dataclasses import replace
from functools import partial
from unittest import mock

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.model_selection import GridSearchCV
from skorch.callbacks import Callback, EarlyStopping
from support import BRIEF, fit, pipeline, undertrained

from sigbsde import SignatureTransformer, pipeline_for, problems, solve
from sigbsde._public import record_of
from sigbsde.features._extraction import Extraction
from sigbsde.features._segments import features_of, is_deferred
from sigbsde.paths._sources import Recipe
from sigbsde.solver.estimation._held_out import HeldOutStatistics
from sigbsde.solver.networks._lstm import LSTMNetwork
from sigbsde.solver.schemes._chaos import ChaosScheme

pytestmark = [undertrained, pytest.mark.usefixtures("nodes_only")]
CALL = problems.european_call()


def spy(kind, name):
    return mock.patch.object(kind, name, autospec=True, side_effect=getattr(kind, name))


def test_a_search_makes_each_path_about_twice_and_scores_as_without(monkeypatch):
    def search():
        X, y = CALL.simulate(600, 12, 0)
        grid = {"sig__order": [1, 2], "sig__n_segments": [2, 3]}
        with spy(Recipe, "_generate") as calls:
            found = GridSearchCV(pipeline(CALL, **BRIEF), grid, cv=2).fit(X, y)
        own = [call for call in calls.mock_calls if call.args[0] is record_of(X).source]
        return sum(len(call.args[1]) for call in own), found.cv_results_

    n_made, results = search()
    monkeypatch.setattr("sigbsde.paths._cache._MAX_BYTES", 0)
    n_without, without = search()
    assert n_made < 2.5 * 600 < 9 * 600 <= n_without
    assert_array_equal(results["mean_test_score"], without["mean_test_score"])


@pytest.mark.parametrize("problem", [CALL, problems.merton_call()])
def test_kept_paths_are_the_paths_whatever_fits_in_memory(problem, monkeypatch):
    monkeypatch.setattr("sigbsde.paths._cache._MAX_BYTES", 20 * 13 * 16)
    X, other = (problem.simulate(50, 12, seed)[0] for seed in (0, 1))
    exact = [features_of(SignatureTransformer().fit_transform(paths)) for paths in (X, other)]
    for rows in (slice(15), [3, 3, 40, 1], slice(None, None, -1), slice(15)):
        for paths, whole in zip((X, other), exact, strict=True):
            for copy in (paths, pickle.loads(pickle.dumps(paths))):
                found = features_of(SignatureTransformer().fit_transform(copy[rows]))
                found.map(partial(assert_allclose, atol=1e-12), whole.take(rows))


def test_the_payoff_is_reused_only_where_it_is_the_same():
    X, y = CALL.simulate(50, 12, 0)
    exact, transformer = y.copy(), SignatureTransformer(n_segments=2).fit(X)
    y[:] = 0
    assert_array_equal(features_of(transformer.transform(X[::-2])).payoff[:, 0], exact[::-2])
    other = problems.european_call(strike=90).simulate(50, 12, 0)[0]
    assert_array_equal(features_of(transformer.transform(other)).payoff[:, 0], exact)


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr("sigbsde.features._segments.MOST_HELD", 1_500)
    monkeypatch.setattr("sigbsde.solver._split._BLOCK", 780)
    monkeypatch.setattr("sigbsde.solver._split._LEAST_TRAINED", 500)
    monkeypatch.setattr("sigbsde.solver._split._N_WATCHED", 100)


@pytest.mark.usefixtures("small_blocks")
@pytest.mark.parametrize(
    "problem", [CALL, problems.bermudan_put(), problems.barrier_call(), problems.merton_call()]
)
def test_very_many_paths_are_read_in_blocks_and_all_give_y0(problem):
    X, y = problem.simulate(4_500, 20, 0)
    with spy(Extraction, "features") as calls:
        solver = fit(problem, X, y, n_segments=10, **BRIEF)[-1]
    selections = [call.args[0].selection for call in calls.mock_calls]
    sizes = [len(each) for each in selections if each.source is record_of(X).source]
    sizes = [size for size in sizes if size > 100]  # The first few are also looked at alone.
    assert sizes == [500 + 100] + [780] * 5
    first = fit(problem, X[:1_000], y[:1_000], n_segments=10, **BRIEF)[-1]
    assert solver.history_[:, "train_loss"] == pytest.approx(first.history_[:, "train_loss"])
    assert first.y0_stderr_ / solver.y0_stderr_ == pytest.approx(8**0.5, rel=0.3)
    assert abs(solver.y0_ - problem.reference) < 1.5 * solver.y0_error_


@pytest.mark.usefixtures("small_blocks")
def test_segments_that_wait_are_segments_like_any_other():
    X, y = CALL.simulate(2_000, 10, 0)
    transformer = SignatureTransformer(2, 2).fit(X)
    exact = np.asarray(transformer.transform(X[np.arange(2_000)]))
    assert transformer.transform(X).shape == exact.shape
    assert_array_equal((waiting := transformer.transform(X))[5:9], exact[5:9])
    assert_array_equal(waiting, exact)
    assert is_deferred(waiting)
    assert_array_equal(pickle.loads(pickle.dumps(transformer.transform(X))), exact)
    with pytest.raises(ValueError, match=r"1,?999"):
        fit(CALL, X, y[1:], **BRIEF)


FORWARD = replace(CALL, terminal=lambda times, states: states[:, -1, 0])
TRIED = {"n_segments": 16, "order": 1, "batches_per_epoch": 20, "batch_size": 64}


class Crash(Callback):
    def on_epoch_begin(self, net, **kwargs):
        if len(net.history) == 3:
            raise OSError("The power failed.")


def test_an_easy_problem_ends_after_the_pilot_run_even_if_resumed(tmp_path):
    data = FORWARD.simulate(4_000, 32, 0)
    with pytest.raises(OSError, match="power"):
        fit(FORWARD, *data, checkpoint_dir=tmp_path, callbacks=[Crash()], **TRIED)
    solver = fit(FORWARD, *data, checkpoint_dir=tmp_path, **TRIED)[-1]
    assert len(solver.history_) == 5
    assert solver.y0_ == fit(FORWARD, *data, **TRIED)[-1].y0_
    assert abs(solver.y0_ - 100) < 1.5 * solver.y0_error_ < 0.05


def test_a_pilot_run_needs_no_lstm_and_a_warm_start_wakes_it():
    X, y = FORWARD.simulate(4_000, 32, 0)
    with spy(torch.nn.LSTM, "forward") as calls:
        pipe = fit(FORWARD, X, y, **TRIED)
        loaded = pickle.loads(pickle.dumps(pipe))
        z = loaded.predict(X[:50]).z
    assert calls.call_count == 1  # The untrained network's residual.
    with mock.patch.object(LSTMNetwork, "_is_skipped", return_value=False):
        assert_array_equal(loaded.predict(X[:50]).z, z)
    pipe[-1].set_params(warm_start=True, max_epochs=1)
    network = pipe.fit(X, y)[-1].net_.module_.network
    assert network.recall(torch.ones(1, 17, 1), torch.ones(1, 16, 2)).any()


def test_solve_skips_its_pilot_run_on_request():
    solver = solve(CALL, 0.05, n_steps=10, random_state=0, bsde__tol=0, bsde__batches_per_epoch=20)
    assert solver[-1].net_.n_pilot == 0


def _average(times, states):
    return np.maximum(states[..., 0].mean(axis=1) - 100, 0)


@pytest.mark.parametrize(
    ("problem", "n_epochs"), [(CALL, 2), (replace(CALL, terminal=_average), 3)]
)
def test_a_loose_tolerance_ends_after_a_pilot_run_unless_the_past_matters(problem, n_epochs):
    solver = solve(problem, 0.01, n_steps=20, random_state=0)[-1]
    assert len(solver.history_) == n_epochs
    assert solver.history_[-1, "residual"] < 0.15


@pytest.mark.usefixtures("small_blocks")
@pytest.mark.parametrize("is_warm", [False, True])
def test_no_path_that_trained_gives_y0(is_warm):
    X, y = FORWARD.simulate(4_000, 32, 0)
    drawn = set()

    class Record(Callback):
        def on_batch_end(self, net, batch, training, **kwargs):
            drawn.update(batch[1].flatten().tolist() if training else ())

    pipe = pipeline_for(FORWARD, bsde__max_epochs=1, bsde__callbacks=[Record()])
    if is_warm:  # Rows that the user picks are all held, so training may see any of them.
        pipe.fit(X[np.arange(4_000)], y).set_params(bsde__warm_start=True, bsde__batch_size=16)
    with spy(HeldOutStatistics, "add") as calls:
        pipe.set_params(bsde__batches_per_epoch=10, bsde__batch_size=16).fit(X, y)
    used = {value for call in calls.mock_calls for value in call.args[1].y.flatten().tolist()}
    assert len(used) == pytest.approx(2_000 if is_warm else 3_500, abs=2)
    assert drawn
    assert not used & drawn


def test_wide_paths_wait_sooner(monkeypatch):
    monkeypatch.setattr("sigbsde.features._segments._MOST_VALUES", 10**5)
    transformer = SignatureTransformer(1, 2)
    for problem, waits in ((CALL, False), (problems.hjb(), True)):
        assert is_deferred(transformer.fit_transform(problem.simulate(200, 4, 0)[0])) == waits


@pytest.mark.parametrize(
    ("problem", "settings"),
    [
        (FORWARD, {"tol": 0}),
        (replace(FORWARD, driver=lambda t, x, y, z: 0.01 * z.abs().sum(dim=1)), {}),
        (replace(CALL, terminal=lambda times, states: 1.0 * (states[:, -1, 0] > 100)), {}),
    ],
)
def test_others_train_on(problem, settings):
    stop = EarlyStopping("dur", patience=6, threshold=1e9, threshold_mode="abs")
    solver = fit(problem, *problem.simulate(4_000, 32, 0), callbacks=[stop], **TRIED | settings)[-1]
    assert len(solver.history_) > 5


def test_the_local_loss_serves_only_the_first_steps_even_across_fits(monkeypatch):
    monkeypatch.setattr("sigbsde.solver.schemes._chaos._LOCAL_STEPS", 5)
    X, y = CALL.simulate(300, 10, 0)
    with spy(ChaosScheme, "_local_pull") as calls:
        fit(CALL, X, y, warm_start=True, **BRIEF).fit(X, y)
    assert calls.call_count == 5


@pytest.mark.parametrize(
    ("lr", "n_batches", "peak"), [(None, 5, 0.02), (None, 6, 0.015), (0.1, 6, 0.1)]
)
def test_a_long_run_lowers_only_the_default_rate(lr, n_batches, peak, monkeypatch):
    monkeypatch.setattr("sigbsde.solver.training._schedule._LONG_STEPS", 10)
    rates = []

    class Rates(Callback):
        def on_batch_end(self, net, **kwargs):
            rates.append(net.optimizer_.param_groups[0]["lr"])

    settings = BRIEF | {"lr": lr, "batches_per_epoch": n_batches, "callbacks": [Rates()]}
    fit(CALL, *CALL.simulate(300, 10, 0), **settings)
    assert rates[0] == pytest.approx(peak * (1 - 0.25 / n_batches))
