"""The time that is left.

Work is counted in nominal microseconds, which come from sizes alone. So no choice depends on the
clock, and a seed repeats, unless `max_time` binds.
"""

import math
import time
from typing import Any, Self

from sigbsde._checks import check_between

# About an hour. Without `max_time`, an accuracy that would cost more is given up.
MOST_WORK = 4e9
# About a second. Less work than this shows no progress bar, and is not worth a dear trial.
NOTICEABLE_WORK = 1e6
# The share of the time left that a stage may take if another follows it, as training does before
# sampling, and the value before the Greeks.
STAGE_SHARE = 2 / 3
# Work that has begun may run over `max_time` by this many seconds, or this share of it.
_GRACE_SECONDS, _GRACE_SHARE = 0.5, 0.1


class OutOfTimeError(Exception):
    """Work was dropped, since it ran beyond the grace after `max_time`."""


class Clock:
    """`end` is the reading of `time.monotonic` after which no new work begins."""

    def __init__(self, max_time: float | None) -> None:
        self.max_time = None if max_time is None else check_between("max_time", max_time)
        self.start, self.work = time.monotonic(), 0.0
        self.end = self.start + (self.max_time or math.inf)

    def __reduce__(self) -> tuple[Any, ...]:
        """A worker has no limit, since its machine may count time from another origin."""
        return type(self), (None,)

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self.start

    @property
    def time_left(self) -> float:
        return self.end - time.monotonic()

    @property
    def last_moment(self) -> float:
        """The reading of `time.monotonic` by which all is to be done."""
        return self.end + max(_GRACE_SECONDS, _GRACE_SHARE * (self.max_time or 0))

    @property
    def limit(self) -> str:
        """The limit on the work, as a phrase for a warning."""
        if self.max_time is None:
            return "within about an hour's work, which is its limit without max_time"
        return f"in max_time={self.max_time:g}"

    def work_left(self) -> float:
        """Return the work that can still be done, at the pace of the `work` so far."""
        if self.max_time is None:
            return MOST_WORK - self.work
        return self.time_left * self.work / self.elapsed

    def part(self, share: float) -> Self:
        """Return a clock that starts now, and ends once this share of the time left has passed."""
        part = type(self)(self.max_time)
        part.end = part.start + share * self.time_left
        return part

    def check(self) -> None:
        """Raise `OutOfTimeError` after the `last_moment`."""
        if time.monotonic() > self.last_moment:
            raise OutOfTimeError
