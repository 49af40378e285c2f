"""A knock-out along the paths of one extraction: as it was seen, and as a solver trains on it.

Training stops W at the exit, so that the martingale stops when Y does. Under continuous monitoring
its exits include those between the grid's points, which no observer sees.
"""

from typing import Any

import numpy as np

from sigbsde._types import Array
from sigbsde.contract._grid import Grid
from sigbsde.contract._knock_out import is_continuous
from sigbsde.features._alignment import Alignment
from sigbsde.features._crossings import Crossings
from sigbsde.features._exits import Exits, Watch, first_true
from sigbsde.features._noise import noise_terms
from sigbsde.paths._dynamics import Chunk
from sigbsde.paths._selection import Selection
from sigbsde.paths._sources import Recipe


class Stopping:
    def __init__(self, watch: Watch, selection: Selection, alignment: Alignment) -> None:
        self.watch, self.grid, self.alignment = watch, watch.grid, alignment
        self.is_continuous, self.dynamics = is_continuous(watch.knock_out), None
        source = selection.source
        if self.is_continuous and alignment.n_brownian and isinstance(source, Recipe):
            self.dynamics = source.dynamics
            self.draws = source.crossing_draws(selection.numbers())[:, 0]

    def read(
        self, positions: Array, chunk: Chunk, columns: list[Array], noises: list[Any]
    ) -> tuple[Exits, Array | None, dict[str, Array]]:
        """What was seen; and given W, the grid's point of each stop and what a scheme reads.

        `chunk` is on its own grid. `columns` has x on the fitted one, and `noises` has W and the
        jumps' sums there, as far as they are known.
        """
        watch, times = self.watch, self.grid.times[self.watch.points]
        x = columns[0] if len(columns) == 1 else np.concatenate(columns, axis=2)
        watched = x if len(times) == x.shape[1] else x[:, watch.points]
        distances = watch.distances(times, watched)
        seen = on_grid = watch.seen(times, watched, distances)
        if self.alignment.points is not None:
            seen = self._observed(chunk.states, x, on_grid)
        if not noises:
            return seen, None, {}
        if self.dynamics is None:
            stops = np.append(watch.points, x.shape[1])[first_true(distances <= 0)]
            return seen, stops, _noise(self.grid, noises, stops, on_grid)
        stops, when, exits = np.empty(seen.times.shape, int), np.full(seen.times.shape, np.inf), []
        has_jumped = np.zeros(x.shape[:2], bool)
        if chunk.events is not None:
            has_jumped[chunk.events.paths, chunk.events.steps(times).clip(max=len(times) - 1)] = (
                True
            )
        for j in range(distances.shape[2]):
            crossings = Crossings(watch, self.dynamics, j, x, distances[..., j])
            stops[:, j] = crossings.stops(self.draws[positions])
            rows = np.flatnonzero(stops[:, j] < x.shape[1])
            exits.append((rows, *crossings.places(rows, stops[rows, j], has_jumped)))
            when[rows, j] = exits[-1][1]
        drawn = Exits(when, watch.paid(exits, x[:, 0]))
        return seen, stops, _noise(self.grid, noises, stops, drawn)

    def _observed(self, observed: Array, x: Array, on_grid: Exits) -> Exits:
        """On another grid. A date still to come cannot knock out, and any observation can."""
        grid, times = self.grid, self.alignment.times
        if not self.is_continuous:
            is_past = on_grid.times <= times[-1] + grid.slack
            return Exits(np.where(is_past, on_grid.times, np.inf), on_grid.paid * is_past)
        inside = (times > grid.times[0] + grid.slack) & (times <= grid.times[-1] + grid.slack)
        times = np.append(grid.times[0], times[inside])
        states = self.alignment.at(observed, times)
        x = np.concatenate([states, x[:, grid.locate(times)[0], states.shape[2] :]], axis=2)
        return self.watch.seen(times, x, self.watch.distances(times, x))


def _noise(grid: Grid, noises: list[Any], stops: Array, exits: Exits) -> dict[str, Array]:
    """For each path and distance:

    exit_segment : the segment of the exit; −1 at the start, and n_segments if there is none.
    exit_lived : the share of that segment before it.
    exit_increment, exit_tilt, exit_area : that segment's `noise_terms`, with W stopped.
    exit_jump : the same of its `JumpSums`.
    exit_clock : the stopped increment's variance, its covariance with the tilt, and the tilt's.
    exit_paid : the rebate.
    """
    n_points, dt = len(grid.times), np.diff(grid.times)
    segments = np.searchsorted(grid.nodes, stops) - 1
    rows, columns = np.nonzero((stops > 0) & (stops < n_points))
    at, stop = segments[rows, columns], stops[rows, columns]
    stopped = noises[0][rows[:, None], np.minimum(np.arange(n_points), stop[:, None])]
    terms = noise_terms(grid, stopped)
    found = {name: terms[name][np.arange(len(rows)), at] for name in ("increment", "tilt", "area")}
    for sums in noises[1:]:
        found["jump"] = sums.whole(rows, stop) - sums.whole(rows, grid.nodes[at])
    weights = np.repeat(grid.lengths, np.diff(grid.nodes)) ** -0.5
    rates = np.column_stack([weights**2, weights * grid.tilts, grid.tilts**2]) * dt[:, None]
    clock = np.pad(rates.cumsum(axis=0), [(1, 0), (0, 0)])
    found["clock"] = clock[stop] - clock[grid.nodes[at]]
    found["lived"] = (exits.times[rows, columns] - grid.node_times[at]) / grid.lengths[at]
    result = {"exit_segment": segments.astype(np.float32), "exit_paid": exits.paid}
    for name, values in found.items():
        result[f"exit_{name}"] = np.zeros((*stops.shape, *values.shape[1:]), np.float32)
        result[f"exit_{name}"][rows, columns] = values
    return result
