"""Reading pickled paths in every released layout, since a saved callable may hold some."""

from collections.abc import Callable
from typing import Any

from sigbsde._public import Facade, record_of

State = dict[str, Any]


def saved_selection(state: State, selection: Callable[[Any, Any], Any]) -> Any:
    """Return the record of `Paths`. `selection` makes one from a source and its rows."""
    if (source := state.get("_source")) is None:
        return state["_selection" if "_selection" in state else "_record"]
    source.times = state["_times"]
    return selection(source, state["_rows"])


def recipe_attributes(state: State, unpack: Callable[[Any, str], Any]) -> State:
    """Return the attributes of a `Recipe`, which may have packed a model and not its dynamics."""
    model = unpack(state.pop("model", None) or state["dynamics"], "model")
    dynamics = record_of(model) if isinstance(model, Facade) else model
    return state | {"dynamics": dynamics}
