"""Reading a file of dated prices, as people export them."""

import os
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from sigbsde._public import public
from sigbsde.market._dates import parse_dates
from sigbsde.market._files import Sheet, read_sheets
from sigbsde.market._names import names_an_amount
from sigbsde.market._numbers import BadCell, parse_numbers
from sigbsde.market._table import Table

# A price is far from zero if it is this many of its recent moves above it. Fewer would warn of
# rates and options that do reach zero, and more would miss the zeros of volatile prices.
_FAR_IN_MOVES = 4


@public
def read_prices(file: Any, column: Any = None, *, dayfirst: bool | None = None) -> Any:
    """Read dated prices from an export in CSV, text or a workbook.

    It finds the encoding, the separator, the header, and how dates and numbers are spelt. Where
    the file leaves one of them open, or has a bad cell, a ValueError names the line. Rows with a
    missing mark are dropped. A zero among prices that are far from zero is kept, with a warning.
    A file of over 250 MB is refused.

    Parameters
    ----------
    file : path or file object
        The export.
    column : str, int or list of them, optional
        A column's name, or its position from 0. By default the one that is plainly named as the
        close, or else the only numeric one.
    dayfirst : bool, optional
        Whether 01/02/2025 is in February. It is needed only if every date can be read both ways.

    Returns
    -------
    pandas.Series, or pandas.DataFrame if `column` is a list
        Floats, on a sorted ``DatetimeIndex``.

    Examples
    --------
    >>> import io
    >>> from sigbsde import read_prices
    >>> export = io.StringIO("Datum;Schluss\\n14.01.2025;4.917,64\\n13.01.2025;4.875,90")
    >>> read_prices(export).tolist()
    [4875.9, 4917.64]
    """
    if dayfirst not in (None, True, False):
        raise ValueError(f"dayfirst must be True, False or None, got {dayfirst!r}.")
    wanted = column if isinstance(column, list) else [column]
    if not wanted:
        raise ValueError("column is an empty list. Name at least one.")
    try:
        table, positions = _find(read_sheets(file, " ".join(map(str, wanted))), wanted)
        frame = _read(table, positions, dayfirst)
    except ValueError as error:
        name = os.fspath(file) if isinstance(file, str | os.PathLike) else "the file"
        raise ValueError(f"Cannot read prices from {name}: {error}") from None
    if isinstance(column, list):
        return frame.set_axis(column, axis=1)
    return frame[0].rename(column if isinstance(column, str) else table.name(positions[0]))


def _find(sheets: list[Sheet], wanted: list[Any]) -> tuple[Table, list[int]]:
    """Return the first table that has the columns, and their positions. Hidden sheets come last."""
    found, errors = [], []
    for sheet in sorted(sheets, key=lambda sheet: sheet.is_hidden):
        try:
            table = Table(sheet)
            found.append((table, [table.choose(name) for name in wanted]))
        except ValueError as error:
            errors.append(error)
    if not found:
        raise errors[0] if errors else ValueError("it has no rows with a date and a number.")
    names = [table.sheet.name for table, _ in found if not table.sheet.is_hidden]
    if not names:
        warnings.warn(
            f"The hidden sheet {found[0][0].sheet.name!r} is read, as no visible one has the "
            "column. Unhide it if it is the one that you mean.",
            stacklevel=3,
        )
    if len(names) > 1:
        warnings.warn(f"The sheets {names} all hold prices; the first is read.", stacklevel=3)
    return found[0]


def _read(table: Table, positions: list[int], dayfirst: bool | None) -> pd.DataFrame:
    lines, dates, columns = table.collect(positions)
    with _naming_the_line(lines, dates):
        index = parse_dates(dates, dayfirst)
    values, marks = [], table.decimal_marks()
    for position, cells in zip(positions, columns, strict=True):
        with _naming_the_line(lines, cells):
            values.append(parse_numbers(cells, marks, table.sheet.has_points))
        if np.isnan(values[-1]).all():
            raise ValueError(f"the column {table.name(position) or position!r} has no values.")
    if not (index.nanosecond > 0).any():  # The unit that pandas itself gives to dates.
        index = index.as_unit(pd.to_datetime(["2000-01-01"]).unit)
    frame = pd.DataFrame(np.column_stack(values), index.rename(table.name(table.dates)))

    kept = np.flatnonzero(frame.notna().any(axis=1))
    kept = kept[np.argsort(index.asi8[kept], kind="stable")]
    frame = frame.iloc[kept]
    if (earliest := index.min()) < frame.index[0] and earliest.day_of_week < 5:
        warnings.warn(
            f"The earliest row, line {lines[index.argmin()]}, has no price, so the prices begin at "
            f"{dates[kept[0]]}. If a contract began on that row, its time 0 has moved.",
            stacklevel=3,
        )
    repeats, prices = frame.index.duplicated(), frame.fillna(np.inf).to_numpy()
    if (clashes := np.flatnonzero(repeats[1:] & (prices[1:] != prices[:-1]).any(axis=1))).size:
        first, second = kept[clashes[0]], kept[clashes[0] + 1]
        raise ValueError(
            f"line {lines[first]} and line {lines[second]} give different prices for "
            f"{dates[first]}. Keep one of them, or one instrument to a file."
        )
    for place, position in enumerate(positions):
        zeros = _unlikely_zeros(frame[place].reset_index(drop=True))
        if zeros.size and not names_an_amount(table.name(position) or ""):
            warnings.warn(
                f"The column {table.name(position) or position!r} is zero on line "
                f"{lines[kept[zeros[0]]]} ({zeros.size} in all), among prices far from zero. If "
                "that marks a day without trading, such as a suspension, delete those rows or "
                "drop them with prices[prices != 0].",
                stacklevel=3,
            )
    return frame[~repeats]


def _unlikely_zeros(prices: pd.Series) -> pd.Index:
    """Return the rows that are zero while the prices before and after them are far above zero."""
    others = prices[prices != 0].dropna()
    moves = others.diff().abs().rolling(5, center=True, min_periods=1).median().fillna(0)
    excess = (others - _FAR_IN_MOVES * moves).reindex(prices.index)
    return prices.index[(prices == 0) & ~(excess.ffill() <= 0) & ~(excess.bfill() <= 0)]


@contextmanager
def _naming_the_line(lines: Sequence[int], cells: Sequence[str]) -> Iterator[None]:
    try:
        yield
    except BadCell as error:
        cell = str(cells[error.position])[:60]
        raise ValueError(f"line {lines[error.position]}: {cell!r} {error}.") from None
