"""A fitted transformer's state, and its saved form."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from sigbsde._persistence import FORMAT_VERSION, check_format
from sigbsde._types import Array
from sigbsde.callables._captured import Captured
from sigbsde.signatures._grid import Grid
from sigbsde.signatures._terms import Terms


@dataclass(frozen=True, eq=False)
class Cut:
    """How paths are cut into segments, and what is taken of each.

    on_paths : whether it was fitted on `Paths`, and not on a plain array.
    channel_matrix : takes the states to the signature's channels; None for all of them.
    terminal : g, if the paths were simulated from a problem.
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

    def channels(self, states: Array) -> Array:
        matrix = self.channel_matrix
        return states if matrix is None else np.einsum("nts,sc->ntc", states, matrix)

    def past_channels(self, states: Array) -> Array:
        """Those whose integrals are read between the nodes. Order 1 sees no integrals."""
        return self.channels(states) if self.terms.order > 1 else states[..., :0]


_PLAIN = ("on_paths", "n_states", "names", "channel_matrix", "time_augment")


def to_state(attributes: dict[str, Any]) -> dict[str, Any]:
    """A transformer's attributes as plain values. Format 1 had no terminal."""
    state = {**attributes, "format_version": FORMAT_VERSION}
    if (cut := state.pop("_cut", None)) is not None:
        state["_functionals"] = [functional.packed() for functional in cut.functionals]
        state["_fitted"] = {name: getattr(cut, name) for name in _PLAIN} | {
            "times": cut.grid.times,
            "n_segments": cut.grid.n_segments,
            "terms": tuple(cut.terms),
            "terminal": cut.terminal and cut.terminal.packed(),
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
