import pickle
import subprocess
import sys
import threading

import joblib
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from skorch.callbacks import Callback, EarlyStopping, LRScheduler
from support import BRIEF, fit, solve, undertrained

from sigbsde import BSDESolverRegressor, Paths, SignatureTransformer, problems, running_maximum

pytestmark = undertrained


def test_a_new_process_predicts_the_same(small, tmp_path):
    problem, X, y = small
    rate = 0.05
    X = Paths(X.states, X.brownian, functionals=[running_maximum, lambda t, s: np.log(s)])
    pipe = fit(problem, X, y, driver=lambda t, x, y, z: -rate * y, **BRIEF)
    joblib.dump((pipe, X, y), tmp_path / "in")
    script = """
import joblib
pipe, X, y = joblib.load("in")
joblib.dump((pipe.predict(X.states), pipe.score(X, y), pipe[-1].y0_stderr_), "out")
"""
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    found, score, stderr = joblib.load(tmp_path / "out")
    assert_array_equal(found.z, pipe.predict(X).z)
    assert_array_equal(found.y, pipe.predict(X).y)
    assert (score, stderr) == (pipe.score(X, y), pipe[-1].y0_stderr_)


@pytest.mark.parametrize("name", problems.__all__)
def test_a_saved_pipeline_names_nothing_private_and_holds_no_bytecode(name):
    users = [EarlyStopping(load_best=True), LRScheduler("StepLR", step_size=1)]
    problem = getattr(problems, name)()
    n = 10 if problem.exercise_times is None and problem.knock_out is None else 90
    pipe = solve(problem, 100, n, n_segments=n, order=1, callbacks=users, **BRIEF)
    saved = pickle.dumps(pipe)
    for private in (b"sigbsde._", b"sigbsde.paths", b"sigbsde.s", b"problems._", b"cloudpickle"):
        assert private not in saved
    loaded = pickle.loads(saved)
    assert loaded[-1].history_[:, "valid_loss"] == pipe[-1].history_[:, "valid_loss"]
    assert_array_equal(loaded[-1].y0_, pipe[-1].y0_)
    assert loaded[-1].callbacks[0].load_best


def test_no_training_data_is_saved():
    few, many = (solve(problems.lookback_call(), n, 20, **BRIEF) for n in (200, 20_000))
    assert abs(len(pickle.dumps(many)) - len(pickle.dumps(few))) < 500


@pytest.mark.parametrize("cls", [SignatureTransformer, BSDESolverRegressor])
def test_a_newer_format_is_refused(cls):
    state = cls().__getstate__()
    state["format_version"] += 1
    with pytest.raises(ValueError, match=r"format version 5, which is newer.*Upgrade sigbsde"):
        cls().__setstate__(state)


def test_another_pythons_lambda_does_not_cost_the_weights(small):
    _, X, y = small
    pipe = fit(*small, driver=lambda t, x, y, z: -y, **BRIEF)
    state, loaded, segments = pipe[-1].__getstate__(), BSDESolverRegressor(), pipe[0].transform(X)
    state["driver"]["python"] = state["fit"]["contract"]["driver"]["python"] = "3.0"
    with pytest.warns(UserWarning, match="bytecode of Python 3.0"):
        loaded.__setstate__(state)
    assert_array_equal(loaded.predict(segments).z, pipe.predict(X).z)
    with pytest.raises(RuntimeError, match=r"bytecode of Python 3\.0"):
        loaded.score(segments, y)


def test_a_callback_that_cannot_be_saved_does_not_cost_the_weights(small):
    holder = Callback()
    holder.lock = threading.Lock()
    pipe = fit(*small, callbacks=[holder], **BRIEF)
    with pytest.warns(UserWarning, match="callbacks cannot be saved"):
        assert pickle.loads(pickle.dumps(pipe))[-1].y0_ == pipe[-1].y0_
