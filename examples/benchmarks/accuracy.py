"""The paper's five problems at the default settings."""

import heston_pde
import numpy as np
import true_hedges
from harness import SEEDS, on_both_cores, percent, publish, rms, solve

from sigbsde import problems

N_PATHS = 200_000
TWENTY = {"n_segments": 20}
# The problem, its steps, the transformer's settings, and the paper's error in per cent.
CASES = {
    "Heston bid": (problems.heston_uncertain_call("bid"), 2_000, TWENTY, "1.4"),
    "Heston ask": (problems.heston_uncertain_call("ask"), 2_000, TWENTY, "1.7"),
    "good-deal ask": (problems.good_deal_call("ask"), 200, TWENTY, "0.30"),
    "good-deal bid": (problems.good_deal_call("bid"), 200, TWENTY, None),
    "lookback, T = 1": (problems.lookback_call(), 1_000, TWENTY, "0.6"),
    "lookback, T = 10": (problems.lookback_call(0.05, 10.0), 5_000, TWENTY, "0.62"),
    "squared integral": (
        problems.squared_integral(),
        100,
        {"n_segments": 5, "order": 2, "kind": "logsignature"},
        "1.0",
    ),
    "game": (problems.zero_sum_game(), 1_000, TWENTY, "0.18"),
}
LOOKBACK_SIGMAS = {"lookback, T = 1": 1.0, "lookback, T = 10": 0.05}
HESTON_SIGNS = {"Heston bid": -1, "Heston ask": 1}


def _errors(name, seed, surfaces):
    problem, n_steps, signature, _ = CASES[name]
    pipe = solve(problem, N_PATHS, n_steps, seed, signature)
    solver, truth = pipe[-1], problem.reference
    errors = [solver.y0_ / truth - 1, solver.y0_stderr_ / truth, solver.y0_error_ / truth]
    X = problem.simulate(10_000, n_steps, 1_000 + seed)[0]
    fresh = pipe.predict(X)
    if surfaces:
        y, z = np.nan, heston_pde.z_along(surfaces, fresh.x[:, :-1])
    else:
        sigma = LOOKBACK_SIGMAS.get(name)
        x = true_hedges.with_true_minimum(X, fresh, sigma) if sigma else fresh.x
        y, z = problem.solution(fresh.times, x)
        z = z[:, :-1]
    size = rms(z[0, 0]) or rms(z)
    errors += [rms(solver.z0_ - z[0, 0]) / size, rms(solver.z0_error_) / size]
    return [*errors, rms(fresh.y - y) / rms(y), rms(fresh.z - z) / rms(z)]


def prices_and_hedges():
    solved = on_both_cores(heston_pde.surfaces, [(sign, 4, 20) for sign in HESTON_SIGNS.values()])
    surfaces = dict(zip(HESTON_SIGNS, solved, strict=True))
    jobs = [(name, seed, surfaces.get(name)) for name in CASES for seed in SEEDS]
    results, prices, hedges = np.reshape(on_both_cores(_errors, jobs), (len(CASES), -1, 7)), [], []
    for name, runs in zip(CASES, results, strict=True):
        problem, n_steps, signature, paper = CASES[name]
        size = f"{n_steps:,} / {signature['n_segments']}"
        prices.append([name, size, f"{problem.reference:.6g}", f"{paper} %" if paper else ""])
        prices[-1] += [percent(rms(column), 4) for column in runs[:, :3].T]
        worst = runs[:, 3:].max(axis=0)
        hedges.append([name, *("" if np.isnan(error) else percent(error, 2) for error in worst)])
    header = ["problem", "steps / segments", "true Y0", "paper's error", "error of Y0"]
    publish("accuracy", [*header, "standard error", "`y0_error_`"], prices)
    header = ["problem", "error of `z0_`", "`z0_error_`", "error of `y`", "error of `z`"]
    publish("hedges", header, hedges)
