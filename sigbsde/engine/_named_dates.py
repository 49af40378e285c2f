"""The dates that a payoff looks for among its times, as `times == 0.5` does.

Such a payoff reads nothing on a grid that lacks the very number, so no moving of paths can find
it. It is called on times that report what they are compared with.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from sigbsde._types import Array
from sigbsde.contract._schedule import SAME_DATE

# A difference counts too, since `abs(times - date) < slack` looks for a date.
_COMPARISONS = np.equal, np.not_equal, np.subtract, np.isclose, np.isin, np.intersect1d
# Shares of the horizon that are no one's dates, and so many that a payoff finds some in a window.
_FILLING = (np.arange(32) + 2**-0.5) / 32
# The search ends after so many dates.
_MOST_DATES = 2_000


class _MissingDatesError(Exception):
    """Stops the payoff before it goes on without these dates."""


class _Times(np.ndarray):
    """`report` gets the other side of each comparison."""

    report: Callable[[Any], None]

    def __array_finalize__(self, source: Any) -> None:
        self.report = getattr(source, "report", lambda _: None)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **keywords: Any) -> Any:
        return getattr(ufunc, method)(*self._seen(ufunc, inputs), **keywords)

    def __array_function__(self, function: Any, types: Any, inputs: Any, keywords: Any) -> Any:
        return super().__array_function__(function, types, self._seen(function, inputs), keywords)

    def _seen(self, function: Any, inputs: tuple[Any, ...]) -> tuple[Any, ...]:
        for other in inputs[:2] if function in _COMPARISONS else ():
            if not isinstance(other, _Times):
                self.report(other)
        return tuple(np.asarray(each) if isinstance(each, _Times) else each for each in inputs)


def named_dates(function: Any, end: float, dates: Array, state: Array) -> Array:
    """Return those that it looks for beside the known `dates`, on paths up to the time `end`."""
    known = np.unique(np.r_[0, end * _FILLING, dates[dates < end], end])
    times = known

    def report(other: Any) -> None:
        sought = np.ravel(other)
        sought = sought[(sought > 0) & (sought < end)]
        after = np.searchsorted(times, sought)
        is_new = np.minimum(times[after] - sought, sought - times[after - 1]) > SAME_DATE * end
        if is_new.any():
            raise _MissingDatesError(sought[is_new])

    while len(times) < len(known) + _MOST_DATES:
        watched = times.copy().view(_Times)
        watched.report = report
        try:
            with np.errstate(all="ignore"):
                function(watched, np.tile(state, (2, len(times), 1)))
            break
        except _MissingDatesError as missing:
            times = np.union1d(times, missing.args[0])
        except Exception:  # A real fault is raised again on the real paths.
            break
    return np.setdiff1d(times, known)
