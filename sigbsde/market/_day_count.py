"""From dates to years."""

from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sigbsde._types import Array
from sigbsde.market._calendars import dates_of, load_calendar

DAY_COUNTS = {"act/365": 365, "act/360": 360, "bus/252": 252}
_DAY = pd.Timedelta(days=1)
# Summer time and early closes move a daily stamp by up to this part of a day. More would take
# sparse intraday data for daily data.
_DAILY_JITTER = 4.01 / 24


class Counted(NamedTuple):
    """For each stamp: its time in years, whether its day is closed, and whether it is past.

    A stamp is past if it is at or before the start. Its time need not show that, since a day count
    may give two dates one time.
    """

    times: Array
    is_closed: Array
    is_past: Array


def check_day_count(day_count: Any, calendar: str | None) -> None:
    is_named = isinstance(day_count, str) and day_count in DAY_COUNTS
    if not (is_named or hasattr(day_count, "yearFraction")):
        raise ValueError(
            f"day_count must be one of {', '.join(map(repr, DAY_COUNTS))}, or a QuantLib day "
            f"counter such as QuantLib.Thirty360(QuantLib.Thirty360.BondBasis), got {day_count!r}."
        )
    if calendar is not None and day_count != "bus/252":
        raise ValueError(f"calendar is for day_count='bus/252', not for '{day_count}'.")


def count(index: pd.DatetimeIndex, day_count: Any, start: Any, calendar: str | None) -> Counted:
    """Count the years from `start`, or from the first stamp, to each of a sorted index."""
    origin = index[0] if start is None else _as_stamp(start)
    is_bare_date = start is not None and origin.tz is None and origin == origin.normalize()
    if origin.tz is not None and index.tz is None:
        raise ValueError(f"start = {start} has a time zone, and the data's index has none.")
    if index.tz is not None:
        origin = origin.tz_localize(index.tz) if origin.tz is None else origin.tz_convert(index.tz)

    # The origin is the first entry of each of these.
    stamps = index.insert(0, origin)
    market = load_calendar(calendar, stamps)
    elapsed = np.array((stamps - index[0]) / _DAY)
    shown = stamps.tz_localize(None)
    has_hours = (shown[1:] != shown[1:].normalize()).any()  # Else they are dates, in any zone.
    clock = market.session_clock(stamps) if has_hours else shown

    whole = np.round(elapsed[1:])
    is_daily = np.abs(elapsed[1:] - whole).max() <= _DAILY_JITTER and (np.diff(whole) > 0).all()
    if calendar is not None:  # Daily rows step from session to session.
        is_daily &= (np.diff(dates_of(clock[1:]).astype(int)) == np.diff(whole)).all()
    if is_daily:
        # Daily data count in whole days: a close that came an hour late would miss its node.
        first = dates_of(clock)[1]
        by_date = is_bare_date or not has_hours
        opening = (
            (dates_of(shown)[0] - first).astype(int) if by_date else elapsed[0] + _DAILY_JITTER
        )
        elapsed = np.floor([opening, *whole])
        clock = pd.DatetimeIndex(first + elapsed.astype(int))

    dates, fractions = dates_of(clock), np.array((clock - clock.normalize()) / _DAY)
    is_closed = market.is_closed(dates) & (day_count == "bus/252")
    if day_count == "bus/252":
        # A closed day stands for the close before it, which ends the day unless days are whole.
        days = np.busday_count(dates.min(), dates, busdaycal=market.days)
        days = days + np.where(is_closed, -1 if is_daily else 0, fractions)
        times = (days - days[0]) / DAY_COUNTS[day_count]
    elif isinstance(day_count, str):
        times = (elapsed - elapsed[0]) / DAY_COUNTS[day_count]
    else:
        times = _by_quantlib(day_count, dates, fractions)
    return Counted(times[1:], is_closed[1:], elapsed[1:] <= elapsed[0])


def _by_quantlib(counter: Any, dates: Array, fractions: Array) -> Array:
    """Return a day counter's years from the first entry. Within a day they grow evenly."""
    import QuantLib

    def years_to(day: np.datetime64) -> float:
        # Most conventions are stated only for dates in order.
        early, late = (QuantLib.Date.from_date(d.item()) for d in sorted([dates[0], day]))
        return np.sign((day - dates[0]).astype(int)) * counter.yearFraction(early, late)

    known = np.union1d(dates, dates[fractions > 0] + 1)
    times = np.interp(dates.astype(int) + fractions, known.astype(int), list(map(years_to, known)))
    return times - times[0]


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
