"""How often the bars of `price` hold the true value, delta and gamma, in mid-life."""

import warnings

import numpy as np
import seasoned
from harness import on_both_cores, percent, publish, timed

from sigbsde import price

SEEDS = range(61, 76)
# Errors of the true figures themselves, which come from differences in float64.
_SLACK = 1e-7


def _run(name, seed):
    """Return the three figures' errors and bars, the seconds, and whether it converged."""
    case = seasoned.CASES[name]
    X = seasoned.observed(case.problem, np.random.default_rng([seed, *name.encode()]))
    options = {"rtol": case.rtol, "atol": case.rtol / 3, **case.options}
    with warnings.catch_warnings(action="ignore"):
        seconds, quote = timed(price, case.problem, X, greeks=True, random_state=seed, **options)
    names = "value", "delta", "gamma", "error", "delta_error", "gamma_error"
    found = np.array([np.ravel(getattr(quote, name))[0] for name in names])
    return [*found[:3] - seasoned.true_figures(case.truth, X), *found[3:], seconds, quote.converged]


def _cells(runs):
    ratios = runs[:, :3] / (runs[:, 3:6] + _SLACK)
    widths = np.median(runs[:, 3:6], axis=0) / np.sqrt(np.mean(runs[:, :3] ** 2, axis=0))
    return np.sum(np.abs(ratios) <= 1, axis=0), widths, ratios


def main():
    jobs = [(name, seed) for name in seasoned.CASES for seed in SEEDS]
    results = np.reshape(on_both_cores(_run, jobs), (len(seasoned.CASES), len(SEEDS), -1))
    rows, all_widths = [], []
    for (name, case), runs in zip(seasoned.CASES.items(), results, strict=True):
        inside, widths, _ = _cells(runs)
        all_widths.append(widths)
        cells = [f"{n} ({width:.1f})" for n, width in zip(inside, widths, strict=True)]
        rows.append([name, f"{100 * case.rtol:g} %", *cells, f"{np.median(runs[:, 6]):.1f} s"])
    inside, _, ratios = _cells(runs := results.reshape(len(jobs), -1))
    widths = zip(inside, np.median(all_widths, axis=0), strict=True)
    rows.append(
        [f"all {len(jobs)}", "", *(f"{percent(n / len(jobs), 1)} ({w:.1f})" for n, w in widths), ""]
    )
    rows.append(["largest error / bar", "", *(f"{r:.1f}" for r in np.abs(ratios).max(axis=0)), ""])
    print(
        "not converged:",
        np.sum(runs[:, 7] == 0),
        "bar / error:",
        1 / np.sqrt(np.mean(ratios**2, axis=0)),
    )
    print(
        *(f"{job} {r.round(1)}" for job, r in zip(jobs, ratios, strict=True) if abs(r).max() > 1.7),
        sep="\n",
    )
    publish(
        "quotes",
        [f"problem, {len(SEEDS)} runs each", "`rtol`", "value", "delta", "gamma", "median time"],
        rows,
    )
