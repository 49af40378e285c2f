"""What a contract's payoffs need of a path: which dates and windows, and how much of its past."""

from dataclasses import replace
from functools import cached_property, partial
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from sigbsde._types import Array
from sigbsde.callables._keywords import call_with
from sigbsde.contract._schedule import SAME_DATE, holds
from sigbsde.engine._ladder import FIRST_DATES, Window, joined
from sigbsde.engine._probes import Probes, readings_of
from sigbsde.engine._reading import PathCallable, dates_and_windows
from sigbsde.engine._seasoned import Edge, path_callables

# A past date lacks its price if the last one is older than this share of the horizon.
STALE = 0.02
# An edge between two windows gets a point this far to each side, so that they count as two dates.
_ASIDE = 0.6 * SAME_DATE


class Undeclared(NamedTuple):
    """The dates that payoffs read beside the contract's own, and the windows that they read."""

    dates: Array
    windows: list[Window]


class PayoffNeeds:
    """The payoffs are tried on the daily `probes`, and for rare payments on many coarser paths."""

    def __init__(self, probes: Probes) -> None:
        self.seasoned = seasoned = probes.seasoned
        self.declared = np.union1d(seasoned.terms.dates, [0, seasoned.horizon])
        # The many paths take these steps, and exercise at any time is tried on them for a memory.
        self._few = np.linspace(seasoned.today, seasoned.horizon, FIRST_DATES + 1)
        self._readings = readings_of(probes, joined(seasoned.future_dates, self._few))
        self._reads_off_dates = any(each.reads_off(self.declared) for each in self._readings)

    @cached_property
    def undeclared(self) -> Undeclared:
        """What is read beside the declared dates. If the search misses any, all is a window."""
        seasoned, daily = self.seasoned, self._readings[0]
        if seasoned.grid is not None or not self._reads_off_dates:
            return Undeclared(np.empty(0), [])
        dates, windows = dates_and_windows(daily, seasoned.future_dates)
        known, spans = np.union1d(dates, self.declared), [(-1, seasoned.today), *windows]
        life = [(seasoned.today, seasoned.horizon)]
        # What a payoff that counts points reads may move with the grid.
        if self.point_counting and not (windows and daily.reads_only(known, windows)):
            return Undeclared(np.empty(0), life)
        # The window of a right at any time may move with the time, and it was tried on a few dates.
        is_moving = bool(windows and self._any_time)
        if is_moving or any(each.reads_off(known, spans) for each in self._readings[1:]):
            return Undeclared(dates, life)
        edges = () if self.point_counting else daily.inner_edges(windows)
        return Undeclared(np.hstack([dates, edges, *map(daily.open_sides, edges)]), windows)

    @cached_property
    def point_counting(self) -> list[Any]:
        """The payoffs that count points and have no grid of their own."""
        callables = self._readings[0].callables if self._reads_off_dates else ()
        return [
            f for f, dates in callables if any(r.counts_points(f, dates) for r in self._readings)
        ]

    @property
    def reads_past(self) -> bool:
        """Whether a price up to today is read, off the contract's dates."""
        daily, today = self._readings[0], self.seasoned.today
        readings = list(self._readings) if self._reads_off_dates else []
        if today and self._any_time:  # A moving window reaches back only from the next days.
            later = daily.times[daily.times > today]
            soon = later[2 ** np.arange(len(later).bit_length()) - 1]
            readings.append(
                replace(daily, callables=[PathCallable(f, soon) for f in self._any_time])
            )
        return any(
            each.reads((each.times <= today) & ~holds(self.declared, each.times))
            for each in readings
        )

    @property
    def past_edges(self) -> tuple[Edge, ...]:
        """Those of the windows that payoffs read before today, where the path has no point.

        They are sought from the start, since the one past may hide them, as by paying nothing.
        """
        seasoned, seen = self.seasoned, self.seasoned.observed
        if not seasoned.today or seasoned.grid is not None or not self._reads_off_dates:
            return ()
        start = replace(seen, times=seen.times[:1], states=seen.states[:1], brownian=None)
        probes = Probes.daily(replace(seasoned, observed=start))
        windows, edges = PayoffNeeds(probes).undeclared.windows, list[Edge]()
        for first, last in windows:
            edges += Edge(first, is_start=True), Edge(last, is_start=False)
        inner = np.empty(0) if self.point_counting else probes.reading.inner_edges(windows)
        aside = _ASIDE * seasoned.horizon
        for time, has_point in zip(inner, holds(self._readings[0].times, inner), strict=True):
            sides = probes.reading.open_sides(time) if has_point else (time - aside, time + aside)
            edges += (Edge(side, is_start=side > time) for side in sides)
        times = np.array([edge.time for edge in edges])
        is_new = (times < seasoned.today) & ~holds(self._readings[0].times, times)
        return tuple(compress(edges, is_new))

    @property
    def _any_time(self) -> list[Any]:
        """The path callables of exercise at any time."""
        rights = [e for e in self.seasoned.events if e.is_continuous and e.is_decision]
        return [getattr(right, name) for right in rights for name in path_callables(right)]

    @property
    def reads_today(self) -> bool:
        return any(each.reads(each.times == self.seasoned.today) for each in self._readings)

    @property
    def fixes_today(self) -> bool:
        """Whether today is a fixing of a payoff or a functional, which no one has declared."""
        seasoned = self.seasoned
        if not seasoned.today or seasoned.is_fixing:
            return False
        maturity = np.array([seasoned.horizon])
        functionals = [
            PathCallable(partial(_at_the_end, f), maturity) for f in seasoned.functionals
        ]
        return any(
            replace(each, callables=[*each.callables, *functionals]).fixes(seasoned.today)
            for each in self._readings
        )

    @cached_property
    def remembers(self) -> bool:
        """Whether an amount depends on states between today and its own date."""
        any_time = self._any_time
        callables = [
            each._replace(dates=self._few[1:])
            if any(each.function is f for f in any_time)
            else each
            for each in self._readings[0].callables
        ]
        return any(replace(each, callables=callables).remembers() for each in self._readings)

    @property
    def stale_date(self) -> float | None:
        """A past date that the contract reads, and that has no recent price."""
        seasoned, seen, daily = self.seasoned, self.seasoned.observed, self._readings[0]

        def is_stale(dates: Array) -> Array:
            ages = dates - seen.times[seen.held(dates, seasoned.slack)]
            return (ages > STALE * seasoned.horizon) & (dates < seasoned.today)

        if (dates := seasoned.terms.monitoring_dates)[is_stale(dates)].size:
            return dates[is_stale(dates)][0]
        points = is_stale(daily.times)
        return daily.times[points][0] if daily.reads(points) else None


def _at_the_end(functional: Any, times: Array, states: Array) -> Array:
    return call_with(functional, {}, times, states)[:, -1]
