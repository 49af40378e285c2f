"""Sums and extremes along the second axis of (n_paths, n_points, n_channels)."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np

from sigbsde._arrays import fast_route_of
from sigbsde._kernels import kernel
from sigbsde._types import Array

_CARRIED = ContextVar[tuple[list[Array], list[Array]] | None]("carried", default=None)


@contextmanager
def carrying(earlier: list[Array]) -> Iterator[list[Array]]:
    """Let running functionals go on from their values one step `earlier`, in the order of calls.

    Yield a list that they fill with their newest values, to be passed in at the next step.
    """
    results: list[Array] = []
    token = _CARRIED.set((earlier, results))
    try:
        yield results
    finally:
        _CARRIED.reset(token)


def continued(found: Array, join: Callable[[Array, Array], Array]) -> Array:
    """Return a running functional as it was `found`, or within `carrying`, with its past joined.

    There the path has only its first point and its last two. `join` maps the value of one step
    earlier, and `found`, to the value at the last point.
    """
    if (carried := _CARRIED.get()) is None:
        return found
    earlier, results = carried
    if earlier:
        before = earlier[len(results)]
        found[:, 2], found[:, 1] = join(before, found), before
    results.append(found[:, -1].copy())
    return found


def _sums_from_zero(steps: Array) -> Array:
    return np.pad(steps.cumsum(axis=1), [(0, 0), (1, 0), (0, 0)])


def _trapezoid_sums(lengths: Array, values: Array) -> Array:
    return _sums_from_zero((values[:, 1:] + values[:, :-1]) * (lengths[:, None] / 2))


def _extremes(values: Array, side: float) -> Array:
    return side * np.maximum.accumulate(side * values, axis=1)


@fast_route_of(_sums_from_zero)
@kernel
def sums_from_zero(steps: Array) -> Array:
    """Return the cumulative sums of `steps`, after a first point of zero."""
    n_paths, n_steps, n_channels = steps.shape
    sums = np.empty((n_paths, n_steps + 1, n_channels))
    for i in range(0, n_paths, 2):  # Each addition waits for the last, so two paths take turns.
        other = min(i + 1, n_paths - 1)
        for j in range(n_channels):
            sums[i, 0, j] = sums[other, 0, j] = first = second = 0.0
            for step in range(n_steps):
                sums[i, step + 1, j] = first = first + steps[i, step, j]
                sums[other, step + 1, j] = second = second + steps[other, step, j]
    return sums


@fast_route_of(_trapezoid_sums)
@kernel
def trapezoid_sums(lengths: Array, values: Array) -> Array:
    """Return the running integral by the trapezoid rule, over steps of these `lengths`."""
    sums = np.empty(values.shape)
    for i in range(len(values)):
        for j in range(values.shape[2]):
            sums[i, 0, j] = total = 0.0
            for step in range(len(lengths)):
                total += (values[i, step + 1, j] + values[i, step, j]) * (lengths[step] / 2)
                sums[i, step + 1, j] = total
    return sums


@fast_route_of(_extremes)
@kernel
def extremes(values: Array, side: float) -> Array:
    """Return the running maximum (`side` 1) or minimum (−1). NaN propagates, as in NumPy."""
    result = np.empty(values.shape)
    for i in range(len(values)):
        for j in range(values.shape[2]):
            best, has_nan = -np.inf, False
            for point in range(values.shape[1]):
                value = side * values[i, point, j]
                best, has_nan = value if value > best else best, has_nan | np.isnan(value)
                result[i, point, j] = np.nan if has_nan else side * best
    return result
