"""The time that `solve` has left, in the units of its costs."""

import math
import time

# About an hour. Without `max_time`, an accuracy that would cost more is given up.
MOST_WORK = 4e9
WITHIN_AN_HOUR = "within about an hour's work, which is its limit without max_time"
# The interpolator may be trained for this many seconds beyond `max_time`, or this share of it. Less
# would keep the time better, and leave the values between the nodes rougher.
_GRACE_SECONDS, _GRACE_SHARE = 5.0, 0.2


class Clock:
    def __init__(self, max_time: float | None) -> None:
        self.max_time, self.start, self.work = max_time, time.monotonic(), 0.0

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self.start

    @property
    def limit(self) -> str:
        """The limit on the work, as a phrase for a warning."""
        if self.max_time is None:
            return WITHIN_AN_HOUR
        return f"in max_time={self.max_time:g}"

    @property
    def end(self) -> float:
        """The reading of `time.monotonic` by which all is to be done."""
        if self.max_time is None:
            return math.inf
        return self.start + self.max_time + max(_GRACE_SECONDS, _GRACE_SHARE * self.max_time)

    def work_left(self) -> float:
        """Return the work that can still be done, at the pace of the work so far."""
        if self.max_time is None:
            return MOST_WORK - self.work
        return (self.max_time - self.elapsed) * self.work / self.elapsed

    def deadline(self, share: float) -> float:
        """Return the reading of `time.monotonic` once this share of the time left has passed."""
        left = math.inf if self.max_time is None else self.max_time - self.elapsed
        return time.monotonic() + share * left
