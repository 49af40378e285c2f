"""The bias of Y0 from the steps of a model that is not exact, or of a short rate's integral.

The same Brownian paths run on the fitted grid, and with each step cut in m, none over a day.
Each fine path runs mirrored within the steps too, which cancels most of the noise. The contract
reads all on the fitted grid. If the bias falls at least as 1 / √m, it is at most the change over
1 − 1 / √m.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.interpolate import make_interp_spline

from sigbsde._types import Array
from sigbsde.contract._schedule import DAYS_A_YEAR, nearest_points
from sigbsde.features._extraction import Extraction
from sigbsde.features._features import Features
from sigbsde.paths._noise_recipe import NoiseRecipe
from sigbsde.paths._sources import PLAIN, Recipe
from sigbsde.sampling._noise import Noise
from sigbsde.solver._batches import SegmentDataset
from sigbsde.solver.error_bar._held_out import HeldOutStatistics
from sigbsde.statistics._running_moments import RunningMoments

# Each step is cut into at least so many parts, none longer than a day, up to so many steps in all.
_FEWEST_PARTS, _MOST_STEPS = 4, 2**12
# One mirrored pair runs for so many of Y0's paths, or fewer if steps have more parts. The other two
# are the limits of the number of pairs.
_PATHS_A_PAIR, _FEWEST, _MOST = 16, 128, 2**12
# The values in the paths that are read at a time.
_BLOCK_VALUES = 2**23


def bias_of_steps(
    statistics: HeldOutStatistics,
    features: Features,
    read: Callable[[Features], SegmentDataset],
    seed: int,
) -> Array | float:
    """Return that bias in standardised units, or zero if the paths are exact or have no model."""
    segmented, times = features.segmented, features.grid.times
    source = segmented and segmented.selection.source
    market = features.contract.market
    if not isinstance(source, Recipe) or source.dynamics.is_coupled:
        return 0.0
    if source.dynamics.is_exact and not market.has_short_rate:
        return 0.0
    assert segmented is not None
    n_steps, changes = len(times) - 1, RunningMoments()
    n_days = math.ceil(DAYS_A_YEAR * np.diff(times).max())
    m = max(_FEWEST_PARTS, min(n_days, _MOST_STEPS // n_steps))
    finer = np.interp(np.arange(n_steps * m + 1) / m, np.arange(n_steps + 1), times)
    n_wanted = statistics.moments["value"].n // _PATHS_A_PAIR * _FEWEST_PARTS / m
    n_pairs = int(np.clip(n_wanted, _FEWEST, _MOST))
    size = int(np.clip(_BLOCK_VALUES // (len(finer) * source.n_brownian), 16, n_pairs))

    def value(noise: Noise, own: Array) -> Array:
        recipe = NoiseRecipe(source.dynamics, own, noise, PLAIN, 0.0)
        paths = segmented.of_recipe(recipe, range(len(noise)))
        found = Extraction(paths).features(0, has_interior=False)
        if market.has_short_rate:  # It is integrated over the paths' own steps.
            accrued = market.accrued_along(own, paths.paths.states, paths.parameters)
            at_nodes = accrued[:, nearest_points(own, found.grid.node_times)]
            found.x[..., found.layout.n_states] = np.exp(-at_nodes)
        return statistics.draws(read(found))["value"]

    while changes.n < n_pairs:
        noise = Noise.on_bridge(finer, source.n_brownian, seed + changes.n, size)
        straight = make_interp_spline(times, noise.brownian(times), k=1, axis=1)(finer)
        mirrored = replace(noise, given=2 * straight - noise.brownian(finer))
        changes.add((value(noise, finer) + value(mirrored, finer)) / 2 - value(noise, times))
    # A change that noise could explain counts less that noise, and a clear one with it.
    change, noise_left = np.abs(changes.mean), changes.half_width
    return np.where(change > noise_left, change + noise_left, changes.significant) / (1 - m**-0.5)
