"""Taking functions, classes and objects apart, and telling a user's from a library's."""

import copyreg
import dis
import functools
import sys
from collections.abc import Iterator
from pathlib import Path
from types import CodeType, FunctionType, GetSetDescriptorType, MemberDescriptorType
from typing import Any

from sigbsde.saving._packing import HoldsCallables, reduced_plainly

_LIBRARIES = {"numpy", "pandas", "scipy", "sigbsde", "sklearn", "torch", *sys.stdlib_module_names}
_CACHED: Any = type(functools.cache(len))
_BUILT_WITH_THE_CLASS = (GetSetDescriptorType, MemberDescriptorType)


def is_library(module_name: str | None) -> bool:
    """Return whether a module is an installed library, which is assumed not to change."""
    package = (module_name or "__main__").partition(".")[0]
    if package == "__main__":
        return False
    file = getattr(sys.modules.get(package), "__file__", None) or ""
    installed = not {"site-packages", "dist-packages"}.isdisjoint(Path(file).parts)
    return installed or package in _LIBRARIES


def is_named_by_library(value: FunctionType | type) -> bool:
    """Return whether a library defines `value`, so that its name alone identifies it."""
    is_closure = isinstance(value, FunctionType) and "<locals>" in value.__qualname__
    return is_library(value.__module__) and not is_closure


def is_tensor(value: Any) -> bool:
    return "torch" in sys.modules and type(value) is sys.modules["torch"].Tensor


def is_cached(value: Any) -> bool:
    """Return whether `value` is a user's function wrapped by `functools.lru_cache`."""
    return type(value) is _CACHED and not is_library(value.__module__)


def nested_code(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from nested_code(constant)


def globals_read(function: FunctionType) -> dict[str, Any]:
    """Return the globals that a user's function names, or all if it uses `eval` or `globals`."""
    scope = function.__globals__
    if is_library(scope.get("__name__")):
        return {}
    names = {
        instruction.argval
        for code in nested_code(function.__code__)
        for instruction in dis.get_instructions(code)
        if instruction.opname in ("LOAD_GLOBAL", "LOAD_NAME")
    }
    if not names.isdisjoint({"eval", "globals"}):
        names |= {name for name in scope if not name.startswith("_")}
    return {name: scope[name] for name in sorted(names) if name in scope}


def cell_values(function: FunctionType) -> dict[int, Any]:
    """Return the closure's variables by position, leaving out those not yet assigned."""
    values = {}
    for position, cell in enumerate(function.__closure__ or ()):
        try:
            values[position] = cell.cell_contents
        except ValueError:
            continue
    return values


def class_body(cls: type) -> dict[str, Any]:
    """Return the attributes of `cls`, less those that Python makes anew for each class."""
    return {
        name: value
        for name, value in vars(cls).items()
        if name not in ("_abc_impl", "__slotnames__")
        and not isinstance(value, _BUILT_WITH_THE_CLASS)
    }


def is_bookkeeping(name: str, value: Any) -> bool:
    """Return whether a class attribute is Python's own, such as annotations or a line number."""
    return name.startswith("__") and not callable(value)


def reduced(value: Any) -> tuple[Any, ...] | None:
    """Return pickle's recipe for `value`: (constructor, arguments, state, list items, dict items).

    Return None for what pickle saves by name or refuses, such as a lock.
    """
    try:
        is_ours = isinstance(value, HoldsCallables)
        reducer: Any = reduced_plainly if is_ours else copyreg.dispatch_table.get(type(value))
        parts = reducer(value) if reducer else value.__reduce_ex__(4)
    except Exception:  # Each library refuses with an exception of its own.
        return None
    if isinstance(parts, str):
        return None
    build, arguments, state, items, pairs = (*parts, None, None, None)[:5]
    return build, arguments, state, list(items or ()), list(pairs or ())
