"""The arrival times and marks of a model's jumps.

Each path has a unit Poisson process of its own, and jumps when its integrated intensity passes the
next arrival. So the same paths have much the same jumps on any grid.
"""

from collections.abc import Callable

import numpy as np

from sigbsde._types import Array
from sigbsde.paths._dynamics import Draws
from sigbsde.paths._jumps import JumpEvents
from sigbsde.paths._marks import Marks

# A guard against an exploding intensity. Each jump allowed takes memory on all of a chunk's paths.
_MAX_JUMPS = 10_000


class Arrivals:
    """Draws the jumps. Each path next jumps once ∫intensity dt has grown by its `left`."""

    def __init__(self, draws: Draws, marks: Marks, n_paths: int) -> None:
        self.draws, self.marks, self.found = draws, marks, list[tuple[Array, Array, Array]]()
        self.counts, self.table = np.zeros(n_paths, int), np.empty((0, n_paths, 1 + len(marks)))
        self.left = self._next(np.arange(n_paths))[:, 0]

    def advance(
        self, start: float, end: float, rates: Array, on_jump: Callable[[Array, Array], Array]
    ) -> None:
        """Draw the jumps up to `end`. ``on_jump(rows, marks)`` returns the new intensities."""
        rows, now = np.arange(len(rates)), np.full(len(rates), start)
        while True:
            gathered = rates * (end - now)
            jumps = self.left[rows] < gathered
            self.left[rows[~jumps]] -= gathered[~jumps]
            if not jumps.any():
                return
            rows = rows[jumps]
            now = now[jumps] + self.left[rows] / rates[jumps]
            marks = self.marks.from_uniforms(self._next(rows)[:, 1:])
            self.found.append((rows, now, marks))
            self.counts[rows] += 1
            self.left[rows] = self._next(rows)[:, 0]
            rates = on_jump(rows, marks)

    def events(self) -> JumpEvents:
        return JumpEvents.joined(self.found, len(self.marks))

    def _next(self, rows: Array) -> Array:
        """Return the Exp(1) wait before each path's next jump, and the uniforms of its marks."""
        if (n := len(self.table)) <= self.counts[rows].max():
            if n >= _MAX_JUMPS:
                raise ValueError(f"A path has over {_MAX_JUMPS:,} jumps. Lower the intensity.")
            width = self.table.shape[2]
            more = np.stack([self.draws(j, width) for j in range(n, n + max(2, n // 2))])
            more[..., 0] = -np.log1p(-more[..., 0])
            self.table = np.concatenate([self.table, more])
        return self.table[self.counts[rows], rows]
