"""The record behind `Segments`, which the solver reads them through."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from sigbsde._records import Rows
from sigbsde._types import Array
from sigbsde.callables._keywords import Constants
from sigbsde.contract._contract import Contract
from sigbsde.contract._grid import Grid
from sigbsde.contract._payments import Exits, Payments
from sigbsde.features._interior_points import InteriorPoints, Subsegments
from sigbsde.features._jump_sums import JumpLaw
from sigbsde.features._malliavin_weights import MalliavinWeights
from sigbsde.features._market_columns import MarketColumns
from sigbsde.features._move_sizes import MoveSizes
from sigbsde.features._noise import SegmentNoise, StoppedNoise, integrated_columns
from sigbsde.features._segmented_paths import SegmentedPaths
from sigbsde.paths._sources import Recipe


class Layout(NamedTuple):
    """The columns of x, of the signature and of the offers.

    x has the states, `n_market` columns from the market, the functionals and the `parameters`.
    `has_memory` says whether an event's amount depends on the past, and `n_locked_in` counts the
    scenarios of a `LockedIn`.
    """

    n_states: int
    n_x: int
    signature_kind: str
    signature_channels: int
    signature_order: int
    parameters: tuple[str, ...] = ()
    n_market: int = 0
    n_offers: int = 0
    has_memory: bool = False
    n_locked_in: int = 0

    @property
    def market(self) -> MarketColumns:
        return MarketColumns(self.n_states, self.n_market)

    def integrated(self, n_brownian: int) -> list[int]:
        """Return the columns of x that get the terms ∫(x_s − x_0) dW."""
        n_functionals = self.n_x - self.n_states - self.n_market - len(self.parameters)
        columns = integrated_columns(self.n_states, n_functionals, n_brownian)
        return [column + self.n_market * (column >= self.n_states) for column in columns]


@dataclass(frozen=True, eq=False)
class PathRows(Rows):
    """What is known of each path at the nodes.

    signature : (n, n_segments, n_terms).
    x : with the columns that `Layout` lists, (n, n_segments + 1, n_x).
    payments : what the contract's events offer, as if it were never knocked out.
    offers : those that the network reads, (n, n_segments + 1, n_offers).
    locked_in : the amounts of a `LockedIn`, which it reads too.
    payoff : the fitted problem's g, (n, k), if it is known and the paths are complete.
    exits : the knock-outs that were seen.
    noise, z0_weights : None without W.
    """

    signature: Array
    x: Array
    payments: Payments
    offers: Array
    locked_in: Array
    payoff: Array | None
    exits: Exits | None
    noise: SegmentNoise | None
    z0_weights: MalliavinWeights | None


@dataclass(frozen=True, eq=False)
class Features(PathRows):
    """All that the solver reads of some paths.

    n_reached : how many of the nodes the paths have reached.
    interior, subsegments : some paths between the nodes, if W is known.
    jumps : the law of the jumps, if `noise` has their terms.
    constants : the parameters of the paths' model that have no range.
    doubts : which parameters or starts lie outside the ranges that were fitted.
    digest : that of the `Segmentation` that read them.
    """

    grid: Grid
    layout: Layout
    contract: Contract
    n_reached: int
    moves: MoveSizes
    interior: InteriorPoints | None
    subsegments: Subsegments | None
    segmented: SegmentedPaths | None
    jumps: JumpLaw | None
    constants: Constants
    doubts: tuple[str, ...]
    digest: str

    def __len__(self) -> int:
        return len(self.x)

    @property
    def driving(self) -> SegmentNoise:
        """The noise, asserted to be known."""
        assert self.noise is not None
        return self.noise

    @property
    def stopped(self) -> StoppedNoise | None:
        return self.noise.stopped if self.noise else None

    @property
    def n_brownian(self) -> int:
        return self.noise.increment.shape[2] if self.noise else 0

    @property
    def n_noises(self) -> int:
        """The width of Z inside the solver: the Brownian motions, then the jumps' basis."""
        return self.n_brownian + (self.jumps.n_basis if self.jumps else 0)

    @property
    def model_remembers(self) -> bool:
        """Whether the paths are known to come from a model with memory."""
        source = self.segmented and self.segmented.selection.source
        return isinstance(source, Recipe) and not source.dynamics.is_markov

    def discounts(self, rows: slice | Array = slice(None)) -> Array:
        """Return the discount factors at the nodes, (n, n_segments + 1, 1)."""
        return self.layout.market.discounts(self.x[rows, :, : self.layout.n_states + 1])

    def due(self, rows: slice | Array = slice(None)) -> Payments:
        """Return the payments that training sees: discounted, and ended by any knock-out."""
        exits = self.stopped.exits.take(rows) if self.stopped else None
        payments = self.payments.take(rows)
        if self.layout.n_market:
            payments = payments.scaled(self.discounts(rows))
        return payments.ended_by(exits, self.grid.node_times, self.grid.slack)

    def settled(self, targets: Array) -> Array:
        """Return the discounted terminal values: g, or the rebate where a path is knocked out."""
        k, stopped = targets[0].size, self.stopped
        if (width := self.payments.amounts.shape[3]) not in (1, k):
            raise ValueError(f"An event has {width} columns, and y has {k}.")
        if self.layout.n_market:
            targets = (targets.T * self.discounts()[:, -1, 0]).T
        if stopped is None:
            return targets
        exits, columns = stopped.exits, targets.reshape(len(targets), k)
        if (width := exits.paid.shape[1]) not in (1, k):
            raise ValueError(
                f"The knock-out has {width} columns, and y has {k}. A list of rebates is for a "
                "book, and dates go in monitoring=."
            )
        return np.where(exits.times < np.inf, exits.paid, columns).reshape(targets.shape)

    def take(self, selector: slice | Array) -> Self:
        others = ("moves", "interior", "subsegments", "segmented")
        parts = {name: (part := getattr(self, name)) and part.take(selector) for name in others}
        return replace(super().take(selector), **parts)
