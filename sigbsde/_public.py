"""Pickling public classes under their public names, which will not move.

Setting ``__module__`` would do that too, but would hide their source from `inspect` and IPython.
"""

import functools
import pkgutil
import sys
from collections.abc import Callable
from typing import Any, Generic, SupportsIndex, TypeVar

_Function = TypeVar("_Function", bound=Callable[..., Any])
_Record = TypeVar("_Record")


def public(function: _Function) -> _Function:
    """Set an exported function's ``__module__`` to ``sigbsde``, where pickles will look."""
    function.__module__ = "sigbsde"
    return function


class Deferred:
    """Pickles as the result of a call that is made on loading."""

    def __init__(self, function: Callable[..., Any], *args: Any) -> None:
        self._function, self._args = function, args

    @property
    def function(self) -> Callable[..., Any]:
        return self._function

    def __reduce__(self) -> tuple[Any, ...]:
        return self._function, self._args


def by_public_name(cls: type) -> Deferred | None:
    """Return a stand-in that unpickles as ``sigbsde.<name>``, or None for a private class."""
    if cls.__module__.startswith("sigbsde.") and (
        getattr(sys.modules["sigbsde"], cls.__name__, None) is cls
    ):
        return Deferred(pkgutil.resolve_name, f"sigbsde:{cls.__name__}")
    return None


class _New(Deferred):
    """Acts as ``cls.__new__``, and pickles with the class under its public name."""

    def __init__(self, cls: type, name: Deferred) -> None:
        super().__init__(functools.partial, Deferred(getattr, name, "__new__"), name)
        self._class: Any = cls

    def __call__(self, *args: Any) -> Any:
        return self._class.__new__(self._class, *args)


class Public:
    """Base of the classes whose instances pickle under their public name."""

    __slots__ = ()

    def __reduce_ex__(self, protocol: SupportsIndex) -> Any:
        parts: Any = super().__reduce_ex__(2)
        if (name := by_public_name(type(self))) is None:
            return parts
        return _New(type(self), name), parts[1][1:], *parts[2:]


class Facade(Public, Generic[_Record]):
    """A public class whose working state is one private record, which `record_of` gives.

    The rest of the package reads that record, so the class needs no public name for its sake.
    """

    _record: _Record


def record_of(facade: Facade[_Record]) -> _Record:
    return facade._record  # noqa: SLF001


def set_record(facade: Facade[_Record], record: _Record) -> None:
    facade._record = record  # noqa: SLF001
