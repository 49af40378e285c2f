"""The days on which a market trades."""

import numpy as np
import pandas as pd

# Room for a start, or a period's end, beside the rows themselves.
_MARGIN = np.timedelta64(10, "D")


def trading_days(calendar: str | None, dates: pd.DatetimeIndex) -> np.busdaycalendar:
    """An exchange's sessions around these dates, or Monday to Friday."""
    if calendar is None:
        return np.busdaycalendar()
    import exchange_calendars  # It takes a second to import.

    known = exchange_calendars.get_calendar_names()
    if not isinstance(calendar, str) or calendar.upper() not in known:
        raise ValueError(
            f"calendar must be an exchange's code, such as 'XNYS', 'XLON' or 'XETR', got "
            f"{calendar!r}. exchange_calendars.get_calendar_names() lists them."
        )
    days = dates.dropna().tz_localize(None).to_numpy().astype("datetime64[D]")
    for margin in (_MARGIN, 0 * _MARGIN):  # A calendar's records may end within the margin.
        first, last = days.min() - margin, days.max() + margin
        try:
            exchange = exchange_calendars.get_calendar(calendar.upper(), str(first), str(last))
        except (ValueError, exchange_calendars.errors.CalendarError) as error:
            reason = error
            continue
        sessions = exchange.sessions.to_numpy().astype("datetime64[D]")
        return np.busdaycalendar("1111111", np.setdiff1d(np.arange(first, last + 1), sessions))
    raise ValueError(f"The calendar {calendar!r} does not cover {first} to {last}: {reason}")
