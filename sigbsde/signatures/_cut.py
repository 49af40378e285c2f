"""A fitted transformer's state, and its saved form."""

from dataclasses import dataclass
from typing import Any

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
    """

    on_paths: bool
    grid: Grid
    n_states: int
    names: tuple[str, ...] | None
    functionals: tuple[Captured, ...]
    channel_matrix: Array | None
    time_augment: bool
    terms: Terms


_PLAIN = ("on_paths", "n_states", "names", "channel_matrix", "time_augment")


def to_state(attributes: dict[str, Any]) -> dict[str, Any]:
    """A transformer's attributes as plain values. Every format so far has these keys."""
    state = {**attributes, "format_version": FORMAT_VERSION}
    if (cut := state.pop("_cut", None)) is not None:
        state["_functionals"] = [functional.packed() for functional in cut.functionals]
        state["_fitted"] = {name: getattr(cut, name) for name in _PLAIN} | {
            "times": cut.grid.times,
            "n_segments": cut.grid.n_segments,
            "terms": tuple(cut.terms),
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
            **{name: saved[name] for name in _PLAIN},
        )
    return attributes
