"""Knock-outs along paths: the exits that they show, and those that training uses.

Training stops W at the exit, so that the martingale stops when Y does. A simulated path also knows
its touches of a continuous barrier between its points. An observed one is taken as it is.
"""

from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np

from sigbsde._types import Array
from sigbsde.contract._grid import Grid
from sigbsde.contract._payments import Exits
from sigbsde.features._noise import StoppedNoise, noise_terms
from sigbsde.features._segmented_paths import SegmentedPaths
from sigbsde.paths._dynamics import Chunk
from sigbsde.paths._sources import Recipe
from sigbsde.payments._barrier import Barrier
from sigbsde.payments._flows import Flows
from sigbsde.payments._touches import Bridged


class Stopping:
    """The contract's knock-outs, along the paths of one `segmented`."""

    def __init__(self, segmented: SegmentedPaths) -> None:
        self.grid, self.alignment = segmented.segmentation.grid, segmented.alignment
        source, self.dynamics = segmented.selection.source, None
        # A loaded contract has only the dates of an event that reads x.
        events: Any = segmented.segmentation.contract.events
        self.events = [event for event in events if not event.reads_x or callable(event.payoff)]
        if isinstance(source, Recipe) and self.alignment.columns is None:
            self.dynamics = source.dynamics
            self.draws = source.crossing_draws(segmented.selection.numbers())

    def exits(self, positions: Array, chunk: Chunk, flows: Flows) -> tuple[Exits, Exits]:
        """Return the observed exits, and those for training. `chunk` is on its own grid."""
        trained = {each: each.first_seen(*flows.watched(each)) for each in flows.barriers}
        seen = {b: self._observed(b, chunk.states, flows.x, exits) for b, exits in trained.items()}
        if self.dynamics is not None and any(b.event.is_continuous for b in trained):
            touches = self._touches(positions, chunk, flows)
            trained |= touches
            if self.alignment.points is not None:  # They are then drawn on the path's own grid.
                found = self._touches(positions, chunk, self._on_own_grid(chunk, flows))
                touches = dict(zip(touches, found.values(), strict=True))
            seen |= touches
        return reduce(Exits.earliest, seen.values()), reduce(Exits.earliest, trained.values())

    def _touches(self, positions: Array, chunk: Chunk, flows: Flows) -> dict[Barrier, Exits]:
        assert self.dynamics is not None
        return Bridged(flows, self.dynamics, chunk.jumps, self.events).drawn(self.draws[positions])

    def _on_own_grid(self, chunk: Chunk, flows: Flows) -> Flows:
        """Return the `flows` on the times that were simulated, which need hold no dates."""
        is_kept = self.alignment.times <= self.grid.times[-1] + self.grid.slack
        own = [barrier.event for barrier in flows.barriers]
        events = [e if e.is_continuous else replace(e, monitoring="discrete") for e in own]
        paths = self.alignment.times[is_kept], chunk.states[:, is_kept]
        return Flows(events, *paths, flows.parameters, flows.functions)

    def _observed(self, barrier: Barrier, observed: Array, x: Array, on_grid: Exits) -> Exits:
        """Return the exits of paths that may be observed at other times than the grid's.

        A date that is still to come cannot knock out, and a continuous barrier sees every price.
        """
        grid, times = self.grid, self.alignment.times
        if self.alignment.points is None:
            return on_grid
        if not barrier.event.is_continuous:
            is_past = on_grid.times <= times[-1] + grid.slack
            when = np.where(is_past, on_grid.times, np.inf)
            return Exits(when, on_grid.paid * is_past, on_grid.event)
        inside = (times > grid.times[0] + grid.slack) & (times <= grid.times[-1] + grid.slack)
        times = np.append(grid.times[0], times[inside])
        states = self.alignment.at(observed, times)
        x = np.concatenate([states, x[:, grid.locate(times)[0], states.shape[2] :]], axis=2)
        return barrier.first_seen(times, x, barrier.distances(times, x))


def stopped_noise(
    grid: Grid, noises: list[Any], integrated: Array | None, exits: Exits
) -> StoppedNoise:
    """Stop the `noises`, which are W and any `JumpSums`, at the end of each exit's step."""
    n_points, dt, stops = len(grid.times), np.diff(grid.times), stops_of(grid, exits)
    segments = np.searchsorted(grid.nodes, stops) - 1
    rows, columns = np.nonzero((stops > 0) & (stops < n_points))
    at, stop, each = segments[rows, columns], stops[rows, columns], np.arange(len(rows))

    def placed(values: Array) -> Array:
        result = np.zeros((*stops.shape, *values.shape[1:]), np.float32)
        result[rows, columns] = values
        return result

    stopped = noises[0][rows[:, None], np.minimum(np.arange(n_points), stop[:, None])]
    terms = noise_terms(grid, stopped, None if integrated is None else integrated[rows])
    weights = np.repeat(grid.lengths, np.diff(grid.nodes)) ** -0.5
    rates = np.column_stack([weights**2, weights * grid.tilts, grid.tilts**2]) * dt[:, None]
    clock = np.pad(rates.cumsum(axis=0), [(1, 0), (0, 0)])
    jumps = [
        placed(sums.whole(rows, stop) - sums.whole(rows, grid.nodes[at])) for sums in noises[1:]
    ]
    return StoppedNoise(
        segment=segments.astype(np.float32),
        lived=placed((exits.times[rows, columns] - grid.node_times[at]) / grid.lengths[at]),
        increment=placed(terms.increment[each, at]),
        tilt=placed(terms.tilt[each, at]),
        area=placed(terms.area[each, at]),
        clock=placed(clock[stop] - clock[grid.nodes[at]]),
        exits=exits,
        jump=jumps[0] if jumps else None,
        x_integral=None if integrated is None else placed(terms.x_integral[each, at]),
    )


def stops_of(grid: Grid, exits: Exits) -> Array:
    """Return the point that ends the step of each exit, or the number of points if none comes."""
    return np.searchsorted(grid.times, exits.times)
