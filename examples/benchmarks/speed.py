"""Each stage beside its peer, in one run."""

import subprocess
import sys
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from unittest import mock

import numpy as np
from harness import best_times, pipeline, publish, solve, timed
from joblib import cpu_count
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV
from skorch.callbacks import Callback

from sigbsde import Paths, SignatureTransformer, problems, value_at

LOOKBACK, TWENTY = problems.lookback_call(), {"n_segments": 20}


class StepTimer(Callback):
    """Times training steps, from the end of one to the end of the next."""

    def initialize(self):
        self.steps_ = []
        return self

    def on_epoch_begin(self, net, **kwargs):
        self.last_ = time.perf_counter()

    def on_batch_end(self, net, training, **kwargs):
        if training:
            self.steps_.append(time.perf_counter() - self.last_)
            self.last_ = time.perf_counter()


def _step_times(solver, segments, y):
    timer = StepTimer()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        clone(solver).set_params(callbacks=[timer]).fit(segments, y)
    return timer.steps_[5:]


def _back_end_row(n_states, order, kind, n_steps=1_000, n_segments=20):
    """Each back end's time for a segment. esig is timed on a share of the paths."""
    n_paths = int(np.clip(2e6 / (1 + n_states) ** order, 200, 10_000))
    X = np.random.default_rng(0).normal(0, n_steps**-0.5, (n_paths, n_steps + 1, n_states))
    X, shares = X.cumsum(axis=1), {"pysiglib": n_paths, "numba": n_paths, "esig": 10}
    runs = [
        partial(SignatureTransformer(order, n_segments, kind, backend=name).fit(X).transform, X[:n])
        for name, n in shares.items()
    ]
    first, *others = best_times(*runs) / list(shares.values()) / n_segments
    row = [n_states, order, kind, f"{1e6 * first:.3g} µs"]
    return row + [f"{ratio:.2f}×" if ratio < 10 else f"{ratio:.0f}×" for ratio in others / first]


def back_ends():
    sizes = [(1, 3), (2, 4), (5, 3), (5, 4), (20, 2)]
    rows = [_back_end_row(*size, kind) for kind in ("signature", "logsignature") for size in sizes]
    publish("back-ends", ["states", "order", "kind", "pysiglib, a segment", "numba", "esig"], rows)


def _steps():
    transformer, solver = pipeline(LOOKBACK, 1, TWENTY, max_epochs=1)
    samples = (LOOKBACK.simulate(10_000, n_steps, 1) for n_steps in (5_000, 100))
    data = [(transformer.fit_transform(X), y) for X, y in samples]
    times = [[np.median(_step_times(solver, *pair)) for pair in data] for _ in range(5)]
    return np.median(times, axis=0)


def _segments():
    call = problems.european_call()
    fits = (lambda n=n: solve(call, 100_000, 252, 1, {"n_segments": n}) for n in (252, 21))
    return best_times(*fits, repeats=2)


def _paths(n_paths=100_000, n_steps=1_000):
    def ours():
        X, _ = LOOKBACK.simulate(n_paths, n_steps, 1, verbose=False)
        SignatureTransformer(verbose=False, **TWENTY).fit_transform(X)

    def draw(seed):
        np.random.default_rng(seed).standard_normal((100, n_steps))

    def normals():
        with ThreadPoolExecutor(cpu_count()) as pool:
            list(pool.map(draw, range(n_paths // 100)))

    return best_times(ours, normals)


def _search():
    """The whole search, and the part of it that is spent in the solver's `fit`."""
    X, y = LOOKBACK.simulate(50_000, 1_000, 1, verbose=False)
    pipe, fits = pipeline(LOOKBACK, 1, {}, max_epochs=5), []
    search = GridSearchCV(pipe, {"sig__order": [1, 2, 3], "sig__n_segments": [5, 10, 20]}, cv=2)
    kind = type(pipe[-1])

    def fit(*args, fit=kind.fit):
        seconds, solver = timed(fit, *args)
        fits.append(seconds)
        return solver

    with mock.patch.object(kind, "fit", fit):
        return timed(search.fit, X, y)[0], sum(fits)


def _last_date():
    pipe = solve(problems.european_call(), 20_000, 252, 1, {"n_segments": 21})
    X = problems.european_call().forward.simulate(1, 252, 1_001)
    observed, date = Paths(X.states[:, :200], times=X.times[:200]), X.times[199:200]
    return np.median([timed(value_at, pipe, observed, date)[0] for _ in range(500)])


def _start(*arguments):
    command = [sys.executable, *arguments]
    return best_times(lambda: subprocess.run(command, check=True, capture_output=True))[0]


def stages():
    rows = []
    for work, beside, measure in (
        ("`simulate` and `transform` of the README's paths", "drawing their normals", _paths),
        ("a training step at 5,000 steps a path", "at 100 steps", _steps),
        ("a call with 252 segments, whole job", "with 21", _segments),
        (
            "a 3 × 3 search: two folds, 50,000 paths, five epochs",
            "the solver's fits in it",
            _search,
        ),
    ):
        ours, other = measure()
        rows.append([work, f"{ours:.3g} s", beside, f"{ours / other:.1f}×"])
        print(*rows[-1], sep=" | ", flush=True)
    rows += [
        ["`value_at` for the last date of one path", f"{1_000 * _last_date():.1f} ms", "", ""],
        ["`sigbsde --help`", f"{_start('-m', 'sigbsde', '--help'):.1f} s", "", ""],
    ]
    publish("stages", ["work", "time", "beside", "ratio"], rows)
