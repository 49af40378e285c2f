"""Ever finer grids, and the weights that turn values on them into the limit for short steps.

A value on a grid with steps h is V + a h + b √h + ..., where b is zero unless something watches
the path at the grid's points, as a running extreme does. Richardson's weights on the finest two or
three rungs cancel those terms. The same weights one rung lower give a second limit. If what is
left at least halves from rung to rung, it is no larger than the gap between the two limits.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from sigbsde._types import Array
from sigbsde.contract._schedule import (
    DAYS_A_YEAR,
    MOST_STEPS,
    SAME_DATE,
    nearest_points,
    thinned,
    time_grid,
)

SMOOTH, ROUGH = (1.0,), (1.0, 0.5)
# Each rung has this many times the steps of the one below, so that even a bias of order ½ halves.
# The lowest rung has at least this many.
RATIO = 4
# The reference grid has every day, and at least so many steps.
_LEAST_STEPS = 256
# Exercise at any time starts with so many dates on the lowest of so many rungs. They only double
# from rung to rung, since a rule for many dates is dear, and loses more.
FIRST_DATES, _FIRST_RUNGS = 8, 3
# No step is made shorter than this share of the horizon, or its ends would be one date.
_SHORTEST = 1.5 * SAME_DATE

Window = tuple[float, float]


def points_a_year(windows: Sequence[Window]) -> float:
    """Return one for every day, with the days halved until the windows hold some hundreds."""
    n_days = DAYS_A_YEAR * sum(end - start for start, end in windows)
    n_halvings = min(
        max(math.ceil(math.log2(_LEAST_STEPS / n_days)), 0),
        math.floor(math.log2(MOST_STEPS / n_days)),
        math.floor(-math.log2(DAYS_A_YEAR * _SHORTEST * max(end for _, end in windows))),
    )
    return DAYS_A_YEAR * 2.0**n_halvings


def days_in(windows: Sequence[Window]) -> Array:
    """Return the reference grid's points in the windows."""
    density = points_a_year(windows)
    ends = [(math.ceil(start * density), math.floor(end * density)) for start, end in windows]
    return np.concatenate([np.arange(first, last + 1) / density for first, last in ends])


def joined(times: Array, *others: Array) -> Array:
    """Return `times`, with those of the `others` that lie between two of them and beside none."""
    for points in others:
        after = np.searchsorted(times, points).clip(1, len(times) - 1)
        gaps = np.minimum(points - times[after - 1], times[after] - points)
        times = np.union1d(times, points[gaps > SAME_DATE * times[-1]])
    return times


def reference_grid(times: Array) -> Array:
    """Return `times` with every day between their ends."""
    return joined(times, days_in([(times[0], times[-1])]))


def split(times: Array, windows: Sequence[Window], n_parts: int = RATIO) -> Array:
    """Return the grid with each step in the `windows` cut into equal parts."""
    steps = np.diff(times)
    is_cut = in_windows(times, windows) & (steps > n_parts * _SHORTEST * times[-1])
    inner = times[:-1][is_cut, None] + steps[is_cut, None] * np.arange(1, n_parts) / n_parts
    return np.union1d(times, inner)


def in_windows(times: Array, windows: Sequence[Window]) -> Array:
    """Return which steps of the grid lie in one of the windows."""
    starts, ends = np.sort(np.reshape(windows, (-1, 2)), axis=0).T  # They may overlap.
    middles = (times[1:] + times[:-1]) / 2
    return np.searchsorted(starts, middles) > np.searchsorted(ends, middles)


def _coarser(times: Array, dates: Array) -> Array:
    return times[thinned(times, nearest_points(times, dates), RATIO)]


class EvenGrid(NamedTuple):
    """Even steps of about this length in each of the `windows`, and the `dates` outside them."""

    windows: Sequence[Window]
    dates: Array
    step: float

    def times(self, n_rungs_down: int = 0) -> Array:
        step, is_outside = self.step * RATIO**n_rungs_down, np.ones(len(self.dates), bool)
        parts = []
        for start, end in self.windows:
            parts.append(np.linspace(start, end, max(round((end - start) / step), 1) + 1))
            is_outside &= (self.dates <= start) | (self.dates >= end)
        return joined(self.dates[is_outside], *parts)


@dataclass(frozen=True, eq=False)
class Ladder:
    """Grids, of which each holds the one below it.

    rungs : their times, from the coarsest up.
    windows : where their steps matter, and so grow shorter from rung to rung.
    orders : the powers of the step that are cancelled.
    exercise : under exercise at any time, the times of each rung at which it may happen.
    even : for a payoff that counts points, the even grid that it gets on the top rung.
    """

    rungs: tuple[Array, ...]
    windows: Sequence[Window] = ()
    orders: tuple[float, ...] = SMOOTH
    exercise: tuple[Array, ...] = ()
    even: EvenGrid | None = None

    @classmethod
    def below(
        cls, top: Array, dates: Array, windows: Sequence[Window], orders: tuple[float, ...]
    ) -> Self:
        """Return rungs up to the grid `top`, all of which hold the `dates`."""
        rungs = [top]
        while windows:
            lower = _coarser(rungs[0], dates)
            n_steps, n_above = (in_windows(times, windows).sum() for times in (lower, rungs[0]))
            if not RATIO <= n_steps <= n_above / 2:
                break
            rungs.insert(0, lower)
        ladder = cls(tuple(rungs), windows, orders)
        return (len(ladder) == 1 and ladder.finer()) or ladder

    @classmethod
    def for_exercise(
        cls, top: Array, dates: Array, windows: Sequence[Window], orders: tuple[float, ...]
    ) -> Self:
        """Return the same under exercise at any time, with ever more dates for it.

        Their bias of order 1 halves from rung to rung, as one of order ½ in the paths' steps does.
        """
        life, grids = [(dates[0], dates[-1])], [top]
        exercise = [joined(dates, time_grid(dates[-1], FIRST_DATES, dates, dates[0]))]
        for _ in range(_FIRST_RUNGS - 1):
            if len(more := split(exercise[-1], life, 2)) > len(exercise[-1]):
                exercise.append(more)
                grids.insert(0, _coarser(grids[0], dates))
        return cls(tuple(map(joined, exercise, grids)), windows, orders, tuple(exercise))

    def __len__(self) -> int:
        return len(self.rungs)

    @property
    def even_grids(self) -> list[Array]:
        """The `even` grid of each rung, if there is one."""
        return [self.even.times(n) for n in reversed(range(len(self)))] if self.even else []

    def with_even(self, even: EvenGrid | None) -> Self:
        """Return it with that grid on its top rung, and coarser ones on those below."""
        if even is None:
            return self
        grids = replace(self, even=even).even_grids
        rungs = (joined(times, *grids[: i + 1]) for i, times in enumerate(self.rungs))
        return replace(self, rungs=tuple(rungs), even=even)

    def finer(self) -> Self | None:
        """Return it with one more rung on top, or None if no step can be cut."""
        top, even = split(self.rungs[-1], self.windows), self.even
        exercise = [split(times, [(times[0], times[-1])], 2) for times in self.exercise[-1:]]
        rungs = *self.rungs, joined(*exercise, top)
        if len(rungs[-1]) == len(rungs[-2]):
            return None
        finer = replace(self, rungs=rungs, exercise=(*self.exercise, *exercise))
        return finer.with_even(even and even._replace(step=even.step / RATIO))

    def without_base(self) -> Self:
        """Return it without its lowest rung."""
        return replace(self, rungs=self.rungs[1:], exercise=self.exercise[1:])

    @cached_property
    def plain(self) -> Self:
        """The same without extrapolation."""
        return replace(self, orders=())

    @cached_property
    def weights(self) -> Array:
        """For the value on the lowest rung, and then for each rung's change from the one below.

        The first row gives the limit, and the second its gap to the limit one rung lower.
        """
        limit = self._richardson(len(self))
        gap = limit - self._richardson(max(len(self) - 1, 1))
        return np.cumsum([limit[::-1], gap[::-1]], axis=1)[:, ::-1].round(12)

    def _richardson(self, n_rungs: int) -> Array:
        """Return the weights on all the rungs' values, for the limit from the lowest so many."""
        orders, weights = self.orders[: n_rungs - 1], np.zeros(len(self))
        used = slice(n_rungs - len(orders) - 1, n_rungs)
        if self.exercise:
            steps = [np.diff(times) for times in self.exercise[used]]
        else:
            grids, windows = (self.even_grids or self.rungs)[used], (self.even or self).windows
            steps = [np.diff(times)[in_windows(times, windows)] for times in grids]
        sizes = np.array([[np.sum(each ** (1 + p)) for each in steps] for p in orders])
        equations = np.vstack([np.ones(len(steps)), *(row / row[0] for row in sizes)])
        weights[used] = np.linalg.lstsq(equations, np.eye(len(steps))[0])[0]
        return weights
