"""Optimal stopping beside the bounds of Becker, Cheridito and Jentzen (2019)."""

import warnings

import numpy as np
import oracles
from harness import in_new_process, publish, timed
from sklearn.pipeline import make_pipeline

from sigbsde import BSDESolverRegressor, Paths, SignatureTransformer, problems, solve

MAX_CALLS = {5: "26.156 to 26.162", 50: "69.582 to 69.889", 100: "83.380 to 83.787"}
FRACTIONAL = {0.1: "1.048 to 1.049", 0.3: "0.369 to 0.370"}


def _max_call(dim, seed):
    with warnings.catch_warnings(action="ignore"):  # The time runs out first.
        problem = problems.bermudan_max_call(dim)
        solver = solve(problem, 1e-4, max_time=280, random_state=seed, bsde__verbose=False)[-1]
    return solver.y0_bounds_, solver.y0_bounds_stderr_


def fractional_paths(hurst, n_paths, n_steps, seed):
    """Exact on the grid, by Cholesky's factor, whose normals stand as the increments of W."""
    times = np.linspace(0, 1, n_steps + 1)
    s, t = times[1:, None], times[1:]
    covariance = (s ** (2 * hurst) + t ** (2 * hurst) - np.abs(s - t) ** (2 * hurst)) / 2
    normals = np.random.default_rng(seed).standard_normal((n_paths, n_steps))
    values = normals @ np.linalg.cholesky(covariance).T, normals.cumsum(axis=1) / n_steps**0.5
    return Paths(*(np.pad(v, ((0, 0), (1, 0))) for v in values), times)


def _fractional(hurst, seed):
    X = fractional_paths(hurst, 200_000, 100, seed)
    solver = BSDESolverRegressor(
        obstacle=lambda t, x: x[:, 0], exercise_times=X.times[1:], verbose=False, random_state=seed
    )
    make_pipeline(SignatureTransformer(1, 100, verbose=False), solver).fit(X, X.states[:, -1, 0])
    return solver.y0_bounds_, solver.y0_bounds_stderr_


def _row(name, published, function, argument):
    seconds, _, (bounds, errors) = in_new_process(function, argument, 1)
    ours = (f"{bound:.4f} ± {error:.4f}" for bound, error in zip(bounds, errors, strict=True))
    row = [name, published, *ours, f"{seconds:.0f} s"]
    print(*row, sep=" | ", flush=True)
    return row


def main():
    rows = []
    for dim, published in MAX_CALLS.items():
        seconds, (lower, error) = timed(oracles.max_call_by_regression, dim, 2_000_000, 1)
        rows.append(_row(f"max-call, d = {dim}", published, _max_call, dim))
        rows[-1].append(f"{lower:.3f} ± {error:.3f} in {seconds:.0f} s")
    for hurst, published in FRACTIONAL.items():
        rows.append([*_row(f"fractional, H = {hurst}", published, _fractional, hurst), ""])
    header = ["problem", "their bounds", "lower bound", "upper bound", "time", "Longstaff–Schwartz"]
    publish("stopping", header, rows)
