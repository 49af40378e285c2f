"""Multilevel Monte Carlo: a coarse grid's value, plus each finer one's change on the same paths.

The changes have little noise, so few paths run on the fine grids. Each level has its own sample.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sigbsde._types import Array
from sigbsde.engine._ladder import Ladder
from sigbsde.engine._sample import Sample
from sigbsde.statistics._scrambles import half_width, standard_error

# Each level gets at least this share of the work. A change that only rare paths have shows no
# noise until some are met.
_LEAST_SHARE = 1 / 32
# The most by which one round of sampling aims to lower the noise. The bias that the aim allows for
# is itself measured with that noise.
_MOST_GAIN = 4.0
# So many levels, each with a change below so many standard errors, show that steps do not matter.
_MANY_LEVELS, _STILL = 3, 3.0


class Level(NamedTuple):
    """A level's part of the limit and of its gap, for each scramble, and its `Sums.grain`."""

    limit: Array
    gap: Array
    grain: Array

    @classmethod
    def of(cls, sample: Sample, weights: Array) -> "Level":
        """`weights` are the level's column of `Ladder.weights`."""
        means = sample.sums.means
        return cls(weights[0] * means, weights[1] * means, abs(weights[0]) * sample.sums.grain)


class Limit(NamedTuple):
    """The sum of some levels.

    widths : each level's half-width, along a first axis.
    bias : what the steps may leave, which is the gap less what its own noise explains.
    """

    value: Array
    stderr: Array
    widths: Array
    bias: Array

    @classmethod
    def of(cls, levels: Sequence[Level]) -> "Limit":
        value = sum(level.limit.mean(axis=0) for level in levels)
        variance = sum(standard_error(level.limit) ** 2 for level in levels)
        widths = np.array(
            [half_width(level.limit, level.grain) * (level.grain > 0) for level in levels]
        )
        gap = sum(level.gap.mean(axis=0) for level in levels)
        of_gap = sum(standard_error(level.gap) ** 2 for level in levels)
        return cls(
            np.asarray(value), np.sqrt(variance), widths, np.sqrt(np.maximum(gap**2 - of_gap, 0))
        )

    @property
    def noise(self) -> Array:
        return np.linalg.norm(self.widths, axis=0)


def weights_given(ladder: Ladder, changes: Sequence[Array]) -> Array:
    """Return the ladder's weights (n_levels, 2, 1 or k), given each scramble's mean `changes`.

    Extrapolation multiplies the top level's noise. Where no level of several shows any change, as
    for a payoff that bridges its own steps, the top rung's value stands and its change is the gap.
    What is left then is far below the lower levels' noise.
    """
    if len(changes) < _MANY_LEVELS:
        return ladder.weights.T[..., None]
    is_still = np.all([abs(c.mean(axis=0)) < _STILL * standard_error(c) for c in changes], axis=0)
    return np.where(is_still, ladder.plain.weights.T[..., None], ladder.weights.T[..., None])


def shortfalls(spent: Array, widths: Array, noise: Array) -> Array:
    """Return how many times less noise each sample should have, for this `noise` at the least cost.

    `widths` are the samples' half-widths (n_samples, ...) after the work `spent` on each. With
    uᵢ = widthᵢ √spentᵢ, the best work for the i-th is uᵢ Σu / noise².
    """
    units = widths.reshape(len(spent), -1) * np.sqrt(spent)[:, None]
    with np.errstate(over="ignore"):
        best = units * np.minimum(units.sum(axis=0) / np.ravel(noise) / np.ravel(noise), 1e200)
    return np.sqrt(best.max(axis=1) / spent)


def spent_on(samples: Sequence[Sample]) -> Array:
    return np.array([sample.spent for sample in samples])


def cost_to_reach(samples: Sequence[Sample], widths: Array, noise: Array) -> float:
    ratios = shortfalls(spent_on(samples), widths, noise)
    return sum(map(Sample.cost_to_shrink, samples, ratios))


def grow(
    samples: Sequence[Sample], widths: Array, noise: Array, most_cost: float = math.inf
) -> None:
    """Add paths to the sample that lacks most, towards this `noise` in all."""
    ratios = shortfalls(spent_on(samples), widths, noise)
    ratio = ratios.max() if len(samples) == 1 else min(ratios.max(), _MOST_GAIN)
    samples[int(ratios.argmax())].grow(ratio, most_cost)


def top_up(samples: Sequence[Sample]) -> bool:
    """Grow a sample that has had less than its least share of the work. Return whether one had."""
    spent = spent_on(samples)
    if (lack := _LEAST_SHARE * spent.sum() / spent.min()) > 1:
        samples[int(spent.argmin())].grow(math.sqrt(lack))
    return bool(lack > 1)
