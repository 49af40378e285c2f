"""From dates to years."""

import warnings
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from sigbsde._types import Array
from sigbsde.market._calendars import trading_days

DAYS_A_YEAR = {"act/365": 365, "act/360": 360, "bus/252": 252}
_DAY = pd.Timedelta(days=1)
# Summer time and early closes move a daily stamp by up to this part of a day.
_DAILY_JITTER = 4.01 / 24


def year_fractions(frame: pd.DataFrame, day_count: str, start: Any, calendar: str | None) -> Array:
    """The times of a frame that is sorted by date, from `start` or its first row.

    Under "bus/252" a row on a closed day, which must repeat the row before it, gets its time.
    """
    index = frame.index
    origin = index[0] if start is None else _as_stamp(start)
    bare_date = start is not None and origin.tz is None and origin == origin.normalize()
    if origin.tz is not None and index.tz is None:
        raise ValueError(f"start = {start} has a time zone, and the data's index has none.")
    if index.tz is not None:
        origin = origin.tz_localize(index.tz) if origin.tz is None else origin.tz_convert(index.tz)

    # The origin is the first entry of each of these.
    stamps = index.insert(0, origin)
    week = trading_days(calendar, stamps)
    elapsed = np.array((stamps - index[0]) / _DAY)
    clock = stamps.tz_localize(None)
    dates = clock.to_numpy().astype("datetime64[D]")
    fractions = np.array((clock - clock.normalize()) / _DAY)
    whole = np.round(elapsed[1:])
    if np.abs(elapsed[1:] - whole).max() <= _DAILY_JITTER and (np.diff(whole) > 0).all():
        # Daily data count in whole days: a close that came an hour late would miss its node.
        days = whole.astype(int)
        first = dates[1] + _days_behind(index, dates[1] + days, week, start is not None)
        # Against bare dates, a start counts by its date whatever its hour.
        by_date = bare_date or not fractions[1:].any()
        opening = (dates[0] - first).astype(int) if by_date else elapsed[0] + _DAILY_JITTER
        elapsed = np.floor([opening, *whole])
        dates, fractions = first + elapsed.astype(int), np.zeros(len(stamps))

    if day_count == "bus/252":
        closed = ~np.is_busday(dates, busdaycal=week)
        moved = frame.diff().fillna(0).to_numpy().any(axis=1)
        if (rows := np.flatnonzero(closed[1:] & moved)).size:
            when = "on a weekend" if calendar is None else f"on a day that {calendar} is closed"
            raise ValueError(
                f"The row {index[rows[0]]} has new values {when}, when 'bus/252' counts no time. "
                "Drop it, pass the market's own calendar, or use 'act/365'."
            )
        elapsed = np.busday_count(dates.min(), dates, busdaycal=week) + np.where(
            closed, 0, fractions
        )
        elapsed[1:] = np.maximum.accumulate(np.where(closed[1:], -np.inf, elapsed[1:]))
        elapsed[1:] = np.maximum(elapsed[1:], 0)
        if closed[0] and not fractions.any():  # It starts from the last close.
            elapsed[0] = max(elapsed[0] - 1, 0) if start is not None else 0
    return (elapsed[1:] - elapsed[0]) / DAYS_A_YEAR[day_count]


def period_ends(periods: pd.PeriodIndex) -> pd.DatetimeIndex:
    """When each period's close is known: on its last day, or at its end if it is shorter."""
    ends = periods.to_timestamp(how="end")
    if (ends - periods.to_timestamp() > _DAY * 0.999).any():
        return ends.normalize()
    return (periods + 1).to_timestamp()


def _as_stamp(start: Any) -> pd.Timestamp:
    if isinstance(start, pd.Period):
        return period_ends(pd.PeriodIndex([start]))[0]
    if isinstance(start, Real):
        raise ValueError(f"start = {start} is a number, and the data's index holds dates.")
    return pd.Timestamp(start)


def _days_behind(
    index: pd.DatetimeIndex, shown: Array, week: np.busdaycalendar, is_anchored: bool
) -> int:
    """How many days the trading dates lie after those `shown` in the index's own zone.

    Converting a zone can move every date by one. But Sunday to Thursday is also a real week, so
    where a `start` anchors the dates, a full weekend is not enough to move them.
    """
    is_open = np.is_busday(shown, busdaycal=week)
    if index.tz is None or (index == index.normalize()).all() or is_open.all():
        return 0
    shift = next((s for s in (1, -1) if np.is_busday(shown + s, busdaycal=week).all()), 0)
    in_utc = index.tz_convert("UTC")
    # Without a start only the days between rows count, and those are the same on both readings.
    if not is_anchored or (shift == 1 and (in_utc == in_utc.normalize()).all()):
        return shift
    is_local_close = index[0].utcoffset() and 9 <= index[0].hour < 18
    if shift and not is_local_close:
        warnings.warn(
            f"The dates are read as they stand in {index.tz}, where some fall on weekends, as in "
            f"{index[np.argmin(is_open)]}. If they were converted, bring them back to "
            "the market's zone with tz_convert; if not, drop the zone with tz_localize(None).",
            stacklevel=5,
        )
    return 0
