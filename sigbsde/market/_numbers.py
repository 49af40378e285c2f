"""From a column of cells to numbers, with the decimal mark that the cells allow."""

import re
import unicodedata
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pandas as pd
from babel.numbers import is_currency

from sigbsde._types import Array

_MISSING = {
    "", ".", "..", "...", "-", "--", "---", "–", "—", "?", "#n/a", "#n/a n/a", "#na", "#nv", "<na>",
    "closed", "holiday", "missing", "n.a.", "n.a", "n.d.", "n/a", "n/d", "na", "nan", "nc", "nd",
    "none", "null",
}  # fmt: skip
_CURRENCY_WORDS = {"Fr", "Ft", "GBp", "GBX", "Kč", "kr", "lei", "R", "RMB", "Rs", "zł", "円", "元"}
_DIGITS = str.maketrans("0123456789", "9" * 10)
# In a cell's shape every digit is 9, except that a leading zero is _ZERO.
_ZERO = "\x00"
_PARTS = re.compile(
    r"(?P<before>[^9\0]*?)(?P<digits>[.,]?[9\0](?:[9\0.,'’ ]*9)?[.,]?(?:[eE][-+]?[9\0]+)?)"
    r"(?P<after>[^9\0]*)"
)
_GRAMMARS = {
    point: re.compile(
        rf"(?:[9\0]*|9{{1,3}}(?:(?:[{group}'’ ]99)*[{group}'’ ]999|(?:[{group}'’ ]999)+))"
        rf"(?:[{point}]9*)?(?:[eE][-+]?[9\0]+)?"
    )
    for point, group in (".,", ",.")
}


class BadCell(ValueError):
    """A cell that cannot be read, at `position` in its column. The caller names the line."""

    def __init__(self, position: int, reason: str) -> None:
        super().__init__(reason)
        self.position = position


class Exact(str):
    """A workbook's number, whose point is known to be a decimal point."""


class _Form(NamedTuple):
    """How cells of one shape are read. `points` are the decimal marks that they allow."""

    digits: slice
    sign: int
    currency: str
    points: str


def is_missing(cell: str) -> bool:
    return cell.casefold() in _MISSING


def looks_like_number(cell: str) -> bool:
    return _form(_shapes([cell])[0]) is not None


def _shapes(cells: Sequence[str]) -> list[str]:
    """Replace digits by 9, so that a long column has a few shapes, each parsed once."""
    text = "\n".join(cell.replace("\n", " ") for cell in cells)
    return re.sub(r"(?<![\d.,'’])(?<!\d )0", _ZERO, text).translate(_DIGITS).split("\n")


@lru_cache(maxsize=4096)
def _form(shape: str) -> _Form | None:
    if (parts := _PARTS.fullmatch(shape)) is None:
        return None
    before, after = parts["before"].replace("−", "-").replace("–", "-"), parts["after"]
    sign, around = 1, f"{before} {after}"
    if "(" in before and ")" in after:
        sign, around = -1, around.replace("(", "", 1).replace(")", "", 1)
    elif "-" in around:
        sign, around = -1, around.replace("-", "", 1)
    currency = around.replace("+", "", 1).strip(" '")
    points = "".join(p for p, grammar in _GRAMMARS.items() if grammar.fullmatch(parts["digits"]))
    if not points or not _is_currency(currency):
        return None
    return _Form(slice(*parts.span("digits")), sign, currency, points)


def _is_currency(text: str) -> bool:
    is_sign = bool(text) and unicodedata.category(text[-1]) == "Sc"
    if is_sign:  # As in US$.
        return re.fullmatch("[A-Z]{0,3}", text[:-1]) is not None
    return not text or text.rstrip(".") in _CURRENCY_WORDS or is_currency(text)


def decimal_marks(cells: Sequence[str]) -> set[str]:
    """Return each mark that is the only possible decimal mark of some cell, as in 1,5."""
    forms = map(_form, set(_shapes([cell for cell in cells if not isinstance(cell, Exact)])))
    return {form.points for form in forms if form and len(form.points) == 1}


def parse_numbers(cells: Sequence[str], elsewhere: set[str], has_points: bool) -> Array:
    """Return the cells as floats, with NaN for a missing mark.

    `elsewhere` holds the decimal marks of the file's other columns, and `has_points` says whether
    a bare point must be a decimal point.
    """
    shapes = [
        "9" if isinstance(cell, Exact) else shape
        for cell, shape in zip(cells, _shapes(cells), strict=True)
    ]
    codes, kinds = pd.factorize(np.array([s.replace(_ZERO, "0") for s in shapes], dtype=object))
    firsts, counts = np.unique(codes, return_index=True, return_counts=True)[1:]
    forms = {i: _form(shapes[first]) for i, first in enumerate(firsts) if not is_missing(kinds[i])}
    votes = {p: sum(counts[i] for i, f in forms.items() if f and f.points == p) for p in ".,"}
    point = max(votes, key=votes.__getitem__)
    currency = next((form.currency for form in forms.values() if form and form.currency), "")
    for i, form in forms.items():
        if form is None:
            raise BadCell(firsts[i], "is not a number")
        if point not in form.points:
            raise BadCell(firsts[i], f"does not have the column's decimal mark, {point!r}")
        if form.currency not in ("", currency):
            raise BadCell(firsts[i], f"is not in the column's currency, {currency}")
        if not votes[point] and (marks := set(kinds[i][form.digits]) & set(".,")):
            if len(elsewhere) == 1:
                (point,) = elsewhere
            elif not (has_points and marks == {"."}):
                raise BadCell(
                    firsts[i],
                    "is ambiguous: nothing in the file says whether its mark is for decimals or "
                    "for thousands. Export it without thousands marks and with another number of "
                    "decimals than three, or as xlsx",
                )

    plain = str.maketrans({point: "."} | dict.fromkeys(set(".,'’ ") - {point}))
    values, column = np.full(len(cells), np.nan), np.array(cells, dtype=object)
    for i, form in forms.items():
        assert form is not None
        rows, digits = codes == i, form.digits
        values[rows] = form.sign * np.array([
            float(cell if isinstance(cell, Exact) else cell[digits].translate(plain))
            for cell in column[rows]
        ])  # fmt: skip
    if np.isinf(values).any():
        raise BadCell(int(np.isinf(values).argmax()), "is not a finite number")
    return values
