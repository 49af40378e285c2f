"""From dates to years."""

from typing import Any

import numpy as np
import pandas as pd

from sigbsde._types import Array

DAYS_A_YEAR = {"act/365": 365, "act/360": 360, "bus/252": 252}
_DAY = pd.Timedelta(days=1)
# Summer time and early closes move a daily stamp by up to this part of a day.
_DAILY_JITTER = 4.01 / 24


def year_fractions(frame: pd.DataFrame, day_count: str, start: Any) -> Array:
    """The times of a frame that is sorted by date, from `start` or its first row.

    Under "bus/252" a weekend row, which must repeat the row before it, gets that row's time.
    """
    index = frame.index
    origin = index[0] if start is None else pd.Timestamp(start)
    bare_date = start is not None and origin.tz is None and origin == origin.normalize()
    if origin.tz is not None and index.tz is None:
        raise ValueError(f"start = {start} has a time zone, and the data's index has none.")
    if index.tz is not None:
        origin = origin.tz_localize(index.tz) if origin.tz is None else origin.tz_convert(index.tz)

    # The origin is the first entry of each of these.
    stamps = index.insert(0, origin)
    elapsed = np.array((stamps - index[0]) / _DAY)
    clock = stamps.tz_localize(None)
    dates = clock.to_numpy().astype("datetime64[D]")
    fractions = np.array((clock - clock.normalize()) / _DAY)
    whole = np.round(elapsed[1:])
    if np.abs(elapsed[1:] - whole).max() <= _DAILY_JITTER and (np.diff(whole) > 0).all():
        # Daily data count in whole days: a close that came an hour late would miss its node.
        first = _first_date(dates[1], whole.astype(int), index.tz is not None)
        opening = (dates[0] - first).astype(int) if bare_date else elapsed[0] + _DAILY_JITTER
        elapsed = np.floor([opening, *whole])
        dates, fractions = first + elapsed.astype(int), np.zeros(len(stamps))

    if day_count == "bus/252":
        weekend = ~np.is_busday(dates)
        moved = frame.diff().fillna(0).to_numpy().any(axis=1)
        if (rows := np.flatnonzero(weekend[1:] & moved)).size:
            raise ValueError(
                f"The row {index[rows[0]]} has new values on a weekend, when 'bus/252' counts no "
                "time. Drop it, or use 'act/365'."
            )
        elapsed = np.busday_count(dates.min(), dates) + np.where(weekend, 0, fractions)
        elapsed[1:] = np.maximum.accumulate(np.where(weekend[1:], -np.inf, elapsed[1:]))
        elapsed[1:] = np.maximum(elapsed[1:], 0)
        if weekend[0] and not fractions.any():  # A weekend's start is Friday's close.
            elapsed[0] = max(elapsed[0] - 1, 0) if start is not None else 0
    return (elapsed[1:] - elapsed[0]) / DAYS_A_YEAR[day_count]


def _first_date(shown: np.datetime64, days: Array, zoned: bool) -> np.datetime64:
    """Converting a time zone can move every date by one; the empty weekends show which way."""
    for shift in (0, 1, -1) if zoned else ():
        if np.is_busday(shown + shift + days).all():
            return shown + shift
    return shown
