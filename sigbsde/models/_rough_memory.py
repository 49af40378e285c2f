"""What the past of a rough variance says of its future.

With I_t = ∫_0^t (t − s)^(H − ½) dW_s, the past's part of I goes on fading after today.
"""

from typing import NamedTuple, Self

import numpy as np
from scipy import linalg

from sigbsde._types import Array

# The ends of a step's parts, as shares of it.
_CUTS = np.array([0.7, 0.95, 0.995, 1.0])


def kernel_means(times: Array, past: Array, power: float) -> Array:
    """Return the mean of (t − s)^(power − 1) over each step of `past`, (n_steps, n_times)."""
    lags = np.maximum(times - past[:, None], 0)
    return -np.diff(lags**power, axis=0) / (power * np.diff(past)[:, None])


class Memory(NamedTuple):
    """W's increments over the steps between `times`: their means, (1 or n, n_steps).

    explained : E, such that their covariance is diag(Δt) − EᵀE, or None if they are known.
    drop : log ξ less the log variance at the last of the times, (1 or n, 1).
    known : what it adds on each grid that has been asked for.
    """

    times: Array
    steps: Array
    explained: Array | None
    drop: Array
    known: dict[bytes, Array]

    @classmethod
    def inferred(cls, times: Array, states: Array, hurst: float, eta: float, rho: float) -> Self:
        """Condition W on one path's returns and log variances, which are both linear in it."""
        (prices, logs), power, size = states.T, hurst + 0.5, eta * np.sqrt(2 * hurst)
        # Each step is cut into parts that shrink towards its end, where the kernel is steep.
        lengths, n_parts = np.diff(times), len(_CUTS)
        fine = np.append(times[0], times[:-1, None] + lengths[:, None] * _CUTS)
        dt, variances = np.diff(fine), np.exp(logs[:-1])
        returns = (np.diff(np.log(prices)) + variances * lengths / 2) / np.sqrt(variances)
        seen = logs[1:] - logs[0] + eta**2 / 2 * times[1:] ** (2 * hurst)
        in_step = np.eye(len(lengths)).repeat(n_parts, axis=0)
        loadings = np.hstack([size * kernel_means(times[1:], fine, power), rho * in_step])
        unresolved = (
            size**2 * (1 / (2 * hurst) - 1 / power**2) * dt[n_parts - 1 :: n_parts] ** (2 * hurst)
        )
        noise = np.append(unresolved, (1 - rho**2) * lengths) + 1e-10
        links = dt[:, None] * loadings
        root = linalg.cholesky(loadings.T @ links + np.diag(noise), lower=True)
        explained = linalg.solve_triangular(root, links.T, lower=True)
        steps = linalg.solve_triangular(root, np.append(seen, returns), lower=True) @ explained
        return cls(fine, steps[None], explained, logs[:1] - logs[-1], {})

    def added(self, times: Array, hurst: float, eta: float) -> Array:
        """Return what it adds to the log variance at later `times`, with its uncertainty's mean."""
        if (key := times.tobytes()) not in self.known:
            loadings = eta * np.sqrt(2 * hurst) * kernel_means(times, self.times, hurst + 0.5)
            variance = 0.0
            if self.explained is not None:
                variance = np.diff(self.times) @ loadings**2 - np.sum(
                    (self.explained @ loadings) ** 2, axis=0
                )
            self.known[key] = self.steps @ loadings + variance / 2
        return self.known[key] + self.drop
