"""A grid that skips none of a path's days, for a payoff that watches them all."""

import math

import numpy as np

from sigbsde._types import Array
from sigbsde.contract._grid import Grid
from sigbsde.contract._schedule import DAYS_A_YEAR, MOST_STEPS, holds, nearest_points

# Times are even if none is further from an even grid than this share of the horizon. The weights
# of a mean over their points are then off by no more.
_EVEN = 0.02


def observed_grid(fitted: Grid, dates: Array, observed: Array) -> Grid:
    """Return a grid with the `fitted` nodes and the `dates`, and each day's price at its own time.

    It stays even, also after the `observed` times end, since a payoff may take a mean over it.
    """
    start, horizon = fitted.times[[0, -1]]
    is_within = (observed > start + fitted.slack) & (observed <= horizon + fitted.slack)
    if holds(fitted.times, observed := observed[is_within]).all():
        return fitted
    dates = fitted.times[nearest_points(fitted.times, np.append([start, horizon], dates))]
    kept, (n_observed, last) = np.union1d(fitted.node_times, dates), (len(observed), observed[-1])
    n_steps = round(n_observed * (horizon - start) / (last - start))
    lags = observed - np.linspace(start, last, n_observed + 1)[1:]
    if len(fitted.times) <= n_steps <= MOST_STEPS and np.ptp(lags) <= _EVEN * (horizon - start):
        times = np.append(observed, np.linspace(last, horizon, n_steps - n_observed + 1)[1:])
        # A node takes the place of the price that holds there, or the payoff would see a still day.
        places = times.searchsorted(np.setdiff1d(fitted.node_times, dates) + fitted.slack) - 1
        times = np.delete(times, places[places >= 0])
    else:
        times = _with_held_prices(fitted, kept, observed)
    times = np.union1d(kept, times[~holds(kept, times)])
    return Grid(times, times.searchsorted(fitted.node_times))


def _with_held_prices(fitted: Grid, kept: Array, observed: Array) -> Array:
    """Return a grid for `observed` times that are uneven, or fewer than the fitted ones.

    It starts from the fitted grid, or from every day if two prices fall in one of its steps. The
    first point after each new price then moves back to that price's own time.
    """
    times = fitted.times.copy()
    if not np.diff(times.searchsorted(observed - fitted.slack)).all():
        n_steps = np.clip(math.ceil(DAYS_A_YEAR * np.ptp(times)), len(times) - 1, MOST_STEPS)
        times = np.union1d(kept, np.linspace(times[0], times[-1], n_steps + 1))
    n_seen, first = np.unique(observed.searchsorted(times + fitted.slack), return_index=True)
    times[first[1:]] = observed[n_seen[1:] - 1]
    return times
