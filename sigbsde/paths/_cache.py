"""Keeping simulated paths in memory once they are fitted again and again, as in a search."""

from collections.abc import Callable

import numpy as np

from sigbsde._checks import free_memory
from sigbsde._types import Array
from sigbsde.paths._dynamics import Chunk

# The share of the free memory that one simulation may keep. More would spare a large search from
# making its paths again, and leave less for its fits.
_MAX_SHARE = 0.1


class PathCache:
    """Keeps the states and W of a simulation's first paths as they are read, from its second fit.

    `shapes` are those of one path's states and W.
    """

    def __init__(self, *shapes: tuple[int, int]) -> None:
        self.shapes, self.n_fits, self.n_paths = shapes, 0, 0
        self.is_kept = np.zeros(0, bool)

    def note_fit(self, n_paths: int) -> None:
        """Count a fit to some of the first `n_paths`, and make room for them at the second."""
        self.n_fits, self.n_paths = self.n_fits + 1, max(self.n_paths, n_paths)
        if self.n_fits == 2:
            path_bytes = 8 * sum(a * b for a, b in self.shapes)
            size = min(self.n_paths, int(_MAX_SHARE * free_memory() / path_bytes))
            self.states, self.brownian = (np.empty((size, *shape)) for shape in self.shapes)
            self.is_kept = np.zeros(size, bool)

    def read(self, rows: Array, generate: Callable[[Array], Chunk]) -> Chunk:
        """Return the paths with these sorted numbers, and `generate` them unless all are kept."""
        if rows[-1] >= len(self.is_kept):
            return generate(rows)
        if self.is_kept[rows].all():
            return Chunk(self.states[rows], self.brownian[rows])
        chunk = generate(rows)
        if all(part is None for part in (chunk.jumps, chunk.policy, chunk.gains)):
            self.states[rows], self.brownian[rows] = chunk.states, chunk.brownian
            self.is_kept[rows] = True
        return chunk
