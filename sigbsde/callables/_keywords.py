"""Handing a user's callable the model's parameters that it names."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sigbsde.callables._captured import Captured


def named_by(function: Callable[..., Any], n_fixed: int) -> dict[str, bool]:
    """Map each keyword that `function` takes after `n_fixed` arguments to whether it is needed."""
    while isinstance(function, Captured):
        function = function.function
    try:
        arguments = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):  # Compiled functions may have no signature.
        return {}
    return {
        a.name: a.default is a.empty
        for i, a in enumerate(arguments)
        if a.kind == a.KEYWORD_ONLY or (a.kind == a.POSITIONAL_OR_KEYWORD and i >= n_fixed)
    }


def call_with(function: Callable[..., Any], values: Mapping[str, Any], *args: Any) -> Any:
    """Call ``function(*args)``, passing by keyword those of `values` that its signature names.

    A constant comes like a parameter that has a range: with a value for each row of the arguments.
    """
    if isinstance(function, Captured) and function.constants:
        values = {**as_rows(function.constants, args[-1]), **values}
    if not values:
        return function(*args)
    named = named_by(function, len(args))
    if unknown := [name for name, is_needed in named.items() if is_needed and name not in values]:
        raise TypeError(
            f"{getattr(function, 'name', function)} takes {unknown}, but the parameters are "
            f"{list(values)}."
        )
    return function(*args, **{name: values[name] for name in named if name in values})


def as_rows(constants: Mapping[str, float], like: Any) -> dict[str, Any]:
    """Repeat each constant for every row of `like`, as an array or a tensor as that is."""
    full = getattr(like, "new_full", np.full)
    return {name: full((len(like),), value) for name, value in constants.items()}


@dataclass(frozen=True)
class Constants:
    """A model's parameters that have no range.

    declared : those that the user named in ``SDE(parameters=...)``. They override a default.
    built_in : those of a built-in model. They fill only a keyword that has no default, since a
        driver's ``rate=0.05`` need not mean the model's rate of growth.
    """

    declared: Mapping[str, float] = field(default_factory=dict)
    built_in: Mapping[str, float] = field(default_factory=dict)

    def taken_by(self, function: Callable[..., Any], n_fixed: int = 2) -> dict[str, float]:
        named = named_by(function, n_fixed)
        needed = {name: value for name, value in self.built_in.items() if named.get(name)}
        return needed | {name: value for name, value in self.declared.items() if name in named}

    def capture(self, function: Any, name: str, n_fixed: int = 2) -> Any:
        """Return a callable as `Captured`, with the constants that it takes; else it as it is."""
        if not callable(function):
            return function
        return Captured(function, name, self.taken_by(function, n_fixed))

    def bind(self, function: Any, name: str) -> Any:
        """As `capture`, but without the time of a copy where it takes no constant."""
        takes_any = callable(function) and self.taken_by(function)
        return self.capture(function, name) if takes_any else function


NO_CONSTANTS = Constants()
