"""Handing a user's callable the model's parameters that it names."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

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
    """Call ``function(*args)``, passing by keyword those of `values` that its signature names."""
    if not values:
        return function(*args)
    named = named_by(function, len(args))
    if unknown := [name for name, is_needed in named.items() if is_needed and name not in values]:
        raise TypeError(
            f"{getattr(function, 'name', function)} takes {unknown}, but the parameters are "
            f"{list(values)}."
        )
    return function(*args, **{name: values[name] for name in named if name in values})
