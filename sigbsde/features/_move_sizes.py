"""The sizes of the states' moves in each segment, to compare with the training range."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from sigbsde._kernels import kernel
from sigbsde._types import Array
from sigbsde.contract._grid import Grid
from sigbsde.contract._schedule import SAME_DATE

# Added to squared sizes, so that a state that stands still has a finite logarithm.
_STILL = 1e-60


@dataclass(frozen=True, eq=False)
class MoveSizes:
    """A move's size is |ΔX| / √Δt between two observations. Arrays are (n, n_segments, n_states).

    times : when the value at each point of the grid was observed.
    is_move : for each step, whether a new value came, other than across a dividend.
    usual, largest : logarithms of the sizes' root mean square and maximum, in half precision.
    where : the step of the segment at which the largest comes.
    """

    times: Array
    is_move: Array
    usual: Array
    largest: Array
    where: Array

    @classmethod
    def empty(cls, grid: Grid, times: Array, ex_dates: Array, n_paths: int, n_states: int) -> Self:
        shape = (n_paths, grid.n_segments, n_states)
        steps = np.empty(shape, np.min_scalar_type(np.diff(grid.nodes).max()))
        n_paid = np.searchsorted(ex_dates, times + SAME_DATE * abs(grid.times[-1]))
        is_move = (np.diff(times) > 0) & (np.diff(n_paid) == 0)
        return cls(times, is_move, np.empty(shape, np.float16), np.empty(shape, np.float16), steps)

    def counts(self, grid: Grid) -> Array:
        """Return how many moves were observed in each segment."""
        return np.add.reduceat(self.is_move, grid.nodes[:-1], dtype=int)

    def record(self, grid: Grid, positions: Array, states: Array) -> None:
        elapsed = np.diff(self.times)
        rates = np.divide(1, elapsed, out=np.zeros_like(elapsed), where=self.is_move)
        sums, largest, self.where[positions] = _squared_sizes(states, rates, grid.nodes)
        usual = sums / np.maximum(self.counts(grid), 1)[:, None]
        for field, values in ((self.usual, usual), (self.largest, largest)):
            field[positions] = np.log(values + _STILL) / 2

    def take(self, selector: slice | Array) -> Self:
        if not len(self.usual):  # Features that serve Y0 alone have none.
            return self
        rows = {name: getattr(self, name)[selector] for name in ("usual", "largest", "where")}
        return replace(self, **rows)


@kernel
def _squared_sizes(states: Array, rates: Array, nodes: Array) -> tuple[Array, Array, Array]:
    """Return, for each segment, the sum of ΔX² / Δt, its largest term, and that term's step."""
    shape = (len(states), len(nodes) - 1, states.shape[2])
    sums, largest, where = np.empty(shape), np.empty(shape), np.empty(shape, np.intp)
    for i, segment, j in np.ndindex(shape):
        first, last = nodes[segment], nodes[segment + 1]
        values, weights = states[i, first : last + 1, j], rates[first:last]
        total, most, at = 0.0, 0.0, 0
        for step in range(len(weights)):
            square = (values[step + 1] - values[step]) ** 2 * weights[step]
            total, at, most = total + square, step if square > most else at, max(most, square)
        sums[i, segment, j], largest[i, segment, j], where[i, segment, j] = total, most, at
    return sums, largest, where
