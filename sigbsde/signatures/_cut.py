"""A fitted transformer's state, and its saved form."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from sigbsde._persistence import FORMAT_VERSION, check_format
from sigbsde._types import Array
from sigbsde.callables._captured import Captured
from sigbsde.callables._keywords import call_with
from sigbsde.paths._knock_out import KnockOut
from sigbsde.paths._ranges import Parameters, Ranges
from sigbsde.signatures._exits import Watch
from sigbsde.signatures._grid import Grid
from sigbsde.signatures._terms import Terms


@dataclass(frozen=True, eq=False)
class Cut:
    """How paths are cut into segments, and what is taken of each.

    on_paths : whether it was fitted on `Paths`, and not on a plain array.
    channel_matrix : takes the states to the signature's channels; None for all of them.
    terminal : g, if the paths were simulated from a problem.
    knock_out : with its callables as they were at the fit.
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

    def past_channels(self, states: Array) -> Array:
        """Those whose integrals are read between the nodes. Order 1 sees no integrals."""
        return self.channels(states) if self.terms.order > 1 else states[..., :0]


_PLAIN = ("on_paths", "n_states", "names", "channel_matrix", "time_augment")


def to_state(attributes: dict[str, Any]) -> dict[str, Any]:
    """A transformer's attributes as plain values. Format 1 had no terminal, ranges or knock-out."""
    state = {**attributes, "format_version": FORMAT_VERSION}
    if (cut := state.pop("_cut", None)) is not None:
        state["_functionals"] = [functional.packed() for functional in cut.functionals]
        state["_fitted"] = {name: getattr(cut, name) for name in _PLAIN} | {
            "times": cut.grid.times,
            "n_segments": cut.grid.n_segments,
            "terms": tuple(cut.terms),
            "terminal": cut.terminal and cut.terminal.packed(),
            "ranges": dict(vars(cut.ranges)),
            "knock_out": cut.knock_out and _each_callable(cut.knock_out, lambda f, _: f.packed()),
        }
    return state


def from_state(state: dict[str, Any]) -> dict[str, Any]:
    check_format(state, "SignatureTransformer")
    attributes = {name: value for name, value in state.items() if name != "format_version"}
    if (saved := attributes.pop("_fitted", None)) is not None:
        attributes["_cut"] = Cut(
            grid=Grid(saved["times"], saved["n_segments"]),
            functionals=tuple(
                Captured.unpacked(f, "functional") for f in attributes.pop("_functionals")
            ),
            terms=Terms(*saved["terms"]),
            terminal=_terminal(saved.get("terminal")),
            ranges=Ranges(**saved.get("ranges", {})),
            knock_out=_knock_out(saved.get("knock_out")),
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
    return knock_out and KnockOut(**_each_callable(knock_out, Captured))


def _each_callable(knock_out: KnockOut, change: Callable[[Any, str], Any]) -> dict[str, Any]:
    return {name: change(v, name) if callable(v) else v for name, v in vars(knock_out).items()}


def _knock_out(saved: dict[str, Any] | None) -> KnockOut | None:
    if saved is None:
        return None
    packed = {name: value for name, value in saved.items() if isinstance(value, dict)}
    return KnockOut(**saved | {name: Captured.unpacked(v, name) for name, v in packed.items()})
