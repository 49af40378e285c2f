"""Placing the grid and the nodes among a contract's dates. Nothing else divides a horizon."""

import heapq
from itertools import pairwise

import numpy as np

from sigbsde._types import Array

# Dates within this share of the horizon are one date. It is wider than float32's rounding, and
# half a minute of a year.
SAME_DATE = 1e-6
# The instant before or after a date lies this share of the horizon away, to count as another.
INSTANT = 3 * SAME_DATE
# A grid with every day has so many steps a year, and no more than so many in all.
DAYS_A_YEAR, MOST_STEPS = 365, 2**15
# β, the mean overshoot of a Gaussian walk at a level, in standard deviations of a step. It is
# −ζ(½) / √(2π), and is why a level that is watched on a grid converges at the order ½.
MEAN_OVERSHOOT = 0.5826
# No part is longer than this many times the mean. Less would be more even, and cost more parts
# where dates crowd together.
_MAX_STRETCH = 2.0
# About the length of the first graded segments, over the mean. Less resolves a start that is nearer
# to a kink, and needs a finer grid.
_GRADING = 0.05


def within(dates: Array, start: float, end: float) -> Array:
    """Return `start`, the distinct dates between in order, and `end`. Refuse dates outside."""
    slack = _check_within(dates, start, end)
    ends = [start]
    for date in np.sort(dates).tolist():
        if ends[-1] + slack < date < end - slack:
            ends.append(date)
    return np.array([*ends, end])


def _check_within(dates: Array, start: float, end: float) -> float:
    """Refuse dates outside, and return the slack within which two dates are one."""
    slack = SAME_DATE * max(abs(start), abs(end))
    if (outside := dates[(dates < start - slack) | (dates > end + slack)]).size:
        raise ValueError(
            f"The contract's dates {_some(outside)} lie outside [{start:g}, {end:g}]. Dates are "
            "times from the start, in the model's unit: set horizon to the last of them, or "
            "leave out those that are past."
        )
    return slack


def time_grid(horizon: float, n_steps: int, dates: Array, start: float = 0.0) -> Array:
    """Return a grid on [start, horizon] that holds the dates, with at least `n_steps` steps.

    It is the even grid if that holds them. Asking for as many steps as a grid has gives that grid.
    """
    ends, even = within(dates, start, horizon), np.linspace(start, horizon, n_steps + 1)
    if holds(even, dates).all():
        return with_exact(even, ends, 1e-12 * horizon)  # A payoff may look for those very numbers.
    counts = _apportion(np.diff(ends), n_steps)
    gaps = [
        np.linspace(first, last, count + 1)[1:]
        for first, last, count in zip(ends[:-1], ends[1:], counts, strict=True)
    ]
    return np.concatenate([ends[:1], *gaps])


def later_than(time: float, dates: Array, horizon: float) -> Array:
    return dates[dates > time + SAME_DATE * horizon]


def choose_nodes(times: Array, n_segments: int, dates: Array, is_graded: bool = False) -> Array:
    """Return the indices of at least `n_segments` segments' ends, which include the dates.

    Without dates, segments have equal numbers of steps, give or take one. Between dates they are
    as even in time as the grid allows. If `is_graded`, they grow steadily longer from the start.
    """
    n_steps = len(times) - 1
    if n_segments > n_steps:
        raise ValueError(
            f"n_segments={n_segments} is more segments than the paths have steps ({n_steps}). "
            "Use fewer segments, or paths with more steps."
        )
    nodes, fixed = np.arange(n_segments + 1) * n_steps // n_segments, points_of(times, dates)
    if is_graded:  # From here on the times are u, with t proportional to u (u + _GRADING).
        times = np.sqrt(_GRADING**2 + 4 * (1 + _GRADING) * (times - times[0]) / np.ptp(times))
    elif not dates.size or (is_even(times) and np.isin(fixed, nodes).all()):
        return nodes
    fixed = np.union1d(fixed, [0, n_steps])
    counts, parts = _apportion(np.diff(times[fixed]), n_segments, np.diff(fixed)), [fixed[:1]]
    for first, last, count in zip(fixed[:-1], fixed[1:], counts, strict=True):
        order = np.arange(count + 1)
        nearest = nearest_points(times, np.linspace(times[first], times[last], count + 1))
        # Where the grid is sparse, two may be nearest to one point. This moves them apart.
        parts.append((np.maximum.accumulate(nearest - order).clip(max=last - count) + order)[1:])
    return np.concatenate(parts)


def points_of(times: Array, dates: Array) -> Array:
    """Return each date's index on the grid. Refuse dates that are not on it."""
    _check_within(dates, times[0], times[-1])
    if (missed := dates[~holds(times, dates)]).size:
        raise ValueError(
            f"The contract's dates {_some(missed)} are not on the grid of these paths, which has "
            f"{len(times) - 1} steps up to {times[-1]:g}. Pass paths that are observed on those "
            "dates, or state the dates in an FBSDE, whose simulate puts them on its grid."
        )
    return nearest_points(times, dates)


def holds(times: Array, dates: Array) -> Array:
    """Return whether each date is one of the times, up to rounding."""
    return np.abs(times[nearest_points(times, dates)] - dates) <= SAME_DATE * np.abs(times).max()


def with_exact(times: Array, dates: Array, slack: float) -> Array:
    """Return `times`, with each that is within `slack` of a date replaced by that date."""
    result, points = times.copy(), nearest_points(times, dates)
    is_near = np.abs(times[points] - dates) <= slack
    result[points[is_near]] = dates[is_near]
    return result


def thinned(times: Array, kept: Array, stride: int) -> Array:
    """Return about every `stride`-th point of the grid, evenly between the points to be `kept`."""
    ends = np.union1d(kept, [0, len(times) - 1]).tolist()
    gaps = [np.linspace(a, b, 1 - (a - b) // stride) for a, b in pairwise(ends) if b - a > stride]
    return np.unique(np.concatenate([ends, *gaps]).round().astype(int))


def is_even(times: Array) -> bool:
    steps = np.diff(times)
    return bool(np.ptp(steps) <= 1e-6 * steps.max())


def nearest_points(times: Array, dates: Array) -> Array:
    return np.searchsorted((times[1:] + times[:-1]) / 2, dates)


def _apportion(gaps: Array, n_parts: int, most: Array | None = None) -> list[int]:
    """Cut the gaps into at least `n_parts` in all, always adding to the one with the longest parts.

    `most` limits each gap's count.
    """
    counts, total, length = [1] * len(gaps), len(gaps), gaps.sum()
    longest = sorted((-gap, i) for i, gap in enumerate(gaps.tolist()))
    while longest and (total < n_parts or -longest[0][0] > _MAX_STRETCH * length / total):
        _, i = heapq.heappop(longest)
        if most is None or counts[i] < most[i]:
            counts[i], total = counts[i] + 1, total + 1
            heapq.heappush(longest, (-gaps[i] / counts[i], i))
    return counts


def _some(dates: Array) -> list[float]:
    return list(np.round(dates[:4], 6).tolist())
