"""What the past of a rough variance says of its future.

With I_t = ∫_0^t (t − s)^(H − ½) dW_s, the past's part of I goes on fading after today.
"""

from typing import NamedTuple, Self

import numpy as np
from scipy import linalg

from sigbsde._types import Array


def kernel_means(times: Array, past: Array, power: float) -> Array:
    """Return the mean of (t − s)^(power − 1) over each step of `past`, (n_steps, n_times)."""
    lags = np.maximum(times - past[:, None], 0)
    return -np.diff(lags**power, axis=0) / (power * np.diff(past)[:, None])


class Memory(NamedTuple):
    """W's increments over the steps between `times`: their means (1 or n, n_steps) and covariance.

    drop : the log variance at the first of the times less that at the last, (1 or n, 1).
    """

    times: Array
    steps: Array
    covariance: Array | None
    drop: Array

    @classmethod
    def inferred(cls, times: Array, states: Array, hurst: float, eta: float, rho: float) -> Self:
        """Condition W on one path's returns and log variances, which are both linear in it."""
        dt, (prices, logs), power = np.diff(times), states.T, hurst + 0.5
        variances = np.exp(logs[:-1])
        mean = rho * (np.diff(np.log(prices)) + variances * dt / 2) / np.sqrt(variances)
        spread, size = (1 - rho**2) * dt, eta * np.sqrt(2 * hurst)
        seen = logs[1:] - logs[0] + eta**2 / 2 * times[1:] ** (2 * hurst)
        loadings = size * kernel_means(times[1:], times, power)
        noise = size**2 * (1 / (2 * hurst) - 1 / power**2) * dt ** (2 * hurst) + 1e-12
        links = spread[:, None] * loadings
        gain = linalg.solve(loadings.T @ links + np.diag(noise), links.T, assume_a="pos").T
        steps = mean + gain @ (seen - mean @ loadings)
        return cls(times, steps[None], np.diag(spread) - gain @ links.T, logs[:1] - logs[-1])

    def added(self, times: Array, hurst: float, eta: float) -> Array:
        """Return what it adds to the log variance at later `times`, with its uncertainty's mean."""
        loadings = eta * np.sqrt(2 * hurst) * kernel_means(times, self.times, hurst + 0.5)
        total = self.steps @ loadings + self.drop
        if self.covariance is None:
            return total
        return total + (self.covariance @ loadings * loadings).sum(axis=0) / 2
