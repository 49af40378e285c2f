"""The README's lookback beside the paper's configuration, which runs to its end."""

import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import joblib
import numpy as np
import true_hedges
from harness import DOCS, percent, publish, rms, solve, timed
from matplotlib.figure import Figure
from skorch.callbacks import Callback

import sigbsde
from sigbsde import plotting, problems

LOOKBACK, TWENTY, N_EPOCHS = problems.lookback_call(), {"n_segments": 20}, 10
README = """
import sys
from sklearn.pipeline import Pipeline
from sigbsde import BSDESolverRegressor, SignatureTransformer, problems

problem, seed = problems.lookback_call(), int(sys.argv[1])
X, y = problem.simulate(n_paths=100_000, n_steps=1_000, random_state=seed)
transformer = SignatureTransformer(order=3, n_segments=20)
solver = BSDESolverRegressor(driver=problem.driver, random_state=seed)
pipe = Pipeline([("sig", transformer), ("bsde", solver)]).fit(X, y)
y0, z = pipe.predict(X[:100])
print(solver.y0_, flush=True)

import joblib
joblib.dump(pipe, sys.argv[2])
"""


def _cold(seed):
    """Return the seconds from starting Python until it prints Y0, and the pipeline."""
    with tempfile.TemporaryDirectory() as folder:
        file, start = Path(folder, "pipe.joblib"), time.perf_counter()
        command = [sys.executable, "-c", README, str(seed), file]
        with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
            process.stdout.readline()
            seconds = time.perf_counter() - start
        return seconds, joblib.load(file)


def _warm(seed):
    return timed(solve, LOOKBACK, 100_000, 1_000, seed, TWENTY)


def _to_the_papers_error(seed):
    return timed(sigbsde.solve, LOOKBACK, 2e-3, random_state=seed, bsde__verbose=False)


JOBS = {
    "the README's example, in a new process": _cold,
    "the same, warm": _warm,
    "`solve` to 0.2 %, warm": _to_the_papers_error,
}


def _z_error(pipe):
    X = LOOKBACK.simulate(10_000, pipe[0].n_features_in_ - 1, 1_000, verbose=False)[0]
    fresh = pipe.predict(X)
    z = LOOKBACK.solution(fresh.times, true_hedges.with_true_minimum(X, fresh, 1.0))[1][:, :-1]
    return rms(fresh.z - z) / rms(z)


class TakingTurns(Callback):
    """Times the training steps alone, and runs the `JOBS` after each epoch, on a new seed."""

    def __init__(self):
        self.training, self.jobs = 0.0, []

    def __deepcopy__(self, memo):
        return self

    def __sklearn_clone__(self):
        return self

    def on_epoch_begin(self, net, **kwargs):
        self.last = time.perf_counter()

    def on_batch_end(self, net, training, **kwargs):
        if training:
            self.training += time.perf_counter() - self.last
        self.last = time.perf_counter()

    def on_epoch_end(self, net, **kwargs):
        self.jobs.append([job(len(self.jobs) + 1) for job in JOBS.values()])
        times = [self.training / len(self.jobs), *(seconds for seconds, _ in self.jobs[-1])]
        print(*(f"{seconds:.1f} s" for seconds in times), flush=True)


def main():
    solve(LOOKBACK, 1_000, 100, 0, TWENTY, batches_per_epoch=5)  # This loads the kernels.
    turns = TakingTurns()
    settings = {"scheme": "euler", "lstm_size": 128, "hidden_layer_sizes": (), "lr": 1e-3, "tol": 0}
    sizes = {"batch_size": 1_000, "max_epochs": N_EPOCHS, "batches_per_epoch": 5_000 // N_EPOCHS}
    with warnings.catch_warnings(action="ignore"):
        # It trains on 100,000 paths. The others only let the fit finish.
        held_out = {"validation_fraction": 1 / 11, "callbacks": [turns]}
        paper = solve(LOOKBACK, 110_000, 5_000, 1, TWENTY, **settings, **sizes, **held_out)
    rows = [
        [
            "the paper's configuration, training alone",
            f"{turns.training:.0f} s",
            "1×",
            percent(abs(paper[-1].history_[-1, "y0"] / LOOKBACK.reference - 1)),
            "",
            percent(_z_error(paper), 1),
        ],
    ]
    for name, runs in zip(JOBS, zip(*turns.jobs, strict=True), strict=True):
        seconds, pipes = zip(*runs, strict=True)
        rows.append([
            name,
            f"{np.mean(seconds):.1f} s",
            f"{turns.training / np.mean(seconds):.0f}×",
            percent(rms([pipe[-1].y0_ / LOOKBACK.reference - 1 for pipe in pipes])),
            percent(max(pipe[-1].y0_stderr_ for pipe in pipes) / LOOKBACK.reference, 4),
            percent(max(map(_z_error, pipes)), 1),
        ])  # fmt: skip
    header = ["", "time", "faster", "error of Y0", "standard error", "error of `z`"]
    publish("end-to-end", header, rows)

    figure = Figure(figsize=(10, 3.6), layout="constrained")
    fresh, _ = LOOKBACK.simulate(5, 1_000, 1_001)
    axes, first = figure.subplots(1, 2), turns.jobs[0][0][1]
    plotting.SolutionDisplay.from_estimator(first, fresh, solution=LOOKBACK.solution, ax=axes)
    figure.savefig(DOCS / "figures" / "lookback.png", dpi=90)
