"""A grid that skips none of a path's prices, for a payoff that watches them all."""

import math

import numpy as np

from sigbsde.contract._grid import Grid
from sigbsde.contract._schedule import holds, nearest_points
from sigbsde.features._segmented_paths import SegmentedPaths


def observed_grid(segmented: SegmentedPaths) -> Grid | None:
    """Return the paths' own times with the fitted nodes, if they are denser than the fitted grid.

    After the paths' end it goes on as densely, so a payoff that counts points keeps its weights.
    """
    fitted, observed = segmented.segmentation.grid, segmented.paths.times
    start, horizon = fitted.times[[0, -1]]
    observed = observed[(observed > start) & (observed <= horizon)]
    if not len(observed) or len(observed) < np.sum(fitted.times <= observed[-1] + fitted.slack):
        return None
    last = observed[-1]
    n_later = math.ceil(len(observed) * (horizon - last) / (last - start))
    times = np.append(observed, np.linspace(last, horizon, n_later + 1)[1:])
    dates = np.append([start, horizon], segmented.segmentation.contract.dates)
    dates = fitted.times[nearest_points(fitted.times, dates)]
    # A node takes the place of the price that holds there, or the payoff would see a still day.
    places = times.searchsorted(np.setdiff1d(fitted.node_times, dates) + fitted.slack) - 1
    times = np.delete(times, places[places >= 0])
    kept = np.union1d(fitted.node_times, dates)
    times = np.union1d(kept, times[~holds(kept, times)])
    return Grid(times, times.searchsorted(fitted.node_times))
