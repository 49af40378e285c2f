"""The days on which a market trades, and the clock by which its sessions are dated."""

from datetime import tzinfo
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd

from sigbsde._types import Array

# Days looked up on each side of the data. It must outlast a market's closure, so that a period's
# last session is found. More takes longer to build.
_MARGIN = np.timedelta64(60, "D")


class Calendar(NamedTuple):
    """A market's trading days.

    zone : the exchange's time zone, if an exchange is named.
    lead : how long before midnight a session opens, as futures do on the evening before.
    """

    days: np.busdaycalendar
    zone: tzinfo | None = None
    lead: pd.Timedelta = pd.Timedelta(0)

    def is_closed(self, clock: pd.DatetimeIndex | Array) -> Array:
        return ~np.is_busday(dates_of(clock), busdaycal=self.days)

    def session_clock(self, stamps: pd.DatetimeIndex) -> pd.DatetimeIndex:
        """Return the exchange's local times, moved so that each session lies within its date."""
        if stamps.tz is not None and self.zone is not None:
            stamps = stamps.tz_convert(self.zone)
        clock = stamps.tz_localize(None) + self.lead
        # A session of 24 hours ends as the next date begins, and its last price belongs to it.
        is_last = bool(self.lead) & self.is_closed(clock) & (clock == clock.normalize())
        return clock - pd.to_timedelta(is_last.astype(int), unit="us")


def dates_of(clock: pd.DatetimeIndex | Array) -> Array:
    return np.asarray(clock).astype("datetime64[D]")


def load_calendar(code: str | None, stamps: pd.DatetimeIndex) -> Calendar:
    """Return an exchange's calendar around these stamps, or Monday to Friday for no code."""
    if code is None:
        return Calendar(np.busdaycalendar())
    import exchange_calendars  # It takes a second to import.

    names = {name.upper(): name for name in exchange_calendars.get_calendar_names()}
    if not isinstance(code, str) or code.upper() not in names:
        raise ValueError(
            f"calendar must be an exchange's code, such as 'XNYS', 'XLON' or 'XETR', got "
            f"{code!r}. exchange_calendars.get_calendar_names() lists them."
        )
    name, days = names[code.upper()], dates_of(stamps.dropna().tz_localize(None))
    earliest, latest = _records(name)
    if days.min() < earliest or days.max() > latest:
        raise ValueError(
            f"The calendar {code!r} does not cover {days.min()} to {days.max()}: its records run "
            f"from {earliest} to {latest}. Drop the rows outside them, or pass no calendar."
        )
    span = np.arange(days.min() - _MARGIN, days.max() + _MARGIN)
    first, last = max(span[0], earliest), min(span[-1], latest)
    exchange = exchange_calendars.get_calendar(name, str(first), str(last))
    opens = pd.DatetimeIndex(exchange.opens).tz_convert(exchange.tz).tz_localize(None)
    # Days beyond the records count as closed, so that no price is ever placed on one.
    holidays = np.setdiff1d(span, dates_of(exchange.sessions))
    lead = max((exchange.sessions - opens).max(), pd.Timedelta(0))
    return Calendar(np.busdaycalendar("1111111", holidays), exchange.tz, lead)


@cache
def _records(name: str) -> tuple[np.datetime64, np.datetime64]:
    """Return the first and last day that a calendar knows, within those that pandas can hold."""
    import exchange_calendars

    exchange = exchange_calendars.get_calendar(name)
    first, last = exchange.bound_min() or "1678-01-01", exchange.bound_max() or "2261-12-31"
    return np.datetime64(first, "D"), np.datetime64(last, "D")
