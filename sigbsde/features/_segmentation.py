"""A fitted transformer's state, and its saved form."""

import warnings
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from sigbsde._persistence import FORMAT_VERSION, check_format
from sigbsde._types import Array, PathFunction
from sigbsde.callables._captured import Captured
from sigbsde.callables._keywords import call_with
from sigbsde.contract._grid import Grid
from sigbsde.contract._knock_out import KnockOut
from sigbsde.features._exits import Watch
from sigbsde.features._jump_sums import intensities
from sigbsde.paths._ranges import Parameters, Ranges
from sigbsde.signatures._backends import BACKENDS
from sigbsde.signatures._streams import streams_of
from sigbsde.signatures._terms import Terms


@dataclass(frozen=True, eq=False)
class Segmentation:
    """How paths are cut into segments, and what is taken of each.

    on_paths : whether it was fitted on `Paths`, and not on a plain array.
    channel_matrix : takes the states to the signature's channels; None for all of them.
    terminal : g, if the paths were simulated from a problem.
    knock_out : with its callables as they were at the fit.
    intensity : that of the jumps, if it is a function. It follows the functionals in x.
    coupling : the arguments of the `CoupledSDE` that was solved.
    """

    on_paths: bool
    grid: Grid
    n_states: int
    names: tuple[str, ...] | None
    functionals: tuple[Captured, ...]
    channel_matrix: Array | None
    time_augment: bool
    terms: Terms
    terminal: Captured | None
    ranges: Ranges
    knock_out: KnockOut | None
    intensity: Captured | None
    coupling: dict[str, Any] | None = None

    def columns(self, parameters: Parameters) -> list[PathFunction]:
        """What x has between the states and the parameters, for paths with these."""
        found: list[PathFunction] = [partial(call_with, f, parameters) for f in self.functionals]
        return found + [partial(intensities, self.intensity, parameters)] * bool(self.intensity)

    def watch(self) -> Watch | None:
        names = tuple(self.ranges.parameters)
        return None if self.knock_out is None else Watch(self.knock_out, self.grid, names)

    def payoff(self, times: Array, states: Array, parameters: Parameters) -> Array:
        """g, as (n, k)."""
        assert self.terminal is not None
        return np.reshape(call_with(self.terminal, parameters, times, states), (len(states), -1))

    def channels(self, states: Array) -> Array:
        matrix = self.channel_matrix
        return states if matrix is None else np.einsum("nts,sc->ntc", states, matrix)

    def signatures(self, times: Array, states: Array, nodes: Array, backend: str = "auto") -> Array:
        """Return the terms of each segment between `nodes`, (n, n_segments, n_terms)."""
        streams = streams_of(times, self.channels(states), nodes, self.time_augment)
        return BACKENDS[backend](streams, self.terms).reshape(len(states), len(nodes) - 1, -1)

    def past_channels(self, states: Array) -> Array:
        """Those whose integrals are read between the nodes. Order 1 sees no integrals."""
        return self.channels(states) if self.terms.order > 1 else states[..., :0]


_PLAIN = ("on_paths", "n_states", "names", "channel_matrix", "time_augment")


def to_state(attributes: dict[str, Any]) -> dict[str, Any]:
    """A transformer's attributes as plain values. Format 1 had none of the optional ones."""
    state = {**attributes, "format_version": FORMAT_VERSION}
    if (segmentation := state.pop("_segmentation", None)) is not None:
        state["_functionals"] = [functional.packed() for functional in segmentation.functionals]
        state["_fitted"] = {name: getattr(segmentation, name) for name in _PLAIN} | {
            "times": segmentation.grid.times,
            "n_segments": segmentation.grid.n_segments,
            "terms": tuple(segmentation.terms),
            "terminal": segmentation.terminal and segmentation.terminal.packed(),
            "intensity": segmentation.intensity and segmentation.intensity.packed(),
            "ranges": dict(vars(segmentation.ranges)),
            "knock_out": segmentation.knock_out and _packed(vars(segmentation.knock_out)),
            "coupling": segmentation.coupling and _packed(segmentation.coupling),
        }
    return state


def from_state(state: dict[str, Any]) -> dict[str, Any]:
    check_format(state, "SignatureTransformer")
    attributes = {name: value for name, value in state.items() if name != "format_version"}
    if (saved := attributes.pop("_fitted", None)) is not None:
        attributes["_segmentation"] = Segmentation(
            grid=Grid(saved["times"], saved["n_segments"]),
            functionals=tuple(
                Captured.unpacked(f, "functional") for f in attributes.pop("_functionals")
            ),
            terms=Terms(*saved["terms"]),
            terminal=_terminal(saved.get("terminal")),
            intensity=(packed := saved.get("intensity")) and Captured.unpacked(packed, "intensity"),
            ranges=Ranges(**saved.get("ranges", {})),
            knock_out=(packed := saved.get("knock_out")) and KnockOut(**_unpacked(packed)),
            coupling=(packed := saved.get("coupling")) and _unpacked(packed),
            **{name: saved[name] for name in _PLAIN},
        )
    return attributes


def _terminal(packed: dict[str, Any] | None) -> Captured | None:
    try:
        return Captured.unpacked(packed, "terminal") if packed else None
    except (ImportError, AttributeError) as error:
        message = f"The payoff cannot be loaded, so values at maturity are estimates: {error}"
        warnings.warn(message, stacklevel=2)
        return None


def captured(knock_out: KnockOut | None) -> KnockOut | None:
    if knock_out is None:
        return None
    parts = {name: Captured(f, name) for name, f in vars(knock_out).items() if callable(f)}
    return replace(knock_out, **parts)


def _packed(values: dict[str, Any]) -> dict[str, Any]:
    return {name: v.packed() if isinstance(v, Captured) else v for name, v in values.items()}


def _unpacked(saved: dict[str, Any]) -> dict[str, Any]:
    return {n: Captured.unpacked(v, n) if isinstance(v, dict) else v for n, v in saved.items()}
