"""Checks of arguments and arrays, with errors that name the cause."""

import contextlib
from collections.abc import Collection
from datetime import timedelta
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from sigbsde._arrays import OnDevice
from sigbsde._types import Array, RandomState

# The share of free memory that one request may take. More leaves too little for temporary arrays.
_MAX_SHARE = 0.9
# Where a container finds its limit on memory, under cgroups v2 and v1.
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
# Values that differ by less than this share may differ by rounding in float32 alone.
FLOAT32_SLACK = 1e-6
# What a user's callable may raise on a path that it was not written for.
MISFITS = (ValueError, ArithmeticError, LookupError)
_CALENDAR = (str, timedelta, np.datetime64, np.timedelta64)


class TooLargeError(MemoryError, ValueError):
    """An argument asks for more memory than there is."""


class NotFiniteError(ValueError):
    """Something is NaN or infinite, which is how divergence shows."""


def check_count(name: str, value: Any, minimum: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise ValueError(f"{name} must be an integer of at least {minimum}, got {value!r}.")
    return int(value)


def check_between(
    name: str, value: Any, low: float = 0.0, high: float = np.inf, *, closed: bool = False
) -> float:
    """Return a finite number between `low` and `high`, which it may equal if `closed`."""
    number = float(value) if isinstance(value, Real) else np.nan
    if not (low < number < high or (closed and number in (low, high) and np.isfinite(number))):
        above, below = (" of at least", " of at most") if closed else (" above", " below")
        limits = [f"{above} {low:g}"] * (low > -np.inf) + [f"{below} {high:g}"] * (high < np.inf)
        raise ValueError(f"{name} must be a finite number{' and'.join(limits)}, got {value!r}.")
    return number


def as_numbers(name: str, values: Any) -> Array:
    """Return a number or a list of them as a new, finite, 1-D array of floats."""
    array = np.atleast_1d(as_real(name, values)).astype(np.float64)
    if array.ndim != 1 or not array.size:
        raise ValueError(f"{name} must be a number or a list of them, got shape {array.shape}.")
    check_finite(name, array)
    return array


def as_times(name: str, values: Any) -> Array:
    """Return times in the model's unit, as `as_numbers` does. Refuse calendar dates among them."""
    if getattr(values, "dtype", np.dtype(object)).kind not in "fiu":
        # NumPy would turn its own dates into counts of days or nanoseconds.
        items = values if isinstance(values, list | tuple) else np.ravel(values)
        for item in items:
            if isinstance(item, _CALENDAR) or hasattr(item, "year"):
                raise ValueError(
                    f"{name} has {item!r}, and takes times from the start as numbers. Convert "
                    "calendar dates with sigbsde.year_fractions(dates, start)."
                )
    return as_numbers(name, values)


def like_a_percentage(name: str, values: Any, limit: float) -> str | None:
    """Return the doubt about a rate or a volatility whose size is `limit` or more."""
    largest = max(np.asarray(values).ravel(), key=abs)
    advice = f"For {largest:g}%, write {largest / 100:g}."
    doubt = f"{name} has {largest:g}, which is {largest:.0%}, and looks like a percentage. {advice}"
    return doubt if abs(largest) >= limit else None


def check_choice(name: str, value: Any, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}.")


def as_real(name: str, values: Any) -> Array:
    """View `values` as an array of real numbers, copying neither floats nor integers."""
    if isinstance(values, OnDevice):
        return values  # type: ignore[return-value]
    if np.ma.is_masked(values):
        raise ValueError(f"{name} has masked values. Fill or drop them first.")
    try:
        array = np.asanyarray(values) if isinstance(values, np.memmap) else np.asarray(values)
        if array.dtype.kind == "O":
            array = array.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{name} must be an array of numbers whose rows have equal lengths: {error}"
        ) from error
    if array.dtype.kind not in "fiub":
        raise ValueError(f"{name} must hold real numbers, got dtype {array.dtype}.")
    return array


def check_finite(name: str, values: Array, rows: Array | None = None) -> None:
    """Refuse NaN and infinity. `rows` gives the caller's number for each row of `values`."""
    finite = np.isfinite(values)
    if finite.all():
        return
    first = np.unravel_index(np.argmin(finite), values.shape)
    what = "NaN" if np.isnan(values[first]) else "an infinite value"
    index = [int(i) for i in first]
    if rows is not None:
        index[0] = int(rows[index[0]])
    raise NotFiniteError(f"{name} contains {what} at index {index}; all values must be finite.")


def free_memory() -> int:
    """Return the bytes that this process can still take, under ``ulimit`` and in its container."""
    process, room = psutil.Process(), [psutil.virtual_memory().available]
    if psutil.LINUX:
        used = process.memory_info()
        for kind, taken in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)):
            if (limit := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
                room.append(limit - taken)
        for file in _CONTAINER_LIMITS:
            with contextlib.suppress(OSError, ValueError):  # No such file, or it says "max".
                # Shared pages are mostly those of files, which the system can take back.
                room.append(int(Path(file).read_text()) - (used.rss - used.shared))
    return max(0, min(room))


def check_memory(what: str, n_bytes: int, cure: str) -> None:
    """Refuse `what` before it is allocated, if its `n_bytes` would not fit in memory."""
    if n_bytes < 2**20:  # Asking the system takes longer than such work.
        return
    if n_bytes > _MAX_SHARE * (free := free_memory()):
        raise TooLargeError(
            f"{what} would take {_size(n_bytes)} of memory, and {_size(free)} is free. {cure}"
        )


def _size(n_bytes: int) -> str:
    if n_bytes < 10**9:
        return f"{n_bytes / 1e6:.0f} MB"
    return f"{n_bytes / 1e9:,.1f} GB" if n_bytes < 10**21 else "over 10^12 GB"


def as_seed(random_state: RandomState) -> int:
    """Turn `random_state` into a seed, without reading the global generators."""
    if random_state is None or isinstance(random_state, np.random.Generator):
        return int(np.random.default_rng(random_state).integers(2**63))
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(2**31))
    return check_count("random_state", random_state, minimum=0)
