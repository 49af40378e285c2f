"""The dates that a payoff looks for among its times, as `times == 0.5` does.

Such a payoff reads nothing on a grid that lacks the very number, so no moving of paths can find
it. It is called on times that report what they are compared with. So do their multiples and shifts,
and one that is rounded, as in `12 * times % 1`, reports every time at which it is whole.
"""

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np

from sigbsde._types import Array
from sigbsde.contract._schedule import SAME_DATE

# A difference counts too, since `abs(times - date) < slack` looks for a date.
_COMPARISONS = np.equal, np.not_equal, np.subtract, np.isclose, np.isin, np.intersect1d
_ROUNDINGS = np.remainder, np.fmod, np.rint, np.floor, np.ceil, np.trunc, np.round, np.around
_INEQUALITIES = np.less, np.less_equal, np.greater, np.greater_equal
_AFFINE = np.add, np.subtract, np.multiply, np.divide
# Shares of the horizon that are no one's dates, and so many that a payoff finds some in a window.
_FILLING = (np.arange(32) + 2**-0.5) / 32
# The search ends after so many dates.
_MOST_DATES = 4_000
# A rounding with more whole values than this in a year is only a tolerance.
_MOST_A_YEAR = 400


class _MissingDatesError(Exception):
    """Stops the payoff before it goes on without these dates."""


class _Times(np.ndarray):
    """The numbers slope × times + offset. `report` gets the times that they may be searched for."""

    report: Callable[[Array], None]
    watched: tuple[Any, ...] = _COMPARISONS + _ROUNDINGS
    slope, offset = 1.0, 0.0

    def __array_finalize__(self, source: Any) -> None:
        vars(self).update(getattr(source, "__dict__", {"report": lambda _: None}))

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **keywords: Any) -> Any:
        keywords |= {"out": _plain(keywords["out"])} if "out" in keywords else {}
        result = getattr(ufunc, method)(*self._seen(ufunc, inputs), **keywords)
        is_affine = ufunc in _AFFINE and (ufunc is not np.divide or inputs[0] is self)
        if not is_affine or method != "__call__" or not 0 < self.ndim == sum(map(np.ndim, inputs)):
            return result
        at_0, at_1 = (
            ufunc(*(self.offset + self.slope * t if each is self else each for each in inputs))
            for t in (0, 1)
        )
        result = result.view(_Times)
        vars(result).update(vars(self), slope=at_1 - at_0, offset=at_0)
        return result

    def __array_function__(self, function: Any, types: Any, inputs: Any, keywords: Any) -> Any:
        if function in (np.round, np.around) and "decimals" in keywords:
            inputs, keywords = (*inputs, keywords["decimals"]), {}
        return super().__array_function__(function, types, self._seen(function, inputs), keywords)

    def _seen(self, function: Any, inputs: tuple[Any, ...]) -> tuple[Any, ...]:
        others = [each for each in inputs[:2] if not isinstance(each, _Times)]
        if function in _ROUNDINGS and self.size and self.slope:
            unit = 10.0 ** -sum(others) if function in (np.round, np.around) else sum(others) or 1
            first, last = np.sort(np.asarray(self).ravel())[[0, -1]] // unit
            is_daily_or_less = unit > abs(self.slope) / _MOST_A_YEAR
            others = [unit * np.arange(first, last + 1)] if is_daily_or_less else []
        elif function in (np.subtract, *_INEQUALITIES):  # A path, which varies in time, is no date.
            others = [v for v in others if np.broadcast(self, v).size == self.size * np.size(v)]
        for other in others if function in self.watched and self.slope else ():
            self.report((np.ravel(other) - self.offset) / self.slope)
        return _plain(inputs)


def _plain(arrays: tuple[Any, ...]) -> tuple[Any, ...]:
    return tuple(np.asarray(each) if isinstance(each, _Times) else each for each in arrays)


def compared_times(function: Callable[[Array], Any], times: Array) -> Array:
    """Return those with which a function of these `times` bounds them, as far as that shows."""
    found, watched = [np.empty(0)], times.copy().view(_Times)
    watched.report, watched.watched = found.append, (*_INEQUALITIES, np.searchsorted)
    with contextlib.suppress(Exception), np.errstate(all="ignore"):  # It may need a plain array.
        function(watched)
    return np.concatenate(found)


def named_dates(function: Any, end: float, dates: Array, state: Array) -> Array:
    """Return those that it looks for beside the known `dates`, on paths up to the time `end`."""
    known = np.unique(np.r_[0, end * _FILLING, dates[dates < end], end])
    times = known

    def report(sought: Array) -> None:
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
