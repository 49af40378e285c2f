"""A deep copy that also copies the user's functions, classes and modules, with what they read.

It is a round trip through cloudpickle, which alone would share whatever it can import, and refuse
whatever it cannot pickle.
"""

import builtins
import copy
import dis
import functools
import io
import pickle
import sys
from abc import ABCMeta
from collections.abc import Callable, Iterator
from types import CellType, CodeType, FunctionType, ModuleType, SimpleNamespace
from typing import Any

import cloudpickle
from cloudpickle.cloudpickle import _dynamic_class_reduce

from sigbsde.saving._packing import HoldsCallables, reduced_plainly

# These count as libraries wherever they are installed.
_LIBRARIES = {"cloudpickle", "numpy", "pandas", "scipy", "sigbsde", "sklearn", "torch"}
_LIBRARIES |= sys.stdlib_module_names
_ATTRIBUTES = ("__defaults__", "__dict__", "__kwdefaults__", "__module__", "__qualname__")
_CACHED: Any = type(functools.cache(len))


def snapshot(value: Any, in_its_place: Callable[[Any], Any] | None = None) -> Any:
    """Return a deep copy of `value` that later changes to the user's variables cannot affect.

    `in_its_place` maps each object that is met to itself, or to one that the copy gets as it is.
    """
    mentioned: set[str] = set()
    while True:  # Code that is met late may read more of a module that was met early.
        copier = _Copier(stream := io.BytesIO(), mentioned, in_its_place)
        copier.dump(value)
        if not any(map(copier.may_read, copier.left_out)):
            break
    loader = _Loader(io.BytesIO(stream.getvalue()))
    loader.shared = copier.shared
    return loader.load()


class _Copier(cloudpickle.Pickler):
    """Pickles the user's code by value. What is in `shared` reaches the loader unpickled.

    Of a user's module it takes the attributes that the code has `mentioned`, since the others may
    be large. Their names are in `left_out`.
    """

    def __init__(self, stream: io.BytesIO, mentioned: set[str], in_its_place: Any) -> None:
        super().__init__(stream)
        self.mentioned, self.in_its_place = mentioned, in_its_place
        self.left_out: set[str] = set()
        self.shared: dict[int, Any] = {}

    def may_read(self, name: str) -> bool:
        by_string = not self.mentioned.isdisjoint({"getattr", "vars"})
        return not name.startswith("__") and (by_string or name in self.mentioned)

    def persistent_id(self, value: Any) -> int | None:
        if is_named_by_library(value):
            self.shared[id(value)] = value
        elif self.in_its_place and (other := self.in_its_place(value)) is not value:
            self.shared[id(value)] = other
        return id(value) if id(value) in self.shared else None

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, FunctionType):
            return self._function(value)
        if type(value) in (type, ABCMeta):
            build, arguments, *rest = _dynamic_class_reduce(value)
            # Without its tracking number, or loading would write to the user's own class.
            return build, (*arguments[:4], None, *arguments[5:]), *rest
        if isinstance(value, ModuleType):
            read = {name: item for name, item in vars(value).items() if self.may_read(name)}
            self.left_out |= vars(value).keys() - read.keys()
            return SimpleNamespace, (), read
        if isinstance(value, CellType):  # Filled afterwards, since a function may hold itself.
            contents = cell_values([value])
            return CellType, (), (None, {"cell_contents": contents[0]} if contents else {})
        if type(value) is _CACHED and not _is_library(value.__module__):
            return _itself, (value.__wrapped__,)  # A cache would be saved by its name.
        if is_tensor(value):
            return self._sharing(value.detach().clone())
        has_own_copy = hasattr(type(value), "__deepcopy__") and _is_library(type(value).__module__)
        # Such a copy would hide the objects in a pandas table from `in_its_place`.
        if has_own_copy and not self.in_its_place:
            return self._sharing(copy.deepcopy(value))
        return recipe_of(value) or self._sharing(value)

    def _function(self, function: FunctionType) -> tuple[Any, ...]:
        """cloudpickle's own way takes milliseconds, and parts functions that share a variable."""
        code, scope = function.__code__, function.__globals__
        self.mentioned.update(name for part in _nested_code(code) for name in part.co_names)
        if _is_library(scope.get("__name__")):
            self.shared[id(scope)] = scope
        else:
            basics = {name: scope.get(name) for name in ("__file__", "__name__", "__package__")}
            scope = self.globals_ref.setdefault(id(scope), basics | {"__builtins__": builtins})
        state = globals_read(function), {name: getattr(function, name) for name in _ATTRIBUTES}
        arguments = code, scope, function.__name__, None, function.__closure__
        return FunctionType, arguments, state, None, None, _fill_function

    def _sharing(self, value: Any) -> tuple[Any, ...]:
        self.shared[id(value)] = value
        return _itself, (value,)


class _Loader(pickle.Unpickler):
    shared: dict[int, Any]

    def persistent_load(self, key: int) -> Any:
        return self.shared[key]


def _itself(value: Any) -> Any:
    return value


def _fill_function(function: FunctionType, state: tuple[dict[str, Any], dict[str, Any]]) -> None:
    variables, attributes = state
    function.__globals__.update(variables)
    for name, value in attributes.items():
        setattr(function, name, value)


def recipe_of(value: Any) -> tuple[Any, ...] | None:
    """Return how pickle makes `value`: (constructor, arguments, state, list items, dict items).

    Return None for what is never copied, such as code, a file, a lock or a sentinel.
    """
    if isinstance(value, HoldsCallables):
        return reduced_plainly(value)
    if isinstance(value, type | CodeType | io.TextIOWrapper) or type(value) is object:
        return None
    reducer = cloudpickle.Pickler.dispatch_table.get(type(value))
    try:
        parts = reducer(value) if reducer else value.__reduce_ex__(4)
    except Exception:  # Each library refuses with an exception of its own.
        return None
    return None if isinstance(parts, str) else parts


def is_named_by_library(value: Any) -> bool:
    """Return whether `value` is a module, class or function that its name alone identifies."""
    if isinstance(value, ModuleType):
        return _is_library(value.__name__)
    is_named = isinstance(value, FunctionType) and "<locals>" not in value.__qualname__
    return (is_named or isinstance(value, type)) and _is_library(value.__module__)


def _is_library(module_name: str | None) -> bool:
    """Return whether a module is an installed library, which is assumed not to change."""
    package = (module_name or "__main__").partition(".")[0]
    file = getattr(sys.modules.get(package), "__file__", None) or ""
    is_installed = "site-packages" in file or "dist-packages" in file
    return package in _LIBRARIES or (is_installed and package != "__main__")


def is_tensor(value: Any) -> bool:
    return "torch" in sys.modules and type(value) is sys.modules["torch"].Tensor


def globals_read(function: FunctionType) -> dict[str, Any]:
    """Return the globals that a user's function names, or all if it uses `eval` or `globals`."""
    scope = function.__globals__
    if _is_library(scope.get("__name__")):
        return {}
    names = {
        instruction.argval
        for code in _nested_code(function.__code__)
        for instruction in dis.get_instructions(code)
        if instruction.opname in ("LOAD_GLOBAL", "LOAD_NAME")
    }
    if not names.isdisjoint({"eval", "globals"}):
        names |= {name for name in scope if not name.startswith("_")}
    return {name: scope[name] for name in sorted(names) if name in scope}


def _nested_code(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested_code(constant)


def cell_values(cells: Any) -> dict[int, Any]:
    """Return a closure's variables by position, leaving out those not yet assigned."""
    empty = CellType()
    return {i: cell.cell_contents for i, cell in enumerate(cells or ()) if cell != empty}
