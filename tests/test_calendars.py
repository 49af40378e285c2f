"""Business time on exchanges' calendars: their sessions, zones and the ends of their records."""

import exchange_calendars
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sigbsde import Paths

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


def test_stamps_that_fit_only_their_own_clock_are_read_on_it_with_a_warning():
    stamps = pd.to_datetime(["2024-02-16 10:00", "2024-02-16 16:00"], utc=True)
    with pytest.warns(UserWarning, match="16:00.*closed in Australia/Sydney") as caught:
        assert_allclose(24 * days(stamps, "XASX"), [0, 6])
    assert caught[0].filename == __file__


def test_a_first_row_on_a_closed_day_stands_for_the_close_before_it():
    assert_allclose(days(pd.date_range("2024-01-01", periods=3), "XNYS"), [0, 1, 2])
    assert_allclose(
        days(pd.date_range("2024-01-02", periods=2), "XNYS", start="2024-01-01"), [0, 1]
    )
