"""The exponential of a drifting Brownian motion.

Without AVX-512, NumPy's exp in float64 takes one value at a time, and longer than drawing it.
"""

import math

import numpy as np

from sigbsde._kernels import kernel
from sigbsde._types import Array

# exp(x) = 2^n exp(r) with |r| ≤ ln 2 / 2, where the series to degree 13 is exact in float64.
_TAYLOR = tuple(1 / math.factorial(power) for power in range(13, -1, -1))
# Beyond this |x|, 2^n nears the end of float64's exponents, so `math.exp` takes over.
_LARGEST = 700.0


def grown(starts: Array, drifts: Array, sigmas: Array, times: Array, brownian: Array) -> Array:
    """Return starts · exp(drifts · times + sigmas · brownian), for `starts` (n, n_states)."""
    states = np.empty(brownian.shape)
    drifts, sigmas = (np.broadcast_to(values, starts.shape) for values in (drifts, sigmas))
    _fill(starts, drifts, sigmas, times, brownian, out=states)
    return states


@kernel
def _fill(
    starts: Array, drifts: Array, sigmas: Array, times: Array, brownian: Array, out: Array
) -> None:
    n_points, n_states = out.shape[1:]
    clock, factors = np.repeat(times, n_states), np.empty((3, n_points * n_states))
    start, drift, sigma = factors[0], factors[1], factors[2]
    for path in range(len(out)):
        for row, given in enumerate((starts, drifts, sigmas)):
            for j in range(n_states):
                if path == 0 or given[path, j] != given[path - 1, j]:
                    factors[row, j::n_states] = given[path, j]
        w, values, n_extreme = brownian[path].ravel(), out[path].ravel(), 0
        for i in range(len(values)):
            x = drift[i] * clock[i] + sigma[i] * w[i]
            n_extreme += not abs(x) < _LARGEST
            doublings = np.rint(x * (1 / math.log(2)))
            rest, series = x - doublings * math.log(2), 0.0
            for coefficient in _TAYLOR:
                series = series * rest + coefficient
            power = np.int64(np.int64(np.int32(doublings)) + 1023 << 52).view(np.float64)
            values[i] = series * power * start[i]
        for i in range(len(values) if n_extreme else 0):
            values[i] = math.exp(drift[i] * clock[i] + sigma[i] * w[i]) * start[i]
