"""From a text file or a workbook to rows of cells."""

import codecs
import csv
import io
import re
import unicodedata
import zipfile
from collections.abc import Callable, Iterator
from datetime import date, time
from functools import reduce
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import charset_normalizer
import python_calamine

from sigbsde.market._dates import looks_like_date
from sigbsde.market._names import has_known_word
from sigbsde.market._numbers import Exact, looks_like_number

MAX_BYTES = 250_000_000
_N_SNIFFED = 500
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = ("cp1252", "cp1251", "gb18030", "cp932", "cp949", "cp950", "cp1250", "cp1254")
# Patterns of spaces come last, since they also split dates and numbers.
_SEPARATORS = ("\t", ";", "|", ",", r"\s{2,}", r"\s+")
_ERROR_CELL = re.compile(rb'<c r="([A-Z]+)(\d+)"[^>]* t="e".*?<v>(.*?)</v>', re.DOTALL)

Row = tuple[int, list[str]]


class Sheet(NamedTuple):
    """`rows` gives each row with its line number, from the first, each time that it is called.

    has_points : whether a bare point must be a decimal point, as it is between commas.
    is_aligned : whether spaces part the cells, so that an empty one leaves no trace.
    """

    name: str
    rows: Callable[[], Iterator[Row]]
    has_points: bool = False
    is_aligned: bool = False


def read_sheets(file: Any) -> list[Sheet]:
    """The sheets that hold dated numbers. A text file has one at the most."""
    if hasattr(file, "read"):
        content = file.read(MAX_BYTES + 1)
    else:
        path = Path(file).expanduser()
        _check_size(path.stat().st_size)
        with path.open("rb") as stream:
            content = stream.read(MAX_BYTES + 1)
    _check_size(len(content))
    if isinstance(content, bytes) and content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return [sheet for sheet in _workbook(content) if _n_dated(sheet)]
    text = content if isinstance(content, str) else _decode(content)
    text = text.replace("\ufeff", "").rstrip("\x1a")
    if not text.strip():
        raise ValueError("it is empty.")
    text = unicodedata.normalize("NFKC", text).replace("\r\n", "\n").replace("\r", "\n")
    lines = text.split("\n")
    for _ in ("as it is", "as a spreadsheet saves rows that it did not split: each in quotes"):
        best = max((_text(lines, separator) for separator in _SEPARATORS), key=_n_dated)
        if _n_dated(best):
            return [best]
        lines = [line.removeprefix('"').removesuffix('"').replace('""', '"') for line in lines]
    return []


def _check_size(n_bytes: int) -> None:
    if n_bytes > MAX_BYTES:
        raise ValueError(
            f"it is too large: the size limit is {MAX_BYTES // 10**6} MB. Export fewer rows or "
            "columns."
        )


def _decode(content: bytes) -> str:
    marked = next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    head = content[:2_000]
    if marked is None and head.count(0) > len(head) / 4:
        marked = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    if marked:
        return content.decode(marked, errors="replace")
    if b"\0" in head:
        raise ValueError("it is neither text nor a workbook. If it is compressed, unpack it.")
    try:
        return content.decode("utf-8")
    except UnicodeDecodeError:
        pass
    # A price file has few letters to go by, so a known column name is the best evidence.
    lines = b"\n".join(line for line in content[:200_000].splitlines() if not line.isascii())
    name = next((n for n in _CODE_PAGES if has_known_word(lines.decode(n, "replace"))), None)
    if name is None and re.search(rb"[\x80-\xff]{3}", lines):
        guess = charset_normalizer.from_bytes(lines).best()
        name = guess.encoding if guess else None
    return content.decode(name or "cp1252", errors="replace")


def _text(lines: list[str], separator: str) -> Sheet:
    def split() -> Iterator[Row]:
        for number, line in enumerate(lines, start=1):
            yield number, [cell.strip('"') for cell in re.split(separator, line.strip())]

    def parse() -> Iterator[Row]:
        reader, done = csv.reader(lines, delimiter=separator, skipinitialspace=True), 0
        try:
            for cells in reader:
                # A quote may hold several lines of a title or a note, but not rows of prices.
                if reader.line_num > done + 1 and any(
                    _is_dated(line.replace('"', "").split(separator))
                    for line in lines[done + 1 : reader.line_num]
                ):
                    raise csv.Error
                yield done + 1, cells
                done = reader.line_num
        except csv.Error:
            raise ValueError(f"line {done + 1} opens a quote that it does not close.") from None

    if len(separator) > 1:
        return Sheet("", split, is_aligned=True)
    is_quoted = any(re.search(r'"[^",]*\d\.\d{3}"', line) for line in lines[:_N_SNIFFED])
    return Sheet("", parse, has_points=separator == "," and not is_quoted)


def _is_dated(cells: list[str]) -> bool:
    cells = [cell.strip() for cell in cells]
    dates = [i for i, cell in enumerate(cells) if looks_like_date(cell)]
    numbers = [i for i, cell in enumerate(cells) if looks_like_number(cell)]
    return bool(dates and numbers and len({*dates, *numbers}) > 1)


def _n_dated(sheet: Sheet) -> int:
    count = 0
    try:
        for _, cells in islice(sheet.rows(), _N_SNIFFED):
            count += _is_dated(cells)
    except ValueError:  # An open quote, which is reported if this reading is chosen.
        return _N_SNIFFED
    return count


def _workbook(content: bytes) -> list[Sheet]:
    try:
        errors = _error_cells(content) if content.startswith(b"PK") else []
        book = python_calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))
        tables = {
            name: book.get_sheet_by_name(name).to_python(skip_empty_area=False)
            for name in book.sheet_names
        }
    except (python_calamine.CalamineError, zipfile.BadZipFile) as error:
        raise ValueError(
            f"it cannot be read as a workbook ({error}). If it is an archive, unpack it."
        ) from error

    def sheet(name: str) -> Sheet:
        rows = tables[name]
        for row, column, error in errors:
            if row < len(rows) and column < len(rows[row]) and rows[row][column] == "":
                rows[row][column] = error
        return Sheet(name, lambda: enumerate((list(map(_cell, row)) for row in rows), start=1))

    return list(map(sheet, tables))


def _error_cells(content: bytes) -> list[tuple[int, int, str]]:
    """The row, column and text of cells such as #DIV/0!, which calamine reads as empty."""
    archive, found = zipfile.ZipFile(io.BytesIO(content)), []
    # XML takes several times the room of the same cells as text.
    _check_size(sum(part.file_size for part in archive.infolist()) // 4)
    for name in archive.namelist():
        if name.startswith("xl/worksheets/") and b' t="e"' in (xml := archive.read(name)):
            for letters, row, error in _ERROR_CELL.findall(xml):
                column = reduce(lambda total, letter: 26 * total + letter - 64, letters, 0)
                found.append((int(row) - 1, column - 1, error.decode()))
    return found


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return str(int(value)) if value.is_integer() else Exact(value)
    if isinstance(value, date | time):
        return value.isoformat()
    return unicodedata.normalize("NFKC", str(value))
