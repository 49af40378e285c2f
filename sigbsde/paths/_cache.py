"""Keeping generated paths in memory once they are fitted again and again, as in a search."""

import joblib
import numpy as np
import psutil

from sigbsde._types import Array
from sigbsde.paths._dynamics import Chunk

_MAX_BYTES, _MAX_SHARE = 2e9, 0.1


class PathCache:
    """From the second fit on, it keeps what is read of the first paths, as many as memory allows.

    `shapes` are those of one path's states and W. Without them it keeps nothing.
    """

    def __init__(self, *shapes: tuple[int, int]) -> None:
        self.shapes, self.n_fits = shapes, 0
        self.store: tuple[Array, list[Array]] | None = None

    def note_fit(self) -> None:
        self.n_fits += 1
        if self.n_fits == 2 and self.shapes:
            room = min(_MAX_BYTES, _MAX_SHARE * psutil.virtual_memory().available)
            n_paths = int(room / (8 * sum(rows * width for rows, width in self.shapes)))
            # The system gives memory only to the rows that are written.
            arrays = [np.empty((n_paths, *shape)) for shape in self.shapes]
            self.store = np.zeros(n_paths, bool), arrays

    def recall(self, rows: Array) -> Chunk | None:
        """`rows` are sorted."""
        if self.store is None or rows[-1] >= len(self.store[0]) or not self.store[0][rows].all():
            return None
        states, brownian = (array[rows] for array in self.store[1])
        return Chunk(states, brownian)

    def keep(self, rows: Array, chunk: Chunk) -> None:
        is_plain = chunk.events is None and chunk.policy is None
        if self.store is not None and is_plain and rows[-1] < len(self.store[0]):
            is_kept, (states, brownian) = self.store
            states[rows], brownian[rows] = chunk.states, chunk.brownian
            is_kept[rows] = True


_LATEST: dict[str, PathCache] = {}


def shared(recipe: object, fresh: PathCache) -> PathCache:
    """A worker is sent the same pickled `recipe` with each task. It remembers the latest one."""
    if (cache := _LATEST.get(key := joblib.hash(recipe))) is None:
        _LATEST.clear()
        _LATEST[key] = cache = fresh
    return cache
