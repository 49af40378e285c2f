"""Keeping simulated paths in memory once they are fitted again and again, as in a search."""

import numpy as np

from sigbsde._checks import free_memory
from sigbsde._types import Array
from sigbsde.paths._dynamics import Chunk

# The most that one simulation keeps, in bytes and as a share of the free memory. More would spare
# a large search from making its paths again, and leave less for its fits.
_MAX_BYTES, _MAX_SHARE = 2e9, 0.1


class PathCache:
    """Keeps a simulation's first paths as they are read, from its second fit on.

    `shapes` are those of one path's states and W.
    """

    def __init__(self, *shapes: tuple[int, int]) -> None:
        self.shapes, self.n_fits, self.n_paths = shapes, 0, 0
        self.store: tuple[Array, list[Array]] | None = None

    def note_fit(self, n_paths: int) -> None:
        """Count a fit to some of the first `n_paths`, and allocate the store at the second."""
        self.n_fits, self.n_paths = self.n_fits + 1, max(self.n_paths, n_paths)
        if self.n_fits == 2:
            room = min(_MAX_BYTES, _MAX_SHARE * free_memory())
            size = min(self.n_paths, int(room / (8 * sum(a * b for a, b in self.shapes))))
            self.store = np.zeros(size, bool), [np.empty((size, *shape)) for shape in self.shapes]

    def recall(self, rows: Array) -> Chunk | None:
        """Return the paths with these sorted numbers, if all are kept."""
        if self.store is None or rows[-1] >= len(self.store[0]) or not self.store[0][rows].all():
            return None
        states, brownian = (array[rows] for array in self.store[1])
        return Chunk(states, brownian)

    def keep(self, rows: Array, chunk: Chunk) -> None:
        is_plain = all(part is None for part in (chunk.jumps, chunk.policy, chunk.gains))
        if self.store is not None and is_plain and rows[-1] < len(self.store[0]):
            is_kept, (states, brownian) = self.store
            states[rows], brownian[rows] = chunk.states, chunk.brownian
            is_kept[rows] = True
