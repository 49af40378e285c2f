"""`solve` on published problems, and how often its error bar holds the truth."""

import warnings

import numpy as np
import published
from harness import in_new_process, on_both_cores, percent, publish, rms, timed
from unaided import LEVY_AREA

from sigbsde import FBSDE, SDE, problems, solve

MAX_TIME, COVERAGE_SEEDS = 150, range(11, 16)
# The problem, its rtol, and the steps that its contract fixes.
PUBLISHED = {
    "Burgers, d = 50": (published.burgers(), 5e-3, None),
    "HJB with f = −10‖z‖², d = 100": (published.steep_hjb(), 5e-4, None),
    "two rates, d = 100": (published.two_rates(), 1.5e-3, None),
    "default risk, d = 100": (published.default_risk(), 5e-4, None),
    "far call": (published.far_call(), 1e-2, None),
    "up-and-out call on 250 dates": (published.up_and_out_call(), 3e-3, 250),
    "Heston bid": (problems.heston_uncertain_call("bid"), 5e-4, None),
    "Heston ask": (problems.heston_uncertain_call("ask"), 5e-4, None),
}
EULER_CALL = FBSDE(
    SDE(100.0, lambda t, x: 0.05 * x, lambda t, x: 0.6 * x),
    lambda times, states: np.maximum(states[:, -1, 0] - 100, 0),
    lambda t, x, y, z: -0.05 * y,
    reference=problems.european_call(sigma=0.6).reference,
)
LOOSE = {
    "Burgers, d = 10": (published.burgers(10, 1.0), 2e-2, None),
    "HJB with f = −4‖z‖², d = 30": (published.steep_hjb(30, 4.0), 1e-2, None),
    "Allen–Cahn, d = 100": (problems.allen_cahn(), 5e-3, None),
    "default risk, d = 100": (published.default_risk(), 3e-3, None),
    "best of 30 unequal assets": (published.unequal_best_of(), 1e-2, None),
    "far call": (published.far_call(), 3e-2, None),
    "up-and-out call on 250 dates": (published.up_and_out_call(), 2e-2, 250),
    "Heston bid": (problems.heston_uncertain_call("bid"), 1e-2, None),
    "Heston ask": (problems.heston_uncertain_call("ask"), 1e-2, None),
    "good-deal bid": (problems.good_deal_call("bid"), 1e-3, None),
    "call on Euler steps, σ = 0.6": (EULER_CALL, 3e-3, None),
    "lookback": (problems.lookback_call(), 3e-3, None),
    "Lévy's area": (LEVY_AREA, 1e-2, None),
    "Bermudan put": (problems.bermudan_put(), 5e-3, None),
    "Bermudan max-call": (problems.bermudan_max_call(), 5e-3, None),
    "Merton call": (problems.merton_call(), 3e-3, None),
    "exponential utility under jumps": (published.exponential_utility(), 3e-3, None),
    "Bender–Zhang, d = 4, σ = 1.5": (published.bender_zhang(4, 1.5), 3e-3, None),
    "regulator, d = 3": (published.linear_quadratic(3), 5e-3, None),
}


def _run(problem, rtol, n_steps, seed, max_time=None):
    """Relative to the truth, the error and the bar; then the seconds, and what the hedge leaves."""
    with warnings.catch_warnings(action="ignore"):
        options = {"max_time": max_time, "n_steps": n_steps, "bsde__verbose": False}
        seconds, pipe = timed(solve, problem, rtol, random_state=seed, **options)
        left = np.nan
        if max_time is not None:
            n_steps = pipe[0].n_features_in_ - 1
            fresh = problem.simulate(10_000, n_steps, 1_000 + seed, verbose=False)
            left = np.sqrt(1 - pipe.score(*fresh))
    solver = pipe[-1]
    return solver.y0_ / problem.reference - 1, solver.y0_error_ / problem.reference, seconds, left


def published_problems():
    rows = []
    for name, (problem, rtol, n_steps) in PUBLISHED.items():
        _, peak, run = in_new_process(_run, problem, rtol, n_steps, 1, MAX_TIME)
        error, bar, seconds, left = run
        rows.append([name, f"{problem.reference:.6g}", f"{100 * rtol:g} %", percent(bar)])
        rows[-1] += [
            f"{100 * error:+.3f} %",
            percent(left, 0),
            f"{seconds:.0f} s",
            f"{peak:.1f} GB",
        ]
        print(*rows[-1], sep=" | ", flush=True)
    header = ["problem", "true Y0", "`rtol`", "`y0_error_`", "error", "hedge leaves", "time"]
    publish("published", [*header, "memory"], rows)


def coverage():
    jobs = [(*case, seed) for case in LOOSE.values() for seed in COVERAGE_SEEDS]
    results = np.reshape(on_both_cores(_run, jobs), (len(LOOSE), -1, 4))

    def summary(runs):
        ratios = np.abs(runs[..., 0]) / runs[..., 1]
        return [
            f"{np.sum(ratios <= 1)} of {ratios.size}",
            f"{ratios.max():.2f}",
            f"{rms(ratios):.2f}",
        ]

    rows = [
        [name, f"{100 * rtol:g} %", percent(rms(runs[:, 1])), *summary(runs)]
        for (name, (_, rtol, _)), runs in zip(LOOSE.items(), results, strict=True)
    ]
    header = [
        "problem",
        "`rtol`",
        "`y0_error_`",
        "inside",
        "largest error / bar",
        "RMS error / bar",
    ]
    publish("coverage", header, [*rows, ["all", "", "", *summary(results)]])
