"""Finding the table in a sheet: its header, its column of dates, and where its rows end."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import islice, pairwise
from typing import Any

from sigbsde.market._dates import has_clock, is_bare_number, looks_like_date
from sigbsde.market._files import Row, Sheet
from sigbsde.market._names import names_a_date, names_a_time, rank_as_close
from sigbsde.market._numbers import decimal_marks, is_missing, looks_like_number

# Rows that decide the layout. More allow a longer preamble, and take longer.
_N_SAMPLED = 1_000
# Rows above the data in which the header is expected. More would let export details pass for it.
_N_NEAR = 8


def _at(cells: list[str], position: int) -> str:
    cell = cells[position] if position < len(cells) else ""
    return cell if cell == cell.strip() else cell.strip()  # An exact number stays one.


class Table:
    """A sheet's layout, as its first rows show it. `collect` reads all rows and checks them."""

    def __init__(self, sheet: Sheet) -> None:
        self.sheet = sheet
        rows = [row for row in islice(sheet.rows(), _N_SAMPLED) if "".join(row[1]).strip()]
        self.dates = _date_column(rows)
        dated = [looks_like_date(_at(cells, self.dates)) for _, cells in rows] + [False]
        # A date on its own above the header is a title.
        first = next(
            i for i, (_, c) in enumerate(rows) if dated[i] and (dated[i + 1] or self._has_number(c))
        )
        self.first_line, self.above = rows[first][0], rows[:first]
        self.sample = [cells for (_, cells), keep in zip(rows, dated, strict=False) if keep]
        self.sample = self.sample[sum(dated[:first]) :]
        self.width = Counter(map(len, self.sample)).most_common(1)[0][0]
        self.headers = self._headers()
        self.times = self._time_column()

    def column(self, position: int) -> list[str]:
        """Return a column's sampled cells, without missing marks."""
        cells = (_at(row, position) for row in self.sample)
        return [cell for cell in cells if not is_missing(cell)]

    def name(self, position: int) -> str | None:
        return next(iter(self._names(position)), None)

    def decimal_marks(self) -> set[str]:
        return decimal_marks([cell for i in self._numeric() for cell in self.column(i)])

    def choose(self, wanted: Any) -> int:
        """The position of a named column, or with None that of the close."""
        others = [i for i in range(self.width) if i not in (self.dates, self.times)]
        if wanted is None:
            found = self._closes(others) or self._numeric()
            trouble = "no column is plainly the close" if found else "no column holds numbers"
        elif isinstance(wanted, int):
            found = [wanted] * (wanted in others)
            trouble = f"there are no prices in column {wanted}"
        else:
            name = " ".join(wanted) if isinstance(wanted, tuple) else str(wanted).strip()
            above = [cells for _, cells in self.above if len(cells) == self.width]
            found = (
                [i for i in others if name in self._spellings(i)]
                or [i for i in others if _plain(name) in map(_plain, self._spellings(i))]
                or [i for i in others if any(_plain(name) == _plain(_at(c, i)) for c in above)]
            )
            trouble = f"{'several columns are' if found else 'no column is'} named {wanted!r}"
        if len(found) != 1:
            labels = [self.name(i) for i in others]
            labels = [
                " ".join(self._names(i)) if labels.count(label) > 1 else label
                for i, label in zip(others, labels, strict=True)
            ]
            listed = ", ".join(repr(label or i) for i, label in zip(others, labels, strict=True))
            raise ValueError(f"{trouble}. Pass column= with one of {listed}.")
        return found[0]

    def collect(self, positions: Sequence[int]) -> tuple[list[int], list[str], list[list[str]]]:
        """The rows' line numbers, their dates, and the cells of each chosen column."""
        self._check_the_row_above(positions)
        lines: list[int] = []
        dates: list[str] = []
        times: list[str] = []
        columns: list[list[str]] = [[] for _ in positions]
        width = len(self.headers[0]) if self.headers else self.width
        uneven: dict[int, list[str]] = {}
        for line, cells in self.sheet.rows():
            if line < self.first_line:
                continue
            day = _at(cells, self.dates)
            if not day[:1].isdigit() and self._is_filler(cells):
                continue
            if len(cells) != width:
                uneven[len(lines)] = cells
            lines.append(line)
            dates.append(day)
            times.append("" if self.times is None else _at(cells, self.times))
            for column, position in zip(columns, positions, strict=True):
                column.append(_at(cells, position))
        while dates and _is_note(dates[-1] or times[-1], [column[-1] for column in columns]):
            lines.pop()
            for values in (dates, times, *columns):
                values.pop()
        for row, cells in uneven.items():
            is_long = "".join(cells[width:]).strip()
            is_short = min(positions) < len(cells) < min(width, self.width)
            if row < len(lines) and (is_long or is_short):
                raise ValueError(
                    f"line {lines[row]} has {len(cells)} cells where {width} are expected, so its "
                    "columns cannot be told apart. Quote any cell that holds the separator."
                )
        return lines, _with_times(dates, times), columns

    def _has_number(self, cells: list[str]) -> bool:
        return any(looks_like_number(c.strip()) for i, c in enumerate(cells) if i != self.dates)

    def _is_filler(self, cells: list[str]) -> bool:
        """Whether a row is blank, a comment, or the header over again."""
        text = "".join(cells).strip()
        is_comment = text.startswith("#") and not self._has_number(cells)
        return not text or is_comment or any(cells == header for _, header in self.above)

    def _headers(self) -> list[list[str]]:
        """The rows that name the columns, with the main one first."""
        rows = [cells for _, cells in self.above if len(cells) > 1]
        if self.sheet.is_aligned:  # A space within a name would shift those after it.
            rows = [cells for cells in rows if len(cells) == self.width]
        near = [cells for _, cells in self.above[-_N_NEAR:]]
        # Further up, as over rows of metadata, only a row as wide as the data can be the header.
        rows = [cells for cells in rows if cells in near or len(cells) == self.width]

        def merit(position: int) -> tuple[Any, ...]:
            cells = rows[position]
            names = [_at(cells, i) for i in range(self.width) if i != self.dates]
            is_known = any(rank_as_close(name) is not None for name in names)
            n_names, dates = sum(map(bool, names)), _at(cells, self.dates)
            is_likely = is_known or cells in near
            return n_names, is_likely, names_a_date(dates), is_known, bool(dates), position

        if not rows:
            return []
        main = max(range(len(rows)), key=merit)
        full = [r for r in rows[main - 1 : main] if len(r) == len(rows[main])]
        return [rows[main], *rows[main + 1 :], *full]

    def _names(self, position: int) -> list[str]:
        return [name for header in self.headers if (name := _at(header, position))]

    def _spellings(self, position: int) -> list[str]:
        names = self._names(position)
        return [*names, " ".join(names), " ".join(reversed(names))]

    def _time_column(self) -> int | None:
        """A column beside the dates that holds their times of day."""
        days = self.column(self.dates)
        if any(map(has_clock, days)):
            return None
        # With one row a day, "Time" may count something else, so its digits must look like a time.
        digits = r"|\d{1,6}" if len(set(days)) < len(days) else r"|\d{6}|0|\d?\d([0-5]\d){1,2}"
        for i in sorted({*range(self.width)} - {self.dates}, key=lambda i: abs(i - self.dates - 1)):
            compact = digits * names_a_time(self.name(i) or "")
            cells = self.column(i)
            if cells and all(re.fullmatch(rf"\d\d?:\d\d.*{compact}", cell) for cell in cells):
                return i
        return None

    def _numeric(self) -> list[int]:
        found = []
        for i in range(self.width):
            cells = self.column(i)[:100]
            counts_rows = any(cells == [str(n + k) for n in range(len(cells))] for k in (0, 1))
            is_label = i in (self.dates, self.times) or (counts_rows and i < self.dates)
            if not is_label and 2 * sum(map(looks_like_number, cells)) >= len(cells) > 0:
                found.append(i)
        return found

    def _closes(self, positions: list[int]) -> list[int]:
        for header in self.headers:
            ranks = {i: r for i in positions if (r := rank_as_close(_at(header, i))) is not None}
            if ranks:
                return [i for i, rank in ranks.items() if rank == min(ranks.values())]
        return []

    def _check_the_row_above(self, positions: Sequence[int]) -> None:
        """Refuse a first row of prices with a bad date, which would pass for part of the header."""
        if not self.above:
            return
        line, cells = self.above[-1]
        day, prices = _at(cells, self.dates), [_at(cells, i) for i in positions]
        follows_header = any(names_a_date(_at(c, self.dates)) for _, c in self.above[-2:-1])
        if any(map(looks_like_number, prices)) and (follows_header or not _is_note(day, prices)):
            raise ValueError(f"line {line}: {day!r} is not a date.")


def _plain(name: str) -> str:
    return name.strip("<> ").casefold()


def _with_times(dates: list[str], times: list[str]) -> list[str]:
    """Append each time to its date. The longest in bare digits tells HH, HHMM and HHMMSS apart.

    A spreadsheet drops leading zeros, so 930 is 09:30 beside 1600, and 00:09:30 beside 160000.
    """
    width = max((len(time) for time in times if time.isdigit()), default=0)
    width += width % 2
    clocks = (f"T{t.zfill(width).ljust(6, '0')}" if t.isdigit() else f" {t}" for t in times)
    return [(day + clock).rstrip() for day, clock in zip(dates, clocks, strict=True)]


def _is_note(day: str, prices: list[str]) -> bool:
    """Whether a row is a total, a source or the like, and not prices with a bad date."""
    if looks_like_date(day):
        return False
    has_words = sum(map(str.isalpha, day)) > max(1, sum(map(str.isdigit, day)))
    return (has_words and not is_missing(day)) or not any(map(looks_like_number, prices))


def _date_column(rows: list[Row]) -> int:
    """Return the position of the column that is most plainly one of dates.

    Bare numbers may be prices or volumes, so they count only if named as dates, or if they come
    first and are in order. Under "Time" they yield to a column that is named as the date.
    """
    merits, is_clock = {}, {}
    for i in range(max(len(cells) for _, cells in rows)):
        column = [_at(cells, i) for _, cells in rows[:300]]
        days = [cell for cell in column if looks_like_date(cell)]
        if not days:
            continue
        names = column[: column.index(days[0])][-_N_NEAR:]
        is_named, is_spelt = any(map(names_a_date, names)), not all(map(is_bare_number, days))
        if is_named:
            is_short = not is_spelt and max(map(len, days)) <= 6
            is_clock[i] = is_short and any(map(names_a_time, names))
        steps = {a < b for a, b in pairwise(days) if a != b}
        if is_spelt or is_named or (len(steps) < 2 and i == 0):
            is_full = 2 * len(days) >= sum(bool(re.search(r"\d", cell)) for cell in column)
            merits[i] = is_full, len(set(days)) > 1, is_named, is_spelt, -i
    if not merits:
        raise ValueError("it has no column of dates.")
    if not all(is_clock.values()):
        merits = {i: merit for i, merit in merits.items() if not is_clock.get(i)}
    return max(merits, key=merits.__getitem__)
