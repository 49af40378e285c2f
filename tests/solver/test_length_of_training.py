"""The pilot run, and what else changes with the length of training."""

import pickle
from dataclasses import replace
from unittest import mock

import numpy as np
import pytest
import torch
from numpy.testing import assert_array_equal
from skorch.callbacks import Callback, EarlyStopping
from support import BRIEF, fit, spy, undertrained

from sigbsde import problems, solve
from sigbsde.solver.networks._lstm import LSTMNetwork
from sigbsde.solver.schemes._chaos import ChaosScheme

pytestmark = [undertrained, pytest.mark.usefixtures("nodes_only")]
CALL = problems.european_call()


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
