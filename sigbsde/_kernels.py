"""Loops along paths, compiled by Numba when they are first called and then kept on disk."""

import contextlib
import functools
import threading
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import numpy as np

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")
_LOCK = threading.Lock()


def kernel(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Compile `function` at its first call, to run without the GIL.

    It may write only to keyword arguments. Positional arrays reach it contiguous, read-only and in
    float64 or intp, so that one compiled version serves all input. The cache on disk only saves
    time, so after any failure the function is compiled without it and called again.
    """
    compiled, use_disk = functools.cache(_compile), True

    def dispatcher() -> Any:
        with _LOCK:  # Or each thread would compile a version of its own.
            return compiled(function, cache=use_disk)

    @functools.wraps(function)
    def call(*args: Any, **outputs: Any) -> Any:
        nonlocal use_disk
        inputs = list(map(_uniform, args))
        if use_disk:
            try:
                return dispatcher()(*inputs, **outputs)
            except Exception:  # Unpickling a damaged file can raise anything.
                use_disk = False
                with contextlib.suppress(Exception):
                    # This empties the cache's index, so that the next process writes it afresh.
                    _compile(function, cache=True).recompile()
        return dispatcher()(*inputs, **outputs)

    return call


def _compile(function: Callable[..., Any], *, cache: bool) -> Any:
    import numba

    options: Any = {"nogil": True, "fastmath": {"reassoc", "contract"}, "error_model": "numpy"}
    return numba.njit(function, cache=cache, **options)


def _uniform(value: Any) -> Any:
    if not isinstance(value, np.ndarray):
        return value
    view = np.ascontiguousarray(value, np.intp if value.dtype.kind == "i" else np.float64).view()
    view.flags.writeable = False
    return view
