"""Reading a file of dated prices, as people export them."""

import os
import warnings
from typing import Any

import pandas as pd

from sigbsde._checks import check_choice
from sigbsde._public import public
from sigbsde.market._dates import parse_dates
from sigbsde.market._files import Sheet, read_sheets
from sigbsde.market._names import names_an_amount
from sigbsde.market._numbers import parse_numbers
from sigbsde.market._table import Table

# A price is far from zero if it is this many of its recent moves above it. Fewer would warn of
# rates and options that do reach zero, and more would miss the zeros of volatile prices.
_FAR_IN_MOVES = 4


@public
def read_prices(
    file: Any,
    column: Any = None,
    *,
    dayfirst: bool | None = None,
    yearfirst: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Any:
    """Read dated prices from an export in CSV, text or a workbook.

    It finds the separator, the header, and how dates and numbers are spelt. Where the file leaves
    one of them open, or has a bad cell, a ValueError names the line and the cure. Rows with a
    missing mark are dropped. A file of over 250 MB is refused.

    Parameters
    ----------
    file : path or file object
        The export.
    column : str, int or list of them, optional
        A column's name, or its position from 0. By default the one that is plainly named as the
        close, or else the only numeric one.
    dayfirst : bool, optional
        Whether 01/02/2025 is in February. It is needed only if every date can be read both ways.
    yearfirst : bool, optional
        Whether 20/06/15 and 200615 are in 2020. It is needed only if the rows do not show it.
    decimal : {".", ","}, optional
        The decimal mark. It is needed only if every number is like 1.234 or 1,234.
    encoding : str, optional
        Such as "cp1251". It is not needed for UTF-8, Windows-1252 or a file with a byte-order mark.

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
    for keyword, value in (("dayfirst", dayfirst), ("yearfirst", yearfirst)):
        if value not in (None, True, False):
            raise ValueError(f"{keyword} must be True, False or None, got {value!r}.")
    if decimal is not None:
        check_choice("decimal", decimal, [".", ","])
    wanted = column if isinstance(column, list) else [column]
    if not wanted:
        raise ValueError("column is an empty list. Name at least one.")
    try:
        table, positions = _find(read_sheets(file, encoding), wanted)
        dates, cells = table.collect(positions)
        index = parse_dates(dates, dayfirst, yearfirst).rename(table.name(table.dates))
        by_line = pd.DataFrame(index=dates.index)
        for place, position in zip(cells, positions, strict=True):
            name = table.name(position) or position
            by_line[place] = _prices(cells[place], name, table, decimal)
        frame = _by_date(by_line, index, dates)
    except ValueError as error:
        name = os.fspath(file) if isinstance(file, str | os.PathLike) else "the file"
        may_be_garbled = encoding is None and not str(error).isascii()
        hint = " Pass encoding= if its letters are garbled." if may_be_garbled else ""
        raise ValueError(f"Cannot read prices from {name}: {error}{hint}") from None
    if isinstance(column, list):
        return frame.set_axis(column, axis=1)
    return frame.iloc[:, 0].rename(column if isinstance(column, str) else table.name(positions[0]))


def _find(sheets: list[Sheet], wanted: list[Any]) -> tuple[Table, list[int]]:
    """Return the first table that has the columns, and their positions. Hidden sheets come last."""
    if not sheets:
        raise ValueError(
            "it has no rows with a date and a number. If it is neither text nor a workbook, unpack "
            "it. Pass encoding= if it is text in another one than UTF-8 or Windows-1252."
        )
    found, errors = [], []
    for sheet in sorted(sheets, key=lambda sheet: sheet.is_hidden):
        try:
            table = Table(sheet)
            found.append((table, [table.choose(name) for name in wanted]))
        except ValueError as error:
            errors.append(error)
    if not found:
        raise errors[0]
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


def _prices(cells: pd.Series, name: str | int, table: Table, decimal: str | None) -> pd.Series:
    """Return a column's numbers by line, and warn of any that may be marks rather than prices."""
    has_points = table.sheet.has_points and not any("," in cell for cell in cells)
    prices = parse_numbers(cells, decimal, table.decimal_mark() or ("." if has_points else None))
    if prices.empty:
        raise ValueError(f"the column {name!r} has no values.")
    others = prices[prices != 0]
    moves = others.abs().diff().abs().rolling(5, center=True, min_periods=1).median().fillna(0)
    excess = (others - _FAR_IN_MOVES * moves).reindex(prices.index)
    is_zero = (prices == 0) & ~(excess.ffill() <= 0) & ~(excess.bfill() <= 0)
    is_negated = (prices < 0) & (excess.shift(1) > 0) & (excess.shift(-1) > 0)
    if len(odd := prices[is_zero | is_negated]) and not names_an_amount(str(name)):
        warnings.warn(
            f"The column {name!r} is {'negative' if odd.iloc[0] else 'zero'} on line "
            f"{odd.index[0]} ({len(odd)} in all), among prices far above zero. If that marks a day "
            "without trading, such as a suspension, drop those rows with prices[prices > 0].",
            stacklevel=3,
        )
    return prices


def _by_date(by_line: pd.DataFrame, index: pd.DatetimeIndex, dates: pd.Series) -> pd.DataFrame:
    """Return the rows that have a price, sorted and without repeats. `dates` is `index` as text."""
    if not index.nanosecond.any():  # The unit that pandas itself gives to dates.
        index = index.as_unit(pd.to_datetime(["2000-01-01"]).unit)
    stamps = pd.Series(index, by_line.index).sort_values(kind="stable")
    rows = by_line.assign(stamp=stamps).loc[stamps.index]
    rows = rows.dropna(how="all", subset=by_line.columns).drop_duplicates()
    if stamps.iloc[0] < rows["stamp"].iloc[0] and stamps.iloc[0].day_of_week < 5:
        warnings.warn(
            f"The earliest row, line {stamps.index[0]}, has no price, so the prices begin at "
            f"{dates[rows.index[0]]}. If a contract began on that row, its time 0 has moved.",
            stacklevel=3,
        )
    if len(clashes := rows.index[rows["stamp"].duplicated(keep=False)]):
        raise ValueError(
            f"line {clashes[0]} and line {clashes[1]} give different prices for "
            f"{dates[clashes[0]]}. Keep one of them, or one instrument to a file."
        )
    return rows.set_index("stamp").rename_axis(index.name)
