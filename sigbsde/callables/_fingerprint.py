"""A hash of a callable's code and of all that it reads, which is the same in every process."""

import hashlib
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import joblib
import numpy as np

from sigbsde.callables import _parts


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
    if isinstance(item, FunctionType | type) and _parts.is_named_by_library(item):
        return item.__module__, item.__qualname__
    if isinstance(item, FunctionType):
        variables = _parts.cell_values(item), _parts.globals_read(item), vars(item)
        return item.__code__, item.__defaults__, item.__kwdefaults__, *variables
    if isinstance(item, CodeType):
        return item.co_code, item.co_consts, item.co_names
    if isinstance(item, type):
        body = _parts.class_body(item).items()
        return item.__bases__, [pair for pair in body if not _parts.is_bookkeeping(*pair)]
    if isinstance(item, ModuleType):
        return [item.__name__]
    if isinstance(item, MethodType | classmethod | staticmethod):
        return item.__func__, getattr(item, "__self__", None)
    if isinstance(item, property):
        return [item.fget]
    if _parts.is_tensor(item):
        dense = item.detach().cpu().to_dense()
        return str(item.dtype), (dense.double() if dense.is_floating_point() else dense).numpy()
    name = getattr(item, "__name__", None)
    return _parts.reduced(item) or (type(item), name, getattr(item, "__wrapped__", None))
