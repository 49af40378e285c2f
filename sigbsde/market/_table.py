"""Finding the table in a sheet: its header, its column of dates, and where its rows end."""

import re
from itertools import islice, zip_longest
from statistics import mode
from typing import Any

import pandas as pd

from sigbsde.market._dates import BARE_NUMBER, CLOCK, looks_like_date
from sigbsde.market._files import N_SAMPLED, Sheet
from sigbsde.market._names import names_a_date, names_a_time, names_another_date, rank_as_close
from sigbsde.market._numbers import decimal_mark, is_missing, looks_like_number

# What a spreadsheet shows for a formula that failed, such as #NAME?, #REF! or #N/A Invalid Field.
_ERROR = re.compile(r"#[^\s#]+[!?]|#(?:N/[ADV]|NV|Н/Д)\b.*|Err:\d+")
# A number whose currency sign a wrong encoding has garbled.
_GARBLED = re.compile(r"[\d.,]+(?: [^\s%]{1,4}|[^ -~].*)|[^ -~].{0,3}[\d.,]+")


def _at(cells: list[str], position: int) -> str:
    return cells[position] if position < len(cells) else ""


class Table:
    """A sheet's layout, as its first rows show it. `collect` reads all rows and checks them.

    dates, times : the positions of the dates, and of any separate times of day.
    above : the rows before the first with a date, by line.
    headers : the rows that name the columns, with the main one first.
    columns : each column's sampled cells, without missing marks.
    """

    def __init__(self, sheet: Sheet) -> None:
        self.sheet = sheet
        lines, rows = zip(*islice(sheet.rows.items(), N_SAMPLED), strict=True)
        self.dates = _date_column(list(zip_longest(*rows, fillvalue="")))
        dated = [i for i, cells in enumerate(rows) if looks_like_date(_at(cells, self.dates))]
        # A date on its own above the header is a title.
        first = next((i for i in dated if i + 1 in dated or self._has_number(rows[i])), dated[0])
        self.above = dict(zip(lines[:first], rows, strict=False))
        sample = [rows[i] for i in dated if i >= first]
        self.width = mode(map(len, sample))
        columns = islice(zip_longest(*sample, fillvalue=""), self.width)
        self.columns = [[cell for cell in cells if not is_missing(cell)] for cells in columns]
        self.headers = self._headers()
        self.times = self._time_column()

    def name(self, position: int) -> str | None:
        return next(iter(self._names(position)), None)

    def decimal_mark(self) -> str | None:
        return decimal_mark([cell for i in self._numeric() for cell in self.columns[i]])

    def choose(self, wanted: Any) -> int:
        """Return the position of a named column, or with None that of the close."""
        others = [i for i in range(self.width) if i not in (self.dates, self.times)]
        if wanted is None:
            found = self._closes(others) or self._numeric()
            trouble = "no column is plainly the close" if found else "no column holds numbers"
        elif isinstance(wanted, int):
            found = [i for i in others if i == wanted]
            trouble = f"there are no prices in column {wanted}"
        else:
            name = " ".join(wanted) if isinstance(wanted, tuple) else str(wanted).strip()
            above = [cells for cells in self.above.values() if len(cells) == self.width]
            found = (
                [i for i in others if name in self._spellings(i)]
                or [i for i in others if _plain(name) in map(_plain, self._spellings(i))]
                or [i for i in others if any(_plain(name) == _plain(cells[i]) for cells in above)]
            )
            trouble = f"{'several columns are' if found else 'no column is'} named {wanted!r}"
        if len(found) != 1:
            labels = [self.name(i) or i for i in others]
            if len(set(labels)) < len(labels):
                labels = [" ".join(self._names(i)) or i for i in others]
            raise ValueError(f"{trouble}. Pass column= with one of {', '.join(map(repr, labels))}.")
        return found[0]

    def collect(self, positions: list[int]) -> tuple[pd.Series, list[pd.Series]]:
        """Return the rows' dates, with any times, and the chosen columns. The index is the line."""
        self._check_the_row_above(positions)
        body = islice(self.sheet.rows.items(), len(self.above), None)
        rows = {line: cells for line, cells in body if not self._is_filler(cells)}
        while rows and self._is_note(next(reversed(rows.values())), positions):
            rows.popitem()
        width = len(self.headers[0]) if self.headers else self.width
        for line, cells in rows.items():
            if any(cells[width:]) or min(positions) < len(cells) < min(width, self.width):
                raise ValueError(
                    f"line {line} has {len(cells)} cells where {width} are expected, so its "
                    "columns cannot be told apart. Quote any cell that holds the separator."
                )

        def column(i: int) -> pd.Series:
            return pd.Series([_at(cells, i) for cells in rows.values()], list(rows), dtype=object)

        dates = column(self.dates)
        if self.times is not None:
            dates = _with_times(dates, column(self.times))
        return dates, list(map(column, positions))

    def _has_number(self, cells: list[str]) -> bool:
        return any(looks_like_number(cell) for i, cell in enumerate(cells) if i != self.dates)

    def _is_filler(self, cells: list[str]) -> bool:
        """Whether a row is a comment, or the header over again."""
        if _at(cells, self.dates)[:1].isdigit():
            return False
        is_comment = "".join(cells).startswith("#") and not self._has_number(cells)
        return is_comment or cells in self.above.values()

    def _is_note(self, cells: list[str], positions: list[int]) -> bool:
        """Whether a row is a total, a source or the like, and not prices with a bad date."""
        day = _at(cells, self.dates) or ("" if self.times is None else _at(cells, self.times))
        has_words = sum(map(str.isalpha, day)) > max(1, sum(map(str.isdigit, day)))
        is_label = has_words and not is_missing(day) and not _ERROR.fullmatch(day)
        has_price = any(looks_like_number(_at(cells, i)) for i in positions)
        return not looks_like_date(day) and (is_label or not has_price)

    def _headers(self) -> list[list[str]]:
        """Return the row with the most names, those below it, and any like it just above."""
        rows = [cells for cells in self.above.values() if len(cells) > 1]
        if self.sheet.is_aligned:  # A space within a name would shift the names after it.
            rows = [cells for cells in rows if len(cells) == self.width]

        def merit(position: int) -> tuple[Any, ...]:
            cells = rows[position]
            names = [_at(cells, i) for i in range(self.width) if i != self.dates]
            has_close = any(rank_as_close(name) is not None for name in names)
            n_names, date_name = sum(map(bool, names)), _at(cells, self.dates)
            is_as_wide = len(cells) == self.width
            return (
                n_names,
                names_a_date(date_name),
                is_as_wide,
                has_close,
                bool(date_name),
                position,
            )

        if not rows:
            return []
        main = max(range(len(rows)), key=merit)
        return rows[main:] + [r for r in rows[main - 1 : main] if len(r) == len(rows[main])]

    def _names(self, position: int) -> list[str]:
        return [name for header in self.headers if (name := _at(header, position))]

    def _spellings(self, position: int) -> list[str]:
        names = self._names(position)
        return [*names, " ".join(names), " ".join(reversed(names))]

    def _time_column(self) -> int | None:
        days = self.columns[self.dates]
        if any(map(CLOCK.search, days)):
            return None
        # With one row a day, "Time" may count something else, so its digits must look like a time.
        digits = r"|\d{1,6}" if len(set(days)) < len(days) else r"|\d{6}|0|\d?\d([0-5]\d){1,2}"
        for i in sorted({*range(self.width)} - {self.dates}, key=lambda i: abs(i - self.dates - 1)):
            time = re.compile(r"\d\d?:\d\d.*" + digits * names_a_time(self.name(i) or ""))
            if self.columns[i] and all(map(time.fullmatch, self.columns[i])):
                return i
        return None

    def _numeric(self) -> list[int]:
        found = []
        for i, cells in enumerate(self.columns):
            counts_rows = any(cells == [str(n + k) for n in range(len(cells))] for k in (0, 1))
            is_label = i in (self.dates, self.times) or (counts_rows and i < self.dates)
            # Garbled prices must not leave another column as the only numeric one.
            n_numbers = sum(bool(looks_like_number(c) or _GARBLED.fullmatch(c)) for c in cells)
            if not is_label and 2 * n_numbers >= len(cells) > 0:
                found.append(i)
        return found

    def _closes(self, positions: list[int]) -> list[int]:
        for header in self.headers:
            ranks = {i: r for i in positions if (r := rank_as_close(_at(header, i))) is not None}
            if ranks:
                return [i for i, rank in ranks.items() if rank == min(ranks.values())]
        return []

    def _check_the_row_above(self, positions: list[int]) -> None:
        """Refuse a first row of prices with a bad date, which would pass for part of the header."""
        if not self.above:
            return
        *earlier, (line, cells) = self.above.items()
        day = _at(cells, self.dates)
        follows_header = any(names_a_date(_at(row, self.dates)) for _, row in earlier[-1:])
        has_price = any(looks_like_number(_at(cells, i)) for i in positions)
        is_data = has_price and (follows_header or not self._is_note(cells, positions))
        if is_data or _ERROR.fullmatch(day):
            raise ValueError(f"line {line}: {day!r} is not a date.")


def _plain(name: str) -> str:
    return name.strip("<> ").casefold()


def _with_times(dates: pd.Series, times: pd.Series) -> pd.Series:
    """Append each time to its date. The longest in bare digits tells HH, HHMM and HHMMSS apart.

    A spreadsheet drops leading zeros, so 930 is 09:30 beside 1600, and 00:09:30 beside 160000.
    """
    width = max((len(time) for time in times if time.isdigit()), default=0)
    digits = "T" + times.str.zfill(width + width % 2).str.ljust(6, "0")
    return (dates + digits.where(times.str.isdigit(), " " + times)).str.rstrip()


def _date_column(columns: list[tuple[str, ...]]) -> int:
    """Return the position of the column that is most plainly one of dates.

    Bare numbers may be prices or volumes, so they count only if named as dates, or if they come
    first and are in order. Under "Time" short ones are times of day, if they can be.
    """
    merits = {}
    for i, column in enumerate(columns):
        if not (days := list(filter(looks_like_date, column))):
            continue
        names = column[: column.index(days[0])]
        is_named = any(map(names_a_date, names))
        is_spelt = not all(map(BARE_NUMBER.fullmatch, days))
        is_in_order = days in (sorted(days), sorted(days, reverse=True))
        if is_spelt or is_named or (is_in_order and i == 0):
            is_full = 2 * len(days) >= sum(bool(re.search(r"\d", cell)) for cell in column)
            is_clock = not is_spelt and max(map(len, days)) <= 6 and any(map(names_a_time, names))
            varies, is_the_days = len(set(days)) > 1, not any(map(names_another_date, names[-1:]))
            merits[i] = is_full, not is_clock, varies, is_named, is_spelt, is_the_days, -i
    if not merits:
        raise ValueError("it has no column of dates.")
    return max(merits, key=merits.__getitem__)
