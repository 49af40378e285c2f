"""Some paths at several points of each segment, for measuring the segments' bias."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from sigbsde._types import Array
from sigbsde.contract._grid import Grid
from sigbsde.paths._functionals import gather_points

# Limits on the parts a segment, the paths and the values kept. More parts leave less to extrapolate
# and more paths less noise, for more time and memory.
_MAX_PARTS, _MAX_PATHS, _MAX_VALUES = 8, 16_000, 2**24


@dataclass(frozen=True, eq=False)
class Subsegments:
    """Each segment cut into m parts, with m a power of two.

    slots : for each path, its row in the tables, or −1.
    points : the grid's indices of the parts' ends, (n_segments, m + 1).
    x : the states and functionals there, (n_refined, n_segments, m + 1, n_x).
    parts : the increments of W and then of the jumps' sums, over the root of the segment's length,
        (n_refined, n_segments, m, n_noises).
    """

    slots: Array
    points: Array
    x: Array
    parts: Array

    @classmethod
    def empty(cls, grid: Grid, n_paths: int, most: int | None, n_x: int, n_noises: int) -> Self:
        """Choose `most` of the paths, by default as many as the limits allow, and allocate room."""
        counts = np.diff(grid.nodes)
        # The longest segment decides. One with fewer steps has some parts of no length.
        m = min(_MAX_PARTS, 2 ** (int(counts[grid.lengths.argmax()]).bit_length() - 1))
        points = grid.nodes[:-1, None] + counts[:, None] * np.arange(m + 1) // m
        if most is None:
            most = np.clip(_MAX_VALUES // (points.size * (n_x + n_noises)), 256, _MAX_PATHS)
        n = min(n_paths, most)
        slots = np.full(n_paths, -1, dtype=np.int32)
        slots[np.random.default_rng(1).choice(n_paths, n, replace=False)] = np.arange(n)
        shapes = (n, *points.shape, n_x), (n, grid.n_segments, m, n_noises)
        return cls(slots, points, *(np.empty(shape, np.float32) for shape in shapes))

    def record(self, grid: Grid, positions: Array, x: list[Array], noises: list[Array]) -> None:
        """Fill in a chunk's rows. `x` lists the states and functionals on the whole grid."""
        rows = np.flatnonzero(self.slots[positions] >= 0)
        slots, points = self.slots[positions[rows]], self.points.ravel()
        values = gather_points([part[rows] for part in x], points)
        self.x[slots] = values.reshape(len(rows), *self.x.shape[1:])
        path = np.concatenate([v[rows[:, None, None], self.points] for v in noises], axis=3)
        self.parts[slots] = np.diff(path, axis=2) / np.sqrt(grid.lengths)[:, None, None]

    def take(self, selector: slice | Array) -> Self:
        return replace(self, slots=self.slots[selector])
