"""Loops along paths, compiled by Numba when they are first called and then kept on disk."""

import contextlib
import functools
import threading
import zlib
from collections.abc import Callable
from pathlib import Path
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

    @functools.wraps(function)
    def call(*args: Any, **outputs: Any) -> Any:
        nonlocal use_disk
        inputs = list(map(_uniform, args))
        if use_disk:
            try:
                with _LOCK:
                    dispatcher = compiled(function, cache=True)
                n_versions = len(dispatcher.overloads)
                result = dispatcher(*inputs, **outputs)
                if len(dispatcher.overloads) > n_versions:
                    _add_checksums(dispatcher)
                return result
            except Exception:  # Unpickling a damaged file can raise anything.
                use_disk = False
                with contextlib.suppress(Exception):
                    # This empties the cache's index, so that the next process writes it afresh.
                    _compile(function, cache=True).recompile()
        with _LOCK:
            dispatcher = compiled(function, cache=False)
        return dispatcher(*inputs, **outputs)

    return call


def _compile(function: Callable[..., Any], *, cache: bool) -> Any:
    """Return Numba's dispatcher, having deleted those of its cached files that fail their checksum.

    Numba does not check the machine code that it loads, and damaged code crashes the process.
    """
    import numba

    options: Any = {"nogil": True, "fastmath": {"reassoc", "contract"}, "error_model": "numpy"}
    dispatcher = numba.njit(function, cache=cache, **options)
    for file in _unverified_files(dispatcher) if cache else ():
        file.unlink(missing_ok=True)
    return dispatcher


def _add_checksums(dispatcher: Any) -> None:
    """Append a checksum to each file that Numba has just written. Unpickling ignores it."""
    with _LOCK, contextlib.suppress(OSError):
        for file in _unverified_files(dispatcher):
            with file.open("rb+") as stream:
                stream.write(zlib.crc32(stream.read()).to_bytes(4))


def _unverified_files(dispatcher: Any) -> list[Path]:
    """Return the files of this function's machine code that do not end in their own checksum."""
    pattern = f"{dispatcher.__module__.rpartition('.')[2]}.{dispatcher.__name__}-*.nbc"
    contents = {file: file.read_bytes() for file in Path(dispatcher.stats.cache_path).glob(pattern)}
    return [file for file, c in contents.items() if zlib.crc32(c[:-4]).to_bytes(4) != c[-4:]]


def _uniform(value: Any) -> Any:
    if not isinstance(value, np.ndarray):
        return value
    view = np.ascontiguousarray(value, np.intp if value.dtype.kind == "i" else np.float64).view()
    view.flags.writeable = False
    return view
