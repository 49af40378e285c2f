"""Early exercise, a hundred dimensions, a surface, a book, rough volatility and real prices."""

import sys
from pathlib import Path

import numpy as np
import oracles
from harness import DOCS, SEEDS, on_both_cores, percent, publish, rms, solve, timed

from sigbsde import problems

sys.path.append(str(Path(__file__).resolve().parents[1]))
import hedge_sp500
import rough_volatility

N_PATHS = 100_000


def _bounds(problem, seed):
    n_segments = 2 * len(problem.exercise_times)
    solver = solve(problem, N_PATHS, 10 * n_segments, seed, {"n_segments": n_segments})[-1]
    return *solver.y0_bounds_, *solver.y0_bounds_stderr_


def early_exercise():
    cases = {
        "put": problems.bermudan_put(),
        "max-call": problems.bermudan_max_call(),
        "Asian put": problems.bermudan_asian_put(),
    }
    results = on_both_cores(_bounds, [(p, seed) for p in cases.values() for seed in SEEDS])
    rows = []
    for (name, problem), runs in zip(cases.items(), np.reshape(results, (3, -1, 4)), strict=True):
        known = problem.reference is not None
        truth, noise = (
            (problem.reference, 0) if known else oracles.bermudan_asian_put(4_000_000, 20, 1)
        )
        lower, upper, lower_error, upper_error = runs.T
        holds = (lower - 2 * np.hypot(lower_error, noise) <= truth) & (
            truth <= upper + 2 * np.hypot(upper_error, noise)
        )
        rows.append([
            name,
            f"{truth:g}" if known else f"{truth:.4f} ± {noise:.4f}",
            f"{lower.mean():.4f} to {upper.mean():.4f}",
            percent(rms(lower / truth - 1)),
            percent(rms(lower_error / truth)),
            percent(np.max(upper - lower) / truth, 2),
            f"{holds.sum()} of {len(holds)}",
        ])  # fmt: skip
    header = ["Bermudan", "reference", "mean bounds", "error of Y0", "standard error"]
    publish("exercise", [*header, "widest gap", "bounds ± 2 s.e. hold it"], rows)


def book():
    strikes = np.linspace(80, 120, 9)
    exact = np.array([oracles.geometric_asian_call(strike) for strike in strikes])
    seconds, errors = np.zeros(2), np.zeros(2)
    for seed in SEEDS:
        for i, chosen in enumerate((slice(4, 5), slice(None))):
            problem = problems.asian_book(strikes[chosen])
            elapsed, pipe = timed(solve, problem, N_PATHS, 200, seed, {"n_segments": 10})
            seconds[i] += elapsed
            errors[i] = max(errors[i], np.abs(pipe[-1].y0_ - exact[chosen]).max() / exact[4])
    rows = [
        [n, percent(error), f"{elapsed / seconds[0]:.2f}×"]
        for n, error, elapsed in zip((1, 9), errors, seconds, strict=True)
    ]
    publish("book", ["strikes", "largest error, over the at-the-money price", "time"], rows)


def rough():
    truth, noise = oracles.rough_bergomi_call(2_000_000, rough_volatility.N_STEPS, 1)
    orders = (1, 2, 3, 4)
    results = on_both_cores(rough_volatility.solve, [(n, 200_000, 20, 1) for n in orders])
    rows = [
        [n, f"{y0:.5f} ± {error:.5f}", f"{y0 - truth:+.5f}"] + [percent(share, 1) for share in left]
        for n, (y0, error, *left) in zip(orders, results, strict=True)
    ]
    distance = f"less {truth:.5f} ± {noise:.5f}"
    publish("rough", ["order", "Y0", distance, "left by shares", "left by ∫Z dW"], rows)


def sp500():
    profits = hedge_sp500.main(seed=SEEDS[0], picture=DOCS / "figures" / "sp500.png")
    exact = profits["Black–Scholes"]
    rows = [
        [name, *(percent(v, 2) for v in (p.mean(), p.std(), (p - exact).std()))]
        for name, p in profits.items()
    ]
    publish("sp500", ["hedge", "mean", "s.d.", "s.d. of the gap to Black–Scholes"], rows)
