"""The true Z along paths, at a prediction's nodes. Each function gives (n, n_segments, d)."""

import numpy as np
import seasoned
from lattices import Lattice

from sigbsde.problems._lookback import _mean_minimum


def with_true_minimum(paths, prediction, sigma):
    """Return a lookback's x, with the mean of the true minimum in place of the grid's."""
    x, ends = prediction.x.copy(), np.searchsorted(paths.times, prediction.times) + 1
    for rows in np.array_split(np.arange(len(x)), 1 + len(x) // 1_000):
        prices = paths[rows].states[..., 0]
        for node, end in enumerate(ends[1:], start=1):
            x[rows, node, 1] = _mean_minimum(
                paths.times[:end], prices[:, :end], prices[:, 0], sigma
            )
    return x


def of_formula(value, sigma, prediction):
    """For a `value` of the time left in one year and of the price."""
    left, prices = 1 - prediction.times[:-1], prediction.x[:, :-1, 0]
    up, down = (value(left, prices * np.exp(side * 1e-5)) for side in (1, -1))
    return sigma * (up - down)[..., None] / 2e-5


def of_barrier(prediction):
    return of_formula(seasoned.up_and_out, 0.15, prediction) * ~prediction.knocked_out[:, :-1, None]


def of_bermudan_put(prediction, n_dates=10, strike=40.0, rate=0.06, sigma=0.2):
    """Return the Z of holding on, and the exercise boundary of the next date at each node."""
    lattice, times = Lattice(rate, sigma, strike, 5e-4), prediction.times
    put = values = np.maximum(strike - lattice.prices, 0)
    z, boundaries, boundary = [], [], strike
    for node in reversed(range(len(times) - 1)):
        values = lattice.back(values, times[node + 1] - times[node])
        z.append(sigma * lattice.at(prediction.x[:, node, 0], np.gradient(values, lattice.spacing)))
        if node and np.isclose(times[node] * n_dates, round(times[node] * n_dates)):
            boundary = lattice.prices[(put > values) & (put > 0.1)].max()
            values = np.maximum(values, put)
        boundaries.append(boundary)
    return np.transpose(z[::-1])[..., None], np.array(boundaries[::-1])
