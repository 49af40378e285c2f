"""A fitted transformer's state, and its saved form."""

import hashlib
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from sigbsde._types import Array, PathFunction
from sigbsde.callables._captured import Captured
from sigbsde.callables._keywords import call_with
from sigbsde.contract._contract import Contract
from sigbsde.contract._grid import Grid
from sigbsde.contract._schedule import holds
from sigbsde.features._locked_in import LockedIn
from sigbsde.features._market_columns import MarketColumns, n_columns
from sigbsde.paths._functionals import x_columns
from sigbsde.paths._ranges import Parameters, Ranges
from sigbsde.signatures._backends import signature_terms
from sigbsde.signatures._streams import Streams
from sigbsde.signatures._terms import Terms

_PLAIN = (
    "on_paths",
    "n_states",
    "names",
    "channel_matrix",
    "time_augment",
    "lead_lag",
    "basepoint",
)


@dataclass(frozen=True, eq=False)
class Segmentation:
    """How paths are cut into segments, and what is taken of each.

    on_paths : whether it was fitted on `Paths`, and not on a plain array.
    channel_matrix : takes the states to the signature's channels; None for all of them.
    intensity : that of the jumps, if it is a function. It follows the functionals in x.
    contract : with its callables as they were at the fit.
    remembering : the positions of the `path_events` whose amounts depend on the past.
    """

    on_paths: bool
    grid: Grid
    n_states: int
    names: tuple[str, ...] | None
    functionals: tuple[Captured, ...]
    channel_matrix: Array | None
    time_augment: bool
    terms: Terms
    ranges: Ranges
    intensity: Captured | None
    contract: Contract
    remembering: tuple[int, ...] = ()
    lead_lag: bool = False
    basepoint: bool = False

    @property
    def market_columns(self) -> MarketColumns:
        return MarketColumns(self.n_states, n_columns(self.contract.market))

    @property
    def locks_in_between_nodes(self) -> bool:
        if (scenarios := self.contract.scenarios) is None:
            return False
        return scenarios.is_pathwise or not holds(self.grid.node_times, self.contract.dates).all()

    @property
    def digest(self) -> str:
        """A hash of what the fit chose from its paths: any projection, and any scenarios."""
        scenarios = self.contract.scenarios
        chosen = self.channel_matrix, scenarios and scenarios.states
        return hashlib.sha256(b"".join(v.tobytes() for v in chosen if v is not None)).hexdigest()

    def columns(self, parameters: Parameters) -> list[PathFunction]:
        return x_columns(self.functionals, self.intensity, parameters)

    def locked_in(self, states: Array, parameters: Parameters) -> LockedIn:
        return LockedIn(self.contract, self.remembering, self.grid, states, parameters)

    def payoff(self, times: Array, states: Array, parameters: Parameters) -> Array:
        """Return g, as (n, k)."""
        terminal = self.contract.terminal
        assert terminal is not None
        return np.reshape(call_with(terminal, parameters, times, states), (len(states), -1))

    def channels(self, states: Array) -> Array:
        matrix = self.channel_matrix
        return states if matrix is None else np.einsum("nts,sc->ntc", states, matrix)

    def signatures(self, times: Array, states: Array, nodes: Array, backend: str = "auto") -> Array:
        """Return the terms of each segment between `nodes`, (n, n_segments, n_terms)."""
        streams = Streams(times, self.channels(states), nodes, self.time_augment)
        if self.basepoint and times[nodes[0]] == self.grid.times[0]:
            streams = streams.with_basepoint()
        if self.lead_lag:
            streams = streams.lead_lag()
        terms = signature_terms(streams, self.terms, backend)
        return terms.reshape(len(states), len(nodes) - 1, -1)

    def past_channels(self, states: Array) -> Array:
        """Return the channels whose time integrals the interpolator reads. Order 1 has none."""
        return self.channels(states) if self.terms.order > 1 else states[..., :0]

    def saved(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in _PLAIN} | {
            "times": self.grid.times,
            "nodes": self.grid.nodes,
            "functionals": [functional.packed() for functional in self.functionals],
            "terms": tuple(self.terms),
            "intensity": self.intensity and self.intensity.packed(),
            "ranges": dict(vars(self.ranges)),
            "contract": self.contract.saved(),
            "remembering": self.remembering,
        }

    @classmethod
    def loaded(cls, saved: dict[str, Any]) -> Self:
        return cls(
            grid=Grid(saved["times"], saved["nodes"]),
            functionals=tuple(Captured.unpacked(f, "functional") for f in saved["functionals"]),
            terms=Terms(*saved["terms"]),
            intensity=saved["intensity"] and Captured.unpacked(saved["intensity"], "intensity"),
            ranges=Ranges(**saved["ranges"]),
            contract=Contract.loaded(saved["contract"]),
            remembering=saved.get("remembering", ()),
            **{name: saved[name] for name in _PLAIN if name in saved},
        )
