"""The part of Y0 that comes from paths too rare for ordinary sampling to meet.

A sample's noise says nothing of an event that it lacks. So scouts, which are paths with a drift of
W or with rare jumps, look for draws of Y0 beyond all the ordinary ones. If those matter, Y0 is the
mean of the ordinary draws, clipped, plus the weighted mean of what the scouts find beyond.
"""

import math

import numpy as np

from sigbsde._public import record_of
from sigbsde._types import Array
from sigbsde.features._features import Features
from sigbsde.paths._sources import Recipe
from sigbsde.sampling._jump_tails import MOST_SCOUTED
from sigbsde.solver._batches import SegmentDataset
from sigbsde.solving._cross_entropy import scouts
from sigbsde.solving._sampler import Sampler


def scouting(sampler: Sampler, features: Features) -> list[Sampler]:
    """Return the ways to scout, the widest first. A problem need not be defined that far out."""
    ways = []
    if features.jumps is not None:
        mean = features.jumps.rates(features.x).mean() * features.grid.lengths.sum()
        sampler = sampler.drawing(
            n_tail_jumps=min(int(1 + mean + 3 * math.sqrt(mean)), MOST_SCOUTED)
        )
        ways.append(sampler)
    if sampler.sampling.proposal is None:
        ways.insert(0, sampler.drawing(proposal=scouts(features.grid, features.n_brownian)))
    return ways


def take_weights(dataset: SegmentDataset, is_w_scouted: bool) -> Array:
    """Return each scout's likelihood ratio (n, 1), and leave `dataset` like ordinary paths."""
    noise, origin = dataset.features.driving, dataset.features.origin
    assert origin is not None
    recipe, weights = record_of(origin.paths).source, np.ones(len(dataset))
    assert isinstance(recipe, Recipe)
    if recipe.sampling.n_tail_jumps:
        weights *= recipe.tail_draws(dataset.rows)[1]
    if is_w_scouted:
        weights *= noise.likelihood.astype(np.float64).prod(axis=1)
        noise.likelihood = None
    return weights[:, None]
