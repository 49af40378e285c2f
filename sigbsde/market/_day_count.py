"""From dates to years."""

import warnings
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from sigbsde._checks import check_choice
from sigbsde._types import Array
from sigbsde.market._calendars import Calendar, dates_of, load_calendar

DAYS_A_YEAR = {"act/365": 365, "act/360": 360, "bus/252": 252}
_DAY = pd.Timedelta(days=1)
# Summer time and early closes move a daily stamp by up to this part of a day. More would take
# sparse intraday data for daily data.
_DAILY_JITTER = 4.01 / 24


def check_day_count(day_count: str, calendar: str | None) -> None:
    check_choice("day_count", day_count, DAYS_A_YEAR)
    if calendar is not None and day_count != "bus/252":
        raise ValueError(f"calendar is for day_count='bus/252'; {day_count!r} counts every day.")


def row_times(frame: pd.DataFrame, day_count: str, start: Any, calendar: str | None) -> Array:
    """Return each row's time in years, from `start` or the first row. The frame is sorted.

    Under "bus/252" a row on a closed day must repeat the row before it, and gets that row's time.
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
    market = load_calendar(calendar, stamps)
    elapsed = np.array((stamps - index[0]) / _DAY)
    moved = frame.diff().fillna(0).to_numpy().any(axis=1)
    # The stamps can be read on the index's clock or on the exchange's. The right one has no new
    # prices on closed days.
    shown, local = stamps.tz_localize(None), market.session_clock(stamps)
    is_new = np.r_[False, True, moved[1:]]
    misfits_shown, misfits_local = (market.is_closed(c[is_new]).sum() for c in (shown, local))
    whole = np.round(elapsed[1:])
    is_daily = np.abs(elapsed[1:] - whole).max() <= _DAILY_JITTER and (np.diff(whole) > 0).all()
    has_hours = (shown[1:] != shown[1:].normalize()).any()
    is_local = has_hours and misfits_local < misfits_shown
    if calendar is not None and has_hours:  # Daily rows step from session to session.
        steps = np.diff(dates_of(local[1:]).astype(int))
        is_daily &= (steps == np.diff(whole)).all() if is_local else steps.all()
    if is_daily:
        # Daily data count in whole days: a close that came an hour late would miss its node.
        days = whole.astype(int)
        dates = dates_of(shown)
        if is_local:
            first = dates_of(local)[1]
        else:
            first = dates[1] + _days_behind(index, dates[1] + days, market, start is not None)
        # Against bare dates, a start counts by its date whatever its hour.
        by_date = bare_date or not has_hours
        opening = (dates[0] - first).astype(int) if by_date else elapsed[0] + _DAILY_JITTER
        elapsed = np.floor([opening, *whole])
        local = pd.DatetimeIndex(first + elapsed.astype(int))
    elif misfits_shown < misfits_local:
        warnings.warn(
            f"The row {stamps[is_new & market.is_closed(local)][0]} falls on a day that {calendar} "
            f"is closed in {market.zone}, so days are counted on the index's own clock. Check the "
            "index's time zone, and the calendar.",
            stacklevel=4,
        )
        local = shown

    if day_count == "bus/252":
        if (rows := np.flatnonzero(market.is_closed(local[1:]) & moved)).size:
            when = "on a weekend" if calendar is None else f"on a day that {calendar} is closed"
            raise ValueError(
                f"The row {index[rows[0]]} has new values {when}, when 'bus/252' counts no time. "
                "Drop it, pass the market's own calendar, or use 'act/365'."
            )
        elapsed = _business_days(local, market)
    return (elapsed[1:] - elapsed[0]) / DAYS_A_YEAR[day_count]


def _business_days(clock: pd.DatetimeIndex, market: Calendar) -> Array:
    """Return the trading days gone by at the origin, which comes first, and at each row."""
    dates, closed = dates_of(clock), market.is_closed(clock)
    fractions = np.array((clock - clock.normalize()) / _DAY)
    # In daily data a closed day stands for the close before it.
    on_closed = 0 if fractions.any() else -1
    days = np.busday_count(dates.min(), dates, busdaycal=market.days)
    days = days + np.where(closed, on_closed, fractions)
    days[2:][closed[2:]] = -np.inf
    days[1:] = np.maximum.accumulate(days[1:])
    days[0] = max(days[0], min(days[1], 0))  # A start just before the data takes their first close.
    return days


def period_ends(periods: pd.PeriodIndex) -> pd.DatetimeIndex:
    """Return each period's last day, or the instant that it ends if it is shorter than a day."""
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


def _days_behind(index: pd.DatetimeIndex, shown: Array, market: Calendar, is_anchored: bool) -> int:
    """Return the days (-1, 0 or 1) to add to the dates `shown` to get the trading dates.

    Converting a zone can move every date by one, which puts some on weekends. But Sunday to
    Thursday is also a real week, so where a `start` anchors the dates, they stand with a warning.
    """
    is_open = ~market.is_closed(shown)
    if index.tz is None or (index == index.normalize()).all() or is_open.all():
        return 0
    shift = next((s for s in (1, -1) if not market.is_closed(shown + s).any()), 0)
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
