"""Means over independent scrambles of Sobol points, and their error bar."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import stdtrit

from sigbsde._types import Array

# The scrambles of a sample. More make its error bar surer, and fewer make longer, more even ones.
N_SCRAMBLES = 16


@dataclass(frozen=True, eq=False)
class Sums:
    """The sums of draws of any shape, for each scramble. Adding two merges their points.

    counts, totals : (n_scrambles,) and (n_scrambles, ...).
    least, greatest : over all the draws.
    """

    counts: Array
    totals: Array
    least: Array
    greatest: Array

    @classmethod
    def of(cls, draws: Array, scrambles: range, size: int | None = None) -> Self:
        """Sum `draws` (..., n), in which these scrambles have equal shares, one after another.

        If each has `size` points, its share may be just their mean.
        """
        counts, totals = np.zeros(scrambles.stop), np.zeros((scrambles.stop, *draws.shape[:-1]))
        counts[scrambles.start :] = size = size or draws.shape[-1] // len(scrambles)
        by_scramble = draws.reshape(*draws.shape[:-1], len(scrambles), -1).mean(axis=-1) * size
        totals[scrambles.start :] = np.moveaxis(by_scramble, -1, 0)
        return cls(counts, totals, draws.min(axis=-1), draws.max(axis=-1))

    def __add__(self, other: Self) -> Self:
        more, fewer = sorted((self, other), key=lambda sums: -len(sums.counts))
        counts, totals = more.counts.copy(), more.totals.copy()
        counts[: len(fewer.counts)] += fewer.counts
        totals[: len(fewer.counts)] += fewer.totals
        least = np.minimum(self.least, other.least)
        greatest = np.maximum(self.greatest, other.greatest)
        return type(self)(counts, totals, least, greatest)

    @property
    def means(self) -> Array:
        return (self.totals.T / self.counts).T

    @property
    def grain(self) -> Array:
        """How far one path can move the mean of them all."""
        return (self.greatest - self.least) / self.counts.sum()


def standard_error(means: Array) -> Array:
    return means.std(axis=0, ddof=1) / np.sqrt(len(means))


def half_width(means: Array, grain: Array | float = 0.0) -> Array:
    """Return half of Student's 95 % interval, from the `means` of the scrambles.

    Evenly spread points often give a digital the very same mean in most scrambles. Then it is at
    least three times the `grain`, by the rule of three.
    """
    width = stdtrit(len(means) - 1, 0.975) * standard_error(means)
    n_ties = (np.diff(np.sort(means, axis=0), axis=0) < 1e-7 * grain).sum(axis=0)
    return np.maximum(width, 3 * grain * (2 * n_ties > len(means)))
