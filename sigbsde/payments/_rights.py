"""What exercise at any time offers off the paths' own points."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from sigbsde._checks import FLOAT32_SLACK, MISFITS
from sigbsde._types import Array
from sigbsde.contract._event import Event, History
from sigbsde.contract._payments import Payments
from sigbsde.paths._ranges import Parameters, rows_of

# The points on a line, and how often it is cut to the quarter that bends down most. Each cut lowers
# a corner's second difference 4 times and a smooth one 16 times, so 8 times tells them apart.
_SHARES, _N_CUTS = np.linspace(0, 1, 9), 4
# The times at which it is searched, since a right may be closed at some.
_N_TIMES = 3


class Rights(NamedTuple):
    """Exercise at any time, which includes the instant of a touch, along whole paths."""

    events: list[Event]
    times: Array
    states: Array
    parameters: Parameters

    @classmethod
    def of(
        cls, events: Sequence[Event], times: Array, states: Array, parameters: Parameters
    ) -> Self:
        rights = [e for e in dict.fromkeys(events) if e.is_decision and e.is_continuous]
        return cls(rights, times, states, parameters)

    def or_rebate(self, rebate: Array, rows: Array, point: int, x: Array) -> Array:
        """Return what is paid if these paths touch at `x`, in the step up to a `point`."""
        times, states = self.times[: point + 1], self.states[rows, : point + 1]
        states[:, -1] = x[:, : states.shape[2]]
        history = History(times, states, x, rows_of(self.parameters, rows))
        offers = Payments.observed(self.events, times[-1:], times[-1], len(x), lambda _: history)
        return offers.value(rebate[:, None])[:, 0]

    def has_concave_kink(self, x: Array) -> bool:
        """Return whether the payoff jumps, or has a corner that points up, as a cap does.

        The holder often exercises right at such a point, so dates Δt apart lose √Δt. Elsewhere the
        value meets the payoff smoothly, and they lose Δt. `x` is that of the paths' last points.
        """
        n_before = len(self.times) - x.shape[1]
        points = np.unique(np.linspace(x.shape[1] - 1, 0, _N_TIMES, endpoint=False).astype(int))
        try:
            return any(self._bends_sharply(n_before + point, x[:, point]) for point in points)
        except MISFITS:  # To assume a kink only costs time, or widens a bar.
            return True

    def _bends_sharply(self, point: int, ends: Array) -> bool:
        """Search the lines from each path's x at that point to the next path's."""
        paths, bends = np.arange(len(ends)), []
        rows = paths.repeat(len(_SHARES))
        first, last = ends, np.roll(ends, 1, axis=0)
        for _ in range(_N_CUTS + 1):
            x = first[:, None] + _SHARES[:, None] * (last - first)[:, None]
            nothing = np.zeros((len(rows), 1))
            offered = self.or_rebate(nothing, rows, point, x.reshape(len(rows), -1))
            second = -np.diff(offered.reshape(*x.shape[:2], -1), 2, axis=1).min(axis=2)
            steepest = second.argmax(axis=1)
            first, last = x[paths, steepest], x[paths, steepest + 2]
            bends.append(second.max(axis=1))
        least = np.maximum(bends[0] / 8**_N_CUTS, FLOAT32_SLACK * np.abs(offered).max())
        return bool((bends[-1] > least).any())
