"""Time and peak memory at large sizes, each run in a new process."""

import numpy as np
from harness import SEEDS, in_new_process, percent, publish, rms, solve

from sigbsde import FBSDE, GeometricBrownianMotion, problems, running_minimum

USUAL = {"n_paths": 100_000, "n_steps": 1_000, "n_segments": 20, "n_stocks": 1}


def _lookback(n_paths):
    problem = problems.lookback_call()
    solver = solve(problem, n_paths, 5_000, 1, {"n_segments": 20})[-1]
    return abs(solver.y0_ / problem.reference - 1), solver.y0_stderr_ / problem.reference


def memory():
    rows = []
    for n_paths in (100_000, 1_000_000):
        seconds, peak, errors = in_new_process(_lookback, n_paths)
        rows.append([f"{n_paths:,}", f"{seconds:.0f} s", f"{peak:.2f} GB"])
        rows[-1] += [percent(error, 4) for error in errors]
    publish("scale", ["paths", "time", "peak memory", "error of Y0", "standard error"], rows)


def _wide(problem, seed):
    return solve(problem, 100_000, 10, seed, {"order": 2, "projection": 2})[-1].y0_


def hundred_dimensions():
    rows = []
    for name, problem in (("HJB", problems.hjb()), ("Allen–Cahn", problems.allen_cahn())):
        seconds, peaks, y0 = np.transpose([in_new_process(_wide, problem, s) for s in SEEDS])
        error = percent(rms(y0 / problem.reference - 1))
        rows.append([name, error, f"{seconds.mean():.0f} s", f"{peaks.max():.2f} GB"])
    publish("dimensions", ["problem", "error of Y0", "time", "peak memory"], rows)


def _basket_lookback(n_paths, n_steps, n_segments, n_stocks):
    def lowest(times, states):
        return running_minimum(times, states.mean(axis=2))

    problem = FBSDE(
        GeometricBrownianMotion(np.ones(n_stocks), 0.01, 0.3),
        lambda times, states: states[:, -1].mean(axis=1) - states.mean(axis=2).min(axis=1),
        lambda t, x, y, z: -0.01 * y,
        functionals=[lowest],
    )
    solve(problem, n_paths, n_steps, 1, {"n_segments": n_segments, "projection": 1}, tol=0)


def growth():
    rows, usual = [], None
    for name in (None, *USUAL):
        sizes = USUAL | ({name: 10 * USUAL[name]} if name else {})
        seconds, peak, _ = in_new_process(_basket_lookback, *sizes.values())
        usual = usual or seconds
        rows.append([f"{size:,}" for size in sizes.values()])
        rows[-1] += [f"{seconds:.0f} s", f"{seconds / usual:.1f}×", f"{peak:.1f} GB"]
    header = ["paths", "steps", "segments", "stocks", "time", "over the first", "peak memory"]
    publish("growth", header, rows)
