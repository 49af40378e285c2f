"""A deep copy that also copies the user's functions, classes and modules, with what they read.

`copy.deepcopy` shares all three. cloudpickle shares whatever it can import, and on loading a class
it writes to the original.
"""

import copy
from abc import ABCMeta
from types import CellType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

from sigbsde.callables import _parts

_ATOMS = (bool, bytes, complex, float, int, object, str, type(None))
_MODULE_NAMES = ("__builtins__", "__file__", "__name__", "__package__", "__spec__")


def snapshot(value: Any) -> Any:
    """Return a deep copy of `value` that later changes to the user's variables cannot affect."""
    copier = _Copier()
    result = copier.copy(value)
    copier.fill_modules()
    return result


class _Copier:
    def __init__(self) -> None:
        # Each holds the original too, so that its id is not used again.
        self.copies: dict[int, tuple[Any, Any]] = {}
        self.scopes: dict[int, dict[str, Any]] = {}
        self.modules: list[tuple[ModuleType, SimpleNamespace]] = []
        self.attribute_names: set[str] = set()

    def copy(self, value: Any) -> Any:
        if type(value) in _ATOMS:
            return value
        if id(value) not in self.copies:
            self._keep(value, self._new(value))
        return self.copies[id(value)][1]

    def fill_modules(self) -> None:
        """Copy from each user's module the attributes that the copied code mentions.

        A copied function may mention further attributes, so this repeats until none is missing.
        """
        while missing := [
            (twin, name, value)
            for module, twin in self.modules
            for name, value in vars(module).items()
            if name not in vars(twin) and self._may_read(name)
        ]:
            for twin, name, value in missing:
                setattr(twin, name, self.copy(value))

    def _may_read(self, name: str) -> bool:
        by_string = not self.attribute_names.isdisjoint({"getattr", "vars"})
        return not name.startswith("__") and (by_string or name in self.attribute_names)

    def _keep(self, value: Any, twin: Any) -> Any:
        self.copies[id(value)] = value, twin
        return twin

    def _new(self, value: Any) -> Any:
        if isinstance(value, FunctionType | type) and _parts.is_named_by_library(value):
            return value
        if isinstance(value, FunctionType):
            return self._function(value)
        if isinstance(value, type):
            return self._class(value) if type(value) in (type, ABCMeta) else value
        if isinstance(value, ModuleType):
            if _parts.is_library(value.__name__):
                return value
            self.modules.append((value, SimpleNamespace()))
            return self.modules[-1][1]
        if isinstance(value, MethodType):
            return MethodType(self.copy(value.__func__), self.copy(value.__self__))
        if type(value) in (classmethod, staticmethod):
            return type(value)(self.copy(value.__func__))
        if type(value) is property:
            return property(*map(self.copy, (value.fget, value.fset, value.fdel)))
        if type(value) is tuple:
            return tuple(map(self.copy, value))
        if _parts.is_cached(value):  # A cache would be saved by its name, so the copy has none.
            return self.copy(value.__wrapped__)
        if _parts.is_tensor(value):
            return value.detach().clone()
        if hasattr(type(value), "__deepcopy__") and _parts.is_library(type(value).__module__):
            return copy.deepcopy(value)
        return self._object(value)

    def _function(self, function: FunctionType) -> FunctionType:
        scope = function.__globals__
        if not _parts.is_library(scope.get("__name__")):
            basics = {name: scope[name] for name in _MODULE_NAMES if name in scope}
            scope = self.scopes.setdefault(id(scope), basics)
        # Functions that share a variable still share it.
        cells = tuple(
            self.copies.setdefault(id(cell), (cell, CellType()))[1]
            for cell in function.__closure__ or ()
        )
        twin = self._keep(function, FunctionType(function.__code__, scope, closure=cells))
        for name in ("__name__", "__qualname__", "__module__", "__doc__"):
            setattr(twin, name, getattr(function, name))
        for name in ("__defaults__", "__kwdefaults__", "__dict__"):
            setattr(twin, name, self.copy(getattr(function, name)))
        for code in _parts.nested_code(function.__code__):
            self.attribute_names.update(code.co_names)
        for position, value in _parts.cell_values(function).items():
            cells[position].cell_contents = self.copy(value)
        for name, value in _parts.globals_read(function).items():
            scope[name] = self.copy(value)
        return twin

    def _class(self, cls: type) -> type:
        body, bases = _parts.class_body(cls), self.copy(cls.__bases__)
        if id(cls) in self.copies:  # A base's method names this class.
            return self.copies[id(cls)][1]
        metaclass: Any = type(cls)
        twin = self._keep(cls, metaclass(cls.__name__, bases, body))
        twin.__qualname__ = cls.__qualname__
        for name, value in body.items():
            if not _parts.is_bookkeeping(name, value):
                setattr(twin, name, self.copy(value))
        return twin

    def _object(self, value: Any) -> Any:
        if (parts := _parts.reduced(value)) is None:
            return value
        build, arguments, state, items, pairs = parts
        twin = self._keep(value, self.copy(build)(*self.copy(arguments)))
        if state is not None and hasattr(twin, "__setstate__"):
            twin.__setstate__(self.copy(state))
        elif state is not None:
            attributes, slots = self.copy(state if isinstance(state, tuple) else (state, None))
            if attributes:
                vars(twin).update(attributes)
            for name, item in (slots or {}).items():
                object.__setattr__(twin, name, item)
        for item in items:
            twin.append(self.copy(item))
        for key, item in pairs:
            twin[self.copy(key)] = self.copy(item)
        return twin
