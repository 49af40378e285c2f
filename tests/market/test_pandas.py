from datetime import datetime

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sigbsde import Paths

# Spans the changes to summer time in America and Europe.
DAYS = pd.bdate_range("2024-03-01", periods=30)
CLEAN = pd.Series(100.0 + np.arange(30) ** 2 % 17, DAYS, name="close")
MESSY = {
    "newest first": CLEAN[::-1],
    "shuffled": CLEAN.sample(frac=1, random_state=0),
    "weekend rows": CLEAN.asfreq("D"),
    "repeated rows": pd.concat([CLEAN, CLEAN[3:9], CLEAN[:2] * np.nan]),
    "integers": CLEAN.astype(int),
    "nullable": CLEAN.astype("Int64").asfreq("D"),
    "numbers as text": CLEAN.astype(str),
    "frame": CLEAN.to_frame(),
    "local midnight": CLEAN.tz_localize("America/New_York"),
    "east of Greenwich": CLEAN.tz_localize("Asia/Tokyo"),
    "local close": CLEAN.shift(16, freq="h").tz_localize("Europe/London"),
    "close in UTC": CLEAN.shift(16, freq="h").tz_localize("America/New_York").tz_convert("UTC"),
    "date objects": CLEAN.set_axis(DAYS.date),
    "periods": CLEAN.to_period("D"),
    "mixed offsets": CLEAN.set_axis(
        [datetime.fromisoformat(day.isoformat()) for day in DAYS.tz_localize("Europe/Paris")]
    ),
    "seconds": CLEAN.set_axis(DAYS.as_unit("s")),
}
# Each shows its closes on the evening before their dates.
CONVERTED = {
    "UTC": CLEAN.tz_localize("UTC").tz_convert("America/New_York"),
    "Europe/Paris": CLEAN.tz_localize("Europe/Paris").tz_convert("UTC"),
}


@pytest.mark.parametrize("day_count", ["act/365", "act/360", "bus/252"])
@pytest.mark.parametrize("data", MESSY.values(), ids=MESSY)
def test_messy_data_read_as_clean_data(data, day_count):
    paths = Paths.from_pandas(data, day_count=day_count)
    days = np.arange(30) if day_count == "bus/252" else (DAYS - DAYS[0]).days
    assert_allclose(paths.times, days / int(day_count[-3:]), atol=1e-12)
    assert_array_equal(paths.states[0, :, 0], CLEAN)
    assert paths.names == ("close",)


def test_business_time_skips_weekend_rows_that_repeat_friday():
    paths = Paths.from_pandas(CLEAN.asfreq("D").ffill(), day_count="bus/252")
    assert_array_equal(paths.states[0, :, 0], CLEAN)
    with pytest.raises(ValueError, match=r"2024-03-02 .* weekend"):
        Paths.from_pandas(CLEAN.asfreq("D").interpolate(), day_count="bus/252")


def test_a_gap_takes_the_price_before_it():
    frame = pd.DataFrame({"a": [1, None, 3], "b": [4, 5, None]}, index=[0, 0.1, 0.4])
    paths = Paths.from_pandas(frame, columns={"b": "price", "a": "variance"})
    assert_array_equal(paths.states[0], [[4, 1], [5, 1], [5, 3]])
    assert (paths.names, paths.times.tolist()) == (("price", "variance"), [0, 0.1, 0.4])


@pytest.mark.parametrize(
    "name", ["frame", "local close", "close in UTC", "mixed offsets", "periods"]
)
def test_start(name):
    saturday = Paths.from_pandas(MESSY[name], start="2024-03-09")
    assert_allclose(saturday.times[:3] * 365, [0, 2, 3])
    assert_array_equal(saturday.states[0, :, 0], CLEAN["2024-03-08":])
    monday = Paths.from_pandas(MESSY[name], start="2024-03-11", day_count="bus/252")
    assert_array_equal(monday.states[0, :, 0], CLEAN["2024-03-11":])


@pytest.mark.parametrize(
    ("freq", "first", "day_count", "days"),
    [
        ("M", "2024-12", "act/365", [0, 31, 59]),
        ("M", "2025-04", "bus/252", [0, 22, 43]),  # May ends on a Saturday.
        ("Q", "2024Q4", "act/365", [0, 90, 181]),
        ("Y", "2023", "act/365", [0, 366, 731]),
        ("W", "2025-01-06", "bus/252", [0, 5, 10]),
        ("h", "2025-01-06 10:00", "act/365", [0, 1 / 24, 2 / 24]),
    ],
)
def test_a_periods_close_belongs_to_its_end(freq, first, day_count, days):
    closes = pd.Series([100.0, 101, 102], pd.period_range(first, periods=3, freq=freq))
    last_day = closes.index[0].end_time
    for start in (None, closes.index[0], last_day.ceil("h") if freq == "h" else last_day.date()):
        paths = Paths.from_pandas(closes, day_count=day_count, start=start)
        assert_allclose(paths.times * int(day_count[-3:]), days)
        assert_array_equal(paths.states.ravel(), closes)
    with pytest.raises(ValueError, match="outside the data"):
        Paths.from_pandas(closes, start=closes.index[0].start_time)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("week", ["Sun Mon Tue Wed Thu", "Tue Wed Thu Fri Sat"])
@pytest.mark.parametrize(("zone", "hour"), [("Asia/Riyadh", 0), ("Asia/Riyadh", 15), ("UTC", 0)])
def test_a_zone_does_not_move_the_dates_of_another_week(week, zone, hour):
    closes = CLEAN.set_axis(pd.bdate_range("2025-01-05", periods=30, freq="C", weekmask=week))
    zoned = closes.shift(hour, freq="h").tz_localize(zone)
    paths = Paths.from_pandas(zoned, start="2025-01-08")
    assert_array_equal(paths.states.ravel(), closes["2025-01-08":])


@pytest.mark.parametrize(("home", "closes"), CONVERTED.items())
def test_converted_dates_stand_as_the_index_shows_them(home, closes):
    assert_allclose(Paths.from_pandas(closes).times * 365, (DAYS - DAYS[0]).days)
    with pytest.warns(UserWarning, match="as they stand in.*tz_convert"):
        paths = Paths.from_pandas(closes, start="2024-03-11")
    assert paths.states[0, 0, 0] == CLEAN["2024-03-12"]
    with pytest.raises(ValueError, match=r"2024-03-03 .* weekend.*time zone"):
        Paths.from_pandas(closes, day_count="bus/252")
    paths = Paths.from_pandas(closes.tz_convert(home), day_count="bus/252", start="2024-03-11")
    assert_array_equal(paths.states.ravel(), CLEAN["2024-03-11":])


def test_a_start_late_in_the_day_does_not_take_the_next_close():
    assert Paths.from_pandas(CLEAN, start="2024-03-11 23:00").states[0, 0, 0] == CLEAN["2024-03-11"]


def test_a_missing_first_price_does_not_move_the_clock_quietly():
    with pytest.warns(UserWarning, match="time 0 is 2024-03-04"):
        Paths.from_pandas(CLEAN.mask(DAYS[0] == DAYS))


def test_intraday_times_are_elapsed_time():
    hours = pd.date_range("2024-03-09 20:00", periods=12, freq="h", tz="America/New_York")
    assert_allclose(Paths.from_pandas(pd.Series(1.0, hours)).times * 365 * 24, np.arange(12))


@pytest.mark.parametrize(
    ("data", "settings", "message"),
    [
        (
            CLEAN.astype(object).mask(DAYS[2] == DAYS, "1,5"),
            {},
            "'close' has '1,5' at row 2024-03-05",
        ),
        (CLEAN.mask(DAYS[2] == DAYS, np.inf), {}, "inf.* at row 2024-03-05"),
        (pd.concat([CLEAN, CLEAN[1:2] + 1]), {}, "2024-03-04.* repeated .* column 'close'"),
        (CLEAN.set_axis(DAYS.strftime("%d/%m/%Y")), {}, "'01/03/2024' at row 0.*to_datetime"),
        (CLEAN.set_axis(DAYS.where(DAYS[4] != DAYS)), {}, "no date"),
        (CLEAN.set_axis(DAYS.strftime("%Y%m%d").astype(int)), {}, "20240301 .* unparsed date"),
        (CLEAN.set_axis(pd.to_datetime(20240301 + np.arange(30))), {}, "read as nanoseconds"),
        (CLEAN.set_axis(pd.to_datetime(DAYS.as_unit("ms").asi8)), {}, "read as nanoseconds"),
        (CLEAN.set_axis(pd.to_datetime(DAYS.as_unit("us").asi8)), {}, "read as nanoseconds"),
        (CLEAN, {"start": 20240304}, "is a number"),
        (CLEAN.reset_index(), {}, "Column 'index' holds datetime"),
        (CLEAN.to_frame().assign(late=CLEAN[1:]), {}, "'late' has no value at the first row"),
        (CLEAN * np.nan, {}, "no values"),
        (CLEAN, {"columns": ["open"]}, "no column 'open'"),
        (CLEAN, {"day_count": "30/360"}, "day_count must be one of"),
        (CLEAN, {"start": "2020-01-01"}, "outside the data"),
    ],
)
def test_bad_data_names_the_row_or_column(data, settings, message):
    with pytest.raises(ValueError, match=message):
        Paths.from_pandas(data, **settings)
