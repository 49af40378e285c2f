"""Where a contract's callables read the path, found by moving parts of a few paths far.

What is found only says where steps are worth spending. The survey checks the grid that results
against the reference grid.
"""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial, reduce
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from sigbsde._checks import FLOAT32_SLACK
from sigbsde._types import Array
from sigbsde.callables._keywords import call_with
from sigbsde.contract._schedule import INSTANT, SAME_DATE, holds, nearest_points
from sigbsde.engine._ladder import Window
from sigbsde.engine._named_dates import compared_times
from sigbsde.engine._scouts import far_out

# A callable may look up a declared date with this much slack, as a share of the horizon. NumPy's
# `isclose` allows a little less.
_MARGIN = 4 * INSTANT
# The share of an amount that an instant may have in an integral. That of a day is far more.
_SLIGHT = 1e-3
# The most spans that are searched. What is left then gets a step for every day and less.
_MOST_SPANS = 800
# A time counts as the same for all paths if so many groups of them give it.
_N_GROUPS = 4
# A share of a span that lies on no calendar's days.
_OFF_CENTRE = 2**0.5 - 1


class PathCallable(NamedTuple):
    """A function of `(times, states)`, and the dates on which it is called."""

    function: Any
    dates: Array


@dataclass(frozen=True, eq=False)
class Reading:
    """Some `callables` on whole paths, which hold all their dates.

    parameters : the value of each one that has a range.
    """

    callables: Sequence[PathCallable]
    times: Array
    states: Array
    parameters: dict[str, float]

    def reads(self, is_moved: Array) -> bool:
        """Return whether an amount changes if the states at these points are moved far."""
        return bool(is_moved.any()) and self._reads(self.times, self.states, is_moved)

    def reads_off(self, dates: Array, windows: Sequence[Window] = ()) -> bool:
        """Return whether a time is read that is none of the sorted `dates`, and in no window."""
        beside = (dates[:, None] + _MARGIN * self.times[-1] * np.array([-1, 1])).ravel()
        times, states = self._with_points(np.append(dates, beside).clip(0, self.times[-1]))
        return self._reads(times, states, ~_is_among(times, dates, windows))

    def reads_between(self, start: float, end: float) -> bool:
        """Return whether any time is read that lies between these two, which need be no points."""
        instant = INSTANT * self.times[-1]
        inner = (
            [start + instant, end - instant] if end - start > 3 * instant else [(start + end) / 2]
        )
        times, states = self._with_points(np.array([start, *inner, end]))
        return self._reads(times, states, (times > start) & (times < end))

    def reads_at(self, time: float) -> bool:
        instant = INSTANT * self.times[-1]
        return self.reads_between(time - instant, time + instant)

    def reads_point(self, time: float) -> bool:
        """Return whether that very time is read, whatever is an instant beside it."""
        times, states = self._with_points(np.array([time]))
        return self._reads(times, states, times == time)

    @cached_property
    def compared_times(self) -> Array:
        """The numbers that the times are seen to be compared with, as in `times >= 0.5`.

        One that only some paths give, such as the time of a touch, is left out.
        """
        found = (
            compared_times(partial(self._amounts, self.callables, states=some), self.times)
            for some in np.array_split(self.states, _N_GROUPS)
        )
        return reduce(np.intersect1d, found)

    def inner_edges(self, windows: Sequence[Window]) -> Array:
        """Return the `compared_times` inside them, since windows that meet are found as one."""
        times, margin = self.compared_times, _MARGIN * self.times[-1]
        times = times[np.diff(times, prepend=-np.inf) > SAME_DATE * self.times[-1]]
        inside = [
            times[(times > start + margin) & (times < end - margin)] for start, end in windows
        ]
        return np.concatenate([(), *inside])

    def open_sides(self, edge: float) -> list[float]:
        """Return the instants beside an edge that are read in its place, as by `t > edge`."""
        own, instant = self._with_points(np.array([edge])), INSTANT * self.times[-1]

        def matters(time: float) -> bool:
            times, states = self._with_points(np.array([edge, time]))
            states[:, times == time] = states[:, times == edge]
            return self._differ(self.callables, own, (times, states), _SLIGHT / len(self.times))

        return list(filter(matters, (edge - instant, edge + instant)))

    def fixes(self, time: float) -> bool:
        """Return whether the price at that time is read as a date's, or as the last of a window.

        Each path leaps to its final state and back: just before the time, at it, or just after it.
        Inside a window, what the middle leap does to an amount lies between the other two. An
        amount that the last leap leaves alone must not read the point at all.
        """
        near = time + _MARGIN * self.times[-1] * np.arange(-2, 3)
        times, still = self._with_points(near.clip(0, self.times[-1]))
        still[:, (times >= near[0]) & (times <= near[-1])] = still[:, times == time]

        def with_leap(during: Array) -> Array:
            states = np.where(np.isin(times, during)[:, None], still[:, -1:], still)
            return self._amounts(self.callables, times, states)

        # The first price after a date that has none stands in for it, so one leap starts early.
        leaps = near[:0], near[:3], near[1], near[2], near[3]
        if (found := far_out(lambda: [with_leap(during) for during in leaps])) is None:
            return False
        plain, until, before, at, after = found
        # An average over later times reads the last leap too, but only for its instant.
        is_last = np.abs(after - plain).max(axis=0) <= _SLIGHT * np.abs(at - plain).max(axis=0)
        between = at.clip(*np.sort([before, after], axis=0))
        return differ(
            np.where(is_last, until, at), np.where(is_last, plain, between), FLOAT32_SLACK
        )

    def counts_points(self, function: Any, dates: Array) -> bool:
        """Return whether its amount changes with points that add no time, as a plain mean does.

        No date, extreme or time integral can tell if the path goes there and back in no time.
        """
        if not (last := int(nearest_points(self.times, dates[-1:])[0])):
            return False
        single = [PathCallable(function, self.times[[last]])]
        plain, *others = (self._zigzagging(last, n) for n in (0, 1 + last // 2, last))
        return any(self._differ(single, plain, other, FLOAT32_SLACK) for other in others)

    def reads_only(self, dates: Array, windows: Sequence[Window]) -> bool:
        """Return whether no amount changes if the points outside all of these are left out."""
        times, states = self._with_points(dates)
        is_kept = _is_among(times, dates, windows)
        return not self._differ(
            self.callables, (times, states), (times[is_kept], states[:, is_kept])
        )

    def remembers(self) -> bool:
        """Return whether an amount changes if each path gets the history of another."""
        others = np.roll(self.states, 1, axis=0)
        for function, dates in self.callables:
            for last in nearest_points(self.times, dates):
                times, own = self.times[: last + 1], self.states[:, : last + 1]
                mixed, single = np.hstack([others[:, :last], own[:, -1:]]), (function, times[-1:])
                if self._differ([PathCallable(*single)], (times, own), (times, mixed)):
                    return True
        return False

    def _with_points(self, points: Array) -> tuple[Array, Array]:
        times = np.union1d(self.times, points)
        held = np.searchsorted(self.times, times, side="right") - 1
        return times, np.take(self.states, held, axis=1)

    def _zigzagging(self, last: int, n_steps: int) -> tuple[Array, Array]:
        """Return the paths up to the point `last`, with each step's move made in no time.

        The first `n_steps` then go back and forth once more, and if any do, so do the two ends.
        """
        times, steps = self.times[: last + 1], np.arange(last)
        middles, tick = times[:-1] + _OFF_CENTRE * np.diff(times), 1e-14 * times[-1]
        again, end = steps[:n_steps], times[-1]
        # Pairs of times, and the points whose states they take.
        pairs: list[tuple[Any, Any]] = [
            (times, np.arange(last + 1)),
            (middles, steps),
            (middles + 3 * tick, steps + 1),
            ([2 * tick, 3 * tick, end - 3 * tick, end - 2 * tick], [1, 0, last, last - 1]),
        ]
        if n_steps:
            pairs += [(middles[again] + tick, again + 1), (middles[again] + 2 * tick, again)]
            pairs.append(([tick, end - tick], [0, last]))
        when, points = map(np.concatenate, zip(*pairs, strict=True))
        return np.sort(when), np.take(self.states, points[when.argsort()], axis=1)

    def _reads(self, times: Array, states: Array, is_moved: Array) -> bool:
        moved = states + self._moves * is_moved[:, None]
        return self._differ(self.callables, (times, states), (times, moved))

    @cached_property
    def _moves(self) -> Array:
        """Each path has a size of its own, up or down, so that narrow levels are met too."""
        n, levels = len(self.states), np.abs(self.states[0]).max(axis=0)
        sizes = np.geomspace(1e3, 1e-2, n) * (-1.0) ** np.arange(n)
        return np.random.default_rng(0).permutation(sizes)[:, None, None] * (levels + (levels == 0))

    def _differ(
        self,
        callables: Sequence[PathCallable],
        first: tuple[Array, Array],
        second: tuple[Array, Array],
        rtol: float = 1e-10,
    ) -> bool:
        own = far_out(lambda: self._amounts(callables, *first))
        other = far_out(lambda: self._amounts(callables, *second))
        return own is None or other is None or differ(own, other, rtol)

    def _amounts(self, callables: Sequence[PathCallable], times: Array, states: Array) -> Array:
        n, amounts = len(states), []
        parameters = {name: np.full(n, value) for name, value in self.parameters.items()}
        for function, dates in callables:
            exact, points = times.copy(), nearest_points(times, dates)
            exact[points] = dates
            for end in (points + 1).tolist():
                amount = call_with(function, parameters, exact[:end], states[:, :end])
                amounts.append(np.reshape(amount, (n, -1)))
        return np.hstack(amounts, dtype=np.float64)


def _is_among(times: Array, dates: Array, windows: Sequence[Window]) -> Array:
    return np.any([holds(dates, times), *((times >= a) & (times <= b) for a, b in windows)], axis=0)


def differ(first: Array, second: Array, rtol: float = 1e-10) -> bool:
    """Return whether two arrays, with a row for each path, differ by more than rounding."""
    if first.shape != second.shape:
        return True
    sizes = np.abs(first)
    return not (np.abs(first - second) <= rtol * (sizes + sizes.mean(axis=0))).all()


def dates_and_windows(reading: Reading, declared: Array) -> tuple[Array, list[Window]]:
    """Return the further dates that are read between the `declared` ones, and the windows.

    A span in which anything is read is a window if both its ends and its middle are, and is cut in
    two otherwise: on a day while it holds one, and so on down to some instants.
    """
    days, instant = reading.times, INSTANT * reading.times[-1]
    margin = _MARGIN * reading.times[-1]
    spans = deque((a + margin, b - margin) for a, b in pairwise(declared) if b - a > 3 * margin)
    dates, windows = list[float](), list[Window]()
    for _ in range(_MOST_SPANS):
        if not spans:
            break
        start, end = span = spans.popleft()
        if not reading.reads_between(start, end):
            continue
        if end - start < 4 * instant:
            dates += span
            continue
        inner = start + 2 * instant, end - 2 * instant, start + _OFF_CENTRE * (end - start)
        if all(map(reading.reads_at, inner)):
            windows.append(span)
            continue
        cut = days[nearest_points(days, np.array([middle := (start + end) / 2]))[0]]
        cut = cut if start + 2 * instant < cut < end - 2 * instant else middle
        dates += [cut] * reading.reads_at(cut)
        spans += (start, cut), (cut, end)
    windows = _merged(windows, 3 * margin)
    windows = [
        (_edge(reading, declared, a, instant), _edge(reading, declared, b, -instant))
        for a, b in windows
    ]
    dates = [d for d in dates if not any(a - instant < d < b + instant for a, b in windows)]
    for start, end in spans:
        dates += days[(days >= start) & (days <= end)].tolist()
    return np.append(dates, windows), [*windows, *spans]


def _edge(reading: Reading, declared: Array, rough: float, inwards: float) -> float:
    """Return a window's outermost time that is read. `inwards` is an instant, with its sign.

    An integral over the window loses a whole step if its edge lies outside, however slightly.
    """
    for known in (declared, reading.compared_times):
        if (near := known[np.abs(known - rough) < 2 * _MARGIN * reading.times[-1]]).size:
            rough = near[np.abs(near - rough).argmin()]
            break
    if rough in declared[[0, -1]]:
        return rough
    return next(filter(reading.reads_point, rough + inwards * np.arange(12)), rough)


def _merged(windows: list[Window], slack: float) -> list[Window]:
    merged: list[Window] = []
    for start, end in sorted(windows):
        is_joined = bool(merged) and start <= merged[-1][1] + slack
        merged.append((merged.pop()[0] if is_joined else start, end))
    return merged
