"""Reading observed paths on the grid and in the columns that were fitted."""

from collections.abc import Iterator, Sequence

import numpy as np

from sigbsde._public import record_of
from sigbsde._types import Array
from sigbsde.contract._grid import Grid
from sigbsde.paths._paths import Paths
from sigbsde.paths._ranges import Parameters, Ranges


class Alignment:
    """Takes, for each fitted time, the last observation at or before it.

    The network and the functionals then see paths of the kind that they were trained on, and no
    later price reaches an earlier time.

    points : that observation for each fitted time, or None if the grids are the same.
    columns : the paths' column for each fitted state, or None if they are in the fitted order.
    doubt : a text if the paths run far beyond the horizon.
    """

    def __init__(
        self, paths: Paths, grid: Grid, n_states: int, names: Sequence[str] | None
    ) -> None:
        self.times = times = paths.times
        self.slack = grid.slack
        self.columns = match_columns(paths, n_states, names)
        if times[0] > grid.times[0] + grid.slack:
            raise ValueError(
                f"The paths start at t = {times[0]:g}, after the fitted grid's start at "
                f"{grid.times[0]:g}. Measure times from the start of the contract."
            )
        if times[-1] < grid.times[0] - grid.slack:
            raise ValueError(f"The paths end at t = {times[-1]:g}, before the fitted grid starts.")
        self.doubt = None
        if times[-1] > grid.times[-1] + grid.lengths[-1]:
            self.doubt = (
                f"The paths run to t = {times[-1]:g}, beyond the fitted horizon of "
                f"{grid.times[-1]:g}; the rest is ignored. Check the unit of their times."
            )
        points = self.latest(grid.times)
        self.points = None if np.array_equal(points, np.arange(len(times))) else points
        self.observed_times = times[points]
        self.n_reached = int(np.sum(grid.node_times <= times[-1] + grid.slack))
        # A stale value of W would not be a Brownian motion on the fitted grid.
        complete = np.abs(self.observed_times - grid.times).max() <= grid.slack
        self.n_brownian = record_of(paths).source.n_brownian if complete else 0

    def resample(self, values: Array) -> Array:
        return values if self.points is None else np.take(values, self.points, axis=1)

    def states(self, values: Array) -> Array:
        return self.resample(self._ordered(values))

    def at(self, values: Array, times: Array) -> Array:
        """Return the last states observed at or before each of the `times`."""
        return np.take(self._ordered(values), self.latest(times), axis=1)

    def _ordered(self, values: Array) -> Array:
        return values if self.columns is None else values[:, :, self.columns]

    def latest(self, times: Array) -> Array:
        return np.searchsorted(self.times, times + self.slack, side="right") - 1


def match_parameters(values: Parameters, ranges: Ranges) -> Parameters:
    """Return the values in the fitted order. Refuse any that are unknown or missing."""
    names = list(ranges.parameters)
    if unknown := [name for name in values if name not in names]:
        fitted = f"ranges of {names}" if names else "no range of parameters"
        hint = " A start is read from the paths." if ranges.starts else ""
        raise ValueError(f"parameters has {unknown}, but this fit is over {fitted}.{hint}")
    if missing := [name for name in names if name not in values]:
        raise ValueError(
            f"This fit is over ranges of {names}, and has no value for {missing}. Pass "
            f"parameters={{{missing[0]!r}: ...}} to value_at or to Paths."
        )
    return {name: values[name] for name in names}


def range_doubts(parameters: Parameters, starts: Array, ranges: Ranges) -> Iterator[str]:
    """Name each parameter or start that lies outside the range that was fitted."""
    found = [(name, parameters[name], ends) for name, ends in ranges.parameters.items()]
    found += [(f"The start of state {i}", starts[:, i], ends) for i, ends in ranges.starts.items()]
    for name, values, (low, high) in found:
        excess = np.maximum(low - values, values - high)
        if excess.max() > 1e-6 * max(high - low, abs(high)):
            yield (
                f"{name} = {values[excess.argmax()]:g} is outside the range from {low:g} to "
                f"{high:g} that was fitted, so the results there are unreliable."
            )


def match_columns(paths: Paths, n_states: int, names: Sequence[str] | None) -> list[int] | None:
    if names and paths.names and not n_states == paths.shape[2] == 1:
        if absent := [name for name in names if name not in paths.names]:
            raise ValueError(
                f"The paths have the channels {list(paths.names)}, without the fitted {absent}. "
                "Rename or select the columns."
            )
        return None if tuple(names) == paths.names else [paths.names.index(n) for n in names]
    if paths.shape[2] != n_states:
        raise ValueError(
            f"The paths have {paths.shape[2]} channels (states), but {n_states} were fitted."
        )
    return None
