"""From a text file or a workbook to rows of cells."""

import csv
import io
import re
import unicodedata
from datetime import date, time
from itertools import islice, takewhile
from pathlib import Path
from typing import Any, NamedTuple

from bs4.dammit import UnicodeDammit

from sigbsde.market._dates import looks_like_date
from sigbsde.market._numbers import Exact, looks_like_number
from sigbsde.market._workbooks import read_workbook

# A file is held in memory several times over, so a higher limit risks the machine's memory.
MAX_BYTES = 250_000_000
# The rows that decide the separator and the layout. More allow a longer preamble, and take longer.
N_SAMPLED = 500


class Sheet(NamedTuple):
    """The cells of a text file, or of one sheet of a workbook.

    rows : each row that is not blank, by its line number.
    has_points : whether a bare point must be a decimal point, as it is between commas.
    is_aligned : whether spaces part the cells, so that an empty one leaves no trace.
    """

    rows: dict[int, list[str]]
    name: str = ""
    has_points: bool = False
    is_aligned: bool = False
    is_hidden: bool = False


def read_sheets(file: Any, encoding: str | None) -> list[Sheet]:
    """Return the sheets that hold dated numbers. A text file has one at the most."""
    if not hasattr(file, "read"):
        with Path(file).expanduser().open("rb") as stream:
            return read_sheets(stream, encoding)
    content = file.read(MAX_BYTES + 1)
    if len(content) > MAX_BYTES:
        raise ValueError(f"it is too large: the limit is {MAX_BYTES // 10**6} MB. Export less.")
    if not content.strip():
        raise ValueError("it is empty.")
    if content[:4] not in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"):
        return _text_sheets(content if isinstance(content, str) else _decode(content, encoding))
    sheets = []
    for name, is_hidden, values in read_workbook(content, MAX_BYTES):
        texts = {line: list(map(_as_text, row)) for line, row in values}
        rows = {line: cells for line, cells in texts.items() if any(cells)}
        if any(map(_is_dated, islice(rows.values(), N_SAMPLED))):
            sheets.append(Sheet(rows, name, is_hidden=is_hidden))
    return sheets


def _decode(content: bytes, encoding: str | None) -> str:
    if encoding is None:  # It heeds a byte-order mark first.
        return UnicodeDammit(content, user_encodings=["utf-8", "cp1252"]).unicode_markup or ""
    try:
        return content.decode(encoding)
    except (LookupError, UnicodeError) as error:
        raise ValueError(f"{error}. Pass encoding= with the one that it was saved in.") from None


def _text_sheets(text: str) -> list[Sheet]:
    """Return the text under the separator that gives the most dated rows, if any gives one."""
    text = unicodedata.normalize("NFKC", text).replace("\ufeff", "").rstrip("\x1a")
    lines = io.StringIO(text, newline=None).read().split("\n")
    # A spreadsheet saves each row that it did not split in quotes.
    unquoted = (line.removeprefix('"').removesuffix('"').replace('""', '"') for line in lines)
    for version in map(list, (lines, unquoted)):
        sample = list(islice(filter(str.strip, version), N_SAMPLED))
        counts = {separator: _n_dated(sample, separator) for separator in _separators(sample)}
        if counts[best := max(counts, key=counts.__getitem__)]:
            is_quoted = any(re.search(r'"[^",]*\d\.\d{3}"', line) for line in sample)
            has_points = best == "," and not is_quoted
            return [Sheet(_split(version, best), has_points=has_points, is_aligned=len(best) > 1)]
    return []


def _separators(lines: list[str]) -> list[str]:
    """Return the separators to try, without those that would take a price for a time of day.

    Such are wide spaces in "20190603 1700  25", and the comma in "20190603 1700,50" unless the
    header has one too. Patterns of spaces come last, since they also split dates and numbers.
    """
    if not any(re.search(r"[\d./-]{6} \d{4,9}(?:,\d+)?(?:\s|$)", line) for line in lines):
        return [*"\t;|,", r"\s{2,}", r"\s+"]
    header = "".join(list(takewhile(lambda line: not re.search(r"\d \d", line), lines))[-1:])
    return [*("\t;|," if "," in header else "\t;|"), r"\s+"]


def _split(lines: list[str], separator: str) -> dict[int, list[str]]:
    """Split lines at a character or a pattern of spaces, and return the rows by line number.

    `pandas.read_csv` would tell neither a row's line nor how many cells it had.
    """
    if len(separator) > 1:
        return _split([re.sub(separator, "\t", line.strip()) for line in lines], "\t")
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    rows, n_read = {}, 0
    try:
        for row in reader:
            # A quote may hold several lines of a title or a note, but not rows of prices.
            for line in lines[n_read + 1 : reader.line_num]:
                if _is_dated([cell.strip('" ') for cell in line.split(separator)]):
                    raise csv.Error
            if any(cells := [cell.strip() for cell in row]):
                rows[n_read + 1] = cells
            n_read = reader.line_num
    except csv.Error:
        raise ValueError(f"line {n_read + 1} opens a quote that it does not close.") from None
    return rows


def _as_text(value: Any) -> str:
    if isinstance(value, float):
        return str(int(value)) if value.is_integer() else Exact(value)
    if isinstance(value, date | time):
        return value.isoformat()
    return unicodedata.normalize("NFKC", str(value)).strip()


def _is_dated(cells: list[str]) -> bool:
    """Whether one cell is a date and another is a number."""
    dates = {i for i, cell in enumerate(cells) if looks_like_date(cell)}
    return any(dates - {i} and looks_like_number(cell) for i, cell in enumerate(cells))


def _n_dated(lines: list[str], separator: str) -> int:
    try:
        return sum(map(_is_dated, _split(lines, separator).values()))
    except ValueError:  # An open quote, which is reported if this separator is chosen.
        return len(lines)
