import pickle
import signal
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from numpy.testing import assert_array_equal
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.model_selection import GridSearchCV
from skorch.callbacks import Callback
from support import BRIEF, fit, pipeline, undertrained

from sigbsde import FBSDE, GeometricBrownianMotion, Paths, pipeline_for

pytestmark = undertrained
SIX_EPOCHS = BRIEF | {"max_epochs": 6}


class Signal(Callback):
    """Signals its own process in the middle of an epoch."""

    def __init__(self, number=signal.SIGINT, epoch=2):
        self.number, self.epoch = number, epoch

    def on_batch_end(self, net, **kwargs):
        if len(net.history) == self.epoch and len(net.history[-1]["batches"]) == 2:
            signal.raise_signal(self.number)


@pytest.fixture(autouse=True)
def _ctrl_c_works():
    """A process started in the background ignores SIGINT."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous)


def test_a_killed_fit_resumes_to_the_same_answer(small, tmp_path):
    script = f"""
import sys
sys.path = {sys.path!r}
from test_long_runs import *
from sigbsde import problems
torch.set_num_threads({torch.get_num_threads()})
problem = problems.good_deal_call()
fit(problem, *problem.simulate(600, 20, 13), checkpoint_dir={str(tmp_path)!r},
    callbacks=[Signal(signal.SIGKILL, 4)], **SIX_EPOCHS)
"""
    killed = subprocess.run([sys.executable, "-c", script])
    assert killed.returncode == -signal.SIGKILL
    # Starting again from the first epoch would trip the callback.
    resumed = fit(*small, checkpoint_dir=tmp_path, callbacks=[Signal(epoch=3)], **SIX_EPOCHS)
    finished = fit(*small, checkpoint_dir=tmp_path, callbacks=[Signal(epoch=6)], **SIX_EPOCHS)
    straight = fit(*small, **SIX_EPOCHS)
    assert resumed[-1].y0_ == finished[-1].y0_ == straight[-1].y0_
    assert_array_equal(resumed.predict(small[1]).z, straight.predict(small[1]).z)


def test_a_failed_write_leaves_the_last_checkpoint(small, tmp_path, monkeypatch):
    write_bytes = Path.write_bytes

    def fill_the_disk(file, content):
        if (tmp_path / "checkpoint.pt").exists():
            write_bytes(file, content[:100])
            raise OSError("No space left on device")
        write_bytes(file, content)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "write_bytes", fill_the_disk)
        with pytest.raises(OSError, match="No space"):
            fit(*small, checkpoint_dir=tmp_path, scheme="euler", **SIX_EPOCHS)
    assert [file.name for file in tmp_path.iterdir()] == ["checkpoint.pt"]
    resumed = fit(*small, checkpoint_dir=tmp_path, scheme="euler", **SIX_EPOCHS)
    assert resumed[-1].y0_ == fit(*small, scheme="euler", **SIX_EPOCHS)[-1].y0_


def test_a_checkpoint_of_another_fit_is_refused_and_kept(small, tmp_path):
    problem, X, y = small
    settings = BRIEF | {"checkpoint_dir": tmp_path}
    fit(*small, **settings)
    kept = (tmp_path / "checkpoint.pt").read_bytes()
    for data, change, cause in (
        ((X, y + 1), {}, r"\by\b"),
        ((X[::-1], y), {}, "paths"),
        ((X, y), {"order": 2}, "paths"),
        ((X, y), {"lr": 0.001}, r"\(lr\)"),
        ((X, y), {"driver": lambda t, x, y, z: -0.05 * y}, r"\(driver\)"),
    ):
        with pytest.raises(ValueError, match=f"other data or settings.*{cause}"):
            fit(problem, *data, **settings | change)
    assert (tmp_path / "checkpoint.pt").read_bytes() == kept
    (tmp_path / "checkpoint.pt").write_bytes(kept[:100])
    with pytest.raises(ValueError, match="cannot be read"):
        fit(*small, **settings)


def test_warm_start_continues_even_after_saving(small, tmp_path):
    _, X, y = small
    pipe = fit(
        *small, warm_start=True, checkpoint_dir=tmp_path, **BRIEF | {"batches_per_epoch": 15}
    )
    first, loaded = pipe.score(X, y), pickle.loads(pickle.dumps(pipe))
    loaded[-1].set_params(checkpoint_dir=None)
    assert pipe.fit(X, y).score(X, y) > first
    assert pipe[-1].history_[:, "epoch"] == [1, 2, 3, 4]
    assert loaded.fit(X, y)[-1].y0_ == pipe[-1].y0_
    with pytest.raises(ValueError, match="cannot continue with another lstm_size"):
        pipe.set_params(bsde__lstm_size=8).fit(X, y)


def test_ctrl_c_leaves_the_solver_unfitted(small):
    _, X, y = small
    pipe = fit(*small, **BRIEF).set_params(bsde__callbacks=[Signal()])
    with pytest.raises(KeyboardInterrupt):
        pipe.fit(X, y)
    with pytest.raises(NotFittedError):
        pipe.predict(X)
    assert not hasattr(pipe[-1], "y0_")


def test_ctrl_c_in_a_warm_start_keeps_the_previous_fit(small):
    _, X, y = small
    pipe = fit(*small, warm_start=True, callbacks=[Signal(epoch=4)], **BRIEF)
    before = pipe.predict(X).z
    with pytest.warns(ConvergenceWarning, match="stopped early"), pytest.raises(KeyboardInterrupt):
        pipe.fit(X, y)
    assert_array_equal(pipe.predict(X).z, before)


@pytest.mark.parametrize("chosen", ["projection", "scenarios"])
def test_nor_does_it_pair_that_fit_with_a_transformer_that_reads_paths_otherwise(chosen):
    def reset_strike(times, states):
        return (states[:, -1, 0] - states[:, times.searchsorted(0.5), 0]).clip(min=0)

    problem = FBSDE(GeometricBrownianMotion([100, 90], 0, 0.2), reset_strike, fixings=[0.5])
    (X, y), (other, other_y) = (problem.simulate(200, 20, seed) for seed in (0, 1))
    if chosen == "scenarios":  # Those of simulated paths do not depend on their seed.
        X, other = (Paths(own.states, own.brownian, times=own.times) for own in (X, other))
    settings = BRIEF | {"warm_start": True, "callbacks": [Signal(epoch=4)]}
    pipe = pipeline_for(problem, sig__projection=1 if chosen == "projection" else None)
    pipe[-1].set_params(**settings)
    before = pipe.fit(X, y).predict(X).y
    with pytest.warns(ConvergenceWarning, match="stopped early"), pytest.raises(KeyboardInterrupt):
        pipe.fit(other, other_y)
    with pytest.raises(ValueError, match="fitted on other paths than the solver"):
        pipe.predict(X)
    pipe[0].fit(X)
    assert_array_equal(pipe.predict(X).y, before)


def test_ctrl_c_stops_a_grid_search(small):
    problem, X, y = small
    search = GridSearchCV(pipeline(problem, callbacks=[Signal()], **BRIEF), {"sig__order": [1, 2]})
    with pytest.raises(KeyboardInterrupt):
        search.fit(X, y)
    assert not hasattr(search, "cv_results_")
