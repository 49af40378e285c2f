"""A trade's fixings as functionals, so that its networks need not learn to remember them."""

from dataclasses import dataclass, replace

import numpy as np

from sigbsde._fbsde import FBSDE
from sigbsde._types import Array
from sigbsde.contract._cash_flow import CashFlow
from sigbsde.contract._schedule import SAME_DATE

# More columns would slow the networks. Many fixings are near a time integral, which they read.
_MOST_COLUMNS = 16


@dataclass(frozen=True, eq=False)
class Fixings:
    """The states on each of the `dates`, or at present until then. Saved solvers name it."""

    dates: Array

    def __call__(self, times: Array, states: Array) -> Array:
        points = np.searchsorted(times, self.dates + SAME_DATE * self.dates[-1]) - 1
        return states[:, np.minimum(np.c_[: len(times)], points)].reshape(*states.shape[:2], -1)


def with_fixings(problem: FBSDE) -> FBSDE:
    if problem.fixings is None or any(event.is_barrier for event in problem.events):
        return problem  # A barrier would have to watch the functionals on every day.
    dates = problem.fixings[problem.fixings < problem.horizon * (1 - SAME_DATE)]
    if not 0 < len(dates) * problem.forward.n_states <= _MOST_COLUMNS:
        return problem
    # The value may have a kink at a fixing, and the networks expect one at an event's date.
    events = [*problem.events, CashFlow(dates, 0.0)]
    return replace(problem, functionals=[Fixings(dates)], events=events)
