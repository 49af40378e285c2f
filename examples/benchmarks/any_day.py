"""Value, delta and gamma on every day, against closed forms and QuantLib."""

import numpy as np
import oracles
from harness import SEEDS, on_both_cores, percent, pipeline, publish, rms
from scipy.stats import norm

from sigbsde import (
    FBSDE,
    GeometricBrownianMotion,
    Heston,
    Paths,
    problems,
    running_integral,
    value_at,
)

N_PATHS, N_STEPS, N_FRESH, TWENTY = 200_000, 250, 2_000, {"n_segments": 20}
HESTON = {"rate": 0.0, "kappa": 1.5768, "theta": 0.0398, "sigma": 0.5751, "rho": -0.5711}
BENCHOP_HESTON = {"rate": 0.03, "kappa": 2.0, "theta": 0.0225, "sigma": 0.25, "rho": -0.5}


def call(times, states, rate=0.03, sigma=0.15):
    """The value, delta and gamma at S = K = 100 and T = 1."""
    price, left = states[..., 0], np.maximum(1 - times, 1e-14)
    spread = sigma * np.sqrt(left)
    d1 = (np.log(price / 100) + rate * left) / spread + spread / 2
    value = price * norm.cdf(d1) - 100 * np.exp(-rate * left) * norm.cdf(d1 - spread)
    return value, norm.cdf(d1), norm.pdf(d1) / (price * spread)


def asian(times, states, rate=0.05, sigma=0.2):
    """The same of a call on the geometric average, which is lognormal given the path so far."""
    price, left = states[..., 0], np.maximum(1 - times, 1e-9)
    mean = running_integral(times, np.log(price)) + left * np.log(price)
    mean += (rate - sigma**2 / 2) * left**2 / 2
    spread = sigma * np.sqrt(left**3 / 3)
    d2 = (mean - np.log(100)) / spread
    gain = np.exp(mean + spread**2 / 2 - rate * left) * norm.cdf(d2 + spread)
    return gain - 100 * np.exp(-rate * left) * norm.cdf(d2), gain * left / price, None


def asian_problem():
    def terminal(times, states):
        return np.maximum(np.exp(running_integral(times, np.log(states))[:, -1, 0]) - 100, 0)

    return FBSDE(GeometricBrownianMotion(100, 0.05, 0.2), terminal, lambda t, x, y, z: -0.05 * y)


def heston_problem(variance, model):
    return FBSDE(
        Heston(100, variance, **model),
        lambda times, states: np.maximum(states[:, -1, 0] - 100, 0),
        lambda t, x, y, z: -model["rate"] * y,
    )


def heston(model, n_points=5_000):
    """QuantLib's value and delta at random points, and NaN at the others."""

    def truth(times, states):
        (value, delta), rng = np.full((2, *states.shape[:2]), np.nan), np.random.default_rng(0)
        n_steps = len(times) - 1
        pace = 360 / n_steps  # QuantLib counts whole days, so time is rescaled to a step a day.
        scaled = {name: v if name == "rho" else v * pace for name, v in model.items()}
        for i, j in rng.integers([len(states), n_steps], size=(n_points, 2)).tolist():
            price, variance = states[i, j]
            low, high = (
                oracles.heston_call(price + h, max(variance, 1e-9) * pace, n_steps - j, **scaled)
                for h in (-0.01, 0.01)
            )
            value[i, j], delta[i, j] = (low + high) / 2, (high - low) / 0.02
        return value, delta, None

    return truth


def errors(valuation, exact):
    """Of the value over Y0, of delta, and of gamma up to 0.9 T, relative."""
    value, delta, gamma = exact
    known, early = np.isfinite(value), valuation.times <= 0.9
    found = [
        rms((valuation.y - value)[known]) / valuation.y[0, 0],
        rms((valuation.delta[..., 0] - delta)[known]),
    ]
    if gamma is None:
        return [*found, np.nan]
    return [*found, rms((valuation.gamma[..., 0, 0] - gamma)[:, early]) / rms(gamma[:, early])]


# The problem, its truth, and whether it is fitted from plain arrays.
CASES = {
    "call": (problems.european_call(rate=0.03, sigma=0.15), call, False),
    "geometric Asian, from arrays": (asian_problem(), asian, True),
    "Heston call, BENCHOP's": (
        heston_problem(0.0225, BENCHOP_HESTON),
        heston(BENCHOP_HESTON),
        False,
    ),
    "Heston call, reaching zero": (heston_problem(0.0175, HESTON), heston(HESTON), False),
}


def _run(name, seed):
    problem, truth, from_arrays = CASES[name]
    X, y = problem.simulate(N_PATHS, N_STEPS, seed, verbose=False)
    if from_arrays:
        X = Paths(X.states, X.brownian, X.times)
    pipe = pipeline(problem, seed, TWENTY).fit(X, y)
    fresh = problem.forward.simulate(N_FRESH, N_STEPS, 1_000 + seed)
    return errors(value_at(pipe, fresh), truth(fresh.times, fresh.states))


def main(seeds=SEEDS):
    rows, results = [], on_both_cores(_run, [(name, seed) for name in CASES for seed in seeds])
    for name, runs in zip(CASES, np.reshape(results, (len(CASES), -1, 3)), strict=True):
        value, delta, gamma = runs.max(axis=0)
        gamma = "" if np.isnan(gamma) else percent(gamma, 1)
        rows.append([name, percent(value, 2), f"{delta:.4f}", gamma])
    publish("any-day", ["problem", "value, over Y0", "delta", "gamma"], rows)
