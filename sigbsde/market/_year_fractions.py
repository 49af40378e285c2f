"""A term sheet's dates, as times from the start."""

import re
from datetime import date
from numbers import Number
from typing import Any

import numpy as np
import pandas as pd

from sigbsde._public import public
from sigbsde._types import Array
from sigbsde.market._day_count import check_day_count, count
from sigbsde.market._pandas import as_index


@public
def year_fractions(
    dates: Any, start: Any, day_count: Any = "act/365", calendar: str | None = None
) -> Array:
    """Return the time in years from `start` to each date, in the order given.

    They are the times that `Paths.from_pandas` gives to prices on those dates.

    Parameters
    ----------
    dates : date or list of dates
        Python's, NumPy's, pandas' or QuantLib's, its schedules too, or text that begins YYYY-MM-DD.
    start : date
        The contract's time 0. An earlier date gets a negative time.
    day_count : {"act/365", "act/360", "bus/252"} or QuantLib.DayCounter
        Under "bus/252" a closed day has the time of the trading day before it.
    calendar : str, optional
        An exchange's code, such as "XNYS", for "bus/252".

    Returns
    -------
    ndarray of shape (n_dates,)

    Examples
    --------
    >>> from sigbsde import year_fractions
    >>> year_fractions(["2027-04-02", "2028-01-04"], start="2027-01-04") * 365
    array([ 88., 365.])
    """
    check_day_count(day_count, calendar)
    is_one = isinstance(dates, str) or not np.iterable(dates)
    parsed = [as_date("dates", each) for each in ([dates] if is_one else dates)]
    if not parsed:
        return np.empty(0)
    index = as_index(pd.Index(parsed, dtype=object), day_count, calendar)
    positions, distinct = index.factorize(sort=True)
    return count(distinct, day_count, as_date("start", start), calendar).times[positions]


def is_iso_date(text: str) -> bool:
    """Return whether it begins YYYY-MM-DD. Other spellings may have the day and month swapped."""
    return re.match(r"\d{4}-?\d\d-?\d\d($|[T ])", text) is not None


def as_date(name: str, value: Any) -> Any:
    if isinstance(value, Number):
        raise ValueError(
            f"{name} has the number {value!r} where a date is needed. Dates and year fractions "
            "cannot be mixed: give every one as a date."
        )
    given = value.ISO() if hasattr(value, "ISO") else value
    is_iso = isinstance(given, str) and is_iso_date(given)
    if not pd.isna([given]).all():
        if isinstance(given, pd.Period):
            return given
        if is_iso or isinstance(given, date | np.datetime64):
            try:
                return pd.Timestamp(str(given) if is_iso else given)
            except ValueError as error:
                raise ValueError(f"{name} has {value!r}, which is no date: {error}") from None
    raise ValueError(f"{name} has {value!r}, which is neither a date nor written YYYY-MM-DD.")
