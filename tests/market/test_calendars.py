"""Day counts, and exchanges' calendars: their sessions, zones and the ends of their records."""

import exchange_calendars
import numpy as np
import pandas as pd
import pytest
import QuantLib as ql
from numpy.testing import assert_allclose

from sigbsde import Paths, year_fractions

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def days(index, calendar, **options):
    prices = pd.Series(np.arange(1.0, len(index) + 1), index)
    return 252 * Paths.from_pandas(prices, day_count="bus/252", calendar=calendar, **options).times


@pytest.mark.parametrize("end", ["first", "last"])
def test_weeks_at_the_ends_of_the_records(end):
    exchange = exchange_calendars.get_calendar("XSAU")
    span = pd.date_range(exchange.bound_min(), exchange.bound_max(), freq="W-SAT")
    saturdays = span[1:7] if end == "first" else span[-6:]
    sessions = type(exchange)(saturdays[0], saturdays[-1]).sessions
    expected = sessions.searchsorted(saturdays, side="right")
    assert_allclose(days(saturdays.to_period("W-SAT"), "XSAU"), expected)
    beyond = saturdays + pd.Timedelta(weeks=-2 if end == "first" else 2)
    with pytest.raises(ValueError, match=r"does not cover.*records run from 2021-01-01"):
        days(beyond.to_period("W-SAT"), "XSAU")


@pytest.mark.parametrize("zone", ["America/New_York", "UTC", "Asia/Tokyo", None])
@pytest.mark.parametrize("calendar", ["us_futures", "US_FUTURES", "CMES"])
def test_sunday_evening_belongs_to_monday(calendar, zone):
    home = "America/Chicago" if calendar == "CMES" else "America/New_York"
    stamps = pd.to_datetime(["2024-06-07 15:00", "2024-06-09 19:00", "2024-06-10 15:00"])
    stamps = stamps.tz_localize(home).tz_convert(zone) if zone else stamps
    assert_allclose(24 * days(stamps, calendar), [0, 4, 24])


def test_the_last_instant_of_a_week_is_open_and_sunday_noon_is_not():
    stamps = pd.to_datetime(["2024-06-07 17:00", "2024-06-07 18:00", "2024-06-09 19:00"])
    assert_allclose(24 * days(stamps, "us_futures"), [0, 1, 2])
    with pytest.raises(ValueError, match=r"2024-06-09 12:00.*closed"):
        days(stamps.insert(2, pd.Timestamp("2024-06-09 12:00")), "us_futures")


@pytest.mark.parametrize(
    ("calendar", "zone"), [("XASX", "Australia/Sydney"), ("XNZE", "Pacific/Auckland")]
)
def test_monday_morning_is_open_in_utc_too(calendar, zone):
    stamps = pd.to_datetime(["2024-02-16 15:30", "2024-02-19 10:30", "2024-02-19 15:30"])
    assert_allclose(24 * days(stamps.tz_localize(zone).tz_convert("UTC"), calendar), [0, 19, 24])
    mornings = pd.bdate_range("2024-02-19 10:30", periods=5, normalize=False, tz=zone)
    assert_allclose(days(mornings.tz_convert("UTC"), calendar), range(5))
    assert_allclose(days(mornings.tz_convert("UTC"), calendar, start="2024-02-20"), range(4))


def test_stamps_that_fit_only_their_own_clock_are_refused():
    stamps = pd.to_datetime(["2024-02-16 10:00", "2024-02-16 16:00"], utc=True)
    with pytest.raises(ValueError, match=r"16:00.*XASX is closed.*time zone"):
        days(stamps, "XASX")
    assert_allclose(24 * days(stamps.tz_localize(None), "XASX"), [0, 6])


def test_daily_stamps_take_the_exchanges_dates_unless_they_are_midnights():
    dates = pd.bdate_range("2024-06-03", periods=10)
    converted = dates.tz_localize("Europe/Paris").tz_convert("UTC")
    assert_allclose(days(converted, "XPAR", start="2024-06-05"), range(8))
    assert_allclose(days(dates.tz_localize("UTC"), "XNYS", start="2024-06-05"), range(8))


def test_a_first_row_on_a_closed_day_stands_for_the_close_before_it():
    assert_allclose(days(pd.date_range("2024-01-01", periods=3), "XNYS"), [0, 1, 2])


def test_a_closed_start_needs_the_close_before_it():
    dates = pd.to_datetime(["2023-12-29", "2024-01-02", "2024-01-03"])
    assert_allclose(days(dates, "XNYS", start="2024-01-01"), [0, 1, 2])
    with pytest.raises(ValueError, match="outside the data, which run from 2024-01-02"):
        days(dates[1:], "XNYS", start="2024-01-01")


@pytest.mark.parametrize("start", ["2027-06-28", "2027-07-03", "2027-07-05"])
def test_a_closed_day_has_the_time_of_the_session_before_it_whatever_the_other_dates(start):
    dates = pd.date_range("2027-06-20", "2027-07-12")
    sessions = pd.bdate_range("2027-06-01", "2027-07-12").drop(["2027-06-18", "2027-07-05"])
    expected = sessions.searchsorted(dates, "right") - sessions.searchsorted(start, "right")
    for chosen in (slice(None), slice(None, None, 5), slice(13, 14), slice(17, 18)):
        found = year_fractions(dates[chosen], start, "bus/252", "XNYS")
        assert_allclose(252 * found, expected[chosen])


def test_within_days_a_closed_one_stands_for_the_end_of_the_day_before():
    stamps = ["2027-01-05 06:00", "2027-01-05 12:00", "2027-01-10 09:00"]
    assert_allclose(252 * year_fractions(stamps, "2027-01-04", "bus/252"), [1.25, 1.5, 5])


THIRTY = ql.Thirty360(ql.Thirty360.BondBasis)


@pytest.mark.parametrize(
    ("counter", "years"),
    [
        (THIRTY, [-1 / 12, 0, 1 / 4, 1]),
        (ql.ActualActual(ql.ActualActual.ISDA), [-30 / 365, 0, 92 / 365, 184 / 365 + 182 / 366]),
        (ql.Actual360(), np.array([-30, 0, 92, 366]) / 360),
    ],
    ids=["30/360", "act/act", "act/360"],
)
def test_quantlibs_day_counters(counter, years):
    dates = pd.to_datetime(["2027-06-01", "2027-07-01", "2027-10-01", "2028-07-01"])
    assert_allclose(year_fractions(dates, ql.Date(1, 7, 2027), counter), years)
    prices = pd.Series([1.0, 2, 3, 4], dates)
    assert_allclose(Paths.from_pandas(prices, day_count=counter, start=dates[1]).times, years[1:])
    with pytest.raises(ValueError, match="calendar is for"):
        year_fractions(dates, dates[0], counter, "XNYS")


def test_a_quantlib_schedule_gives_its_dates():
    schedule = ql.MakeSchedule(ql.Date(15, 3, 2027), ql.Date(15, 3, 2028), ql.Period("6M"))
    assert_allclose(year_fractions(schedule, "2027-03-15", THIRTY), [0, 0.5, 1])


def test_a_day_counter_spreads_a_days_time_over_its_hours():
    stamps = ["2027-02-28 12:00", "2027-02-28 18:00", "2027-03-01 06:00"]
    assert_allclose(360 * year_fractions(stamps, "2027-02-28", THIRTY), [1.5, 2.25, 3.25])


@pytest.mark.parametrize(
    ("start", "kept"), [("2027-03-29", [29, 30, 1, 2]), ("2027-03-30", [30, 1, 2])]
)
def test_of_two_rows_with_one_time_the_later_stands_unless_it_is_time_0(start, kept):
    dates = pd.date_range("2027-03-29", "2027-04-02")
    with pytest.warns(UserWarning, match="2027-03-31.* is dropped"):
        paths = Paths.from_pandas(pd.Series(dates.day, dates), day_count=THIRTY, start=start)
    assert paths.states.ravel().tolist() == kept
    assert_allclose(360 * paths.times, range(len(kept)), atol=1e-9)
