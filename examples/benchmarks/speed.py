"""Each stage beside its peer, in one run."""

import time
import warnings

import esig
import numpy as np
import pysiglib
from harness import DOCS, SEEDS, best_times, percent, pipeline, publish, rms, solve, timed
from joblib import cpu_count
from matplotlib.figure import Figure
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from skorch.callbacks import Callback

from sigbsde import SignatureTransformer, plotting, problems
from sigbsde.solver._assembly import build_scheme
from sigbsde.solver._batches import SegmentDataset, Shuffled, held_out_mask
from sigbsde.solver.training._optimizers import OPTIMIZERS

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


def _transform_rows(n_states, order, n_paths=20_000, n_steps=1_000, n_segments=20):
    rng = np.random.default_rng(0)
    X = rng.normal(0, n_steps**-0.5, (n_paths, n_steps + 1, n_states)).cumsum(axis=1)
    clock = np.broadcast_to(np.linspace(0, 1, n_steps + 1)[:, None], (*X.shape[:2], 1))
    length = n_steps // n_segments
    points = length * np.arange(n_segments)[:, None] + np.arange(length + 1)
    cut = np.concatenate([clock, X], axis=2)[:, points].reshape(-1, length + 1, 1 + n_states).copy()
    transformer = SignatureTransformer(order, n_segments, verbose=False).fit(X)
    # The slow peers get a share of the segments, and their times are scaled up.
    peers = [
        (lambda: pysiglib.sig(cut, order, n_jobs=cpu_count()), 1),
        (lambda: [esig.stream2sig(stream, order) for stream in cut[::200]], 200),
    ]
    try:
        import iisignature

        peers.append((lambda: iisignature.sig(cut[: len(cut) // 40], order), 40))
    except ImportError:
        pass
    ours, *others = best_times(lambda: transformer.transform(X), *(run for run, _ in peers))
    bare, *slow = others * np.array([factor for _, factor in peers]) / ours
    slower = [f"{ratio:.0f}×" for ratio in slow] + ["not installed"]
    return [n_states, order, f"{1 / bare:.2f}×", *slower[:2]]


def _bare_loop(solver, segments, y):
    """The same module, optimiser and batches as the fitted `solver`, and nothing else."""
    design, n_steps = solver._fitted.design, len(solver.history_) * solver.batches_per_epoch
    scheme = build_scheme(design)
    optimizer = OPTIMIZERS[scheme.optimizer](scheme.parameters(), lr=scheme.learning_rate)
    rows = np.flatnonzero(~held_out_mask(len(y), solver.validation_fraction))
    data = SegmentDataset(segments._features, y[:, None], design.scales, rows)
    for step, (batch, _) in enumerate(Shuffled(data, solver.batch_size, n_steps, design.seed, [])):
        share = min((step + 0.5) / (0.03 * n_steps), 1 - (step + 0.5) / n_steps)
        optimizer.param_groups[0]["lr"] = scheme.learning_rate * share
        optimizer.zero_grad()
        scheme(**batch).loss.backward()
        optimizer.step()


def stages():
    header = ["states", "order", "time over bare pysiglib's", "faster than esig"]
    rows = [_transform_rows(n_states, order) for n_states in (1, 2) for order in (3, 4)]
    publish("transform", [*header, "faster than iisignature"], rows)

    transformer, solver = pipeline(LOOKBACK, 1, TWENTY)
    data = []
    for n_paths, n_steps in ((20_000, 5_000), (20_000, 100), (100_000, 100)):
        X, y = LOOKBACK.simulate(n_paths, n_steps, 1)
        data.append((transformer.fit_transform(X), y))
    brief = clone(solver).set_params(max_epochs=1)
    steps = [[np.median(_step_times(brief, *pair)) for pair in data[:2]] for _ in range(8)]
    fine, coarse = np.median(steps, axis=0)
    fit, loop = best_times(
        lambda: solver.fit(*data[2]), lambda: _bare_loop(solver, *data[2]), repeats=4
    )
    paths, normals = best_times(
        lambda: LOOKBACK.forward.simulate(20_000, 1_000, 1).states,
        lambda: np.random.default_rng(1).standard_normal((20_000, 1_000)),
        repeats=20,
    )
    rows = [
        ["a training step at 5,000 steps a path", "at 100 steps", fine / coarse],
        ["all of `fit`, with the bridge", "a bare torch loop over the main network", fit / loop],
        ["20,000 GBM paths of 1,000 steps", "as many normals from NumPy", paths / normals],
    ]
    publish("stages", ["work", "beside", "time"], [[*row[:2], f"{row[2]:.2f}×"] for row in rows])


def end_to_end():
    X, y = LOOKBACK.simulate(20_000, 100, 1)
    transformer, paper = pipeline(
        LOOKBACK,
        1,
        TWENTY,
        scheme="euler",
        lstm_size=128,
        hidden_layer_sizes=(),
        lr=1e-3,
        batch_size=1_000,
        max_epochs=1,
        batches_per_epoch=105,
    )
    segments, steps, runs = transformer.fit_transform(X), [], {100_000: [], 40_000: []}
    for seed in SEEDS:
        steps += _step_times(paper, segments, y)
        for n_paths, results in runs.items():
            seconds, pipe = timed(solve, LOOKBACK, n_paths, 1_000, seed, TWENTY)
            results.append((seconds, pipe[-1].y0_ - LOOKBACK.reference, pipe[-1].y0_stderr_))
    baseline = 5_000 * np.mean(steps)
    rows = [["the paper's configuration, training alone", f"{baseline:.0f} s", "1×", "", ""]]
    for n_paths, results in runs.items():
        seconds, errors, stderrs = np.transpose(results)
        rows.append([f"defaults, {n_paths:,} paths of 1,000 steps", f"{seconds.mean():.1f} s"])
        rows[-1].append(f"{baseline / seconds.mean():.0f}×")
        rows[-1] += [percent(rms(e) / LOOKBACK.reference) for e in (errors, stderrs)]
    # The payoff is exact on any grid, so plain Monte Carlo can take one step a path.
    for n_paths, n_steps in ((100_000, 1_000), (20_000_000, 1)):
        seconds, (_, y) = timed(LOOKBACK.simulate, n_paths, n_steps, 1)
        label = f"plain Monte Carlo, {n_paths:,} paths of {n_steps:,} step{'s' * (n_steps > 1)}"
        rows.append([label, f"{seconds:.1f} s", "", "", percent(y.std() / y.mean() / n_paths**0.5)])
    publish("end-to-end", ["", "time", "faster", "error of Y0", "standard error"], rows)

    figure = Figure(figsize=(10, 3.6), layout="constrained")
    fresh, _ = LOOKBACK.simulate(5, 1_000, 1_001)
    axes = figure.subplots(1, 2)
    plotting.SolutionDisplay.from_estimator(pipe, fresh, solution=LOOKBACK.solution, ax=axes)
    figure.savefig(DOCS / "figures" / "lookback.png", dpi=90)
