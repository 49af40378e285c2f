"""Loops along paths, compiled by Numba when they are first called and then kept on disk."""

import functools
import threading
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import numpy as np

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")
_LOCK = threading.Lock()


def kernel(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Compile a function that runs without the GIL, and writes only to a keyword argument.

    Other arrays reach it contiguous, read-only and in float64 or intp, so that it is compiled once.
    """

    @functools.cache
    def compiled() -> Any:
        import numba

        options: Any = {"nogil": True, "fastmath": {"reassoc"}, "error_model": "numpy"}
        try:
            return numba.njit(function, cache=True, **options)
        except RuntimeError:  # No folder can be written to.
            return numba.njit(function, **options)

    @functools.wraps(function)
    def call(*args: Any, **outputs: Any) -> Any:
        with _LOCK:
            dispatcher = compiled()
        return dispatcher(*map(_uniform, args), **outputs)

    return call


def _uniform(value: Any) -> Any:
    if not isinstance(value, np.ndarray):
        return value
    view = np.ascontiguousarray(value, np.intp if value.dtype.kind == "i" else np.float64).view()
    view.flags.writeable = False
    return view
