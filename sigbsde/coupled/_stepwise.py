"""Functionals of paths that are still being simulated, at a cost that does not grow with the past.

A functional is a function of whole paths. Most are pointwise in the states and in the running
functionals, such as ``running_average(times, states[..., 1]) - states[..., 0]``. So it is called on
three points alone: the first, the last but one and the newest. Meanwhile each running functional
goes on from its own result of the step before. `Stepwise.was_right` tells whether that served.
"""

from collections.abc import Sequence

import numpy as np

from sigbsde._types import Array, PathFunction
from sigbsde.paths._functionals import along_paths, with_functionals
from sigbsde.paths._running import carrying


class Stepwise:
    """Gives x, the states and then the functionals, at each point of the grid in turn.

    With `is_whole`, the functionals get the whole paths at every step, which is slow and sure.
    """

    def __init__(
        self, functionals: Sequence[PathFunction], times: Array, states: Array, is_whole: bool
    ) -> None:
        self.functionals, self.times, self.states = functionals, times, states
        self.is_whole, self.point = is_whole or not functionals, -1
        self.earlier: list[Array] = []
        self.latest: list[Array] = []
        self.given: list[Array] = []

    def advance(self) -> Array:
        """Return x at the next point, up to which `states` must be filled."""
        self.point += 1
        self.earlier = self.latest if self.point > 2 else []  # Until then three points are all.
        x, self.latest = self._read()
        if not self.is_whole:
            self.given.append(x[:, self.states.shape[2] :])
        return x

    def bumped(self, bump: Array) -> Array:
        """Return x at the present point, were the state there moved by `bump`."""
        kept = self.states[:, self.point].copy()
        self.states[:, self.point] += bump
        try:
            return self._read()[0]
        finally:
            self.states[:, self.point] = kept

    def was_right(self) -> bool:
        """Return whether all that it gave is what the functionals give on the finished paths."""
        if not self.given:
            return True
        whole = np.concatenate(along_paths(self.functionals, self.times, self.states)[1:], axis=2)
        errors = np.abs(np.stack(self.given, axis=1) - whole[:, : len(self.given)])
        return bool((errors <= 1e-10 * np.abs(whole).max(axis=(0, 1))).all())

    def _read(self) -> tuple[Array, list[Array]]:
        """Return x, and what the running functionals have reached."""
        if not self.is_whole:
            points = sorted({0, max(self.point - 1, 0), self.point})
            window = self.times[points], self.states[:, points]
            try:
                with carrying(self.earlier) as reached, np.errstate(all="ignore"):
                    return with_functionals(self.functionals, *window, np.array([-1]))[
                        :, 0
                    ], reached
            except Exception:  # It needs the whole grid. If it fails there too, the user is told.
                self.is_whole = True
        at = np.array([self.point])
        return with_functionals(self.functionals, self.times, self.states, at)[:, 0], []
