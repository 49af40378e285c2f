"""The touches of continuous barriers: drawn for training, and smoothed for a price.

In each step only the likeliest barrier counts. That is exact for nested barriers, and for those too
far apart for one step to reach both.
"""

from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from sigbsde._types import Array
from sigbsde.contract._event import Event
from sigbsde.contract._payments import Exits, common_width
from sigbsde.paths._dynamics import Dynamics
from sigbsde.paths._jumps import JumpEvents
from sigbsde.payments._barrier import Barrier, first_true
from sigbsde.payments._crossings import Crossings
from sigbsde.payments._flows import Flows
from sigbsde.payments._rights import Rights


class Touches(NamedTuple):
    """For a path that is alive at a segment's start, (n, n_segments, 1 or k).

    rebates : the mean of what a touch in the segment pays, discounted.
    survival : the chance of no touch.
    """

    rebates: Array
    survival: Array


class Bridged:
    """The continuous barriers of `flows`, on paths that a `model` has simulated with these `jumps`.

    Any exercise at any time among the `events` includes the instant of a touch.
    """

    def __init__(
        self, flows: Flows, model: Dynamics, jumps: JumpEvents | None, events: Sequence[Event]
    ) -> None:
        self.flows, rights = flows, Rights.of(events, *flows.whole, flows.parameters)
        self.crossings: dict[Barrier, list[Crossings]] = {}
        for barrier in (b for b in flows.barriers if b.event.is_continuous):
            columns = np.moveaxis(barrier.distances(flows.times, flows.x), 2, 0)
            self.crossings[barrier] = [
                Crossings(barrier, j, flows.times, flows.x, distances, model, jumps, rights)
                for j, distances in enumerate(columns)
            ]

    def drawn(self, uniforms: Array) -> dict[int, Exits]:
        """Draw each path's first touch from one uniform. Return the exits by barrier's number."""
        found: dict[Barrier, list[Any]] = {barrier: [] for barrier in self.crossings}
        for column in range(common_width(map(len, self.crossings.values()))):
            crossings = [each[column % len(each)] for each in self.crossings.values()]
            least = reduce(np.minimum, (crossing.survival for crossing in crossings))
            stops = first_true(least.cumprod(axis=1) <= uniforms)
            out = np.flatnonzero(stops < least.shape[1])
            for crossing in crossings:
                rows = out[crossing.survival[out, stops[out]] == least[out, stops[out]]]
                exits = (rows, *crossing.touches(rows, stops[rows])) if len(rows) else None
                found[crossing.barrier].append(exits)
        return {b.number: b.exits(own, self.flows.x[:, 0]) for b, own in found.items()}

    def smoothed(
        self, discounts: Array, exits: Exits | None, nodes: Array, finer: tuple[Array, Array] | None
    ) -> Touches:
        """Return each path's chances of a touch before any other `exits`, in place of one outcome.

        That has less noise, and makes the value continuous in the start, as differences need.
        A single barrier is also watched on any `finer` times and W. With several barriers that
        would change the mean.
        """
        times, stays, rebates = self.flows.times, [], []
        for columns in self.crossings.values():
            chances = np.stack([crossings.survival for crossings in columns], axis=2)
            rebates.append(_rebates(columns, _from_the_start(chances)))
            if finer is not None and len(self.crossings) == 1:
                chances = np.stack([each.survival_given(*finer) for each in columns], axis=2)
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
