"""How the states move within each segment, by which a solver knows paths unlike its own."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from sigbsde._types import Array
from sigbsde.signatures._grid import Grid

_STILL = 1e-60


@dataclass(frozen=True, eq=False)
class Moves:
    """A move's size is |ΔX| / √Δt between two observations. Arrays are (n, n_segments, n_states).

    times : when the value at each point of the grid was observed.
    usual, largest : logarithms of the sizes' root mean square and maximum, in half precision.
    where : the step of the segment at which the largest comes.
    """

    times: Array
    usual: Array
    largest: Array
    where: Array

    @classmethod
    def empty(cls, grid: Grid, times: Array, n_paths: int, n_states: int) -> Self:
        shape = (n_paths, grid.n_segments, n_states)
        steps = np.empty(shape, np.min_scalar_type(np.diff(grid.nodes).max()))
        return cls(times, np.empty(shape, np.float16), np.empty(shape, np.float16), steps)

    def counts(self, grid: Grid) -> Array:
        """How many moves were observed in each segment."""
        return np.add.reduceat(np.diff(self.times) > 0, grid.nodes[:-1], dtype=int)

    def record(self, grid: Grid, positions: Array, states: Array) -> None:
        elapsed, starts = np.diff(self.times), grid.nodes[:-1]
        squares = np.diff(np.ascontiguousarray(states.transpose(0, 2, 1)))
        np.square(squares, out=squares)
        squares *= np.divide(1, elapsed, out=np.zeros_like(elapsed), where=elapsed > 0)
        usual = np.add.reduceat(squares, starts, axis=2) / np.maximum(self.counts(grid), 1)
        if len(elapsed) % grid.n_segments:
            steps = starts[:, None] + np.arange(np.diff(grid.nodes).max())
            windows = np.take(squares, np.minimum(steps, grid.nodes[1:, None] - 1), axis=2)
        else:
            windows = squares.reshape(*usual.shape, -1)
        where = windows.argmax(axis=3)
        largest = np.take_along_axis(windows, where[..., None], axis=3)[..., 0]
        self.where[positions] = where.swapaxes(1, 2)
        for field, values in ((self.usual, usual), (self.largest, largest)):
            field[positions] = np.log(values + _STILL).swapaxes(1, 2) / 2

    def take(self, selector: slice | Array) -> Self:
        rows = {name: getattr(self, name)[selector] for name in ("usual", "largest", "where")}
        return replace(self, **rows)
