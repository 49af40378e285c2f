"""From a column of cells to dates, in the one order of day and month that the column allows."""

import calendar
import re
from collections.abc import Sequence
from datetime import date, timedelta, timezone
from functools import lru_cache

import numpy as np
import pandas as pd
from babel import dates as babel_dates

from sigbsde._types import Array
from sigbsde.market._numbers import BadCell

_LANGUAGES = "en de de_AT fr es it pt nl sv da nb fi pl cs hu ro tr ru uk el"
_CLOCK = re.compile(
    r"(?:T|,? +(?:at +)?)(\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[AaPp]\.?[Mm]\.?)?|(?<=T)\d{6})"
    r" ?(Z|(?:UTC|GMT)?[-+]\d\d?(?::?\d\d)?|[A-Z]{2,5})?$"
)
_FILLERS = re.compile(r"(?<=\d)(?:st|nd|rd|th|er)\b|\b(?:de|of|г)\b|[年月日년월일]")
_NUMBER = re.compile(r"\d+(?:[.,]\d*)?")
# Spreadsheets count days from here. Their serial numbers are taken for 1927 to 2118.
_SERIAL_EPOCH, _SERIALS = np.datetime64("1899-12-30"), (10_000, 80_000)
# By the digits of a count from 1970: its unit.
_UNITS = {9: "s", 10: "s", 13: "ms", 16: "us", 19: "ns"}
_ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}


def is_bare_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def looks_like_date(cell: str) -> bool:
    """By its shape alone, so that a mistyped date is reported and not taken for a note."""
    if is_bare_number(cell):
        whole = re.split("[.,]", cell)[0]
        is_serial = len(whole) == 5 and _SERIALS[0] <= int(whole) < _SERIALS[1]
        return is_serial or len(whole) in (6, 8, 12, 14, *_UNITS)
    day = _FILLERS.sub("-", _CLOCK.sub("", cell).casefold())
    if len(day) > 40 or not re.fullmatch(r"[\w\s./,'-]+", day):
        return False
    numbers, names = _tokens(day)
    sizes = sorted(map(len, numbers))
    if names:
        is_short = len(sizes) == 2 and sizes[0] <= 2 and sizes[1] <= 4
        return (is_short or sizes == [4] or len(sizes) == 3) and _months(names) is not None
    if "," in day:
        return False
    is_month = sizes in ([1, 4], [2, 4]) and not re.search(r"[.\s]", day)
    return is_month or sizes == [8] or (len(sizes) == 3 and sizes[1] <= 2 and sizes[2] <= 4)


def _tokens(day: str) -> tuple[list[str], tuple[str, ...]]:
    return re.findall(r"\d+", day), tuple(re.findall(r"[^\W\d_]+", day))


@lru_cache
def _vocabulary(language: str) -> tuple[dict[str, int], set[str]]:
    """A language's months by name, and its days of the week."""
    months, weekdays = {}, set()
    for context in ("format", "stand-alone"):
        for width in ("wide", "abbreviated"):
            for number, name in babel_dates.get_month_names(width, context, language).items():
                months[name.casefold().rstrip(".")] = number
            names = babel_dates.get_day_names(width, context, language).values()
            weekdays |= {name.casefold().rstrip(".") for name in names}
    for name, number in list(months.items()):
        if len({n for other, n in months.items() if other[:3] == name[:3]}) == 1:
            months[name[:3]] = number
    return months | {"en": {"sept": 9}, "de": {"mrz": 3}}.get(language, {}), weekdays


@lru_cache(maxsize=4096)
def _months(names: tuple[str, ...]) -> list[int] | None:
    """The month, if any, in a date's words. None unless the rest is a day of the week."""
    for language in _LANGUAGES.split():
        months, weekdays = _vocabulary(language)
        for position in reversed(range(len(names))):
            if names[position] in months and weekdays >= {
                *names[:position],
                *names[position + 1 :],
            }:
                return [months[names[position]]]
        if len(names) == 1 and names[0] in weekdays:
            return []
    return None


def parse_dates(cells: Sequence[str], dayfirst: bool | None) -> pd.DatetimeIndex:
    """Daily rows keep their own clock, and drop their offsets. Other rows keep their instants."""
    parts: tuple[list[str], ...] = [], [], []
    for cell in cells:
        found = _CLOCK.search(cell) if len(cell) > 10 else None
        parts[0].append(cell[: found.start()] if found else cell)
        parts[1].append(found[1] if found else "")
        parts[2].append((found and found[2]) or "")
    readers = (lambda unique: _days(unique, dayfirst), _clocks, _offsets)
    columns = []
    for part, reader in zip(parts, readers, strict=True):
        codes, unique = pd.factorize(np.array(part, dtype=object))
        try:
            columns.append(reader(list(unique))[codes])
        except BadCell as error:
            raise BadCell(int(np.argmax(codes == error.position)), str(error)) from None
    dates, clocks, offsets = columns
    index = pd.DatetimeIndex(dates + clocks)
    if np.isnat(offsets).all() or index.normalize().nunique() == index.nunique():
        return index
    if np.isnat(offsets).any():
        raise BadCell(int(np.isnat(offsets).argmax()), "has no offset from UTC, as others do")
    zone = timezone(pd.Timedelta(offsets.max()).to_pytimedelta())
    return (index - offsets).tz_localize("UTC").tz_convert(zone)


def _days(cells: list[str], dayfirst: bool | None) -> Array:
    if is_bare_number(cells[len(cells) // 2]):
        n_digits = len(re.split("[.,]", cells[len(cells) // 2])[0])
        if n_digits not in (6, 8):
            return _counted(cells, n_digits)
    readings = {order: [_day(cell, order) for cell in cells] for order in _ORDERS}
    if dayfirst is not None:
        del readings["mdy" if dayfirst else "dmy"]
    whole = {order: np.array(days, "M8[us]") for order, days in readings.items() if all(days)}
    if not whole:
        order = min(readings, key=lambda order: readings[order].count(None))
        position = readings[order].index(None)
        elsewise = any(_day(cells[position], other) for other in _ORDERS)
        how = f" when read {_ORDERS[order]}, as the column is" if elsewise else ""
        raise BadCell(position, f"is not a date{how}")
    # With two digits for the year, the wrong end for it scatters the rows over decades.
    if "ymd" in whole and len(whole) > 1:
        by_year = whole.pop("ymd")
        if 4 * np.ptp(by_year) < min(map(np.ptp, whole.values())):
            return by_year
    first, *others = whole.values()
    if others and (first != others[0]).any():
        raise BadCell(
            int(np.argmax(first != others[0])),
            "can be read day first or month first, and so can every date in the column. Pass "
            "dayfirst=True or dayfirst=False",
        )
    return first


def _day(cell: str, order: str) -> date | None:
    """A cell's date if its numbers come in this order, wherever the cell leaves that open."""
    numbers, names = _tokens(_FILLERS.sub(" ", cell.casefold()))
    months = _months(names) if names else []
    if months is None or not numbers:
        return None
    if not months and len(numbers) == 1 and len(digits := numbers[0]) in (6, 8):
        cut = len(digits) - 4 if order == "ymd" else 2
        numbers = [digits[:cut], digits[cut : cut + 2], digits[cut + 2 :]]
        if len(digits) == 6:  # Of YYYYMM and three orders of two digits, only one is usual.
            numbers, order = [digits[:4], digits[4:]], "ymd"
    elif len(numbers[0]) == 4:
        order = "ymd"
    if len(numbers) + len(months) == 2 and 4 in map(len, numbers):  # A month's close is at its end.
        fields = dict(zip("ym", sorted(numbers, key=len, reverse=True), strict=False))
    elif len(numbers) + len(months) == 3:
        fields = dict(zip(order.replace("m", "") if months else order, numbers, strict=True))
    else:
        return None
    year, month = int(fields["y"]), months[0] if months else int(fields["m"])
    if len(fields["y"]) == 2:
        year += 2000 if 2000 + year <= date.today().year + 20 else 1900
    try:
        found = date(year, month, int(fields.get("d") or calendar.monthrange(year, month)[1]))
    except (OverflowError, ValueError):
        return None
    return found if 1700 <= year <= 2200 else None


def _counted(cells: list[str], n_digits: int) -> Array:
    """Spreadsheets' serial numbers, counts from 1970, and YYYYMMDDHHMM[SS]."""
    column = pd.Series(cells).str.replace(",", ".")
    if n_digits in (12, 14):
        layout = "%Y%m%d%H%M%S"[: n_digits - 2]
        stamps = pd.to_datetime(column, format=layout, errors="coerce").to_numpy()
    else:
        numbers = pd.to_numeric(column, errors="coerce")
        if n_digits in _UNITS:
            numbers = numbers.where(numbers.between(10 ** (n_digits - 2), 4 * 10**n_digits / 10))
            stamps = pd.to_datetime(numbers, unit=_UNITS[n_digits]).to_numpy()
        else:
            seconds = (numbers.where(numbers.between(*_SERIALS)) * 86_400).round()
            stamps = _SERIAL_EPOCH + pd.to_timedelta(seconds, unit="s").to_numpy()
    if np.isnat(stamps).any():
        raise BadCell(int(np.isnat(stamps).argmax()), "is not a date like the others")
    return stamps


def _clocks(cells: list[str]) -> Array:
    microseconds = np.zeros(len(cells), dtype=np.int64)
    for position, cell in enumerate(cells):
        digits = cell.rstrip(" .AaPpMm").replace(",", ".") or "0"
        fields = digits.split(":") if ":" in digits else re.findall("..?", digits)
        hours, minutes, seconds = map(float, [*fields, "0", "0"][:3])
        half = cell[len(digits) :].strip().casefold()[:1]
        if hours > (12 if half else 24) or minutes > 59 or seconds >= 61:
            raise BadCell(position, "has no valid time of day")
        hours = hours % 12 + 12 * (half == "p") if half else hours
        microseconds[position] = round(1e6 * (3_600 * hours + 60 * minutes + seconds))
    return microseconds.astype("m8[us]")


def _offsets(cells: list[str]) -> Array:
    """NaT for none, or for a zone's abbreviation, which may stand for several."""
    offsets: list[timedelta | None] = []
    for cell in cells:
        if found := re.search(r"([-+])(\d\d?):?(\d\d)?$", cell):
            size = timedelta(hours=int(found[2]), minutes=int(found[3] or 0))
            offsets.append(-size if found[1] == "-" else size)
        else:
            offsets.append(timedelta() if cell in ("Z", "UTC", "GMT") else None)
    return np.array(offsets, dtype="m8[us]")
