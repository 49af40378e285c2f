"""Several futures of one past. The mean of what they pay is the value after that past."""

from functools import partial

import numpy as np

from sigbsde._types import Array
from sigbsde.paths._dynamics import Chunk, Dynamics
from sigbsde.paths._jumps import JumpEvents, marks_of
from sigbsde.paths._ranges import rows_of
from sigbsde.paths._sources import FIRST_JUMP_STREAM, Recipe, Sampling

# The stream of the first jump after the paths have parted.
_FIRST_OWN_JUMP = 2 * FIRST_JUMP_STREAM


class Branches(Recipe):
    """Paths in groups of `size`. Group i follows the i-th of the `pasts` up to `points[i]`."""

    def __init__(
        self, dynamics: Dynamics, times: Array, seed: int, points: Array, size: int
    ) -> None:
        self.pasts, self.points, self.size = Recipe(dynamics, times, seed + 1), points, size
        super().__init__(dynamics, times, seed, Sampling(repeats=size))

    def past_brownian(self, groups: Array) -> Array:
        return self.pasts.draw(groups)[1]

    def draw(self, rows: Array) -> tuple[Array, Array]:
        starts, past = self.pasts.draw(rows // self.size)
        own, points = super().draw(rows)[1], self.points[rows // self.size]
        for point in np.unique(points):
            same = slice(*np.searchsorted(points, [point, point + 1]))
            past[same, point:] = own[same, point:] + (past[same, point] - own[same, point])[:, None]
        return starts, past

    def _uniforms(self, stream: int, rows: Array, width: int) -> Array:
        is_shared = FIRST_JUMP_STREAM <= stream < _FIRST_OWN_JUMP
        return super()._uniforms(stream, rows // self.size if is_shared else rows, width)

    def _generate(self, rows: Array) -> Chunk:
        """A group shares all its jumps at first. Those of the future are then drawn anew."""
        chunk, points = super()._generate(rows), self.points[rows // self.size]
        if (jumps := chunk.jumps) is None or self.jumps is None:
            return chunk
        parts = [[part[jumps.steps(self.times) < points[jumps.paths]] for part in jumps]]
        for point in np.unique(points):
            own = np.flatnonzero(points == point)
            later = self.dynamics.evolve(
                self.times[point:],
                chunk.states[own, point],
                chunk.brownian[own, point:] - chunk.brownian[own, point, None],
                partial(self._own_jump, rows[own]),
                rows_of(self.parameters(rows), own),
            )
            assert later.jumps is not None
            chunk.states[own, point:] = later.states
            parts.append([own[later.jumps.paths], *later.jumps[1:]])
        return chunk._replace(jumps=JumpEvents.joined(parts, len(marks_of(self.jumps))))

    def _own_jump(self, rows: Array, number: int, width: int) -> Array:
        return self._uniforms(_FIRST_OWN_JUMP + number, rows, width)
