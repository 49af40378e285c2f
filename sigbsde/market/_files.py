"""From a text file or a workbook to rows of cells."""

import codecs
import csv
import io
import re
import unicodedata
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import date, time
from functools import partial
from itertools import islice, takewhile
from pathlib import Path
from typing import Any, NamedTuple

import charset_normalizer

from sigbsde.market._dates import looks_like_date
from sigbsde.market._names import has_known_word, words
from sigbsde.market._numbers import Exact, looks_like_number
from sigbsde.market._workbooks import read_workbook, repack

# A file is held in memory several times over, so a higher limit risks the machine's memory.
MAX_BYTES = 250_000_000
# Lines that choose the separator. More allow a longer preamble, and each is split six ways.
_N_SNIFFED = 500
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = ("cp1252", "cp1251", "gb18030", "cp932", "cp949", "cp950", "cp1250", "cp1254")
# These are tried only for a column that is asked for by name.
_RARER_CODE_PAGES = (
    "cp1253", "cp1255", "cp1256", "cp1257", "cp1258", "cp874", "cp850", "cp852", "cp866", "koi8-r",
    "iso8859-2", "euc-jp", "mac-roman",
)  # fmt: skip
# Patterns of spaces come last, since they also split dates and numbers.
_SEPARATORS = ("\t", ";", "|", ",", r"\s{2,}", r"\s+")

Row = tuple[int, list[str]]


class Sheet(NamedTuple):
    """A grid of cells: a text file under one separator, or a sheet of a workbook.

    rows : yields each row with its line number, from the top at each call.
    has_points : whether a bare point must be a decimal point, as it is between commas.
    is_aligned : whether spaces part the cells, so that an empty one leaves no trace.
    """

    name: str
    rows: Callable[[], Iterator[Row]]
    has_points: bool = False
    is_aligned: bool = False
    is_hidden: bool = False


def read_sheets(file: Any, names: str) -> list[Sheet]:
    """Return the sheets that hold dated numbers. A text file has one at the most.

    `names` holds the names of the columns that are wanted, which help to tell the encoding.
    """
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
    text = content if isinstance(content, str) else _decode(content, names)
    text = text.replace("\ufeff", "").rstrip("\x1a")
    if not text.strip():
        raise ValueError("it is empty.")
    text = unicodedata.normalize("NFKC", text).replace("\r\n", "\n").replace("\r", "\n")
    lines = text.split("\n")
    for _ in ("as it is", "as a spreadsheet saves rows that it did not split: each in quotes"):
        best = max((_text(lines, separator) for separator in _separators(lines)), key=_n_dated)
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


def _decode(content: bytes, names: str) -> str:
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
    # A price file has few letters to go by, so the names of columns are the best evidence.
    lines = b"\n".join(line for line in content[:200_000].splitlines() if not line.isascii())
    likely = next((n for n in _CODE_PAGES if has_known_word(lines.decode(n, "replace"))), None)
    if likely is None and re.search(rb"[\x80-\xff]{3}", lines):
        guess = charset_normalizer.from_bytes(lines).best()
        likely = guess.encoding if guess else None
    wanted = {word for word in words(unicodedata.normalize("NFKC", names)) if not word.isascii()}

    def n_found(page: str) -> int:
        text = unicodedata.normalize("NFKC", lines.decode(page, "replace")).casefold()
        return sum(word in text for word in wanted)

    page = max((likely or "cp1252", *_CODE_PAGES, *_RARER_CODE_PAGES), key=n_found)
    return content.decode(page, errors="replace")


def _separators(lines: list[str]) -> list[str]:
    """Return the separators to try, without those that would take a price for a time of day.

    Such are wide spaces in "20190603 1700  25", and the comma in "20190603 1700,50" unless the
    header has one too.
    """
    rows = [line.strip() for line in lines[:_N_SNIFFED] if line.strip()]
    if not any(re.search(r"[\d./-]{6} \d{4,9}(?:,\d+)?(?:\s|$)", row) for row in rows):
        return list(_SEPARATORS)
    header = "".join(list(takewhile(lambda row: not re.search(r"\d \d", row), rows))[-1:])
    return [s for s in _SEPARATORS if s != r"\s{2,}" and (s != "," or "," in header)]


def _text(lines: list[str], separator: str) -> Sheet:
    """Split lines at a separator, which is a character of CSV or a pattern of spaces."""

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
    """Count the first rows that hold both a date and a number."""
    count = 0
    try:
        for _, cells in islice(sheet.rows(), _N_SNIFFED):
            count += _is_dated(cells)
    except ValueError:  # An open quote, which is reported if this reading is chosen.
        return _N_SNIFFED
    return count


def _workbook(content: bytes) -> list[Sheet]:
    with _explaining_failure():
        archive = zipfile.ZipFile(io.BytesIO(content)) if content.startswith(b"PK") else None
    if archive:  # XML takes several times the room of the same cells as text.
        _check_size(sum(part.file_size for part in archive.infolist()) // 4)
    with _explaining_failure():
        sheets = read_workbook(repack(archive) if archive else content)
    return [Sheet(name, partial(_cells, rows), is_hidden=hidden) for name, hidden, rows in sheets]


@contextmanager
def _explaining_failure() -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise ValueError(
            "a sheet spans too many cells to fit in memory. Look for a stray cell far from the "
            "table (Ctrl+End goes to a sheet's last cell) and delete it, or export CSV."
        ) from None
    except Exception as error:  # Damage raises errors of a dozen classes with no common base.
        raise ValueError(
            f"it cannot be read as a workbook ({str(error) or repr(error)}). If it is damaged, "
            "locked or vast, export its table again. If it is an archive, unpack it."
        ) from error


def _cells(rows: list[tuple[int, list[Any]]]) -> Iterator[Row]:
    return ((line, list(map(_cell, row))) for line, row in rows)


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return str(int(value)) if value.is_integer() else Exact(value)
    if isinstance(value, date | time):
        return value.isoformat()
    return unicodedata.normalize("NFKC", str(value))
