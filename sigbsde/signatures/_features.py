"""The record behind `Segments`, which the solver reads them through."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

from sigbsde._types import Array
from sigbsde.signatures._grid import Grid
from sigbsde.signatures._moves import Moves


class Layout(NamedTuple):
    """What the columns mean. `n_x` counts the states and the functionals."""

    n_states: int
    n_x: int
    signature_kind: str
    signature_channels: int
    signature_order: int


@dataclass(frozen=True, eq=False)
class Features:
    """What is known of some paths, with a row for each in every array.

    n_reached : how many of the nodes the paths have reached.
    signature : (n, n_segments, n_terms).
    x : the states and functionals at the nodes, (n, n_segments + 1, n_x).
    noise : what `noise_terms` gives, and "x_middle" at the segments' middles. Empty without W.
    has_obstacle : whether they were simulated from a problem with early exercise.
    """

    grid: Grid
    layout: Layout
    n_reached: int
    signature: Array
    x: Array
    noise: dict[str, Array]
    moves: Moves
    has_obstacle: bool

    def __len__(self) -> int:
        return len(self.x)

    @property
    def n_brownian(self) -> int:
        return self.noise["increment"].shape[2] if self.noise else 0

    @property
    def arrays(self) -> dict[str, Array]:
        """What a scheme reads, by name."""
        return {"signature": self.signature, "x": self.x, **self.noise}

    def take(self, selector: slice | Array) -> Self:
        noise = {name: values[selector] for name, values in self.noise.items()}
        signature, x, moves = self.signature[selector], self.x[selector], self.moves.take(selector)
        return replace(self, signature=signature, x=x, noise=noise, moves=moves)
