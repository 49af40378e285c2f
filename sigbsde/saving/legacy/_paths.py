"""Reading pickled paths in every released layout, since a saved callable may hold some."""

from collections.abc import Callable
from typing import Any

State = dict[str, Any]


def saved_selection(state: State, selection: Callable[[Any, Any], Any]) -> Any:
    """Return the record of `Paths`. `selection` makes one from a source and its rows."""
    if (source := state.get("_source")) is None:
        return state["_selection" if "_selection" in state else "_record"]
    source.times = state["_times"]
    return selection(source, state["_rows"])


class SavedDynamics:
    """What a recipe of formats 2 and 3 holds in the place of its model: that model's methods."""

    integrate: Any


def recipe_attributes(state: State, unpack: Callable[[Any, str], Any]) -> State:
    model = unpack(state.pop("model", None) or state["dynamics"], "model")
    is_apart = isinstance(model, SavedDynamics)
    return state | {"dynamics": model.integrate.__self__ if is_apart else model}
