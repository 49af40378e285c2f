"""From a column of cells to dates, in the one order of day and month that the column allows."""

import calendar
import re
import warnings
from collections.abc import Sequence
from datetime import date, timedelta, timezone
from functools import lru_cache

import numpy as np
import pandas as pd
from babel import dates as babel_dates

from sigbsde._types import Array
from sigbsde.market._numbers import BadCell

_LANGUAGES = "en de de_AT fr es it pt nl sv da nb fi pl cs hu ro tr ru uk el"
# A time in bare digits follows a T or a whole date, since "3 Jun 2019" ends in four digits too.
_AFTER_DATE = r"(?:(?<=\d{6})|(?<=[-./]\d{4})|(?<=[-./]\d\d[-./]\d\d))"
_CLOCK = re.compile(
    rf"(?:(?<![A-Z])T|,? +(?:at +)?(?=\d+:)|{_AFTER_DATE}[ _]|(?<=\d{{6}})-)"
    r"(\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[AaPp]\.?[Mm]\.?)?|\d{4}(?:\d\d(?:\d{3})?)?)"
    r" ?(Z|(?:UTC|GMT)?[-+]\d\d?(?::?\d\d)?|[A-Z]{2,5})?$"
)
_FILLERS = re.compile(r"(?<=\d)(?:st|nd|rd|th|er)\b|\b(?:de|of|г)\b|[年月日년월일]")
_NUMBER = re.compile(r"\d+(?:[.,]\d*)?")
# Spreadsheets count days from here. Their serial numbers are taken for 1927 to 2118.
_SERIAL_EPOCH, _SERIALS = np.datetime64("1899-12-30"), (10_000, 80_000)
# By the digits of a count from 1970: its unit.
_UNITS = {9: "s", 10: "s", 13: "ms", 16: "us", 19: "ns"}
# A year of two digits is taken to come first if the rows then span this many times less. A smaller
# factor asks less often, and errs more often.
_SCATTER = 4
_ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first", "ym": "as YYYYMM"}


def is_bare_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def has_clock(cell: str) -> bool:
    return _CLOCK.search(cell) is not None


def looks_like_date(cell: str) -> bool:
    """Whether a cell has a date's shape. It need not be valid, so that a typo gets reported."""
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
    """Return [month] for a date's words, [] for a weekday alone, and None for any other words."""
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
    """Return the cells as stamps.

    With one row a day, offsets from UTC are dropped, since applying them could move the dates.
    Otherwise they are applied, so that the time between rows is right.
    """
    parts: tuple[list[str], ...] = [], [], []
    for cell in cells:
        found = _CLOCK.search(cell) if len(cell) > 10 else None
        parts[0].append(cell[: found.start()] if found else cell)
        parts[1].append(found[1] if found else "")
        parts[2].append((found and found[2]) or "")
    readers = (lambda unique: _days(unique, dayfirst, any(parts[1])), _clocks, _offsets)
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


def _days(cells: list[str], dayfirst: bool | None, has_clocks: bool) -> Array:
    """Return the dates in the one order of day, month and year that fits every cell."""
    if is_bare_number(middle := cells[len(cells) // 2]):
        n_digits = len(re.split("[.,]", middle)[0])
        if n_digits not in (6, 8):
            return _counted(cells, n_digits)
    is_compact = len(middle) == 6 and middle.isdigit()
    orders = ["ym"] * is_compact + ["dmy", "mdy", "ymd"]
    if dayfirst is not None:
        orders.remove("mdy" if dayfirst else "dmy")
    readings = {order: [_day(cell, order) for cell in cells] for order in orders}
    whole = {order: np.array(days, "M8[us]") for order, days in readings.items() if all(days)}
    if not whole:
        order = min(readings, key=lambda order: readings[order].count(None))
        position = readings[order].index(None)
        elsewise = any(_day(cells[position], other) for other in {*orders, "dmy", "mdy"})
        how = f" when read {_ORDERS[order]}, as the column is" if elsewise else ""
        raise BadCell(position, f"is not a date{how}")
    months = whole.pop("ym", None)
    if months is not None and not (has_clocks and whole):
        if "ymd" in whole:
            _check_months(months, whole["ymd"])
        return months
    if "ymd" in whole and len(whole) > 1:
        by_year = whole.pop("ymd")
        if _is_year_first(by_year, list(whole.values()), dayfirst, is_compact):
            return by_year
    first, *others = whole.values()
    if others and (first != others[0]).any():
        raise BadCell(
            int(np.argmax(first != others[0])),
            "can be read day first or month first, and so can every date in the column. Pass "
            "dayfirst=True or dayfirst=False",
        )
    return first


def _is_year_first(
    by_year: Array, rivals: list[Array], dayfirst: bool | None, is_compact: bool
) -> bool:
    """Whether cells such as 190603 or 19/06/03 have the year first, given that last also fits.

    The wrong end scatters daily rows over years, but it also packs yearly rows into one month.
    Where that does not settle it, the year comes last by custom, unless there are no separators.
    """
    in_order = [days for days in rivals if _is_sorted(days)]
    is_yearly = any(pd.DatetimeIndex(days).is_month_start.all() for days in in_order)
    is_doubtful = in_order and (dayfirst or is_yearly or by_year.max() > np.datetime64("today"))
    if _SCATTER * np.ptp(by_year) < min(map(np.ptp, rivals)) and not is_doubtful:
        return True
    if _is_sorted(by_year) and not dayfirst:
        doubt = "can be read year first or year last, and so can every date in the column"
        cure = "Export the years with four digits, or pass dayfirst if they come last"
        if is_compact and (dayfirst is None or not in_order):
            raise BadCell(0, f"{doubt}. {cure}")
        if not in_order:
            warnings.warn(f"The first date {doubt}. It is read year last. {cure}.", stacklevel=7)
    return False


def _is_sorted(days: Array) -> bool:
    return bool((days[1:] >= days[:-1]).all() or (days[1:] <= days[:-1]).all())


def _check_months(months: Array, days: Array) -> None:
    """Warn or refuse where every cell is both a month and a day, as 200603 is.

    Months or quarters that run on over a year's end are plain: days would stop at each 12th.
    """
    counts = np.sort(months.astype("M8[M]").astype(int))
    if counts[0] // 12 < counts[-1] // 12 and np.diff(counts).max() <= 3:
        return
    doubt = "can be read as YYYYMM or YYMMDD, and so can every date in the column"
    cure = "Export months as YYYY-MM, and days as YYYYMMDD"
    if np.is_busday(days.astype("M8[D]")).all() or months.min() < np.datetime64("2000"):
        raise BadCell(0, f"{doubt}. {cure}")
    warnings.warn(f"The first date {doubt}. They are read as months. {cure}.", stacklevel=7)


def _day(cell: str, order: str) -> date | None:
    """Return a cell's date, or None. `order` applies where the cell itself leaves that open."""
    numbers, names = _tokens(_FILLERS.sub(" ", cell.casefold()))
    months = _months(names) if names else []
    if months is None or not numbers:
        return None
    if not months and len(numbers) == 1 and len(digits := numbers[0]) in (6, 8):
        cut = len(digits) - 4 if order == "ymd" else 2
        numbers = [digits[:cut], digits[cut : cut + 2], digits[cut + 2 :]]
        if order == "ym":
            numbers, order = [digits[:4], digits[4:]], "ymd"
    elif len(numbers[0]) == 4 or order == "ym":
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
    """Read spreadsheets' serial numbers, counts from 1970, and YYYYMMDDHHMM[SS]."""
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
    if stamps.min() > np.datetime64("today") or stamps.max() < np.datetime64("1927"):
        for layout in {10: ("%y%m%d%H%M", "%Y%m%d%H"), 12: ("%y%m%d%H%M%S",)}.get(n_digits, ()):
            if (other := pd.to_datetime(column, format=layout, errors="coerce")).notna().all():
                raise BadCell(
                    0,
                    f"can be {pd.Timestamp(stamps[0])} or {other[0]}. Export the dates as "
                    "YYYYMMDD HHMMSS",
                )
    return stamps


def _clocks(cells: list[str]) -> Array:
    microseconds = np.zeros(len(cells), dtype=np.int64)
    for position, cell in enumerate(cells):
        digits = cell.rstrip(" .AaPpMm").replace(",", ".") or "0:0"
        fields = (
            digits.split(":")
            if ":" in digits
            else [digits[:2], digits[2:4], f"{digits[4:6]}.{digits[6:]}0"]
        )
        hours, minutes, seconds = map(float, [*fields, "0"][:3])
        half = cell[len(digits) :].strip().casefold()[:1]
        if hours > (12 if half else 24) or minutes > 59 or seconds >= 61:
            raise BadCell(position, "has no valid time of day")
        hours = hours % 12 + 12 * (half == "p") if half else hours
        microseconds[position] = round(1e6 * (3_600 * hours + 60 * minutes + seconds))
    return microseconds.astype("m8[us]")


def _offsets(cells: list[str]) -> Array:
    """Return offsets from UTC, with NaT for none or for an abbreviation, as IST names several."""
    offsets: list[timedelta | None] = []
    for cell in cells:
        if found := re.search(r"([-+])(\d\d?):?(\d\d)?$", cell):
            size = timedelta(hours=int(found[2]), minutes=int(found[3] or 0))
            offsets.append(-size if found[1] == "-" else size)
        else:
            offsets.append(timedelta() if cell in ("Z", "UTC", "GMT") else None)
    return np.array(offsets, dtype="m8[us]")
