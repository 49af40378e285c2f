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
    "converted": CLEAN.tz_localize("UTC").tz_convert("America/New_York"),
    "close in UTC": CLEAN.shift(16, freq="h").tz_localize("America/New_York").tz_convert("UTC"),
    "local midnight in UTC": CLEAN.tz_localize("Europe/Paris").tz_convert("UTC"),
    "date objects": CLEAN.set_axis(DAYS.date),
    "periods": CLEAN.to_period("D"),
    "seconds": CLEAN.set_axis(DAYS.as_unit("s")),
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


@pytest.mark.parametrize("name", ["frame", "local close", "converted", "close in UTC"])
def test_start(name):
    saturday = Paths.from_pandas(MESSY[name], start="2024-03-09")
    assert_allclose(saturday.times[:3] * 365, [0, 2, 3])
    assert_array_equal(saturday.states[0, :, 0], CLEAN["2024-03-08":])
    monday = Paths.from_pandas(MESSY[name], start="2024-03-11", day_count="bus/252")
    assert_array_equal(monday.states[0, :, 0], CLEAN["2024-03-11":])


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
