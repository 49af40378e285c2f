"""Z where it moves fastest, and how often the bar of Z0 holds the truth."""

import warnings
from functools import partial

import numpy as np
import seasoned
import true_hedges
from harness import SEEDS, on_both_cores, percent, publish, rms, solve

from sigbsde import FBSDE, Paths, problems
from sigbsde.paths._functionals import with_functionals

# The width of the bands, in standard deviations of a segment.
_AT_A_MINIMUM, _BESIDE = 0.1, 0.5


def _lookback(sigma, problem, X, fresh):
    z = problem.solution(fresh.times, true_hedges.with_true_minimum(X, fresh, sigma))[1][:, :-1]
    return z, np.log(fresh.x[:, :-1, 0] / fresh.x[:, :-1, 1]) / (sigma * _AT_A_MINIMUM)


def _barrier(problem, X, fresh):
    distances = np.log(125 / fresh.x[:, :-1, 0]) / (0.15 * _BESIDE)
    return true_hedges.of_barrier(fresh), np.where(fresh.knocked_out[:, :-1], np.inf, distances)


def _boundary(problem, X, fresh):
    z, boundaries = true_hedges.of_bermudan_put(fresh)
    return z, np.log(fresh.x[:, :-1, 0] / boundaries) / (0.2 * _BESIDE)


def _kink(problem, X, fresh):
    distances = np.log(fresh.x[:, :-1, 0] / 100) / (0.2 * _BESIDE)
    distances[:, :-1] = np.inf
    return problem.solution(fresh.times, fresh.x)[1][:, :-1], distances


# The problem, its steps, and a function for the true Z and the distances in bands × √(a segment).
PLACES = {
    "lookback at its minimum, σ = 1, T = 1": (
        problems.lookback_call(),
        1_000,
        partial(_lookback, 1),
    ),
    "the same, σ = 0.05, T = 10": (
        problems.lookback_call(0.05, 10.0),
        5_000,
        partial(_lookback, 0.05),
    ),
    "up-and-out call at its barrier": (problems.barrier_call(), 1_000, _barrier),
    "Bermudan put at its boundary": (problems.bermudan_put(), 200, _boundary),
    "call at its strike, on the last node": (problems.european_call(), 200, _kink),
}


def _near(name, seed):
    problem, n_steps, truth = PLACES[name]
    pipe = solve(problem, 200_000, n_steps, seed, {"n_segments": 20})
    X = problem.simulate(10_000, n_steps, 1_000 + seed)[0]
    z, distances = truth(problem, X, fresh := pipe.predict(X))
    is_near = np.abs(distances) < np.sqrt(fresh.times[1])
    is_near[:, 0] = False
    found, exact = fresh.z[is_near], z[is_near]
    return (
        found.mean() / exact.mean() - 1,
        rms(found - exact) / rms(exact),
        rms(fresh.z - z) / rms(z),
    )


def where_z_moves_fast():
    results = on_both_cores(_near, [(name, seed) for name in PLACES for seed in SEEDS])
    rows = [
        [
            name,
            f"{100 * max(runs[:, 0], key=abs):+.1f} %",
            *(percent(v, 1) for v in runs[:, 1:].max(0)),
        ]
        for name, runs in zip(PLACES, np.reshape(results, (len(PLACES), -1, 3)), strict=True)
    ]
    publish("fast-z", ["where", "mean error there", "L² error there", "L² error everywhere"], rows)


def _seasoned(name, sigma):
    """Return a problem of one stock, with its true Z0."""
    case = seasoned.CASES[name]
    spot = np.ravel(case.problem.forward.x0)[0]
    # A second point, an instant on, lets today's price move without the first.
    start = Paths([[spot, spot * (1 + 1e-9)]], times=[0, 1e-9])
    return case.problem, sigma * spot * seasoned.true_figures(case.truth, start)[1]


def _with_solution(problem: FBSDE):
    X = problem.simulate(1, 2, 0)[0]
    x = with_functionals(X.functionals, X.times, X.states, np.arange(len(X.times)))
    return problem, problem.solution(X.times, x)[1][0, 0, 0]


STARTS = {
    "call": partial(_seasoned, "call", 0.2),
    "digital": partial(_seasoned, "digital", 0.2),
    "geometric Asian": partial(_seasoned, "geometric Asian", 0.2),
    "lookback": partial(_with_solution, problems.lookback_call(0.3, rate=0.05)),
    "continuous barrier": partial(_seasoned, "continuous barrier", 0.15),
    "autocallable": partial(_seasoned, "autocallable", 0.2),
    "Merton call": partial(_seasoned, "Merton call", 0.15),
    "Bermudan put": partial(_seasoned, "Bermudan put", 0.2),
    "good-deal ask": partial(_with_solution, problems.good_deal_call()),
    "spread under two rates": partial(_seasoned, "spread under two rates", 0.2),
}


def _z0_errors(name, seeds):
    (problem, truth), results = STARTS[name](), []
    for seed in seeds:
        with warnings.catch_warnings(action="ignore"):
            solver = solve(problem, 20_000, 200, seed, {"n_segments": 10}, max_epochs=4)[-1]
        results.append(
            [np.ravel(solver.z0_)[0] / truth - 1, np.ravel(solver.z0_error_)[0] / abs(truth)]
        )
    return results


def coverage(seeds=range(1, 11)):
    results = np.array(on_both_cores(_z0_errors, [(name, seeds) for name in STARTS]))
    is_inside = np.abs(results[..., 0]) <= results[..., 1]
    rows = [
        [name, inside.sum(), percent(rms(runs[:, 0]), 2), percent(np.median(runs[:, 1]), 2)]
        for name, inside, runs in zip(STARTS, is_inside, results, strict=True)
    ]
    rows.append([f"all {is_inside.size}", is_inside.sum(), "", ""])
    header = [f"problem, {len(seeds)} runs each", "within `z0_error_`", "error", "median bar"]
    publish("z0-coverage", header, rows)
