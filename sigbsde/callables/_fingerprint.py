"""A hash of a callable's code and of all that it reads, which is the same in every process."""

import hashlib
from types import CodeType, FunctionType, MemberDescriptorType, ModuleType
from typing import Any

import joblib
import numpy as np

from sigbsde.callables._snapshot import (
    cell_values,
    globals_read,
    is_named_by_library,
    is_tensor,
    recipe_of,
)


def fingerprint(value: Any) -> str:
    """Return a hash of `value`, which for a function covers its code and the variables it reads.

    File names and line numbers are left out, so a function may move or its cell be run again.
    """
    known: dict[int, tuple[Any, str]] = {}

    def digest(item: Any) -> str:
        if item is None or type(item) in (bool, bytes, complex, float, int, str):
            return repr(item)
        if isinstance(item, np.ndarray) and item.dtype != object:
            return str(joblib.hash(item, coerce_mmap=True))
        if id(item) not in known:
            known[id(item)] = item, "itself"
            parts = [digest(part) for part in _contents(item)]
            ordered = sorted(parts) if isinstance(item, set | frozenset) else parts
            known[id(item)] = item, hashlib.sha256(repr(ordered).encode()).hexdigest()
        return known[id(item)][1]

    return digest(value)


def _contents(item: Any) -> Any:
    """Return the parts of `item` that decide how it behaves, to be hashed in turn."""
    if type(item) in (frozenset, list, set, tuple):
        return item
    if type(item) is dict:
        return item.items()
    if isinstance(item, ModuleType):
        return [item.__name__]
    if is_named_by_library(item):
        return item.__module__, item.__qualname__
    if isinstance(item, FunctionType):
        variables = cell_values(item.__closure__), globals_read(item), vars(item)
        return item.__code__, item.__defaults__, item.__kwdefaults__, *variables
    if isinstance(item, CodeType):
        return item.co_code, item.co_consts, item.co_names
    if isinstance(item, type):
        body = sorted(vars(item).items())
        return item.__bases__, [pair for pair in body if not _is_bookkeeping(*pair)]
    if is_tensor(item):
        dense = item.detach().cpu().to_dense()
        return str(item.dtype), (dense.double() if dense.is_floating_point() else dense).numpy()
    if (recipe := recipe_of(item)) is None:
        return type(item), getattr(item, "__name__", None), getattr(item, "__wrapped__", None)
    build, arguments, state, items, pairs = (*recipe, None, None, None)[:5]
    return build, arguments, state, list(items or ()), list(pairs or ())


def _is_bookkeeping(name: str, value: Any) -> bool:
    """Return whether a class attribute is Python's own, such as a slot or a line number."""
    is_special = name.startswith(("__", "_abc_")) and not callable(value)
    return is_special or isinstance(value, MemberDescriptorType)
