"""Forward processes that jump, or that depend on the solution."""

from dataclasses import replace

import numpy as np
import published
from desk import SOLVED, example, solved_row
from harness import SEEDS, percent, publish, rms

from sigbsde import Merton, problems, simulate, value_at

CALL = problems.merton_call()


def _with_plain_price(problem, n_paths, n_steps):
    means = [problem.simulate(n_paths // 10, n_steps, 1_000 + i)[1].mean() for i in range(10)]
    return replace(problem, reference=np.exp(-0.03) * np.mean(means), solution=None)


def _residual(problem, pipe):
    fresh = problem.simulate(100_000, pipe[0].n_features_in_ - 1, 1_000, verbose=False)
    return np.sqrt(1 - pipe.score(*fresh))


def jumps():
    asian = replace(CALL, terminal=lambda t, x: np.maximum(x[:, 1:, 0].mean(axis=1) - 100, 0))
    sigmas, means = np.linspace(0.1, 0.3, 20), np.linspace(-0.6, -0.2, 20)
    basket = replace(
        CALL,
        forward=Merton(
            [100.0] * 20, rate=0.03, sigma=sigmas, intensity=0.4, jump_mean=means, jump_std=0.4
        ),
        terminal=lambda t, x: np.maximum(x[:, -1].mean(axis=1) - 100, 0),
    )
    cases = [(f"call at {s}", problems.merton_call(spot=s), 5e-4, None) for s in (90, 100, 110)]
    cases += [
        ("exponential utility", published.exponential_utility(), 1e-3, None),
        ("Asian on 40 dates", _with_plain_price(asian, 8_000_000, 40), 2e-3, 40),
        ("basket of 20", _with_plain_price(basket, 8_000_000, 1), 2e-3, None),
    ]
    rows = []
    for name, problem, rtol, n_steps in cases:
        row, pipe = solved_row(name, problem, rtol, n_steps=n_steps)
        rows.append([*row, percent(_residual(problem, pipe), 1)])
    publish("jumps", [*SOLVED, "residual"], rows)


def coupling():
    rows = [
        [*solved_row(f"Bender–Zhang, d = {d}", published.bender_zhang(d), 1e-3, None, 180)[0], ""]
        for d in (4, 10)
    ]
    regulator, execution = published.linear_quadratic(), example("optimal_execution")
    for seed in SEEDS:
        row, pipe = solved_row(
            f"regulator, d = 20, seed {seed}", regulator, 1e-3, None, None, seed=seed
        )
        found = value_at(pipe, simulate(pipe, 500, random_state=1_000)[0])
        z = regulator.solution(found.times, found.x)[1]
        rows.append([*row, percent(rms(found.z - z) / rms(z), 1)])
    rows.append([*solved_row("optimal execution", execution.EXECUTION, 5e-3, None, None)[0], ""])
    publish("coupling", [*SOLVED, "control"], rows)
