"""The bias of Y0 from the steps of a model that is not exact.

The same Brownian paths run on the fitted grid, and with each step cut in m, none over a day.
The contract reads both on the fitted grid. If the bias falls at least as 1 / √m, it is at most the
change over 1 − 1 / √m.
"""

import math
from collections.abc import Callable

import numpy as np

from sigbsde._types import Array
from sigbsde.estimation._running_moments import RunningMoments
from sigbsde.features._extraction import Extraction
from sigbsde.features._features import Features
from sigbsde.paths._noise_recipe import NoiseRecipe
from sigbsde.paths._sources import PLAIN, Recipe
from sigbsde.sampling._noise import Noise
from sigbsde.solver._batches import SegmentDataset
from sigbsde.solver.estimation._held_out import HeldOutStatistics

# The fewest parts of a step, the parts of a year, and the most in all.
_FEWEST_PARTS, _DAYS, _MOST_STEPS = 4, 365, 2**12
# With the fewest parts, one pair of paths runs for so many that gave Y0, within these limits.
_PATHS_A_PAIR, _FEWEST, _MOST = 8, 256, 2**13
# The values in the paths that are read at a time.
_BLOCK_VALUES = 2**23


def bias_of_steps(
    statistics: HeldOutStatistics,
    features: Features,
    read: Callable[[Features], SegmentDataset],
    seed: int,
) -> Array | float:
    """Return it in standardised units, or zero if the `features` are not of such a model."""
    origin, times = features.origin, features.grid.times
    source = origin and origin.selection.source
    if not isinstance(source, Recipe) or source.dynamics.is_exact or source.dynamics.is_coupled:
        return 0.0
    assert origin is not None
    n_steps, changes = len(times) - 1, RunningMoments()
    m = max(_FEWEST_PARTS, min(math.ceil(_DAYS * np.diff(times).max()), _MOST_STEPS // n_steps))
    finer = np.interp(np.arange(n_steps * m + 1) / m, np.arange(n_steps + 1), times)
    n_wanted = statistics.moments["value"].n // _PATHS_A_PAIR * _FEWEST_PARTS / m
    n_pairs = int(np.clip(n_wanted, _FEWEST, _MOST))
    size = int(np.clip(_BLOCK_VALUES // (len(finer) * source.n_brownian), 16, n_pairs))

    def value(noise: Noise, own: Array) -> Array:
        recipe = NoiseRecipe(source.dynamics, own, noise, PLAIN, 0.0)
        extraction = Extraction(origin.of_recipe(recipe, range(len(noise))))
        return statistics.draws(read(extraction.features(0, has_interior=False)))["value"]

    while changes.n < n_pairs:
        noise = Noise.on_bridge(finer, source.n_brownian, seed + changes.n, size)
        changes.add(value(noise, finer) - value(noise, times))
    return changes.significant / (1 - m**-0.5)
