"""From a column of cells to dates, in the one order of day, month and year that it allows."""

import calendar
import re
from datetime import date, timezone
from functools import cache

import numpy as np
import pandas as pd
from babel.dates import get_day_names, get_month_names

from sigbsde.market._numbers import refuse

_LANGUAGES = "en de de_AT fr es it pt nl sv da nb fi pl cs hu ro tr ru uk el"
# A time in bare digits follows a T or a whole date, since "3 Jun 2019" ends in four digits too.
_AFTER_DATE = r"(?:(?<=\d{6})|(?<=[-./]\d{4})|(?<=[-./]\d\d[-./]\d\d))"
CLOCK = re.compile(
    rf"(?=[-T, _])(?:(?<![A-Z])T|,? +(?:at +)?(?=\d+:)|{_AFTER_DATE}[ _]|(?<=\d{{6}})-)"
    r"(?P<hours>\d\d|\d(?=:)):?(?P<minutes>\d\d)"
    r"(?::?(?P<seconds>\d\d)(?:(?:(?<=:\d\d)[.,])?(?P<part>\d+))?)?"
    r" ?(?:(?P<half>[AaPp])\.?[Mm]\.?)? ?(?P<zone>Z|(?:UTC|GMT)?[-+]\d\d?(?::?\d\d)?|[A-Z]{2,5})?$"
)
BARE_NUMBER = re.compile(r"-?(\d+)(?:[.,]\d*)?")
_FILLERS = re.compile(r"(?<=\d)(?:st|nd|rd|th|er)\b|\b(?:de|of|г)\b|[年月日년월일]")
# Spreadsheets count days from here. Their serial numbers are taken for 1927 to 2118.
_SERIAL_EPOCH, _SERIALS = pd.Timestamp("1899-12-30"), (10_000, 80_000)
# By the digits of a count from 1970: its unit.
_UNITS = {9: "s", 10: "s", 12: "ms", 13: "ms", 16: "us", 19: "ns"}
# Daily rows that are read with the year at the wrong end span at least this many times longer. A
# smaller factor asks less often, and errs more often.
_SCATTER = 4
_ORDERS = {"ym": "as YYYYMM", "dmy": "day first", "mdy": "month first", "ymd": "year first"}


def looks_like_date(cell: str) -> bool:
    """Whether a cell has a date's shape. It need not be valid, so that a typo gets reported."""
    if bare := BARE_NUMBER.fullmatch(cell):
        is_serial = len(bare[1]) == 5 and _SERIALS[0] <= int(bare[1]) < _SERIALS[1]
        return is_serial or len(bare[1]) in (6, 8, 14, *_UNITS)
    day = _FILLERS.sub("-", CLOCK.sub("", cell).casefold())
    if len(day) > 40 or not re.fullmatch(r"[\w\s./,'-]+", day):
        return False
    numbers, month = _fields(day)
    sizes = sorted(map(len, numbers))
    if month:
        return sizes == [4] or len(sizes) == 3 or (len(sizes) == 2 and sizes <= [2, 4])
    is_month = sizes in ([1, 4], [2, 4]) and not re.search(r"[.\s]", day)
    is_day = sizes == [8] or (len(sizes) == 3 and sizes[1] <= 2 and sizes[2] <= 4)
    return (is_month or is_day) and not re.search(r"\d,", day)


def _fields(day: str) -> tuple[list[str], int | None]:
    """Return a date's numbers and any month that it names. With foreign words, it has neither."""
    day = _FILLERS.sub(" ", day.casefold())
    numbers, words = re.findall(r"\d+", day), re.findall(r"[^\W\d_]+", day)
    if not (numbers and words):
        return numbers, None
    months, weekdays = _vocabulary()
    name = next((word for word in reversed(words) if word in months), "")
    return (numbers, months.get(name)) if set(words) - {name} <= weekdays else ([], None)


@cache
def _vocabulary() -> tuple[dict[str, int], set[str]]:
    """Return the months by name, and the days of the week, in all the languages."""
    months, weekdays = {"sept": 9, "mrz": 3}, set()
    for language in _LANGUAGES.split():
        names: dict[str, int] = {}
        for context in ("format", "stand-alone"):
            for width in ("wide", "abbreviated"):
                names |= {s: n for n, s in get_month_names(width, context, language).items()}
                weekdays |= set(get_day_names(width, context, language).values())
        for name, number in names.items():
            months[name.casefold().rstrip(".")] = number
            if all(n == number for other, n in names.items() if other[:3] == name[:3]):
                months.setdefault(name[:3].casefold(), number)
    return months, {name.casefold().rstrip(".") for name in weekdays}


def parse_dates(
    cells: pd.Series, dayfirst: bool | None, yearfirst: bool | None
) -> pd.DatetimeIndex:
    """Return the cells as stamps.

    With one row a day, offsets from UTC are dropped, since applying them could move the dates.
    Otherwise they are applied, so that the time between rows is right.
    """
    names = ["day", *CLOCK.groupindex]  # What splitting at a clock gives, before an empty rest.
    clock = pd.DataFrame(map(CLOCK.split, cells), cells.index, dtype=object)
    clock = clock.reindex(columns=range(len(names))).set_axis(names, axis=1)
    days = clock.pop("day")
    distinct, has_clocks = days.drop_duplicates(), clock["hours"].notna().any()
    bare = BARE_NUMBER.fullmatch(distinct.iloc[len(distinct) // 2])
    if bare and (len(bare[1]) not in (6, 8) or bare[0].startswith("-")):
        dates = _counted(distinct, len(bare[1]))
    else:
        dates = _spelt(distinct, dayfirst, yearfirst, has_clocks)
    index = dates[pd.factorize(days)[0]] + _times_of_day(cells, clock)

    offsets = pd.to_timedelta(clock["zone"].map(_offset, na_action="ignore").tolist(), unit="min")
    if offsets.isna().all() or index.normalize().nunique() == index.nunique():
        return index
    refuse(cells, offsets.isna(), "has no offset from UTC, as others do")
    return (index - offsets).tz_localize("UTC").tz_convert(timezone(offsets.max()))


def _times_of_day(cells: pd.Series, clock: pd.DataFrame) -> pd.TimedeltaIndex:
    hours, minutes, seconds = (
        clock[name].astype(float).fillna(0) for name in ("hours", "minutes", "seconds")
    )
    has_half = clock["half"].notna()
    is_bad = (hours > np.where(has_half, 12, 24)) | (minutes > 59) | (seconds > 60)
    refuse(cells, is_bad, "has no valid time of day")
    hours = hours.mask(has_half, hours % 12 + 12 * clock["half"].isin(["p", "P"]))
    seconds += clock["part"].map("0.{}".format, na_action="ignore").astype(float).fillna(0)
    microseconds = (1e6 * (3_600 * hours + 60 * minutes + seconds)).round().astype("int64")
    return pd.TimedeltaIndex(microseconds.to_numpy().astype("m8[us]"))


def _offset(zone: str) -> float:
    """Return the minutes ahead of UTC, or NaN for an abbreviation, as IST names several zones."""
    if found := re.search(r"([-+])(\d\d?):?(\d\d)?$", zone):
        return int(f"{found[1]}1") * (60 * int(found[2]) + int(found[3] or 0))
    return 0 if zone in ("Z", "UTC", "GMT") else np.nan


def _spelt(
    cells: pd.Series, dayfirst: bool | None, yearfirst: bool | None, has_clocks: bool
) -> pd.DatetimeIndex:
    """Read dates that spell out their fields, in the one order that fits every cell."""
    readings = {order: pd.DatetimeIndex([_day(c, order) for c in cells]) for order in _ORDERS}
    ruled_out = {None: "", True: "mdy", False: "dmy"}[dayfirst]
    orders = ["ymd"] if yearfirst else [order for order in _ORDERS if order != ruled_out]
    fits = {order: readings[order] for order in orders if not readings[order].hasnans}
    if not fits:
        order = min(orders, key=lambda order: readings[order].isna().sum())
        first = readings[order].isna().argmax()
        how = f" when read {_ORDERS[order]}, as the column is"
        fits_another = any(days.notna()[first] for days in readings.values())
        refuse(cells, readings[order].isna(), f"is not a date{how if fits_another else ''}")
    months, by_year = fits.pop("ym", None), fits.pop("ymd", None)
    if months is not None and not (has_clocks and (fits or by_year is not None)):
        # Months or quarters that run on over a year's end are plain: days would stop at each 12th.
        steps = np.diff(np.sort(12 * months.year + months.month))
        if by_year is None or yearfirst is False or (months.year.nunique() > 1 and max(steps) <= 3):
            return months
        cure = "yearfirst=True for days, or yearfirst=False for months"
        raise _ambiguous(cells, "as YYYYMM or YYMMDD", cure)
    by_day = list(fits.values())
    if by_year is not None and all(map(by_year.equals, by_day)):
        return by_year
    may_be_first = by_year is not None and yearfirst is None
    if may_be_first and _is_year_first(cells, by_year, by_day, dayfirst is not None, has_clocks):
        return by_year
    if (differs := by_day[0] != by_day[-1]).any():
        cure = "dayfirst=True or dayfirst=False"
        raise _ambiguous(cells[differs], "day first or month first", cure)
    return by_day[0]


def _ambiguous(cells: pd.Series, readings: str, cure: str) -> ValueError:
    return ValueError(
        f"line {cells.index[0]}: {cells.iloc[0]!r} can be read {readings}, and so can every date "
        f"in the column. Pass {cure}."
    )


def _is_year_first(
    cells: pd.Series,
    by_year: pd.DatetimeIndex,
    by_day: list[pd.DatetimeIndex],
    has_dayfirst: bool,
    has_clocks: bool,
) -> bool:
    """Whether cells such as 190603 or 19/06/03 have the year first, given that last also fits.

    Reading from the wrong end mostly puts the rows out of order. But days of one month are yearly
    rows from the other end, and monthly rows of one year stay monthly. Then a lack of weekends
    shows daily rows. A named month, as in 15-Jun-20, or rows at each new year show the year to be
    last. What stays open is refused.
    """
    in_order = [days for days in by_day if _is_sorted(days)]
    is_compact, names_months = cells.iloc[0].isdigit(), bool(_fields(cells.iloc[0])[1])
    if not _is_sorted(by_year):
        is_last = bool(in_order) or has_dayfirst or not _is_packed(by_year, by_day)
    elif in_order and has_dayfirst:
        is_last = True
    elif _is_packed(by_year, by_day):
        skips_weekends = _on_weekdays(by_year) and len(by_year) > 5
        if not in_order or skips_weekends or (is_compact and has_clocks):
            return True
        at_new_year = any((days.is_year_start | days.is_year_end).all() for days in in_order)
        is_last = at_new_year or (names_months and not _on_weekdays(by_year))
    else:
        is_daily = any(_is_packed(days, [by_year]) and _on_weekdays(days) for days in in_order)
        is_last = (names_months and bool(in_order)) or (is_daily and not is_compact)
    if is_last:
        return False
    raise _ambiguous(cells, "year first or year last", "yearfirst=True or yearfirst=False")


def _is_packed(days: pd.DatetimeIndex, rivals: list[pd.DatetimeIndex]) -> bool:
    return _SCATTER * np.ptp(days) < min(map(np.ptp, rivals))


def _on_weekdays(days: pd.DatetimeIndex) -> bool:
    return (days.day_of_week < 5).all()


def _is_sorted(days: pd.DatetimeIndex) -> bool:
    return days.is_monotonic_increasing or days.is_monotonic_decreasing


def _day(cell: str, order: str) -> date | None:
    """Return a cell's date, or None. `order` applies where the cell itself leaves that open."""
    numbers, month = _fields(cell)
    if order == "ym":
        numbers = [cell[:4], cell[4:]] if re.fullmatch(r"\d{6}", cell) else []
    elif not month and len(numbers) == 1 and len(digits := numbers[0]) in (6, 8):
        cut = len(digits) - 4 if order == "ymd" else 2
        numbers = [digits[:cut], digits[cut : cut + 2], digits[cut + 2 :]]
    n_fields = len(numbers) + bool(month)
    if n_fields == 2 and 4 in map(len, numbers):
        order, numbers = "ym", sorted(numbers, key=len, reverse=True)
    elif n_fields != 3:
        return None
    elif len(numbers[0]) == 4:
        order = "ymd"
    fields = dict(zip(order.replace("m", "") if month else order, numbers, strict=True))
    year, month = int(fields["y"]), month or int(fields["m"])
    if len(fields["y"]) == 2:
        year += 2000 if 2000 + year <= date.today().year + 20 else 1900
    try:  # A month's close is at its end.
        found = date(year, month, int(fields.get("d") or calendar.monthrange(year, month)[1]))
    except (OverflowError, ValueError):
        return None
    return found if 1700 <= year <= 2200 else None


def _counted(cells: pd.Series, n_digits: int) -> pd.DatetimeIndex:
    """Read YYYYMMDDHHMM[SS], counts from 1970, and spreadsheets' serial numbers."""

    def spelt(layout: str) -> pd.Series:
        return pd.to_datetime(cells, format=layout, errors="coerce")

    numbers = pd.to_numeric(cells.str.replace(",", "."), errors="coerce")
    is_count = n_digits in _UNITS or numbers.median() < 0
    if n_digits in (12, 14):
        stamps = spelt("%Y%m%d%H%M%S"[: n_digits - 2])
        is_count = is_count and stamps.isna().mean() > 0.5
    if is_count:
        unit = _UNITS.get(n_digits, "s")
        most = pd.Timedelta(days=130 * 365) / pd.Timedelta(1, unit)
        stamps = pd.to_datetime(numbers.where(numbers.abs() < most), unit=unit)
    elif n_digits not in (12, 14):
        seconds = (numbers.where(numbers.between(*_SERIALS)) * 86_400).round()
        stamps = _SERIAL_EPOCH + pd.to_timedelta(seconds, unit="s")
    refuse(cells, stamps.isna(), "is not a date like the others")
    is_unusual = stamps.min() > pd.Timestamp.now() or stamps.max().year < 1927
    if is_unusual or (is_count and n_digits == 12):
        for layout in {10: ("%y%m%d%H%M", "%Y%m%d%H"), 12: ("%y%m%d%H%M%S",)}.get(n_digits, ()):
            if (other := spelt(layout)).notna().all():
                doubt = f"can be {stamps.iloc[0]} or {other.iloc[0]}"
                refuse(cells, other.notna(), f"{doubt}. Export the dates as YYYYMMDD HHMMSS")
    return pd.DatetimeIndex(stamps)
