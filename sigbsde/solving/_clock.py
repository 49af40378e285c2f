"""The time that `solve` has left, in the units of its costs."""

import math
import time
from typing import Any

from skorch.callbacks import EarlyStopping

# About an hour. Without `max_time`, an accuracy that would cost more is given up.
_MOST_WORK = 4e9


class Clock:
    def __init__(self, max_time: float | None) -> None:
        self.max_time, self.start, self.work = max_time, time.monotonic(), 0.0

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self.start

    def work_left(self) -> float:
        """At the pace of the work so far."""
        if self.max_time is None:
            return _MOST_WORK - self.work
        return (self.max_time - self.elapsed) * self.work / self.elapsed

    def deadline(self, share: float) -> "Deadline":
        """Ends training once it has taken this share of the time left."""
        left = math.inf if self.max_time is None else self.max_time - self.elapsed
        return Deadline(time.monotonic() + share * left)


class Deadline(EarlyStopping):
    def __init__(self, end: float) -> None:
        super().__init__()
        self.end = end

    def on_epoch_end(self, net: Any, **kwargs: Any) -> None:
        if time.monotonic() > self.end:
            raise KeyboardInterrupt
