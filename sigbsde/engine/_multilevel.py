"""Multilevel Monte Carlo: a coarse grid's value, plus each finer one's change on the same paths.

The changes have little noise, so few paths run on the fine grids. Each level has its own sample.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sigbsde._types import Array
from sigbsde.engine._ladder import Ladder
from sigbsde.engine._sample import Sample
from sigbsde.statistics._scrambles import half_width, standard_error

# The share of the work that goes on a search for what a sample may lack. Each level gets at least
# this, since a change that only rare paths have shows no noise until some are met.
SEARCH_SHARE = 1 / 32
# A mean is told from zero by this many standard errors.
SIGNIFICANT = 3.0
# So many levels, none with a significant change, show that the steps do not matter.
_MANY_LEVELS = 3


class Level(NamedTuple):
    """What one level adds to the limit for short steps.

    limit, gap : for each scramble, its part of the limit, and of the gap to that one rung lower.
    grain : how far one of its paths can move the limit.
    """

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
    is_still = np.all(
        [abs(c.mean(axis=0)) < SIGNIFICANT * standard_error(c) for c in changes], axis=0
    )
    return np.where(is_still, ladder.plain.weights.T[..., None], ladder.weights.T[..., None])


class Multilevel(ABC):
    """A sample for each level, and the choice of the one that grows next.

    widths : each level's half-width, along a first axis.
    """

    samples: list[Sample]
    widths: Array

    @abstractmethod
    def read(self) -> None:
        """Work out the `widths` and the result from the samples as they are now."""

    @property
    def spent_by_level(self) -> Array:
        return np.array([sample.spent for sample in self.samples])

    @property
    def spent(self) -> float:
        return sum(sample.spent for sample in self.samples)

    def cost_to_reach(self, noise: Array) -> float:
        return sum(map(Sample.cost_to_shrink, self.samples, self._shortfalls(noise)))

    def grow(self, noise: Array, most_cost: float = math.inf) -> None:
        """Add paths to the sample that lacks most, towards this `noise` in all."""
        ratios = self._shortfalls(noise)
        self.samples[int(ratios.argmax())].grow(ratios.max(), most_cost)
        self.read()

    def top_up(self) -> bool:
        """Grow a sample that has had less than its least share of work. Return whether one had."""
        spent = self.spent_by_level
        if (lack := SEARCH_SHARE * spent.sum() / spent.min()) > 1:
            self.samples[int(spent.argmin())].grow(math.sqrt(lack))
            self.read()
        return bool(lack > 1)

    def _shortfalls(self, noise: Array) -> Array:
        """Return how many times less noise each sample needs, for this `noise` at the least cost.

        With uᵢ = widthᵢ √spentᵢ, the best work for the i-th is uᵢ Σu / noise² (Giles, 2008).
        """
        spent = self.spent_by_level
        units = self.widths.reshape(len(spent), -1) * np.sqrt(spent)[:, None]
        with np.errstate(over="ignore"):
            best = units * np.minimum(units.sum(axis=0) / np.ravel(noise) / np.ravel(noise), 1e200)
        return np.sqrt(best.max(axis=1) / spent)
