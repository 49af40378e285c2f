"""Models with memory whose values are known, as `Simulator`s."""

import numpy as np

from sigbsde import FBSDE, Simulator, problems

STEP, DELAY = 0.01, problems.delay_equation()
delayed = DELAY.forward.function


def volterra(times, brownian):
    """X_t = ∫ cos(2π (t − s)) dW_s, with the kernel at each step's start."""
    kernel = np.cos(2 * np.pi * (times[1:, None] - times[1:])) * np.tri(len(times) - 1)
    return np.pad(np.diff(brownian[..., 0]) @ kernel.T, [(0, 0), (1, 0)])[..., None]


def last(times, states):
    return states[:, -1, 0]


def loadings(function):
    """Return the weight of each step of W in X₁, for a `function` that is linear in W."""
    times = np.linspace(0, 1, 101)
    return function(times, np.tri(101, 100, -1).T[..., None])[:, -1, 0]


def true_values(function, X, has_driver):
    """Return Y (n, 101) for g = X₁ and f = z² / 2 or 0. X₁ is Gaussian, given the past."""
    weights = loadings(function)
    so_far = np.pad((np.diff(X.brownian[..., 0]) * weights).cumsum(axis=1), [(0, 0), (1, 0)])
    left = np.append((weights[::-1] ** 2 * STEP).cumsum()[::-1], 0)
    return so_far + has_driver * left / 2


VOLTERRA = FBSDE(Simulator(volterra, step=STEP), last)
