"""A contract's callables under another model of the same kind."""

import copy
from dataclasses import replace
from typing import Any

from sigbsde.callables._captured import Captured
from sigbsde.callables._fingerprint import fingerprint
from sigbsde.callables._snapshot import snapshot
from sigbsde.contract._own_grid import OnOwnGrid
from sigbsde.models._model import Model


def following(old: Model, new: Model, value: Any) -> Any:
    """Return a callable with the `new` model's numbers for the keywords that took the `old` one's.

    Payoffs hold a short rate's model for its bonds, so there the new one takes the old one's place.
    """
    if isinstance(value, OnOwnGrid):
        return replace(value, function=following(old, new, value.function))
    if isinstance(value, Captured):
        known, other = {**new.constants.built_in, **new.constants.declared}, copy.copy(value)
        other.constants = {name: known.get(name, own) for name, own in value.constants.items()}
        other.function = following(old, new, value.function)
        return other
    if not callable(value) or old.market.initial_curve is None:
        return value

    def in_its_place(item: Any) -> Any:
        if isinstance(item, Captured):
            return following(old, new, item)
        is_old = type(item) is type(old) and (item is old or fingerprint(item) == fingerprint(old))
        return new if is_old else item

    return snapshot(value, in_its_place)
