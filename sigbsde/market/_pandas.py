"""From a pandas object to times and values."""

from collections.abc import Mapping, Sequence
from datetime import date, datetime, timedelta, timezone
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from sigbsde._types import Array
from sigbsde.market._calendars import dates_of, load_calendar
from sigbsde.market._day_count import check_day_count, count, period_ends


def read_pandas(
    data: Any,
    day_count: Any,
    start: Any,
    columns: Sequence[Any] | Mapping[Any, str] | None,
    calendar: str | None,
) -> tuple[Array, pd.Index | None, Array, list[str] | None, list[str]]:
    """Return the times, any dates, the values (n_times, n_states), any names, and doubts."""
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

    doubts = []
    if isinstance(frame.index, pd.DatetimeIndex):
        times, is_closed, is_past = count(frame.index, day_count, start, calendar)
        is_kept = _on_open_days(frame, is_closed, calendar)
        frame, times, is_past = frame[is_kept], times[is_kept], is_past[is_kept]
        if start is None and earliest < frame.index[0] and earliest.weekday() < 5:
            doubts.append(
                f"The first row, {earliest}, has no value, so time 0 is {frame.index[0]}. Pass "
                "start to say when the contract began."
            )
        if start is not None and calendar is None and _may_be_converted(frame.index):
            doubts.append(
                f"The dates are read as they stand in {frame.index.tz}, where some fall on "
                "weekends. If they were converted, bring them back to the market's zone with "
                "tz_convert; if not, drop the zone with tz_localize(None)."
            )
    elif calendar is not None:
        raise ValueError("calendar is for dates, and the data's index holds numbers.")
    else:
        times = frame.index.to_numpy(dtype=np.float64) - (0.0 if start is None else float(start))
        is_past = times <= 0
    if start is not None:
        if times[0] > 0 or times[-1] < 0:
            raise ValueError(
                f"start = {start} is outside the data, which run from {frame.index[0]} to "
                f"{frame.index[-1]}. Pass a start between them, or add the price in force then."
            )
        # Of the past rows only the last matters: it is the price in force at time 0.
        first = max(is_past.sum() - 1, 0)
        frame, times = frame.iloc[first:], np.r_[0.0, times[first + 1 :]]
    if (missing := frame.columns[frame.iloc[0].isna()]).size:
        raise ValueError(
            f"Column {missing[0]!r} has no value at the first row, {frame.index[0]}, and a later "
            "price cannot stand in for it. Pass a later start."
        )
    kept = np.r_[True, (times[1:] > times[0]) & (np.diff(times[1:], append=np.inf) > 0)]
    if not kept.all():
        doubts.append(
            f"The row {frame.index[~kept][0]} is dropped ({np.sum(~kept)} in all), since "
            f"'{day_count}' gives another row the same time. Use 'act/365' to keep every row."
        )
    names = list(frame.columns) if all(isinstance(name, str) for name in frame.columns) else None
    dates = frame.index[kept] if isinstance(frame.index, pd.DatetimeIndex) else None
    return times[kept], dates, frame.to_numpy()[kept], names, doubts


def _on_open_days(frame: pd.DataFrame, is_closed: Array, calendar: str | None) -> Array:
    """Return the rows to keep: the first, and those on open days. The others must be repeats."""
    has_moved = frame.diff().fillna(0).to_numpy().any(axis=1)
    if (bad := frame.index[is_closed & has_moved]).size:
        when = "on a weekend" if calendar is None else f"on a day that {calendar} is closed"
        raise ValueError(
            f"The row {bad[0]} has new values {when}, when 'bus/252' counts no time. Drop it, "
            "correct the index's time zone, pass the market's own calendar, or use 'act/365'."
        )
    return np.r_[True, ~is_closed[1:]]


def _may_be_converted(index: pd.DatetimeIndex) -> bool:
    """Whether daily stamps lie outside trading hours, in a week that is one day off the usual."""
    first = index[0]
    is_daily = index.tz is not None and index.tz_localize(None).normalize().is_unique
    is_odd = first != first.normalize() and not 9 <= first.hour < 18
    return is_daily and is_odd and len({5, 6} & set(index.day_of_week)) == 1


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


def as_index(index: pd.Index, day_count: Any, calendar: str | None) -> pd.Index:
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
