"""The record behind `Segments`, which the solver reads them through."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from sigbsde._types import Array
from sigbsde.contract._grid import Grid
from sigbsde.features._exits import Exits
from sigbsde.features._interior_points import InteriorPoints
from sigbsde.features._jump_sums import JumpLaw
from sigbsde.features._move_sizes import MoveSizes
from sigbsde.features._origin import Origin
from sigbsde.features._subsegments import Subsegments


class Layout(NamedTuple):
    """What the columns mean. `n_x` counts the states, functionals and `parameters`."""

    n_states: int
    n_x: int
    signature_kind: str
    signature_channels: int
    signature_order: int
    parameters: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Features:
    """What is known of some paths, with a row for each in every array.

    n_reached : how many of the nodes the paths have reached.
    signature : (n, n_segments, n_terms).
    x : the states and functionals at the nodes, (n, n_segments + 1, n_x).
    noise : what `noise_terms` gives, and "x_middle" at the segments' middles. Empty without W.
        Steered paths add each segment's "likelihood" ratio, and a knock-out what `Stopping` gives.
    has_obstacle : whether they were simulated from a problem with early exercise.
    payoff : the fitted problem's g, (n, k), if it is known and the paths are complete.
    probes, detail : some paths between the nodes, if W is known.
    exits : the knock-outs that were seen.
    events : the nodes at which a knock-out is monitored, if it is at nodes alone.
    jumps : their law, if `noise` has the terms of their `JumpSums`.
    """

    grid: Grid
    layout: Layout
    n_reached: int
    signature: Array
    x: Array
    noise: dict[str, Array]
    moves: MoveSizes
    has_obstacle: bool
    payoff: Array | None
    interior: InteriorPoints | None
    subsegments: Subsegments | None
    origin: Origin | None
    exits: Exits | None = None
    events: tuple[int, ...] = ()
    jumps: JumpLaw | None = None

    def __len__(self) -> int:
        return len(self.x)

    @property
    def n_brownian(self) -> int:
        return self.noise["increment"].shape[2] if self.noise else 0

    @property
    def n_noises(self) -> int:
        """The width of Z inside the solver, where U's coordinates follow it."""
        return self.n_brownian + (self.jumps.n_basis if self.jumps else 0)

    @property
    def arrays(self) -> dict[str, Array]:
        """What a scheme reads, by name."""
        return {"signature": self.signature, "x": self.x, **self.noise}

    def settled(self, targets: Array) -> Array:
        """What training takes to be paid: the rebate in place of g, where a path exits."""
        if "exit_paid" not in self.noise:
            return targets
        paid, k = self.noise["exit_paid"], targets[0].size
        if paid.shape[1] not in (1, k):
            raise ValueError(f"The knock-out has {paid.shape[1]} columns, and y has {k}.")
        exits = self.noise["exit_segment"] < self.grid.n_segments
        return np.where(exits, paid, targets.reshape(len(paid), k)).reshape(targets.shape)

    def take(self, selector: slice | Array) -> Self:
        return replace(
            self,
            signature=self.signature[selector],
            x=self.x[selector],
            noise={name: values[selector] for name, values in self.noise.items()},
            moves=self.moves.take(selector),
            payoff=None if self.payoff is None else self.payoff[selector],
            interior=self.interior and self.interior.take(selector),
            subsegments=self.subsegments and self.subsegments.take(selector),
            origin=self.origin and self.origin.take(selector),
            exits=self.exits and self.exits.take(selector),
        )
