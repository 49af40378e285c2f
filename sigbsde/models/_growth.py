"""The exponential of a drifting Brownian motion.

Without AVX-512, NumPy's exp in float64 takes one value at a time, and longer than drawing it.
"""

import math

import numpy as np

from sigbsde._arrays import fast_route_of
from sigbsde._kernels import kernel
from sigbsde._types import Array

# exp(x) = 2^n exp(r) with |r| ≤ ln 2 / 2, where the series to degree 13 is exact in float64.
_TAYLOR = tuple(1 / math.factorial(power) for power in range(13, -1, -1))
# Beyond this |x|, 2^n nears the end of float64's exponents, so `math.exp` takes over.
_LARGEST = 700.0
# Short paths are taken several at a time, up to this many values, so that the loop over them pays.
_TILE = 512


def exponential_of_sums(returns: Array) -> Array:
    """Return the growth up to each point, (n, n_steps + 1), given each step's log return."""
    logs = np.zeros((len(returns), returns.shape[1] + 1), like=returns)
    returns.cumsum(axis=1, out=logs[:, 1:])
    return np.exp(logs, out=logs)


def _grown(starts: Array, drifts: Array, sigmas: Array, times: Array, brownian: Array) -> Array:
    exponents = drifts[..., None, :] * times[:, None] + sigmas[..., None, :] * brownian
    return starts[:, None] * np.exp(exponents)


@fast_route_of(_grown)
def grown(starts: Array, drifts: Array, sigmas: Array, times: Array, brownian: Array) -> Array:
    """Return starts · exp(drifts · times + sigmas · brownian), for `starts` (n, n_states)."""
    states = np.empty(brownian.shape)
    drifts, sigmas = (np.zeros((1, starts.shape[1])) + values for values in (drifts, sigmas))
    _fill(starts, drifts, sigmas, times, brownian, out=states)
    return states


@kernel
def _fill(
    starts: Array, drifts: Array, sigmas: Array, times: Array, brownian: Array, out: Array
) -> None:
    n_points, n_states = out.shape[1:]
    width = n_points * n_states
    n_rows = max(1, _TILE // width)
    clock, factors = np.empty(n_rows * width), np.empty((3, n_rows * width))
    for i in range(len(clock)):
        clock[i] = times[i % width // n_states]
    start, drift, sigma = factors[0], factors[1], factors[2]
    for first in range(0, len(out), n_rows):
        last = min(first + n_rows, len(out))
        for row, given in enumerate((starts, drifts, sigmas)):
            is_shared = len(given) == 1
            for path in range(first, first if first and is_shared else last):
                own = 0 if is_shared else path
                for j in range(n_states):
                    if not first or given[own, j] != given[own - n_rows, j]:
                        for i in range(
                            (path - first) * width + j, (path - first + 1) * width, n_states
                        ):
                            factors[row, i] = given[own, j]
        w, values, n_extreme = brownian[first:last].ravel(), out[first:last].ravel(), 0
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
