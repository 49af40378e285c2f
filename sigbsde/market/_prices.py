"""Reading a file of dated prices, as people export them."""

import os
from typing import Any

import pandas as pd

from sigbsde._checks import check_choice
from sigbsde._public import public
from sigbsde._warnings import warn_of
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
        table, positions, sheet_doubt = _find(read_sheets(file, encoding), wanted)
        dates, columns = table.collect(positions)
        names = [table.name(position) or position for position in positions]
        stamps = parse_dates(dates, dayfirst, yearfirst).rename(table.name(table.dates))
        prices = [_prices(*pair, table, decimal) for pair in zip(columns, names, strict=True)]
        frame, start_doubt = _by_date(pd.DataFrame(dict(enumerate(prices))), stamps, dates)
    except ValueError as error:
        name = os.fspath(file) if isinstance(file, str | os.PathLike) else "the file"
        may_be_garbled = encoding is None and not str(error).isascii()
        hint = " Pass encoding= if its letters are garbled." if may_be_garbled else ""
        raise ValueError(f"Cannot read prices from {name}: {error}{hint}") from None
    warn_of([sheet_doubt, *map(_doubt_zeros, prices, names), start_doubt], UserWarning)
    if isinstance(column, list):
        return frame.set_axis(column, axis=1)
    return frame.iloc[:, 0].rename(column if isinstance(column, str) else table.name(positions[0]))


def _find(sheets: list[Sheet], wanted: list[Any]) -> tuple[Table, list[int], str | None]:
    """Return the first table that has the columns, their positions, and any doubt of the choice."""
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
    table, positions = found[0]
    visible = [other.sheet.name for other, _ in found if not other.sheet.is_hidden]
    doubt = None
    if table.sheet.is_hidden:
        doubt = (
            f"The hidden sheet {table.sheet.name!r} is read, as no visible one has the column. "
            "Unhide it if it is the one that you mean."
        )
    elif len(visible) > 1:
        doubt = f"The sheets {visible} all hold prices; the first is read."
    return table, positions, doubt


def _prices(cells: pd.Series, name: str | int, table: Table, decimal: str | None) -> pd.Series:
    has_points = table.sheet.has_points and not any("," in cell for cell in cells)
    prices = parse_numbers(cells, decimal, table.decimal_mark() or ("." if has_points else None))
    if prices.empty:
        raise ValueError(f"the column {name!r} has no values.")
    return prices


def _doubt_zeros(prices: pd.Series, name: str | int) -> str | None:
    """Doubt a zero or a negative price whose neighbours are far above zero."""
    others = prices[prices != 0]
    moves = others.abs().diff().abs().rolling(5, center=True, min_periods=1).median().fillna(0)
    excess = (others - _FAR_IN_MOVES * moves).reindex(prices.index)
    is_zero = (prices == 0) & ~(excess.ffill() <= 0) & ~(excess.bfill() <= 0)
    is_negated = (prices < 0) & (excess.shift(1) > 0) & (excess.shift(-1) > 0)
    if (odd := prices[is_zero | is_negated]).empty or names_an_amount(str(name)):
        return None
    return (
        f"The column {name!r} is {'negative' if odd.iloc[0] else 'zero'} on line {odd.index[0]} "
        f"({len(odd)} in all), among prices far above zero. If that marks a day without trading, "
        "such as a suspension, drop those rows with prices[prices > 0]."
    )


def _by_date(
    prices: pd.DataFrame, index: pd.DatetimeIndex, dates: pd.Series
) -> tuple[pd.DataFrame, str | None]:
    """Return the prices sorted by date and without repeats, and any doubt of their first date.

    `prices` has the lines that have any. `dates` has every line's text, and `index` its stamp.
    """
    if not index.nanosecond.any():  # The unit that pandas itself gives to dates.
        index = index.as_unit(pd.to_datetime(["2000-01-01"]).unit)
    stamps = pd.Series(index, dates.index)
    rows = prices.assign(stamp=stamps).sort_values("stamp", kind="stable").drop_duplicates()
    if len(clashes := rows.index[rows["stamp"].duplicated(keep=False)]):
        raise ValueError(
            f"line {clashes[0]} and line {clashes[1]} give different prices for "
            f"{dates[clashes[0]]}. Keep one of them, or one instrument to a file."
        )
    doubt = None
    if stamps.min() < rows["stamp"].iloc[0] and stamps.min().day_of_week < 5:
        doubt = (
            f"The earliest row, line {stamps.idxmin()}, has no price, so the prices begin at "
            f"{dates[rows.index[0]]}. If a contract began on that row, its time 0 has moved."
        )
    return rows.set_index("stamp").rename_axis(index.name), doubt
