"""Paths at arbitrary times: their state, their past, and derivatives by bumping the state."""

import itertools
from collections.abc import Callable

import numpy as np

from sigbsde._types import Array
from sigbsde.contract._event import History
from sigbsde.contract._schedule import nearest_points
from sigbsde.features._alignment import Alignment
from sigbsde.features._interior_points import past_at
from sigbsde.features._market_columns import columns_at, market_columns
from sigbsde.features._segmentation import Segmentation
from sigbsde.paths._functionals import with_functionals
from sigbsde.paths._ranges import Parameters, as_columns

# Maps times, paths and a position on the grid to (n, width).
PathFunction = Callable[[Array, Array, int], Array]
# The share of a step after which a bumped state is back. More would let integrals keep more of it.
_INSTANT = 1e-4


class PathsAtTimes:
    """Observed paths at `times`, each as its past on the fitted grid and its latest observation.

    Attributes
    ----------
    points : the last point of the grid that is at or before each time.
    beyond : 1 where the time is after that point, and else 0.
    present : the states at each time, (n, m, n_states).
    """

    def __init__(
        self,
        segmentation: Segmentation,
        alignment: Alignment,
        observed: Array,
        times: Array,
        parameters: Parameters,
    ) -> None:
        grid = segmentation.grid
        self.segmentation, self.times, self.parameters = segmentation, times, parameters
        self.columns = segmentation.columns(parameters)
        self.points, self.segments = grid.locate(times)
        self.beyond = np.where(times - grid.times[self.points] > grid.slack, 1, 0)
        self.paths = np.array(alignment.states(observed))
        self.present = alignment.at(observed, times)

    def x(self) -> Array:
        """Return x with the market's columns, as the networks read it, (n, m, n_x)."""
        x, market = self._shown(), self.segmentation.contract.market
        times, d = self.segmentation.grid.times, self.present.shape[2]
        if not (on_grid := market_columns(market, times, self.paths, self.parameters)):
            return x
        ends = (times[self.points], self.times), (self.paths[:, self.points], self.present)
        accrued = market.accrued(*ends, self.parameters) - np.log(on_grid[0][:, self.points, 0])
        columns = columns_at(market, self.times, self.present, accrued)
        return np.concatenate([x[..., :d], *columns, x[..., d:]], axis=2)

    def _shown(self) -> Array:
        if not self.columns:
            return self._with_parameters(self.present)
        x = with_functionals(self.columns, self.segmentation.grid.times, self.paths, self.points)
        x = self._with_parameters(x)
        for i in np.flatnonzero(self.beyond).tolist():
            x[:, i] = self.read(self.x_of, i)
        return x

    def past(self) -> Array:
        segmentation, grid = self.segmentation, self.segmentation.grid
        channels = segmentation.past_channels(self.paths)
        present = segmentation.past_channels(self.present)
        since = (self.times - grid.times[self.points])[:, None]
        extra = (channels[:, self.points] + present) * since / 2
        rows = np.arange(len(channels))[:, None]
        return past_at(grid.times, channels, rows, grid.nodes[self.segments], self.points, extra)

    def locked_in(self, i: int) -> PathFunction:
        """Return a reading of the amounts that are locked in at the i-th time.

        No bump moves a price that one of the contract's dates has fixed, or is about to fix.
        """
        own, rows = (
            self.segmentation.locked_in(self.paths, self.parameters),
            np.arange(len(self.paths)),
        )

        def reading(_: Array, paths: Array, point: int) -> Array:
            segments, points = (np.full((len(rows), 1), n) for n in (self.segments[i], point))
            return own._replace(states=paths).at_points(rows, segments, points)[:, 0]

        if self.points[i] + self.beyond[i] not in nearest_points(own.grid.times, own.dates):
            return reading
        fixed = reading(own.grid.times, self.paths, self.points[i])
        return lambda *_: fixed

    def x_of(self, times: Array, paths: Array, point: int) -> Array:
        x = with_functionals(self.columns, times, paths, np.array([point]))
        return self._with_parameters(x)[:, 0]

    def history(self, times: Array, paths: Array, point: int) -> History:
        x, known = self.x_of(times, paths, point), slice(point + 1)
        return History(times[known], paths[:, known], x, self.parameters)

    def history_at(self, i: int, x: Array) -> History:
        """Return the paths up to the i-th time, given x at all the times."""
        past = slice(self.points[i] + self.beyond[i])
        states = np.concatenate([self.paths[:, past], self.present[:, i, None]], axis=1)
        times = np.append(self.segmentation.grid.times[past], self.times[i])
        shown = self.segmentation.market_columns.removed_from(x[:, i])
        return History(times, states, shown, self.parameters)

    def _with_parameters(self, x: Array) -> Array:
        return np.concatenate([x, *as_columns(self.parameters, x.shape)], axis=2)

    def read(self, reading: PathFunction, i: int, bump: Array | float = 0.0) -> Array:
        """Evaluate `reading` at the i-th time, with the present state moved by `bump`.

        A time between two points of the grid takes the place of the second, so that a user's
        function always gets paths of the length that it was written for.
        """
        point, times = self.points[i] + self.beyond[i], self.segmentation.grid.times.copy()
        if self.beyond[i]:
            times[point] = self.times[i]
        return _read_with(reading, times, self.paths, point, self.present[:, i] + bump)

    def slopes(self, reading: PathFunction, i: int, sizes: Array) -> Array:
        """Return central differences in the present state, (n, width, n_states)."""
        return np.stack(
            [
                (self.read(reading, i, bump) - self.read(reading, i, -bump)) / (2 * bump.sum())
                for bump in np.diag(sizes)
            ],
            axis=-1,
        )

    def least_slopes(self, reading: PathFunction, i: int, sizes: Array) -> Array:
        """Return the smaller of the differences upwards and downwards, so a jump gives no spike."""
        up, down = self._one_sided(reading, i, sizes)
        return np.median([up, down, 0 * up], axis=0)

    def _one_sided(self, reading: PathFunction, i: int, sizes: Array) -> list[Array]:
        middle = self.read(reading, i)
        return [
            np.stack([self.read(reading, i, bump) - middle for bump in np.diag(side)], -1) / side
            for side in (sizes, -sizes)
        ]

    def next_move_slopes(self, reading: PathFunction, i: int, sizes: Array) -> Array:
        """Return the `slopes` in the state's next move, which cannot undo what the present fixes.

        A running maximum follows today's new high down, but not tomorrow's fall. So the part of a
        bump that lasts once the state is back is taken off. At an extreme only a bump to one side
        lasts, so the larger of the two counts.
        """

        def once_back(times: Array, paths: Array, point: int) -> Array:
            after = min(point + 1, len(times) - 1)
            times[after] = times[point] + _INSTANT * (times[after] - times[point])
            return _read_with(reading, times, paths, after, self.present[:, i])

        up, down = self._one_sided(once_back, i, sizes)
        return self.slopes(reading, i, sizes) - np.where(np.abs(up) > np.abs(down), up, down)

    def bends(self, reading: PathFunction, i: int, sizes: Array) -> Array:
        """Return second differences in the present state, (n, width, n_states, n_states).

        They are taken upwards and downwards, and the smaller is kept, so a kink gives no spike.
        """
        middle, d = self.read(reading, i), len(sizes)
        up, down = np.empty((2, *middle.shape, d, d))
        for result, bumps in ((up, np.diag(sizes)), (down, -np.diag(sizes))):
            single = [self.read(reading, i, bump) for bump in bumps]
            for j, k in itertools.combinations_with_replacement(range(d), 2):
                both = self.read(reading, i, bumps[j] + bumps[k])
                result[..., j, k] = result[..., k, j] = both - single[j] - single[k] + middle
        return np.median([up, down, 0 * up], axis=0) / np.outer(sizes, sizes)


def _read_with(
    reading: PathFunction, times: Array, paths: Array, point: int, state: Array
) -> Array:
    """Evaluate `reading` with this `state` at the `point`, and leave the paths as they were."""
    kept = paths[:, point].copy()
    paths[:, point] = state
    try:
        return np.array(reading(times, paths, point), dtype=np.float64)
    finally:
        paths[:, point] = kept
