"""Loops along paths, compiled by Numba when they are first called and then kept on disk."""

import functools
import threading
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import numpy as np

from sigbsde._arrays import OnDevice

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")
_LOCK = threading.Lock()


def kernel(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Compile `function` at its first call, to run without the GIL.

    It may write only to keyword arguments. Positional arrays reach it contiguous, read-only and in
    float64 or intp, so that one compiled version serves all input. Tensors are copied to the host.
    """
    compiled = functools.cache(_compile)

    @functools.wraps(function)
    def call(*args: Any, **outputs: Any) -> Any:
        with _LOCK:  # Or each thread would compile a version of its own.
            dispatcher = compiled(function)
        inputs = list(map(_uniform, args))
        try:
            return dispatcher(*inputs, **outputs)
        except OSError:  # Numba has compiled it, and found no room on the disk to keep it.
            return dispatcher(*inputs, **outputs)

    return call


def _compile(function: Callable[..., Any]) -> Any:
    import numba

    options: Any = {"nogil": True, "fastmath": {"reassoc", "contract"}, "error_model": "numpy"}
    try:
        return numba.njit(function, cache=True, **options)
    except RuntimeError:  # No folder can be written to, as in a read-only install.
        return numba.njit(function, **options)


def _uniform(value: Any) -> Any:
    if isinstance(value, OnDevice):
        value = np.asarray(value)
    if not isinstance(value, np.ndarray):
        return value
    view = np.ascontiguousarray(value, np.intp if value.dtype.kind == "i" else np.float64).view()
    view.flags.writeable = False
    return view
