"""Paths' jumps as martingales on the grid: the sums of each basis function of the marks.

Only the first function, which is 1, needs a compensator. Where the intensity follows the state, it
is known only at a step's start. So then a step's first jump alone counts, whose chance is known.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sigbsde._types import Array
from sigbsde.contract._grid import Grid
from sigbsde.paths._jumps import JumpEvents, Jumps, marks_of

# The covariations of these pairs of the martingales follow them in `JumpSums.whole`.
PAIRS = (0, 0), (0, 1), (1, 1), (0, 2), (1, 2), (2, 2)


@dataclass(frozen=True, eq=False)
class JumpLaw:
    """What a solver knows of the jumps.

    marks, weights, basis : a quadrature of their law, and the basis there, (n_marks, n_basis).
    intensity : if it is a constant. Else it is the `column` of x.
    """

    marks: Array
    weights: Array
    basis: Array
    intensity: float | None
    column: int

    @property
    def n_basis(self) -> int:
        return self.basis.shape[1]

    def rates(self, x: Any) -> Any:
        """The intensity, for an array or a tensor of x."""
        return x[..., self.column] if self.intensity is None else self.intensity + 0 * x[..., 0]


def law_of(jumps: Jumps, n_x: int, names: tuple[str, ...]) -> JumpLaw:
    """`names` are the parameters, which end x. A function's intensity comes just before them."""
    law, intensity = marks_of(jumps), jumps.intensity
    marks, weights = law.quadrature
    column = n_x - len(names) + (names.index(intensity) if intensity in names else -1)
    constant = None if callable(intensity) or isinstance(intensity, str) else float(intensity)
    return JumpLaw(marks, weights, law.basis(marks), constant, column)


class JumpSums:
    """``sums[rows, points]`` has a last axis of n_basis, like W. Only the jumps take memory.

    `rates` are the intensities, (n, n_steps + 1).
    """

    def __init__(self, jumps: Jumps, events: JumpEvents, times: Array, rates: Array) -> None:
        law, steps = marks_of(jumps), events.steps(times)
        counts = (steps < len(times) - 1) & (events.times > times[0])
        expected = np.pad(rates[:, :-1] * np.diff(times), [(0, 0), (1, 0)])
        if callable(jumps.intensity):
            counts[1:] &= (np.diff(events.paths) != 0) | (np.diff(steps) != 0)
            expected = -np.expm1(-expected)
        basis, self.n_basis = law.basis(events.marks[counts]), law.n_basis
        first = np.pad(basis, [(0, 0), (0, 2)])
        rows = np.column_stack([basis, *(first[:, i] * first[:, j] for i, j in PAIRS)])
        self.totals = np.pad(rows.cumsum(axis=0), [(1, 0), (0, 0)])
        places = events.paths[counts] * len(times) + steps[counts] + 1
        numbers = np.bincount(places, minlength=rates.size).reshape(rates.shape)
        self.passed, self.expected = numbers.cumsum().reshape(rates.shape), expected.cumsum(axis=1)
        # Under a function's intensity the count is no Poisson one, but a sum of coin flips.
        self.flips = ((numbers - expected) ** 2).cumsum(1) if callable(jumps.intensity) else None

    def whole(self, rows: Array, points: Array) -> Array:
        sums = self.totals[self.passed[rows, points]] - self.totals[self.passed[rows, 0]]
        sums[..., 0] -= self.expected[rows, points]
        if self.flips is not None:
            sums[..., self.n_basis] = self.flips[rows, points]
        return sums

    def __getitem__(self, key: tuple[Array, Array]) -> Array:
        return self.whole(*key)[..., : self.n_basis]

    def moves(self, grid: Grid) -> tuple[Array, Array]:
        """Return their moves over each segment, and up to its middle point."""
        rows = np.arange(len(self.passed))[:, None]
        at_nodes = self.whole(rows, grid.nodes)
        partial = self[rows, grid.middles] - at_nodes[:, :-1, : self.n_basis]
        return np.diff(at_nodes, axis=1), partial
