"""Continuous barriers, smoothed: each path carries its chance of survival in place of one outcome.

That has less noise, and makes the value continuous in the start, as differences need.
"""

from functools import reduce
from typing import NamedTuple

import numpy as np

from sigbsde._types import Array
from sigbsde.contract._payments import Exits, common_width
from sigbsde.features._barrier import Barrier
from sigbsde.features._crossings import Crossings, WatchedPaths


class Touches(NamedTuple):
    """For a path that is alive at a segment's start, (n, n_segments, 1 or k).

    rebates : the mean of what a touch in the segment pays, discounted.
    survival : the chance of no touch.
    """

    rebates: Array
    survival: Array


def touches_of(
    barriers: list[Barrier],
    paths: WatchedPaths,
    discounts: Array,
    exits: Exits | None,
    nodes: Array,
    finer: tuple[Array, Array] | None,
) -> Touches:
    """Return the touches before any other `exits`. In each step the likeliest barrier counts.

    A single barrier is watched on any `finer` times and W. Of several, that would change the mean.
    """
    times, stays, rebates = barriers[0].times, [], []
    for barrier in barriers:
        own = barrier.distances(times, paths.x)
        columns = [Crossings(barrier, paths, j, own[..., j]) for j in range(own.shape[2])]
        chances = np.stack([crossings.survival for crossings in columns], axis=2)
        rebates.append(_rebates(columns, _from_the_start(chances)))
        if finer is not None and len(barriers) == 1:
            chances = np.stack([crossings.survival_given(*finer) for crossings in columns], axis=2)
        stays.append(_from_the_start(chances))
    common_width(part.shape[2] for part in (*stays, *rebates))
    least, paid = reduce(np.minimum, stays), rebates[-1]
    for own, rebate in zip(stays[-2::-1], rebates[-2::-1], strict=True):
        paid = np.where(own == least, rebate, paid)
    if exits is not None:
        least = np.where(times[1:, None] <= exits.times[:, None], least, 1.0)
    survival = np.multiply.reduceat(least, nodes[:-1], axis=1)
    if not paid.any():
        return Touches(0 * survival, survival)
    paid = paid * (1 - least) * np.sqrt(discounts[:, 1:] * discounts[:, :-1])
    for step in np.setdiff1d(np.arange(len(times) - 1), nodes - 1)[::-1]:
        paid[:, step] += least[:, step] * paid[:, step + 1]
    return Touches(paid[:, nodes[:-1]], survival)


def _from_the_start(chances: Array) -> Array:
    """Return each step's chance. A start beyond the barrier ends it in the first step."""
    steps = chances[:, 1:].copy()
    steps[:, 0] *= chances[:, 0]
    return steps


def _rebates(columns: list[Crossings], stays: Array) -> Array:
    """Return what a touch in each step would pay, (1 or n, 1 or n_steps, 1 or k)."""
    if columns[0].pays_the_same_everywhere:
        return columns[0].barrier.event.rebate[None, None]
    may_touch, results = (stays < 1) & (np.cumsum(stays == 0, axis=1) <= (stays == 0)), []
    for j, crossings in enumerate(columns):
        rows, steps = np.nonzero(may_touch[..., j])
        if len(rows):
            results.append((j, rows, steps, crossings.touches(rows, steps + 1)[1]))
    k = common_width([len(columns), *(paid.shape[1] for *_, paid in results)])
    rebates = np.zeros((*stays.shape[:2], k))
    for j, rows, steps, paid in results:
        own = slice(None) if len(columns) == 1 else slice(j, j + 1)
        rebates[rows, steps, own] = np.broadcast_to(paid, (len(rows), k))[:, own]
    return rebates
