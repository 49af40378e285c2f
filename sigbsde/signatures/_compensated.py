"""Paths' jumps as martingales on the grid: the sums of each basis function of the marks.

Only the first function, which is 1, needs a compensator. Where the intensity follows the state, it
is known only at a step's start. So then a step's first jump alone counts, whose chance is known.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sigbsde._types import Array
from sigbsde.paths._jumps import Events, Jumps, intensity_at, marks_of
from sigbsde.paths._ranges import Parameters
from sigbsde.signatures._grid import Grid

# The last channels hold the covariations of these pairs of the martingales.
PAIRS = (0, 0), (0, 1), (1, 1)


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


def intensities(intensity: Any, parameters: Parameters, times: Array, states: Array) -> Array:
    """A functional."""
    rates = [intensity_at(intensity, t, states[:, i], parameters) for i, t in enumerate(times)]
    return np.stack(rates, axis=1)


def compensated(jumps: Jumps, events: Events, times: Array, rates: Array) -> Array:
    """(n, n_steps + 1, n_basis + len(PAIRS)), given the intensities (n, n_steps + 1)."""
    law, steps = marks_of(jumps), events.steps(times)
    counts = (steps < len(times) - 1) & (events.times > times[0])
    expected = rates[:, :-1] * np.diff(times)
    if callable(jumps.intensity):
        counts[1:] &= (np.diff(events.paths) != 0) | (np.diff(steps) != 0)
        expected = -np.expm1(-expected)
    moves = np.zeros((len(rates), len(times), law.n_basis + len(PAIRS)))
    at = events.paths[counts], steps[counts] + 1
    basis = law.basis(events.marks[counts])
    first = np.pad(basis, [(0, 0), (0, 1)])
    np.add.at(moves, at, np.column_stack([basis, *(first[:, i] * first[:, j] for i, j in PAIRS)]))
    moves[:, 1:, 0] -= expected
    if callable(jumps.intensity):  # Then the count is no Poisson one, but a sum of coin flips.
        moves[..., law.n_basis] = moves[..., 0] ** 2
    return np.cumsum(moves, axis=1, out=moves)


def jump_terms(grid: Grid, sums: Array) -> dict[str, Array]:
    """Their moves over each segment, and up to its middle point."""
    starts = sums[:, grid.nodes[:-1]]
    return {
        "jump": sums[:, grid.nodes[1:]] - starts,
        "jump_partial": sums[:, grid.middles] - starts,
    }
