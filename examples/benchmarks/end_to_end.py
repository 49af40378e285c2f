"""The README's lookback beside the paper's configuration, which runs to its end."""

import time
import warnings

import numpy as np
import true_hedges
from harness import DOCS, percent, publish, rms, solve, timed
from matplotlib.figure import Figure
from skorch.callbacks import Callback

from sigbsde import plotting, problems

LOOKBACK, TWENTY, N_EPOCHS = problems.lookback_call(), {"n_segments": 20}, 10


def _z_error(pipe, n_steps):
    X = LOOKBACK.simulate(10_000, n_steps, 1_000, verbose=False)[0]
    fresh = pipe.predict(X)
    z = LOOKBACK.solution(fresh.times, true_hedges.with_true_minimum(X, fresh, 1.0))[1][:, :-1]
    return rms(fresh.z - z) / rms(z)


class TakingTurns(Callback):
    """Times the training steps alone, and runs the README's job after each epoch, on a new seed."""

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
        self.jobs.append(timed(solve, LOOKBACK, 100_000, 1_000, len(self.jobs) + 1, TWENTY))
        print(f"{self.training / len(self.jobs):.1f} s, {self.jobs[-1][0]:.1f} s", flush=True)


def main():
    solve(LOOKBACK, 1_000, 100, 0, TWENTY, batches_per_epoch=5)  # This loads the kernels.
    turns = TakingTurns()
    settings = {"scheme": "euler", "lstm_size": 128, "hidden_layer_sizes": (), "lr": 1e-3, "tol": 0}
    sizes = {"batch_size": 1_000, "max_epochs": N_EPOCHS, "batches_per_epoch": 5_000 // N_EPOCHS}
    with warnings.catch_warnings(action="ignore"):
        # It trains on 100,000 paths. The others only let the fit finish.
        held_out = {"validation_fraction": 1 / 11, "callbacks": [turns]}
        paper = solve(LOOKBACK, 110_000, 5_000, 1, TWENTY, **settings, **sizes, **held_out)
    seconds, pipes = zip(*turns.jobs, strict=True)
    rows = [
        [
            "the paper's configuration, training alone",
            f"{turns.training:.0f} s",
            "1×",
            percent(abs(paper[-1].history_[-1, "y0"] / LOOKBACK.reference - 1)),
            "",
            percent(_z_error(paper, 5_000), 1),
        ],
        [
            "the README's example, whole job",
            f"{np.mean(seconds):.1f} s",
            f"{turns.training / np.mean(seconds):.0f}×",
            percent(rms([pipe[-1].y0_ / LOOKBACK.reference - 1 for pipe in pipes])),
            percent(max(pipe[-1].y0_stderr_ for pipe in pipes) / LOOKBACK.reference, 4),
            percent(max(_z_error(pipe, 1_000) for pipe in pipes), 1),
        ],
    ]
    header = ["", "time", "faster", "error of Y0", "standard error", "error of `z`"]
    publish("end-to-end", header, rows)

    figure = Figure(figsize=(10, 3.6), layout="constrained")
    fresh, _ = LOOKBACK.simulate(5, 1_000, 1_001)
    axes = figure.subplots(1, 2)
    plotting.SolutionDisplay.from_estimator(pipes[0], fresh, solution=LOOKBACK.solution, ax=axes)
    figure.savefig(DOCS / "figures" / "lookback.png", dpi=90)
