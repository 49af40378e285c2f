"""Knock-outs along paths: the exits that they show, and those that training uses.

Training stops W at the exit, so that the martingale stops when Y does. A simulated path also knows
its touches of a continuous barrier between its points. An observed one is taken as it is.
"""

from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np

from sigbsde._types import Array
from sigbsde.contract._payments import Exits
from sigbsde.features._segmented_paths import SegmentedPaths
from sigbsde.paths._dynamics import Chunk
from sigbsde.paths._sources import Recipe
from sigbsde.payments._barrier import Barrier
from sigbsde.payments._flows import Flows
from sigbsde.payments._touches import Bridged


def exits_of(
    segmented: SegmentedPaths, numbers: Array, chunk: Chunk, flows: Flows
) -> tuple[Exits, Exits]:
    """Return the exits that some paths show, and those for training.

    `numbers` are their rows in the source. `chunk` has them on their own grid, and `flows` on the
    fitted one.
    """
    alignment, source = segmented.alignment, segmented.selection.source
    trained = {b.number: b.first_seen(*flows.watched(b)) for b in flows.barriers}
    seen = dict(trained)
    if alignment.points is not None:
        for b in flows.barriers:
            seen[b.number] = _observed(segmented, b, chunk.states, flows.x, trained[b.number])
    is_continuous = any(barrier.event.is_continuous for barrier in flows.barriers)
    if is_continuous and isinstance(source, Recipe) and alignment.columns is None:
        # A loaded contract has only the dates of an event that reads x.
        listed: Any = segmented.segmentation.contract.events
        events = [event for event in listed if not event.reads_x or callable(event.payoff)]
        draws = source.crossing_draws(numbers)
        touches = Bridged(flows, source.dynamics, chunk.jumps, events).drawn(draws)
        trained |= touches
        if alignment.points is not None:
            own = _on_own_grid(segmented, chunk.states, flows)
            touches = Bridged(own, source.dynamics, chunk.jumps, events).drawn(draws)
        seen |= touches
    return reduce(Exits.earliest, seen.values()), reduce(Exits.earliest, trained.values())


def _on_own_grid(segmented: SegmentedPaths, states: Array, flows: Flows) -> Flows:
    """Return the `flows` on the times that were simulated, which need hold no dates."""
    grid, times = segmented.segmentation.grid, segmented.alignment.times
    is_kept = times <= grid.times[-1] + grid.slack
    own = [barrier.event for barrier in flows.barriers]
    events = [e if e.is_continuous else replace(e, monitoring="discrete") for e in own]
    return Flows(events, times[is_kept], states[:, is_kept], flows.parameters, flows.functions)


def _observed(
    segmented: SegmentedPaths, barrier: Barrier, observed: Array, x: Array, on_grid: Exits
) -> Exits:
    """Return the exits of paths that are observed at other times than the grid's.

    A date that is still to come cannot knock out, and a continuous barrier sees every price.
    """
    grid, times = segmented.segmentation.grid, segmented.alignment.times
    if not barrier.event.is_continuous:
        is_past = on_grid.times <= times[-1] + grid.slack
        when = np.where(is_past, on_grid.times, np.inf)
        return Exits(when, on_grid.paid * is_past, on_grid.event)
    inside = (times > grid.times[0] + grid.slack) & (times <= grid.times[-1] + grid.slack)
    times = np.append(grid.times[0], times[inside])
    states = segmented.alignment.at(observed, times)
    x = np.concatenate([states, x[:, grid.locate(times)[0], states.shape[2] :]], axis=2)
    return barrier.first_seen(times, x, barrier.distances(times, x))
