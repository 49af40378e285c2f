"""The closes that give each trade its past."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sigbsde._types import Array
from sigbsde.contract._schedule import nearest_points
from sigbsde.market._day_count import DAY_COUNTS
from sigbsde.market._pandas import as_index
from sigbsde.market._year_fractions import as_date, year_fractions

# Today's close may differ from the model's spot by this share, as rounding in a file leaves it.
_ROUNDING = 1e-6
# Exchanges close for up to so many days in a row. A longer gap is missing data.
_LONGEST_GAP = 11
# A date takes the close within so many days, which is that of its nearest day.
NEAREST = 0.51


class Closes(NamedTuple):
    """A trade's underlyings on its own clock. The last of the `times` is today.

    whole : the times at which all of them have a close. At the others, some keep their last.
    day : the length of one.
    """

    times: Array
    prices: Array
    whole: Array
    day: float

    def has(self, dates: Array) -> Array:
        """Return whether there is a close on each date's day."""
        return np.abs(self.whole[nearest_points(self.whole, dates)] - dates) <= NEAREST * self.day

    def on(self, dates: Array) -> Array:
        """Return the nearest close to each date."""
        return self.prices[nearest_points(self.times, dates)]

    def gap_within(self, start: float, end: float) -> float | None:
        """Return when the closes first stop between two times, if they do."""
        times = np.r_[start, self.whole[(self.whole > start) & (self.whole < end)], end]
        is_gap = np.diff(times) > (_LONGEST_GAP if len(self.whole) > 1 else 1.1) * self.day
        return times[is_gap.argmax()] if is_gap.any() else None


class History:
    """Dated closes up to `today`, beside the model's `names` and `spots`."""

    def __init__(
        self,
        frame: Any,
        today: Any,
        names: tuple[str, ...] | None,
        spots: Array,
        n_positive: int | None,
        counting: tuple[Any, str | None],
    ) -> None:
        self.day = 1 / DAY_COUNTS.get(str(counting[0]), 360)
        self.positive = np.flatnonzero(spots[:n_positive] > 0)
        self.today, self.spots, self.counting = _day(as_date("today", today)), spots, counting
        self.names = names or tuple(map(str, range(len(spots))))
        self.frame = None if frame is None else _by_day(frame, counting)[: self.today]
        if self.frame is not None and not names and self.frame.shape[1] == len(spots):
            self.names = tuple(self.frame.columns)

    def age(self, start: Any) -> float:
        """Return the years from a trade's `start` to today."""
        start = self.today if start is None else _day(as_date("start", start))
        return float(year_fractions(self.today, start, *self.counting)[0])

    def closes(self, columns: list[int], start: Any, age: float) -> Closes:
        """Return these states' closes from a trade's `start`. Today's spots come at its `age`."""
        names, spots, now = [self.names[i] for i in columns], self.spots[columns], np.array([age])
        if self.frame is None or not set(names) <= set(self.frame.columns):
            if self.frame is not None and age > 0:
                raise ValueError(f"It is on {names}, and the history has {[*self.frame.columns]}.")
            return Closes(now, spots[None], now, self.day)
        for name, spot in zip(names, spots, strict=True):
            self._check_last_close(self.frame[name].dropna(), spot)
        start = self.today if start is None else _day(as_date("start", start))
        given = self.frame[names].dropna(how="all")
        rows = given.ffill()[start:].dropna()
        if (is_wrong := ((rows <= 0) & np.isin(columns, self.positive)).any(axis=1)).any():
            raise ValueError(
                f"The history has a close that is not positive on {is_wrong.idxmax():%F}."
            )
        times = np.append(year_fractions(rows.index[:-1], start, *self.counting), age)
        prices = np.vstack([rows.to_numpy()[:-1], spots])
        is_kept = np.diff(times, append=np.inf) > 0  # A day count may give two days one time.
        is_whole = given.loc[rows.index].notna().all(axis=1).to_numpy()
        return Closes(times[is_kept], prices[is_kept], times[is_whole], self.day)

    def _check_last_close(self, closes: pd.Series, spot: float) -> None:
        if closes.empty or closes.index[-1] < self.today:
            last = (
                "has no close up to" if closes.empty else f"ends on {closes.index[-1]:%F}, before"
            )
            raise ValueError(f"The history of {closes.name!r} {last} today, {self.today:%F}.")
        if abs(closes.iloc[-1] - spot) > _ROUNDING * abs(spot):
            raise ValueError(
                f"The last close of {closes.name!r} is {closes.iloc[-1]:.9g}, and the model's spot "
                f"is {spot:.9g}. For a scenario, pass the other model itself in bumps."
            )


def _day(stamp: Any) -> pd.Timestamp:
    stamp = stamp.to_timestamp(how="end") if isinstance(stamp, pd.Period) else stamp
    return stamp.tz_localize(None).normalize()


def _by_day(history: Any, counting: tuple[Any, str | None]) -> pd.DataFrame:
    """Return the numeric columns in the order of their days, with one row for each."""
    if not isinstance(history, pd.Series | pd.DataFrame):
        raise TypeError(
            f"history must be a DataFrame of dated closes, got {type(history).__name__}."
        )
    index = as_index(history.index, *counting)
    if not isinstance(index, pd.DatetimeIndex):
        raise ValueError("history must be indexed by dates, as read_prices gives it.")
    frame = pd.DataFrame(history).set_axis(index.tz_localize(None).normalize()).rename(columns=str)
    days = frame.select_dtypes("number").astype(float).groupby(level=0)
    if (is_double := (days.nunique() > 1).any(axis=1)).any():
        raise ValueError(f"history has different closes for {is_double.idxmax():%F}.")
    if np.isinf(closes := days.first()).any(axis=None):
        raise ValueError("history has an infinite close.")
    return closes
