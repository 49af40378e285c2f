"""Running functionals: summaries of each state's past, at every point of the grid.

Each takes `times` ``(n_steps + 1,)`` and `states` ``(n_paths, n_steps + 1, n_states)``.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from sigbsde._checks import as_real, check_finite
from sigbsde._public import public
from sigbsde._types import Array, PathFunction
from sigbsde.callables._keywords import call_with
from sigbsde.paths._jumps import intensities
from sigbsde.paths._ranges import Parameters
from sigbsde.paths._running import continued, extremes, trapezoid_sums


@public
def running_minimum(times: Array, states: Array) -> Array:
    """Return the least value of each state so far, in the shape of `states`."""
    return _extremes(states, -1.0)


@public
def running_maximum(times: Array, states: Array) -> Array:
    """Return the greatest value of each state so far, in the shape of `states`."""
    return _extremes(states, 1.0)


@public
def running_integral(times: Array, states: Array) -> Array:
    """Return each state's time integral so far, by the trapezoid rule, shaped as `states`."""
    states = as_real("states", states)
    if np.shape(times) != states.shape[1:2]:
        raise ValueError(f"times has shape {np.shape(times)}, for states of shape {states.shape}.")
    lengths = np.diff(times).astype(np.float64)
    sums = trapezoid_sums(lengths, _with_channels(states))
    return continued(sums, lambda old, new: old + (new[:, 2] - new[:, 1])).reshape(states.shape)


@public
def running_average(times: Array, states: Array) -> Array:
    """Return each state's time average so far, by the trapezoid rule, shaped as `states`."""
    average = running_integral(times, states)
    average[:, 1:] /= (times[1:] - times[0]).reshape(-1, *[1] * (states.ndim - 2))
    average[:, 0] = states[:, 0]
    return average


def _extremes(states: Array, side: float) -> Array:
    states = as_real("states", states)
    found, best = extremes(_with_channels(states), side), np.maximum if side > 0 else np.minimum
    found = continued(found, lambda old, new: best(old, new[:, 2]))
    return found.reshape(states.shape).astype(states.dtype, copy=False)


def _with_channels(states: Array) -> Array:
    shape = (*states.shape[:2], math.prod(states.shape[2:]))
    return states.astype(np.float64, copy=False).reshape(shape)


def as_functionals(functionals: Sequence[PathFunction] | PathFunction) -> tuple[PathFunction, ...]:
    result = (functionals,) if callable(functionals) else tuple(functionals)
    if not all(map(callable, result)):
        raise TypeError("functionals must be callables (times, states) -> values along the path.")
    return result


def x_columns(
    functionals: Sequence[PathFunction], intensity: Any, parameters: Parameters
) -> list[PathFunction]:
    """Return the functions that give x's columns between the states and the `parameters`.

    They are the functionals, and then the jumps' intensity if that is a function.
    """
    columns: list[PathFunction] = [partial(call_with, f, parameters) for f in functionals]
    return columns + [partial(intensities, intensity, parameters)] * callable(intensity)


def with_functionals(
    functionals: Sequence[PathFunction], times: Array, states: Array, points: Array
) -> Array:
    """Return the states and then the functionals, at the grid's `points`."""
    return gather_points(along_paths(functionals, times, states), points)


def gather_points(columns: list[Array], points: Array) -> Array:
    chosen = [np.take(column, points, axis=1) for column in columns]
    for position, values in enumerate(chosen[1:]):
        check_finite(f"The result of functionals[{position}]", values)
    return np.concatenate(chosen, axis=2)


def along_paths(functionals: Sequence[PathFunction], times: Array, states: Array) -> list[Array]:
    """Return the states and then each functional, each as (n_paths, n_steps + 1, width)."""
    columns = [states]
    for position, functional in enumerate(functionals):
        name = f"functionals[{position}]"
        values = as_real(name, functional(times, states))
        if values.shape[:2] != states.shape[:2] or values.ndim > 3:
            raise ValueError(
                f"{name} returned shape {values.shape}, expected {states.shape[:2]} with an "
                "optional third axis: a value for each path at each time."
            )
        columns.append(np.atleast_3d(values))
    return columns


def check_non_anticipating(
    functionals: Sequence[PathFunction], times: Array, states: Array
) -> None:
    """Refuse a functional whose past values change when the paths' future is frozen."""
    n_steps = len(times) - 1
    for position, functional in enumerate(functionals):
        whole = np.asarray(functional(times, states))
        for stop in {n_steps // 4, n_steps // 2, n_steps - 1}:
            frozen = states[:, np.minimum(np.arange(n_steps + 1), stop)]
            before = np.asarray(functional(times, frozen))[:, : stop + 1]
            slack = 1e-9 * np.abs(np.nan_to_num(whole)).max()
            if not np.allclose(before, whole[:, : stop + 1], rtol=0, atol=slack, equal_nan=True):
                raise ValueError(
                    f"functionals[{position}] looks ahead: its values up to t = {times[stop]:g} "
                    "change when the path changes after that. Use only the path so far."
                )
