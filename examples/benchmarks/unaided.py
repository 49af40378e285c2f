"""Path-dependent problems with no functionals, whose past is known by its signatures alone."""

import sys
from dataclasses import replace
from pathlib import Path

import any_day
import numpy as np
from harness import on_both_cores, percent, publish, rms, solve

from sigbsde import problems

sys.path.append(str(Path(__file__).resolve().parents[1]))
from grid_search import PROBLEM as LEVY_AREA
from grid_search import levy_area

N_PATHS, ORDERS = 100_000, (1, 2, 3)


def levy_solution(times, states):
    """By Lévy's formula, Y = cos(2A) exp(−‖X‖² tanh(τ) / 2) / cosh(τ)."""
    angle, pull = 2 * levy_area(times, states), np.tanh(1 - times)
    size = np.exp(-pull * np.sum(states**2, axis=2) / 2) / np.cosh(1 - times)
    y, turned = size * np.cos(angle), states[..., ::-1] * [-1, 1]
    return y, -(pull * y)[..., None] * states - (size * np.sin(angle))[..., None] * turned


def _asian_solution(times, states):
    value, delta, _ = any_day.asian(times, states)
    return value, 0.2 * states * delta[..., None]


def _stripped(problem):
    """The problem without its functional, and its solution on the whole grid."""

    def solution(times, states):
        (functional,) = problem.functionals
        return problem.solution(times, np.dstack([states, functional(times, states)]))

    return replace(problem, functionals=(), solution=None), solution


# The problem, its solution, the steps and the segments.
CASES = {
    "cosine of Lévy's area": (LEVY_AREA, levy_solution, 400, 10),
    "squared integral, d = 2": (*_stripped(problems.squared_integral(2)), 200, 5),
    "geometric Asian call": (any_day.asian_problem(), _asian_solution, 200, 10),
    "lookback": (*_stripped(problems.lookback_call()), 1_000, 20),
}


def errors(name, order, n_segments=None, n_paths=N_PATHS, seed=1, **solver):
    problem, solution, n_steps, usual = CASES[name]
    signature = {"order": order, "n_segments": n_segments or usual}
    pipe = solve(problem, n_paths, n_steps, seed, signature, **solver)
    X = problem.simulate(5_000, n_steps, 1_000 + seed, verbose=False)[0]
    found = pipe.predict(X)
    nodes = np.searchsorted(X.times, found.times - 1e-9)
    y, z = (values[:, nodes] for values in solution(X.times, X.states))
    return rms(found.y - y) / rms(y), rms(found.z - z[:, :-1]) / rms(z[:, :-1])


def main():
    results = on_both_cores(errors, [(name, order) for name in CASES for order in ORDERS])
    rows = [
        [name, f"{case[2]:,} / {case[3]}", *(percent(error, 1) for error in runs.T.ravel())]
        for (name, case), runs in zip(
            CASES.items(), np.reshape(results, (len(CASES), -1, 2)), strict=True
        )
    ]
    columns = [f"`{part}`, order {order}" for part in "yz" for order in ORDERS]
    publish("signatures", ["problem", "steps / segments", *columns], rows)
