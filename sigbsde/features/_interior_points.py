"""Points inside the segments, on which the interpolator is trained."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from sigbsde._types import Array
from sigbsde.contract._grid import Grid
from sigbsde.features._noise import ito_sums
from sigbsde.paths._functionals import running_integral

# Limits on the paths, points a path and values kept. More gives the interpolator more data to train
# on, and takes memory.
_MAX_PATHS, _PER_PATH, _MAX_VALUES = 36_000, 10, 2**24
# Values bend most just before maturity, so this share of the points crowds into the last tenth.
_LATE = 0.15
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
class InteriorPoints:
    """A few random grid points on each of some paths. Tables are (n_chosen, n_points, ...).

    slots : for each path, its row in the tables, or −1.
    segments, points : each point's segment and grid index. It may lie at either end of the segment.
    tables : "x" and "past" at each. For each of a knock-out's stops, or just once: "increment",
        "tilt" and any "jump", "x_integral" and "gains" from there to the segment's end or the stop,
        and the share "lived" until then, which is −1 after the stop.
    """

    slots: Array
    segments: Array
    points: Array
    tables: dict[str, Array]

    @classmethod
    def empty(
        cls, grid: Grid, n_paths: int, n_x: int, n_past: int, n_stops: int, noises: dict[str, int]
    ) -> Self:
        """Choose the points and allocate their tables. `noises` has each one's width."""
        widths: dict[str, tuple[int, ...]] = {"x": (n_x,), "past": (n_past,)}
        widths |= {name: (n_stops, width) for name, width in noises.items() if width}
        most = max(64, _MAX_VALUES // (_PER_PATH * sum(map(math.prod, widths.values()))))
        widths["lived"] = (n_stops,)
        n_chosen = min(n_paths, _MAX_PATHS, most)
        rng, shape = np.random.default_rng(0), (n_chosen, _PER_PATH)
        # Not every so many, which would fall in step with data that are periodic.
        slots = np.full(n_paths, -1, dtype=np.int32)
        slots[rng.choice(n_paths, n_chosen, replace=False)] = np.arange(n_chosen)

        segments = rng.integers(grid.n_segments, size=shape)
        points = rng.integers(grid.nodes[segments], grid.nodes[segments + 1], endpoint=True)
        late = rng.random(shape) < _LATE
        n_steps = len(grid.times) - 1
        points[late] = n_steps - ((1 + n_steps / 10) * rng.random(late.sum()) ** 2).astype(int)
        segments[late] = grid.segment_of(points[late])
        dtype = np.float64 if n_x <= MAX_FLOAT64_CHANNELS else np.float32
        tables = {name: np.empty((*shape, *width), dtype) for name, width in widths.items()}
        return cls(slots, segments, points, tables)

    def record(
        self,
        grid: Grid,
        positions: Array,
        x: list[Array],
        channels: Array,
        noises: list[Array],
        integrated: Array | None,
        stops: Array | None,
        gains: Array | None,
    ) -> None:
        """Fill in a chunk's points. `x` lists the states and functionals on the whole grid."""
        rows = np.flatnonzero(self.slots[positions] >= 0)
        if not len(rows):
            return
        slots, each, times = self.slots[positions[rows]], np.arange(len(rows))[:, None], grid.times
        points, segments = self.points[slots], self.segments[slots]
        values = {
            "x": np.concatenate([part[rows[:, None], points] for part in x], axis=2),
            "past": past_at(times, channels[rows], each, grid.nodes[segments], points),
        }
        starts, ends = points[..., None], grid.nodes[segments + 1, None]
        stops = ends + 1 if stops is None else stops[rows, None]
        lasts, each, brownian = stops.clip(starts, ends), each[..., None], noises[0][rows]
        left = np.where(ends > starts, times[ends] - times[starts], np.inf)
        lived = (times[lasts] - times[starts]) / left
        first, last, roots = brownian[each, starts], brownian[each, lasts], np.sqrt(left)[..., None]
        area = past_at(times, brownian, each, starts, lasts)[..., brownian.shape[2] :]
        # ∫(s − centre) dW by parts, with a variance near 1.
        tilt = last * (lived[..., None] - 0.5) + first / 2 - area / left[..., None]
        values |= {
            "increment": (last - first) / roots,
            "tilt": np.where(lasts[..., None] > starts[..., None], tilt, 0) * math.sqrt(12) / roots,
            "lived": np.where(stops > starts, lived, -1),
        }
        if integrated is not None:
            spans = (ends.reshape(len(rows), -1) for ends in np.broadcast_arrays(starts, lasts))
            integrals = ito_sums(integrated[rows], brownian, *spans)
            values["x_integral"] = integrals.reshape(*lasts.shape, -1) / roots
        if gains is not None:
            values["gains"] = gains[rows[each], lasts] - gains[rows[each], starts]
        for sums in noises[1:]:
            values["jump"] = sums[rows[each], lasts] - sums[rows[each], starts]
        for name, table in self.tables.items():
            table[slots] = values[name]

    def take(self, selector: slice | Array) -> Self:
        return replace(self, slots=self.slots[selector])
