"""Some of the paths inside their segments.

Random points there train the interpolator. Even parts measure the bias that the segments leave.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from sigbsde._types import Array
from sigbsde.features._noise import FinePaths, ito_sums
from sigbsde.paths._functionals import gather_points, running_integral

# The most values in a table that is not strictly needed. More takes more memory.
MAX_VALUES = 2**24
# The most paths with interior points, and the points on each. More trains a better interpolator.
_MAX_PATHS, _PER_PATH = 36_000, 10
# Values bend most just before maturity, so this share of the points crowds into the last tenth.
_LATE = 0.15
# The most paths that are cut finer, and parts a segment. More paths leave less noise, and more
# parts less to extrapolate, for more time.
_MAX_REFINED, _MAX_PARTS = 16_000, 8
# The solver works in float32, so x is kept in float64 only where it is this narrow.
MAX_FLOAT64_CHANNELS = 8


def past_at(
    times: Array,
    channels: Array,
    rows: Array,
    nodes: Array,
    points: Array,
    extra: Array | float = 0,
) -> Array:
    """Return ∫channels dt up to `points`, both from the start and from `nodes`.

    These are the terms of the signature that a bump of the present state leaves alone. `extra` is
    the integral over any time beyond the points.
    """
    integral = running_integral(times, channels)
    whole = integral[rows, points] + extra
    return np.concatenate([whole, whole - integral[rows, nodes]], axis=-1)


@dataclass(frozen=True, eq=False)
class _SomePaths:
    """Tables with a row for each of some paths. `slots` has each path's row in them, or −1."""

    slots: Array

    def take(self, selector: slice | Array) -> Self:
        return replace(self, slots=self.slots[selector])


def _random_slots(rng: np.random.Generator, n_paths: int, n_chosen: int) -> Array:
    # Not every so many, which would fall in step with data that are periodic.
    slots = np.full(n_paths, -1, dtype=np.int32)
    slots[rng.choice(n_paths, n_chosen, replace=False)] = np.arange(n_chosen)
    return slots


@dataclass(frozen=True, eq=False)
class InteriorPoints(_SomePaths):
    """A few random grid points on each of some paths. Tables are (n_chosen, n_points, ...).

    segments, points : each point's segment and grid index. It may lie at either end of the segment.
    tables : "x", "past" and any "locked_in" at each.
        For each of a knock-out's stops, or just once: "increment",
        "tilt" and any "jump", "x_integral" and "gains" from there to the segment's end or the stop,
        and the share "lived" until then, which is −1 after the stop.
    """

    segments: Array
    points: Array
    tables: dict[str, Array]

    @classmethod
    def empty(cls, first: FinePaths, n_paths: int) -> Self:
        """Choose the points, and allocate tables for paths like the `first`."""
        grid, origin = first.grid, np.zeros((1, 1), int)
        like = {name: v[0, 0] for name, v in _at_points(first, origin[0], origin, origin).items()}
        width = sum(values.size for name, values in like.items() if name != "lived")
        n_chosen = min(n_paths, _MAX_PATHS, max(64, MAX_VALUES // (_PER_PATH * width)))
        rng, shape = np.random.default_rng(0), (n_chosen, _PER_PATH)
        slots = _random_slots(rng, n_paths, n_chosen)

        segments = rng.integers(grid.n_segments, size=shape)
        points = rng.integers(grid.nodes[segments], grid.nodes[segments + 1], endpoint=True)
        late = rng.random(shape) < _LATE
        n_steps = len(grid.times) - 1
        points[late] = n_steps - ((1 + n_steps / 10) * rng.random(late.sum()) ** 2).astype(int)
        segments[late] = grid.segment_of(points[late])
        dtype = np.float64 if like["x"].size <= MAX_FLOAT64_CHANNELS else np.float32
        tables = {name: np.empty(shape + values.shape, dtype) for name, values in like.items()}
        return cls(slots, segments, points, tables)

    def record(self, positions: Array, paths: FinePaths) -> None:
        """Fill in the tables for the `paths`, which are those at these `positions`."""
        rows = np.flatnonzero(self.slots[positions] >= 0)
        if len(slots := self.slots[positions[rows]]):
            found = _at_points(paths, rows, self.segments[slots], self.points[slots])
            for name, table in self.tables.items():
                table[slots] = found[name]


def _at_points(paths: FinePaths, rows: Array, segments: Array, points: Array) -> dict[str, Array]:
    """Return the `tables` of `InteriorPoints` for some `rows` of the paths."""
    times, nodes, each = paths.grid.times, paths.grid.nodes, np.arange(len(rows))[:, None]
    channels = paths.past_channels(paths.x[0][rows])
    values = {
        "x": np.concatenate([part[rows[:, None], points] for part in paths.x], axis=2),
        "past": past_at(times, channels, each, nodes[segments], points),
    }
    if paths.locked_in is not None:
        values["locked_in"] = paths.locked_in.at_points(rows, segments, points)
    starts, ends = points[..., None], nodes[segments + 1, None]
    stops = ends + 1 if paths.stops is None else paths.stops[rows, None]
    lasts, each, brownian = stops.clip(starts, ends), each[..., None], paths.brownian[rows]
    left = np.where(ends > starts, times[ends] - times[starts], np.inf)
    lived = (times[lasts] - times[starts]) / left
    first, last, roots = brownian[each, starts], brownian[each, lasts], np.sqrt(left)[..., None]
    area = past_at(times, brownian, each, starts, lasts)[..., brownian.shape[2] :]
    # ∫(s − centre) dW by parts, with a variance near 1.
    tilt = last * (lived[..., None] - 0.5) + first / 2 - area / left[..., None]
    values["increment"] = (last - first) / roots
    values["tilt"] = np.where((lasts > starts)[..., None], tilt, 0) * math.sqrt(12) / roots
    values["lived"] = np.where(stops > starts, lived, -1)
    if paths.integrated is not None:
        froms, tos = (ends.reshape(len(rows), -1) for ends in np.broadcast_arrays(starts, lasts))
        integrals = ito_sums(paths.integrated[rows], brownian, froms, tos, 1)
        values["x_integral"] = integrals.reshape(*lasts.shape, -1) / roots
    for name, sums in (("jump", paths.jumps), ("gains", paths.gains)):
        if sums is not None:
            values[name] = sums[rows[each], lasts] - sums[rows[each], starts]
    return values


@dataclass(frozen=True, eq=False)
class Subsegments(_SomePaths):
    """Each segment of some paths cut into m parts, with m a power of two.

    points : the grid's indices of the parts' ends, (n_segments, m + 1).
    x : x and then any policy there, (n_refined, n_segments, m + 1, ·).
    parts : the increments of W and then of the jumps' sums, over the root of the segment's length,
        (n_refined, n_segments, m, n_noises).
    """

    points: Array
    x: Array
    parts: Array

    @classmethod
    def empty(cls, first: FinePaths, n_paths: int, most: int | None) -> Self:
        """Allocate room for `most` paths like the `first`, by default as many as limits allow."""
        grid, counts = first.grid, np.diff(first.grid.nodes)
        # The longest segment decides. One with fewer steps has some parts of no length.
        m = min(_MAX_PARTS, 2 ** (int(counts[grid.lengths.argmax()]).bit_length() - 1))
        points = grid.nodes[:-1, None] + counts[:, None] * np.arange(m + 1) // m
        like = _in_parts(first, np.arange(1), points)
        if most is None:
            width = sum(table.shape[3] for table in like)
            most = np.clip(MAX_VALUES // (points.size * width), 256, _MAX_REFINED)
        n = min(n_paths, most)
        tables = (np.empty((n, *table.shape[1:]), np.float32) for table in like)
        return cls(_random_slots(np.random.default_rng(1), n_paths, n), points, *tables)

    def record(self, positions: Array, paths: FinePaths) -> None:
        """Fill in the tables for the `paths`, which are those at these `positions`."""
        rows = np.flatnonzero(self.slots[positions] >= 0)
        slots = self.slots[positions[rows]]
        self.x[slots], self.parts[slots] = _in_parts(paths, rows, self.points)


def _in_parts(paths: FinePaths, rows: Array, points: Array) -> tuple[Array, Array]:
    """Return the `x` and the `parts` of `Subsegments` for some `rows` of the paths."""
    x = gather_points([v[rows] for v in (*paths.x, paths.policy) if v is not None], points.ravel())
    noises = [noise for noise in (paths.brownian, paths.jumps) if noise is not None]
    sums = np.concatenate([noise[rows[:, None, None], points] for noise in noises], axis=3)
    parts = np.diff(sums, axis=2) / np.sqrt(paths.grid.lengths)[:, None, None]
    return x.reshape(len(rows), *points.shape, x.shape[2]), parts
