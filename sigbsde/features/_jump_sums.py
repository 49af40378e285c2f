"""Jump martingales on the grid: the compensated sum of each basis function over the marks.

Only the first function, which is 1, needs a compensator. A state-dependent intensity is known only
at a step's start, so then only a step's first jump counts, against its chance 1 − exp(−λ Δt).
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sigbsde._types import Array
from sigbsde.contract._grid import Grid
from sigbsde.paths._jumps import JumpEvents, Jumps, marks_of

# Pairs of the first three martingales. `JumpSums.whole` appends their covariations to the sums.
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
        """Return the intensity, for an array or a tensor of x."""
        return x[..., self.column] if self.intensity is None else self.intensity + 0 * x[..., 0]


def law_of(jumps: Jumps, n_x: int, names: tuple[str, ...]) -> JumpLaw:
    """Return the `JumpLaw`. x ends with any intensity function, then the parameters `names`."""
    law, intensity = marks_of(jumps), jumps.intensity
    marks, weights = law.quadrature
    column = n_x - len(names) + (names.index(intensity) if intensity in names else -1)
    constant = None if callable(intensity) or isinstance(intensity, str) else float(intensity)
    return JumpLaw(marks, weights, law.basis(marks), constant, column)


class JumpSums:
    """The jump martingales. ``sums[rows, points]`` indexes them like W, with n_basis columns.

    `rates` are the intensities, (n, n_steps + 1). Jumps are few, so `totals` has running sums over
    the jumps of all the paths, and `passed` says which row of it each path has reached at a point.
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
        # With one jump a step at most, the count is Bernoulli, and its variation is Σ (N − p)².
        self.flips = ((numbers - expected) ** 2).cumsum(1) if callable(jumps.intensity) else None

    def whole(self, rows: Array, points: Array) -> Array:
        """Return the martingales at these paths' points, and then the covariations of `PAIRS`."""
        sums = self.totals[self.passed[rows, points]] - self.totals[self.passed[rows, 0]]
        sums[..., 0] -= self.expected[rows, points]
        if self.flips is not None:
            sums[..., self.n_basis] = self.flips[rows, points]
        return sums

    def __getitem__(self, key: tuple[Array, Array]) -> Array:
        return self.whole(*key)[..., : self.n_basis]

    def moves(self, grid: Grid) -> tuple[Array, Array]:
        """Return the martingales' increments over each segment, and up to its middle point."""
        rows = np.arange(len(self.passed))[:, None]
        at_nodes = self.whole(rows, grid.nodes)
        partial = self[rows, grid.middles] - at_nodes[:, :-1, : self.n_basis]
        return np.diff(at_nodes, axis=1), partial
