"""From a column of cells to numbers. Here a column is a Series of text, indexed by line."""

import math
import re
import unicodedata
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
from babel.numbers import is_currency

_MISSING = {
    "", ".", "..", "...", "-", "--", "---", "–", "—", "?", "#n/a", "#n/a n/a", "#na", "#nv", "<na>",
    "closed", "holiday", "missing", "n.a.", "n.a", "n.d.", "n/a", "n/d", "na", "nan", "nc", "nd",
    "none", "null",
}  # fmt: skip
_CURRENCY_WORDS = {"Fr", "Ft", "GBp", "GBX", "Kč", "kr", "lei", "R", "RMB", "Rs", "zł", "円", "元"}
_SIGNS = {"": 1, "+": 1, "-": -1, "−": -1, "–": -1, "()": -1}
# What comes before the digits, the digits with their marks, any exponent, and what comes after.
_PARTS = re.compile(r"(\D*?)([.,]?\d(?:[\d.,'’ ]*\d)?[.,]?)((?:[eE][-+]?\d+)?)(\D*)")
# For each decimal mark, the whole part and the decimals. India groups digits in twos: 1,23,456.
_SPELLINGS = [
    re.compile(rf"(\d*|[1-9]\d?\d?(?:[{other}'’ ]\d\d\d?)*[{other}'’ ]\d\d\d)(?:[{mark}](\d*))?")
    for mark, other in (".,", ",.")
]


class Exact(str):
    """A workbook's number, whose point is known to be a decimal point."""


def refuse(cells: pd.Series, is_bad: Any, reason: str) -> None:
    """Raise an error that names the first bad cell and its line, if there is one."""
    if len(bad := cells[is_bad]):
        raise ValueError(f"line {bad.index[0]}: {bad.iloc[0][:60]!r} {reason}.")


def is_missing(cell: str) -> bool:
    return cell.casefold() in _MISSING


def looks_like_number(cell: str) -> bool:
    return not all(map(math.isnan, _readings(cell)[:2]))


@lru_cache(maxsize=2**16, typed=True)  # Prices move in ticks, so cells repeat.
def _readings(cell: str) -> tuple[float, float, str]:
    """Return a cell's value with a decimal point and with a decimal comma, and its currency.

    A value is NaN if the cell cannot be read with that mark.
    """
    if isinstance(cell, Exact):
        return float(cell), float(cell), ""
    parts = _PARTS.fullmatch(cell)
    if parts is None or (around := _sign_and_currency(parts[1], parts[4])) is None:
        return np.nan, np.nan, ""
    values = [np.nan, np.nan]
    for i, spelling in enumerate(_SPELLINGS):
        if found := spelling.fullmatch(parts[2]):
            whole = "".join(filter(str.isdigit, found[1]))
            values[i] = around[0] * float(f"{whole}.{found[2] or 0}{parts[3]}")
    return values[0], values[1], around[1]


@lru_cache
def _sign_and_currency(before: str, after: str) -> tuple[int, str] | None:
    """Read what stands around a number's digits. Return None if it is anything else."""
    signs = "".join(re.findall("[-+−–()]", before + after))
    text = f"{before} {after}".strip("-+−–()' ")
    is_symbol = re.fullmatch("[A-Z]{0,3}.", text) and unicodedata.category(text[-1]) == "Sc"  # US$
    is_known = not text or is_symbol or text.rstrip(".") in _CURRENCY_WORDS or is_currency(text)
    return (_SIGNS[signs], text) if is_known and signs in _SIGNS else None


def _read(cells: Any) -> pd.DataFrame:
    return pd.DataFrame(map(_readings, cells), columns=[".", ",", "currency"])


def decimal_mark(cells: list[str]) -> str | None:
    """Return the mark that some cells need, as 1,5 does, unless others need the other mark."""
    is_read = _read(cells)[[".", ","]].notna()
    marks = is_read.columns[is_read[is_read.sum(axis=1) == 1].any()]
    return marks[0] if len(marks) == 1 else None


def parse_numbers(cells: pd.Series, decimal: str | None, presumed: str | None) -> pd.Series:
    """Return the cells as floats, without the missing marks.

    The decimal mark is `decimal`, or else the one that reads more cells, or else `presumed`.
    """
    cells = cells[~cells.map(is_missing)]
    read = _read(cells).set_axis(cells.index)
    refuse(cells, read["."].isna() & read[","].isna(), "is not a number")
    if decimal is None:
        counts = read[[".", ","]].count()
        decimal = presumed if counts.min() == len(cells) else counts.idxmax()
    if decimal is None:
        doubt = "is ambiguous: nothing in the file says whether its mark is for decimals or for "
        refuse(cells, read["."] != read[","], f"{doubt}thousands. Pass decimal='.' or decimal=','")
    values = read[decimal or "."].astype(float)
    refuse(cells, values.isna(), f"does not have the column's decimal mark, {decimal!r}")
    refuse(cells, np.isinf(values), "is not a finite number")
    currency = next(filter(None, read["currency"]), "")
    is_foreign = ~read["currency"].isin(["", currency])
    refuse(cells, is_foreign, f"is not in the column's currency, {currency}")
    return values
