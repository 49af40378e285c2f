"""From a pandas object to times and values."""

import warnings
from collections.abc import Mapping, Sequence
from datetime import date, datetime, timedelta, timezone
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from sigbsde._types import Array
from sigbsde.market._calendars import dates_of, load_calendar
from sigbsde.market._day_count import check_day_count, period_ends, row_times


def read_pandas(
    data: Any,
    day_count: str,
    start: Any,
    columns: Sequence[Any] | Mapping[Any, str] | None,
    calendar: str | None,
) -> tuple[Array, pd.Index | None, Array, list[str] | None]:
    """Return the times, any dates, the values ``(n_times, n_states)`` and any states' names."""
    check_day_count(day_count, calendar)
    frame = _select(data, columns)
    frame = pd.DataFrame(
        {name: _as_numbers(frame[name]) for name in frame.columns},
        index=as_index(frame.index, day_count, calendar),
    )
    earliest, frame = frame.index.min(), frame.dropna(how="all")
    if frame.empty:
        raise ValueError("data has no values.")
    if frame.index.hasnans:
        raise ValueError(
            f"The row with values {frame[frame.index.isna()].iloc[0].tolist()} has "
            "no date or time in the index."
        )
    frame = _merge_repeats(frame).ffill()

    if isinstance(frame.index, pd.DatetimeIndex):
        times = row_times(frame, day_count, start, calendar)
        if start is None and earliest < frame.index[0] and earliest.weekday() < 5:
            warnings.warn(
                f"The first row, {earliest}, has no value, so time 0 is {frame.index[0]}. Pass "
                "start to say when the contract began.",
                stacklevel=3,
            )
    elif calendar is not None:
        raise ValueError("calendar is for dates, and the data's index holds numbers.")
    else:
        times = frame.index.to_numpy(dtype=np.float64) - (0.0 if start is None else float(start))
    # Of the rows before the start only the last matters: it is the price in force at time 0.
    first = 0 if start is None else max(int(np.searchsorted(times, 0, side="right")) - 1, 0)
    frame, times = frame.iloc[first:], times[first:]
    if start is not None:
        if times[0] > 0 or times[-1] < 0:
            raise ValueError(
                f"start = {start} is outside the data, which have no row at or around that time."
            )
        times[0] = 0.0
    if (missing := frame.columns[frame.iloc[0].isna()]).size:
        raise ValueError(
            f"Column {missing[0]!r} has no value at the first row, {frame.index[0]}, and a later "
            "price cannot stand in for it. Pass a later start."
        )
    kept = np.diff(times, prepend=-np.inf) > 0  # Business time stands still over a weekend.
    named = all(isinstance(name, str) for name in frame.columns)
    dates = frame.index[kept] if isinstance(frame.index, pd.DatetimeIndex) else None
    return times[kept], dates, frame.to_numpy()[kept], list(frame.columns) if named else None


def _select(data: Any, columns: Sequence[Any] | Mapping[Any, str] | None) -> pd.DataFrame:
    if not isinstance(data, pd.Series | pd.DataFrame):
        raise TypeError(f"data must be a pandas Series or DataFrame, got {type(data).__name__}.")
    frame = data.to_frame() if isinstance(data, pd.Series) else data
    if columns is not None:
        wanted = [columns] if isinstance(columns, str) else list(columns)
        if absent := [name for name in wanted if name not in frame.columns]:
            raise ValueError(f"data has no column {absent[0]!r}; it has {list(frame.columns)}.")
        frame = frame[wanted]
        if isinstance(columns, Mapping):
            frame = frame.rename(columns=columns)
    if frame.columns.has_duplicates:
        raise ValueError(f"Column {frame.columns[frame.columns.duplicated()][0]!r} is repeated.")
    return frame


def _as_numbers(column: pd.Series) -> Array:
    if column.dtype.kind in "mMbc":
        raise ValueError(
            f"Column {column.name!r} holds {column.dtype}, not prices. Move dates to the index "
            "with set_index, or choose the states with columns=."
        )
    numbers = pd.to_numeric(column.astype(object), errors="coerce").to_numpy(
        dtype=np.float64, na_value=np.nan
    )
    if (bad := np.flatnonzero(~np.isfinite(numbers) & column.notna().to_numpy())).size:
        raise ValueError(
            f"Column {column.name!r} has '{column.iloc[bad[0]]}' at row {column.index[bad[0]]}, "
            "which is not a finite number. Clean it, or choose the states with columns=."
        )
    return numbers


def as_index(index: pd.Index, day_count: str, calendar: str | None) -> pd.Index:
    index = index.infer_objects() if index.dtype == object else index
    if index.dtype.kind in "iu" and len(index) and 1e7 < index.min() <= index.max() < 3e7:
        raise ValueError(
            f"The index has {index[0]} at row 0, which looks like an unparsed date. Parse dates "
            "with pandas.to_datetime, stating their format, or pass numeric times as floats."
        )
    if isinstance(index, pd.PeriodIndex):
        ends = period_ends(index)
        if day_count == "bus/252" and (ends - index.to_timestamp()).max().days > 1:
            # A week's or a month's close is that of its last trading day.
            days = load_calendar(calendar, ends).days
            return pd.DatetimeIndex(np.busday_offset(dates_of(ends), 0, "backward", busdaycal=days))
        return ends
    if isinstance(index, pd.DatetimeIndex):
        _refuse_misread_numbers(index)
        return index
    if types.is_any_real_numeric_dtype(index):
        return index
    for position, label in enumerate(index):
        if not isinstance(label, date) and not pd.isna([label]).all():
            raise ValueError(
                f"The index has {label!r} at row {position}, which is neither a parsed date nor a "
                "number. Parse dates with pandas.to_datetime, stating their format."
            )
    zoned = [label for label in index if isinstance(label, datetime) and label.tzinfo]
    if not zoned:
        return pd.to_datetime(index)
    if len(zoned) < index.notna().sum():
        raise ValueError("Some of the index's dates have a time zone, and some have none.")
    # Mixed offsets, as summer time gives. The least advanced would put midnights a day early.
    offset = max(label.utcoffset() or timedelta() for label in zoned)
    return pd.to_datetime(index, utc=True).tz_convert(timezone(offset))


def _refuse_misread_numbers(index: pd.DatetimeIndex) -> None:
    """Refuse stamps crowded into early 1970, where `pandas.to_datetime` puts plain numbers."""
    stamps = index.dropna()
    if len(stamps) and ((stamps.year == 1970) & (stamps.month == 1)).all():
        is_crowded = stamps.max() - stamps.min() < pd.Timedelta(hours=len(stamps) - 1) / 4
        if is_crowded or (stamps != stamps.floor("s")).any():
            raise ValueError(
                f"The index begins at {stamps[0]}, which looks like a number that was read as "
                "nanoseconds. Give pandas.to_datetime the format, such as '%Y%m%d', or the unit."
            )


def _merge_repeats(frame: pd.DataFrame) -> pd.DataFrame:
    """Sort the rows by time, and merge those of one time unless their values differ."""
    if isinstance(frame.index, pd.DatetimeIndex):  # pandas 2 trips over a negative frequency.
        frame = frame.set_axis(pd.DatetimeIndex(frame.index, freq=None))
    groups = frame.groupby(level=0, sort=True)
    rows, columns = np.nonzero((counts := groups.nunique()).to_numpy() > 1)
    if rows.size:
        raise ValueError(
            f"The timestamp {counts.index[rows[0]]} is repeated with different values in column "
            f"{counts.columns[columns[0]]!r}. Keep one of them."
        )
    return groups.first()
