"""Exports as people have them. Every file here is written from `CLOSES`, and must give it back."""

import io
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from babel.dates import format_date
from numpy.testing import assert_allclose, assert_array_equal

from sigbsde import Paths, read_prices
from sigbsde.market import _files

# New York's sessions around Good Friday and the change to summer time.
DAYS = pd.bdate_range("2024-03-01", "2024-04-05").drop("2024-03-29")
CLOSES = pd.Series((1_003 + np.random.default_rng(0).normal(0, 9, 25).cumsum()).round(2), DAYS)


def german(price):
    return f"{price:,.2f}".translate(str.maketrans(",.", ".,"))


def export(header="Date,Close", row="{d},{p}", day="%Y-%m-%d", price="{:.2f}".format, end=""):
    spell = day if callable(day) else lambda date: date.strftime(day)
    rows = [
        row.format(d=spell(date), p=price(close), o=price(close + 1), i=i)
        for i, (date, close) in enumerate(CLOSES.items())
    ]
    return "\n".join([header, *rows, end])


def read(content, *args, **kwargs):
    content = content.encode() if isinstance(content, str) else content
    return read_prices(io.BytesIO(content), *args, **kwargs)


def check(found):
    assert list(found.index) == list(DAYS)
    assert_array_equal(found, CLOSES)


def changed(line, text, **settings):
    lines = export(**settings).split("\n")
    lines[line - 1] = text
    return "\n".join(lines)


LAYOUTS = {
    "plain": export(),
    "no header": export(""),
    "old Mac": export().replace("\n", "\r"),
    "newest first": "\n".join(["Date,Close", *export("").split("\n")[::-1]]),
    "joined files": export() + export(),
    "tabs": export("Date\tOpen\tClose", "{d}\t{o}\t{p}", "%b %d, %Y", "{:,.2f}".format),
    "bars": export("| Date | Close |\n|---|---|", "| {d} | {p} |"),
    "aligned": export("Date   Adj Close   Close", "{d}   {o}    {p}", "%d %b %Y"),
    "single spaces": export("Day Last", "{d} {p}"),
    "spaces and commas": export("Tag Kurs", "{d} {p}", price=german),
    "index column": export(",Date,IDX", "{i},{d},{p}"),
    "dates last": export("Close,Volume,Date", "{p},20240301,{d}"),
    "expiry first": export("Expiry,Trade date,Settle,Open", "2024-06-21,{d},{p},{o}"),
    "previous close": export("Date,Prev Close,Close Price,Last Price", "{d},{o},{p},{o}"),
    "ticker in names": export("Index,IDX.Open,IDX.Close,IDX.Adjusted", "{d},{o},{p},{o}"),
    "angle brackets": export("<DATE>,<TIME>,<OPEN>,<CLOSE>", "{d},000000,{o},{p}", "%Y%m%d"),
    "three headers": export("Price,High,Close\nTicker,IDX,IDX\nDate,,", "{d},{o},{p}"),
    "units": export("Date,Open,Close\n,USD,USD", "{d},{o},{p}"),
    "details": export("2024-04-06\nType,Close\nRows,25\n\nDate,Open,Close", "{d},{o},{p}"),
    "title with commas": export("Daily, close, open, in USD\n,Open,Close", "{d},{o},{p}"),
    "comments": export("# From the desk\nDate,Close", end="# The end"),
    "footer": export(end='Total,25000\n\n"Provided as is,\nsince 1999"\nDownloaded 2024-04-06'),
    "missing marks": export(end="\n".join(f"2024-03-29,{m}" for m in [".", "#N/A", "null", ""])),
    "rows in quotes": export('"Date,Close"', '"{d},""{p}"""', price="{:,.2f}".format),
    "sep line": export("sep=;\nDatum;Schlusskurs", "{d};{p}", "%d.%m.%Y", german),
}


@pytest.mark.parametrize("text", LAYOUTS.values(), ids=LAYOUTS)
def test_layouts(text):
    check(read(text))


@pytest.mark.parametrize(
    ("encoding", "header", "sign"),
    [
        *((name, "Date;Open;Close", "€") for name in ("utf-8", "utf-8-sig", "utf-16", "utf-32")),
        ("utf-8", "Дата;Открытие;Закрытие", ""),
        ("cp1252", "Date;Ouverture;Clôture", "\xa0€"),
        ("latin-1", "Date;Open;Close", "£"),
    ],
)
def test_encodings_that_need_no_keyword(encoding, header, sign):
    check(read(export(header, "{d};{o};{p}" + sign).encode(encoding)))


@pytest.mark.parametrize(
    ("encoding", "header", "sign"),
    [
        ("utf-16-be", "Date;Open;Close", "€"),
        ("cp1251", "Дата;Открытие;Закрытие", ""),
        ("cp1250", "Data;Otwarcie;Zamknięcie", " zł"),
        ("gbk", "日期;开盘;收盘", ""),
        ("cp932", "日付;始値;終値", "円"),
    ],
)
def test_other_encodings_are_read_by_name(encoding, header, sign):
    content = export(header, "{d};{o};{p}" + sign).encode(encoding)
    check(read(content, encoding=encoding))
    if encoding != "cp932":  # Windows-1252 lacks some of its bytes, so the library guesses.
        with pytest.raises(ValueError, match="Pass encoding="):
            read(content)


@pytest.mark.parametrize("encoding", ["utf-8", "no such one"])
def test_a_wrong_encoding_is_refused(encoding):
    with pytest.raises(ValueError, match="Pass encoding="):
        read(export("Date,Clôture").encode("cp1252"), encoding=encoding)


@pytest.mark.parametrize(
    "day",
    [
        *["%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%m-%d-%y", "%y/%m/%d", "%Y%m%d", "%d%m%Y"],
        *["%d-%b-%y", "%d%b%Y", "%B %d, %Y", "%a, %d %b %Y", "%A %d/%m/%Y", "%Y年%m月%d日"],
        *["%Y-%m-%dT00:00:00Z", "%m/%d/%Y 12:00:00 AM", "%Y-%b-%d", "%Y%m%d0000"],
        lambda date: f"{date.month}/{date.day}/{date.year}",
        lambda date: f"March {date.day}th, 2024" if date.month == 3 else f"{date:%d %B %Y}",
        lambda date: format_date(date, "long", "de"),
        lambda date: format_date(date, "full", "fr"),
        lambda date: format_date(date, "long", "es"),
        lambda date: str((date - pd.Timestamp("1899-12-30")).days),
        lambda date: str(int(date.timestamp())),
        lambda date: str(int(date.timestamp()) * 1_000),
        lambda date: str(date.tz_localize("America/New_York")),
        lambda date: date.tz_localize("Europe/Paris").strftime("%Y-%m-%dT%H:%M:%S.000%z"),
    ],
)
def test_date_spellings(day):
    check(read(export(row='"{d}",{p}', day=day)))


@pytest.mark.parametrize(
    "price",
    [
        *(f"{form}".format for form in ("{}", "{:,.2f}", "${:,.2f}", "US$ {}", "{} USD", "{:.8e}")),
        german,
        lambda price: f"{price:,.2f}".replace(",", "'"),
        lambda price: german(price).replace(".", "\u202f") + " kr",
    ],
)
def test_number_spellings(price):
    check(read(export("Date;Close", "{d};{p}", price=price)))


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        ("1.234 1.5", [1.234, 1.5]),
        ("1.234 0.987", [1.234, 0.987]),
        ("1.234 1.234.567", [1234, 1234567]),
        ("1,234 987,5", [1.234, 987.5]),
        ("1,234 1,23,456.5", [1234, 123456.5]),
        ("1.234;5,5 1.235;6", [1234, 1235]),
        ("-37.63 (1.50) −2 -$3 .5", [-37.63, -1.5, -2, -3, 0.5]),
    ],
)
def test_the_file_settles_its_decimal_mark(cells, expected):
    rows = [f"2024-03-0{i + 1};{cell}" for i, cell in enumerate(cells.split())]
    assert read("\n".join(["Date;Close;Change", *rows])).tolist() == expected


def test_decimal():
    text = "Date;Close\n2024-03-01;1.234\n2024-03-04;999"
    assert read(text, decimal=".").tolist() == [1.234, 999]
    assert read(text, decimal=",").tolist() == [1234, 999]
    with pytest.raises(ValueError, match=r"line 2: '1.234' is ambiguous.*decimal="):
        read(text)
    with pytest.raises(ValueError, match=r"line 2.*decimal mark, ','"):
        read(export(), decimal=",")


def test_a_point_between_commas_is_a_decimal_point():
    assert read("Date,Close\n2024-03-01,150.125\n2024-03-04,150.250").tolist() == [150.125, 150.25]


def test_dayfirst():
    text = "Date,Close\n01/02/2024,1\n01/03/2024,2"
    assert read(text, dayfirst=True).index.month.tolist() == [2, 3]
    assert read(text, dayfirst=False).index.day.tolist() == [2, 3]
    with pytest.raises(ValueError, match=r"line 2: '01/02/2024'.*dayfirst"):
        read(text)
    with pytest.raises(ValueError, match="line 10: '13/03/2024' is not a date when read month"):
        read(export(day="%d/%m/%Y"), dayfirst=False)
    check(read(export(), dayfirst=True))


def test_months_end_and_hours_keep_their_instants():
    for months in (("2024-01", "2024-02"), ("Jan 2024", "Feb 2024"), ("202401", "202402")):
        assert read("Date,Close\n{},1\n{},2".format(*months)).index.day.tolist() == [31, 29]
    hours = pd.date_range("2024-11-03", periods=5, freq="h", tz="America/New_York")
    assert list(read(pd.Series(range(5), hours).to_csv(header=["Close"])).index) == list(hours)
    apart = read("Date,Time,Close\n2024-03-01,9:30 AM,1\n2024-03-01,4:00 PM,2")
    assert apart.index.strftime("%H:%M").tolist() == ["09:30", "16:00"]


def test_choosing_columns(tmp_path):
    file = tmp_path / "two.csv"
    file.write_text(export("Price,Close,Close\nTicker,AAA,BBB\nDate,,", "{d},{p},{o}"))
    with pytest.raises(ValueError, match=r"two.csv.*column= with one of 'Close AAA', 'Close BBB'"):
        read_prices(file)
    for name in ("AAA", "close aaa", ("Close", "AAA"), 1):
        check(read_prices(str(file), name))
    frame = read_prices(file, ["BBB", "AAA"])
    assert list(frame) == ["BBB", "AAA"]
    assert_allclose(frame["BBB"] - frame["AAA"], 1)
    with pytest.raises(ValueError, match="no column is named 'Open'"):
        read_prices(file, "Open")
    assert (read(export()).name, read(export()).index.name) == ("Close", "Date")


def workbook(*sheets):
    book = openpyxl.Workbook()
    book.active.append(["Read me"])
    for rows in sheets:
        sheet = book.create_sheet()
        for row in rows:
            sheet.append(row)
    book.save(stream := io.BytesIO())
    return stream.getvalue()


def test_workbooks():
    top = [["Closes"], [], [None, "Date", "Open", "Close"]]
    for day, price in (
        (lambda d: d.to_pydatetime(), float),
        (lambda d: (d - pd.Timestamp("1899-12-30")).days, german),
        (lambda d: f"{d:%d/%m/%Y}", str),
    ):
        rows = top + [[None, day(d), 1.5, price(p)] for d, p in CLOSES.items()]
        check(read(workbook(rows)))
    assert read(workbook([["Date", "Close"], ["2024-03-01", 1.234]])).item() == 1.234
    with pytest.warns(UserWarning, match="the first is read"):
        check(read(workbook(rows, rows[:5])))
    for cell in ("soon", "#DIV/0!"):
        with pytest.raises(ValueError, match=f"line 29: '{cell}' is not a number"):
            read(workbook([*rows, [None, "08/04/2024", 1, cell]]))
    check(read(workbook([*rows, [None, "08/04/2024", 1, "#N/A"]])))


def test_a_missing_first_price_is_not_dropped_quietly():
    with pytest.warns(UserWarning, match="line 2, has no price"):
        assert read(changed(2, "2024-03-01,n/a")).index[0] == DAYS[1]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        *((changed(n, "2024-04-08,about 5"), f"line {n}: 'about 5' is not a") for n in (2, 9, 26)),
        *((changed(n, "2024-02-30,5"), f"line {n}: '2024-02-30' is not a") for n in (2, 9, 26)),
        *((changed(n, "2O24-04-08,5"), f"line {n}: '2O24-04-08' is not a") for n in (2, 9, 26)),
        *((changed(n, ",5"), f"line {n}: '' is not a date") for n in (2, 9, 26)),
        (changed(2, "oops,5"), "line 2: 'oops' is not a date"),
        (changed(9, "2024-04-08,#DIV/0!"), "line 9"),
        (changed(9, "2024-04-08,inf"), "line 9"),
        (changed(9, "2024-04-08,1e999"), "line 9.*finite"),
        (changed(9, "2024-04-08,5%"), "line 9"),
        (changed(9, '2024-04-08,"5,5"'), "line 9.*decimal mark"),
        (changed(9, "2024-04-08,€5", price="${}".format), "line 9.*currency"),
        (changed(9, "2024-04-08,1,003.5"), "line 9 has 3 cells where 2"),
        (export(price=lambda p: f"{p:.2f}".replace(".", ",")), "line 2 has 3 cells where 2"),
        (changed(9, "2024-04-08,5", header="Date,Close,Low", row="{d},{p},{o}"), "line 9 has 2"),
        (changed(9, '2024-04-08,"5'), "line 9 opens a quote"),
        (changed(9, "2024-03-01,5"), "line 2 and line 9 give different prices"),
        (changed(9, "03/28/2024,5", day="%d/%m/%Y"), "line 9.*when read day first"),
        ("Date;Close\n2024-03-01;1.234\n2024-03-04;999", "line 2: '1.234' is ambiguous"),
        ('Date,Close\n2024-03-01,"1,234"', "'1,234' is ambiguous"),
        (export("Date,Bid,Ask", "{d},{p},{o}"), "plainly the close.*'Bid', 'Ask'"),
        (export("Date,Open,Close", "{d},{o},"), "'Close' has no values"),
        (export("Close", "{p}"), "no rows with a date"),
        ("Date,Close\n", "no rows with a date"),
        ("", "empty"),
        (b"\x1f\x8b\x08\x00\x00" + bytes(range(256)), "neither text nor a workbook"),
        (workbook()[:500], "cannot be read as a workbook"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_a_bad_file_names_its_cause(content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_a_file_too_large_is_refused_unread(tmp_path, monkeypatch):
    with (tmp_path / "large.csv").open("wb") as stream:
        stream.truncate(10**10)
    with pytest.raises(ValueError, match="limit is 250 MB"):
        read_prices(tmp_path / "large.csv")
    with zipfile.ZipFile(stream := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("sheet.xml", " " * 10**6)
    monkeypatch.setattr(_files, "MAX_BYTES", 10**5)
    with pytest.raises(ValueError, match="too large"):
        read(stream.getvalue())


@pytest.mark.parametrize("seed", range(20))
def test_a_damaged_file_is_refused_or_loses_at_most_its_damaged_rows(seed):
    rng, text = np.random.default_rng(seed), LAYOUTS["details"]
    for _ in range(20):
        at = rng.integers(text.index("2024-03-01"), len(text))
        try:
            found = read(text[:at] + rng.choice(list('",;.- \nx#(e\0')) + text[at + 1 :])
        except ValueError as error:
            assert "line" in str(error)  # noqa: PT017
        else:
            assert (found.reindex(DAYS) == CLOSES).sum() >= len(DAYS) - 2


def test_an_exchanges_holidays_are_not_trading_time():
    options = {"day_count": "bus/252", "calendar": "XNYS"}
    for closes in (CLOSES, CLOSES.asfreq("D").ffill(), CLOSES.tz_localize("America/New_York")):
        assert_allclose(Paths.from_pandas(closes, **options).times * 252, np.arange(25))
    assert Paths.from_pandas(CLOSES, day_count="bus/252").times[-1] * 252 == pytest.approx(25)
    from_holiday = Paths.from_pandas(CLOSES, start="2024-03-29", **options)
    assert_array_equal(from_holiday.states.ravel(), CLOSES["2024-03-28":])
    assert_allclose(from_holiday.times * 252, np.arange(6))
    months = pd.Series([1.0, 2.0], pd.period_range("2024-02", periods=2, freq="M"))
    assert_allclose(Paths.from_pandas(months, **options).times * 252, [0, 20])
    sundays = pd.bdate_range("2024-01-07", periods=10, freq="C", weekmask="Sun Mon Tue Wed Thu")
    riyadh = Paths.from_pandas(CLOSES[:10].set_axis(sundays), **options | {"calendar": "XSAU"})
    assert_allclose(riyadh.times * 252, np.arange(10))
    for change, message in (
        ({"calendar": "XLON"}, "2024-04-01.* XLON is closed"),
        ({"calendar": "Wall Street"}, "exchange's code"),
        ({"day_count": "act/365"}, "calendar is for day_count"),
    ):
        with pytest.raises(ValueError, match=message):
            Paths.from_pandas(CLOSES, **options | change)


def stamped(stamps, header="Date,Close"):
    return "\n".join([header, *(f"{stamp},{50.5 + i}" for i, stamp in enumerate(stamps))])


def dates_of(stamps, layout, **options):
    return list(read(stamped(stamps.strftime(layout)), **options).index)


@pytest.mark.parametrize(
    ("layout", "dayfirst"),
    [("%y%m%d", None), ("%y%m%d", True), ("%d%m%y", None), ("%d%m%y", True), ("%m%d%y", False)],
)
def test_six_digit_dates(layout, dayfirst):
    check(read(export(day=layout), dayfirst=dayfirst))


def test_six_digits_that_read_two_ways_are_not_guessed():
    week = pd.bdate_range("2020-06-01", periods=5)
    with pytest.raises(ValueError, match=r"line 2.*YYYYMM or YYMMDD"):
        read(stamped(week.strftime("%y%m%d")))
    assert list(read(stamped(week.strftime("%y%m%d,0"), "Date,Time,Close")).index) == list(week)
    months = pd.date_range("2006-01", periods=14, freq="ME")
    assert list(read(stamped(months.strftime("%Y%m"))).index) == list(months)
    with pytest.raises(ValueError, match="yearfirst=False for months"):
        read(stamped(months[:12].strftime("%Y%m")))
    assert dates_of(months[:12], "%Y%m", yearfirst=False) == list(months[:12])
    assert dates_of(week, "%y%m%d", yearfirst=True) == list(week)
    firsts = pd.date_range("2013-01", "2021-01", freq="MS")
    with pytest.raises(ValueError, match="year first or year last"):
        read(stamped(firsts.strftime("%y%m%d")))
    assert list(read(stamped(firsts.strftime("%y%m%d")), dayfirst=False).index) == list(firsts)
    with pytest.raises(ValueError, match="yearfirst=True"):
        read(stamped(firsts.strftime("%y/%m/%d")))
    assert dates_of(firsts, "%y/%m/%d", yearfirst=True) == list(firsts)


def test_yearly_rows_are_not_read_as_days_of_one_month():
    for day, dayfirst in (("15.07", True), ("01.01", None), ("31.12", None)):
        text = stamped(f"{day}.{year}" for year in (19, 20, 21))
        assert read(text, dayfirst=dayfirst).index.year.tolist() == [2019, 2020, 2021]


def fifteenths(months_apart, n_rows):
    return pd.date_range("2020-06-15", periods=n_rows, freq=pd.DateOffset(months=months_apart))


@pytest.mark.parametrize("layout", ["%d-%b-%y", "%b %d %y", "%d%b%y"])
@pytest.mark.parametrize("months_apart", [1, 3, 6, 12, 24])
def test_fixings_with_named_months_have_the_year_last(layout, months_apart):
    fixings = fifteenths(months_apart, 5)
    assert dates_of(fixings, layout) == list(fixings)


@pytest.mark.parametrize("layout", ["%d/%m/%y", "%d%m%y", "%y/%m/%d", "%y%m%d"])
@pytest.mark.parametrize("months_apart", [1, 12])
def test_a_few_fixings_in_digits_ask_where_the_year_is(layout, months_apart):
    fixings = fifteenths(months_apart, 5)
    with pytest.raises(ValueError, match=r"line 2.*year first or year last.*yearfirst"):
        dates_of(fixings, layout)
    assert dates_of(fixings, layout, yearfirst=layout.startswith("%y")) == list(fixings)


@pytest.mark.parametrize("layout", ["%d.%m.%y", "%y/%m/%d", "%y%m%d", "%y-%b-%d"])
def test_trading_days_of_one_month_are_not_read_as_years(layout):
    assert dates_of(DAYS[:15], layout) == list(DAYS[:15])


@pytest.mark.parametrize("first", ["1950-01-03", "1969-12-29", "1985-03-06", "1999-03-08"])
def test_counts_from_1970_in_the_last_century(first):
    stamps = pd.bdate_range(first, periods=5) + pd.Timedelta(hours=14.5)
    seconds = stamps.as_unit("s").asi8
    for counts in (seconds, 1_000 * seconds)[: 1 if first == "1969-12-29" else 2]:
        assert list(read(stamped(counts, "time,close")).index) == list(stamps)


@pytest.mark.parametrize("error", ["#NAME?", "#REF!", "#N/A Invalid Security", "#¡VALOR!", "####"])
@pytest.mark.parametrize("header", ["Dates,PX_LAST", "Start,2024-02-29\n\n,IDX"])
def test_an_error_for_the_first_or_the_last_date_is_refused(error, header):
    first = header.count("\n") + 2
    for line in (first, first + len(DAYS) - 1):
        with pytest.raises(ValueError, match=f"line {line}: .* is not a date"):
            read(changed(line, f"{error},1003.5", header=header), 1)


def test_a_first_row_of_errors_alone_is_refused():
    with pytest.raises(ValueError, match="line 2: '#REF!' is not a date"):
        read(changed(2, "#REF!,#REF!"))


HOURS = pd.to_datetime(["2024-03-14 00:00", "2024-03-14 09:30", "2024-03-14 17:05"])


@pytest.mark.parametrize("layout", ["%H%M", "%H%M%S"])
@pytest.mark.parametrize("spell", [str, int])
def test_a_column_of_times_in_bare_digits(layout, spell):
    rows = [f"X,{hour:%Y%m%d},{spell(hour.strftime(layout))}" for hour in HOURS]
    assert list(read(stamped(rows, "<TICKER>,<DATE>,<TIME>,<CLOSE>")).index) == list(HOURS)


@pytest.mark.parametrize(
    "layout",
    [
        *["%Y%m%d %H%M%S", "%Y%m%d %H%M", "%Y%m%d %H%M%S000", "%Y%m%dT%H%M", "%Y%m%d_%H%M%S"],
        *["%Y-%m-%d %H%M%S", "%d/%m/%Y %H%M", "%Y%m%d-%H:%M:%S"],
    ],
)
def test_stamps_with_times_in_bare_digits(layout):
    assert list(read(stamped(HOURS.strftime(layout))).index) == list(HOURS)


def test_other_digits_are_not_taken_for_times():
    check(read(export("Date,Time to expiry,Close", "{d},130,{p}")))
    check(read(export(day=lambda day: day.strftime("%d%b%Y").upper())))
    assert read("Date,Close\n03OCT2024,1\n04OCT2024,2").index.day.tolist() == [3, 4]
    assert read("Tag Kurs\n20240301 1700,50\n20240304 1710,25").tolist() == [1700.5, 1710.25]
    assert read("Date Close  Vol\n20240301 1700  5\n20240304 1710  6").tolist() == [1700, 1710]
    check(read(export("Date,Time,Close", "{d},{i},{p}")))
    for stamp in ("190603170000", "2019060317"):
        with pytest.raises(ValueError, match="or 2019-06-03 17:00"):
            read(stamped([stamp]))


@pytest.mark.parametrize("flags", ["", ","])
def test_a_header_above_many_rows_of_metadata(flags):
    notes = "".join(f"\nnote {'abcdefghijklmn'[n]},x,y{flags}" for n in range(14))
    text = export(f",K.1,K.2{flags and ',K.2_FLAGS'}{notes}", "{d},{o},{p}" + flags)
    check(read(text, "K.2"))
    check(read(export(f"Date,Open,Close{flags}{notes}", "{d},{o},{p}" + flags)))


@pytest.mark.parametrize(
    ("encoding", "name"),
    [
        *[("cp1251", "Стоимость пая"), ("cp1250", "Wartość"), ("cp1254", "Değer")],
        *[("cp1253", "Τιμή"), ("cp1255", "שער"), ("cp1257", "Vertė"), ("cp874", "ราคาปิด")],
        *[("gbk", "净值"), ("cp950", "淨值"), ("cp932", "基準価額"), ("cp949", "기준가")],
    ],
)
def test_a_column_is_named_in_any_code_page(encoding, name):
    content = export(f"Date,Open,{name}", "{d},{o},{p}").encode(encoding)
    check(read(content, name, encoding=encoding))


@pytest.mark.parametrize("line", [2, 9, 26])
def test_a_zero_among_prices_is_kept_with_a_warning(line):
    with pytest.warns(UserWarning, match=f"'Close' is zero on line {line} .*suspension"):
        assert read(changed(line, f"{DAYS[line - 2]:%F},0.00")).iloc[line - 2] == 0


def test_a_minus_that_marks_a_day_without_trades_gets_a_warning():
    with pytest.warns(UserWarning, match="'Close' is negative on line 9") as caught:
        assert read(changed(9, f"{DAYS[7]:%F},-1028.34")).iloc[7] == -1028.34
    assert caught[0].filename == __file__


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("Close", [0.3, 0.2, 0.05, 0, 0]),
        ("Close", [0.25, 0.25, 0, -0.25, -0.25]),
        ("Close", [18.27, -37.63, 10.01]),
        ("Volume", [900, 0, 910]),
    ],
)
def test_zeros_and_negative_prices_that_belong(name, values):
    rows = [f"{day:%F},{value}" for day, value in zip(DAYS, values, strict=False)]
    assert read("\n".join([f"Date,{name}", *rows])).tolist() == values


@pytest.mark.parametrize("other", ["Settlement Date", "ExpiryDate"])
def test_the_date_of_the_trade_is_taken_and_not_a_later_one(other):
    export = f"{other},Trade Date,Close\n2026-05-14,2026-05-13,1.5\n2026-05-15,2026-05-14,2.5"
    assert read_prices(io.StringIO(export)).index.day.tolist() == [13, 14]
