"""A problem's callables in a nearby market.

They read the market through keywords, or hold the model or a curve itself. What they hold is known
by its identity, which a copy or a worker would lose. So it is marked once, with its place.
"""

import copy
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from sigbsde._fbsde import FBSDE
from sigbsde._public import Deferred
from sigbsde._records import fields_of
from sigbsde.callables._captured import Captured
from sigbsde.callables._fingerprint import fingerprint
from sigbsde.callables._keywords import Constants
from sigbsde.callables._snapshot import snapshot
from sigbsde.contract._own_grid import OnOwnGrid
from sigbsde.market._curve import Curve
from sigbsde.models._model import Model

# The name of a model's argument or "discount", and the position in a list of curves.
Place = tuple[str, int]
MODEL: Place = ("", 0)
_MARK = "_place_in_the_market"


def marked(problem: FBSDE) -> FBSDE:
    """Return it with a mark on the model and on each of its curves, wherever a callable holds one.

    A curve with several places gets one of them, the discount's first, so that it counts once.
    """
    model, curves = problem.forward, curves_by_place(problem.forward.arguments())
    curves = curves_by_place({"discount": problem.discount}) | curves

    def of_a_curve(item: Any) -> Any:
        places = [place for place, curve in curves.items() if curve is item]
        return _with_mark(item, places[0]) if places else item

    def of_the_market(item: Any) -> Any:
        # The callables of a problem that was saved hold a copy of its short rate's model.
        has_bonds = type(item) is type(model) and model.market.initial_curve is not None
        if item is model or (has_bonds and fingerprint(item) == fingerprint(model)):
            return _with_mark(item, MODEL)
        return of_a_curve(item)

    changes = _changed(_holders(fields_of(problem)), of_the_market)
    if own := _changed(_holders(model.arguments()), of_a_curve):
        changes["forward"] = model.__replace__(**own)
    return replace(problem, **changes) if changes else problem


def places_held(problem: FBSDE) -> set[Place]:
    """Return the marks that its callables hold."""
    places: set[Any] = set()

    def noted(item: Any) -> Any:
        places.add(_place_of(item))
        return item

    for arguments in (fields_of(problem), problem.forward.arguments()):
        _changed(_holders(arguments), noted)
    return places - {None}


def curves_by_place(arguments: Mapping[str, Any]) -> dict[Place, Curve]:
    return {
        (name, position): part
        for name, value in arguments.items()
        for position, part in enumerate(value if isinstance(value, list | tuple) else [value])
        if isinstance(part, Curve)
    }


def following(constants: Constants, held: Mapping[Place, Any], value: Any) -> Any:
    """Return a callable with these `constants` for its keywords, and with what is `held` now."""
    if isinstance(value, OnOwnGrid):
        return replace(value, function=following(constants, held, value.function))
    if not callable(value):
        return value
    if held:
        value = _substituted(value, lambda item: held.get(_place_of(item), item))
    if isinstance(value, Captured) and value.constants:
        known = {**constants.built_in, **constants.declared}
        own = {name: known.get(name, number) for name, number in value.constants.items()}
        return value.around(value.function, own)
    return value


def arguments_following(model: Model, held: Mapping[Place, Any]) -> dict[str, Any]:
    """Return those of the model's own callables that change with what is `held` now."""
    holders = _holders(model.arguments()) if held else {}
    return _changed(holders, lambda item: held.get(_place_of(item), item))


def _holders(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Return those that are not themselves a part of the market."""
    names = {name for name, _ in curves_by_place(arguments)} | {"forward"}
    return {name: value for name, value in arguments.items() if name not in names}


def _changed(values: Mapping[str, Any], in_its_place: Callable[[Any], Any]) -> dict[str, Any]:
    return {
        n: new for n, old in values.items() if (new := _substituted(old, in_its_place)) is not old
    }


def _substituted(value: Any, in_its_place: Callable[[Any], Any]) -> Any:
    """Return a copy with the objects that it holds mapped, or `value` itself if none changes."""
    has_changed = False

    def mapped(item: Any) -> Any:
        nonlocal has_changed
        other = in_its_place(item) if isinstance(item, Curve | Model) else item
        # A snapshot would share these two kinds of wrapper, and not look inside them.
        if isinstance(item, Captured):
            function = _substituted(item.function, in_its_place)
            other = item if function is item.function else item.around(function, item.constants)
        elif isinstance(item, Deferred) and hasattr(item, "__wrapped__"):
            function = _substituted(item.__wrapped__, in_its_place)
            other = item if function is item.__wrapped__ else function
        has_changed |= other is not item
        return other

    try:
        copied = snapshot(value, mapped)
    except Exception as error:  # Copying runs the user's own code.
        if has_changed:
            raise RuntimeError(
                f"{value!r} holds the model or one of its curves, and cannot be copied to follow "
                f"them ({error!r}). Let it hold only what it reads, or pass bumps."
            ) from error
    return copied if has_changed else value


def _with_mark(item: Any, place: Place) -> Any:
    other = copy.copy(item)
    vars(other)[_MARK] = place
    return other


def _place_of(item: Curve | Model) -> Any:
    return vars(item).get(_MARK)
