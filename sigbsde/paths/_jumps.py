"""Compound Poisson jumps: their law, and those that some paths had."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from sigbsde._checks import as_real, check_between, check_finite
from sigbsde._public import Facade, record_of
from sigbsde._types import Array
from sigbsde.callables._keywords import call_with
from sigbsde.paths._marks import Marks
from sigbsde.paths._ranges import Parameters
from sigbsde.saving._packing import HoldsCallables


@dataclass(frozen=True, eq=False)
class Jumps(HoldsCallables, Facade[Marks]):
    """Jumps that arrive at the rate `intensity`, each with a random mark e.

    Parameters
    ----------
    intensity : float, str or callable
        A number, the name of a parameter, or a function that maps a float `t` and the states
        (n, n_states) to (n,).
    marks : scipy.stats distribution, or list of them, optional
        The law of e, continuous or discrete. A list gives independent components.
    size : callable, optional
        For an `SDE`: maps `t`, the states before the jump and `e` (n, n_components) to the states'
        move. By default the move is e. It is not compensated, so the drift has to allow for it.

    Examples
    --------
    A price that is lost at a default, which cannot come twice:

    >>> from sigbsde import SDE, Jumps
    >>> default = Jumps(lambda t, x: 0.1 * (x[:, 0] > 0), size=lambda t, x, e: -x)
    >>> model = SDE(100.0, lambda t, x: 0.1 * x, lambda t, x: 0.2 * x, jumps=default)
    """

    intensity: Any
    marks: Any = None
    size: Callable[..., Array] | None = None

    def __post_init__(self) -> None:
        is_number = not callable(self.intensity) and not isinstance(self.intensity, str)
        if is_number and check_between("intensity", self.intensity, -np.inf) < 0:
            raise ValueError(f"intensity must not be negative, got {self.intensity}.")
        if self.size is not None and not callable(self.size):
            raise TypeError("size must be a callable (t, x, e) -> the states' move.")
        marks_of(self)

    @cached_property
    def _record(self) -> Marks:  # type: ignore[override]
        return Marks(self.marks)


def marks_of(jumps: Jumps) -> Marks:
    return record_of(jumps)


def check_jumps(jumps: Any) -> None:
    if jumps is not None and not isinstance(jumps, Jumps):
        raise TypeError(f"jumps must be a sigbsde.Jumps, got {jumps!r}.")


def intensity_at(intensity: Any, t: float, x: Array, parameters: Parameters) -> Array:
    """Return the intensity (n,) at the states `x`, from a number, a name or a function."""
    if isinstance(intensity, str):
        if intensity not in parameters:
            raise ValueError(
                f"The intensity is {intensity!r}, and the parameters {list(parameters)}."
            )
        intensity = parameters[intensity]
    elif callable(intensity):
        intensity = call_with(intensity, {n: v[:, None] for n, v in parameters.items()}, t, x)
    rates = as_real("intensity", intensity)
    if rates.shape not in ((), (len(x),), (len(x), 1)):
        raise ValueError(f"intensity returned shape {rates.shape}, expected ({len(x)},).")
    if not ((rates >= 0) & (rates < np.inf)).all():
        raise ValueError(f"intensity must be finite and not negative, and is not at t = {t:g}.")
    return np.broadcast_to(rates.ravel(), len(x))


def intensities(intensity: Any, parameters: Parameters, times: Array, states: Array) -> Array:
    """Return the intensity along paths, (n, n_steps + 1), as a functional would."""
    rates = [intensity_at(intensity, t, states[:, i], parameters) for i, t in enumerate(times)]
    return np.stack(rates, axis=1)


class JumpEvents(NamedTuple):
    """A row for each jump, in the order of the paths and then of the times."""

    paths: Array
    times: Array
    marks: Array

    @classmethod
    def joined(cls, parts: list[Any], n_components: int) -> Self:
        nothing = np.empty(0, int), np.empty(0), np.empty((0, n_components))
        paths, times, marks = map(np.concatenate, zip(nothing, *parts, strict=True))
        order = np.lexsort((times, paths))
        return cls(paths[order], times[order], marks[order])

    def of(self, rows: Array) -> Self:
        """Return the jumps of the paths `rows`, with those paths renumbered from 0."""
        firsts, ends = np.searchsorted(self.paths, [rows, rows + 1])
        paths = np.repeat(np.arange(len(rows)), counts := ends - firsts)
        picks = np.arange(len(paths)) + (ends - counts.cumsum())[paths]
        return type(self)(paths, self.times[picks], self.marks[picks])

    def steps(self, times: Array) -> Array:
        """Return each jump's step of the grid. A jump at a point is in the step that ends there."""
        slack = 1e-9 * (times[-1] - times[0])
        return np.maximum(np.searchsorted(times, self.times - slack) - 1, 0)


def as_jump_events(
    events: Any, jumps: Jumps | None, n_paths: int, times: Array
) -> JumpEvents | None:
    if (events is None) != (jumps is None):
        raise ValueError("jumps and jump_events go together: the law, and the jumps that came.")
    if jumps is None:
        return None
    m = len(marks_of(jumps))
    parts = [as_real("jump_events", part) for part in events]
    if len(parts) == 2 and not m:
        parts.append(np.empty(0))
    if len(parts) != 3 or not parts[0].shape == parts[1].shape == (parts[0].size,):
        raise ValueError("jump_events must be (paths, times, marks), with a row for each jump.")
    paths, when, marks = parts
    if marks.size != len(paths) * m or (m > 1 and marks.shape != (len(paths), m)):
        raise ValueError(f"The marks have shape {marks.shape}, expected ({len(paths)}, {m}).")
    for part in parts:
        check_finite("jump_events", part)
    if ((paths % 1 != 0) | (paths < 0) | (paths >= n_paths)).any():
        raise ValueError(f"jump_events must number its paths from 0 to {n_paths - 1}.")
    if ((when <= times[0]) | (when > times[-1] + 1e-9 * np.ptp(times))).any():
        raise ValueError(f"jump_events has times outside ({times[0]:g}, {times[-1]:g}].")
    return JumpEvents.joined([(paths.astype(int), when, marks.reshape(len(paths), m))], m)
