"""Reading QuantLib's objects as plain tables, which can be saved and used without it.

Only their own methods are called, so QuantLib is never imported. Each object is asked by date,
since it has a reference date and a day counter of its own. Times here are days over 365.
"""

from datetime import date
from typing import Any, NamedTuple

import numpy as np

from sigbsde._types import Array

# A flat curve or volatility has no last date to speak of, and is read this far.
_MOST_DAYS = 100 * 365
# After its last date, an object's own extrapolation is read so many days on. They are whole weeks,
# so that a count of business days runs at its usual pace.
_DAYS_BEYOND = 7 * np.unique(np.geomspace(1, 2_000, 64).astype(int))
# Days are left out where the others give the log of their discount factor, or their variance, to
# within this. Less keeps more of a smooth curve's days, in a larger file.
_TOLERANCE = 1e-10
# The table of a surface has so many single days, and at most as many longer periods. Then its
# prices, and how many standard deviations those reach. More of each is closer, and slower.
_N_PERIODS, _N_PRICES, _REACH = 400, 301, 6.0


class Surface(NamedTuple):
    """A process's volatility in n periods, from the date of its spot.

    ends : when each period ends. The first `n_quoted` are within the surface's own dates.
    forwards : the forward price at each end.
    logs, volatilities : in each period's middle, some even log prices and their local volatilities,
        (n, n_prices). One is NaN where QuantLib finds none, because the surface has an arbitrage.
    strikes, variances : Black's total variance at three strikes at each end, (n, 3). They are None
        if it does not depend on the strike.
    """

    ends: Array
    n_quoted: int
    forwards: Array
    logs: Array
    volatilities: Array
    strikes: Array | None = None
    variances: Array | None = None


def reference_date(structure: Any) -> date:
    return date.fromisoformat(structure.referenceDate().ISO())


def sampled_rates(curve: Any, less: Any = None) -> tuple[Array, Array]:
    """Return times from the `curve`'s reference date, and its zero rates less those of `less`."""
    curves = [curve] if less is None else [curve, less]
    if not all(hasattr(c, "discount") and hasattr(c, "referenceDate") for c in curves):
        raise TypeError(f"curve must be a QuantLib yield curve or its handle, got {curve!r}.")
    start = curve.referenceDate()
    days, n_quoted = _days(max(c.maxDate() - start for c in curves))
    logs = log_discounts(curve, start, days)
    if less is not None:
        logs -= log_discounts(less, start, days)
    kept = [*_corners(logs[: n_quoted + 1])[1:], *range(n_quoted + 1, len(days))]
    return days[kept] / 365, (logs[0] - logs[kept]) / (days[kept] / 365)


def log_discounts(curve: Any, start: Any, days: Array) -> Array:
    """Return the logs of its factors so many `days` after `start`, and 0 before it begins."""
    first = curve.referenceDate() - start
    return np.log([curve.discount(start + max(day, first), True) for day in days.tolist()])


def _days(n_days: int) -> tuple[Array, int]:
    """Return every day up to an object's last and some beyond it, and the number of the last."""
    n_days = min(n_days, _MOST_DAYS)
    beyond = n_days + _DAYS_BEYOND
    return np.append(np.arange(n_days + 1), beyond[beyond <= _MOST_DAYS]), n_days


def _corners(values: Array) -> list[int]:
    """Return the points between which `values` are linear, by Douglas and Peucker's halving."""
    kept, spans = [0], [(0, len(values) - 1)]
    while spans:
        first, last = spans.pop()
        line = np.linspace(values[first], values[last], last - first, endpoint=False)
        misses = np.abs(values[first:last] - line)
        if misses.max() <= _TOLERANCE:
            kept.append(last)
        else:
            worst = first + int(misses.argmax())
            spans += [(worst, last), (first, worst)]
    return kept


def sampled_surface(process: Any) -> Surface:
    implied, local, spot = process.blackVolatility(), process.localVolatility(), process.x0()
    start = implied.referenceDate()
    days, last = _days(implied.maxDate() - start)

    def variance(day: int, strike: float) -> float:
        return max(implied.blackVariance(start + int(day), strike, True), 1e-12)

    def volatility(t: float, price: float) -> float:
        try:
            return float(local.localVol(t, price, True))
        except RuntimeError:
            return np.nan

    def is_level(function: Any, times: Array) -> bool:
        prices = spot * np.geomspace(0.25, 4, 41)
        return not np.ptp([[function(t, price) for price in prices] for t in times], axis=1).any()

    some = np.unique(np.geomspace(1, last, 16).astype(int))
    has_smile = not is_level(variance, some)
    if not has_smile and is_level(volatility, some / 365):
        # QuantLib's local volatility of such a curve is that of the next whole day, so it is early.
        totals = np.array([variance(day, spot) for day in days])
        kept = [*_corners(totals[: last + 1]), *range(last + 1, len(days))]
        days, rates = days[kept], np.diff(totals[kept]) / np.diff(days[kept] / 365)
        table = np.sqrt(np.where(rates < -_TOLERANCE, np.nan, rates.clip(min=0)))
        logs = np.log(spot) + np.tile([-1, 1], (len(table), 1))
        return Surface(
            days[1:] / 365,
            np.searchsorted(days, last).item(),
            np.empty(0),
            logs,
            np.c_[table, table],
        )

    # Periods are whole days, since a surface's local volatility jumps at its dates.
    longer = np.round(last * np.linspace(0, 1, _N_PERIODS + 1) ** 2)
    days = days[(days < _N_PERIODS) | (days > last) | np.isin(days, longer)]
    yields, rates = process.dividendYield(), process.riskFreeRate()
    forwards = spot * np.exp(log_discounts(yields, start, days) - log_discounts(rates, start, days))
    own_times = np.array([implied.timeFromReference(start + day) for day in days.tolist()])
    # Variance accrues on the surface's own clock, which may not be days over 365.
    stretches = np.sqrt(np.diff(own_times) / np.diff(days) * 365)
    middles = (own_times[1:] + own_times[:-1]) / 2
    widths = [_REACH * implied.blackVol(t, spot, True) * np.sqrt(t + 0.02) for t in middles]
    logs = np.log(forwards[1:, None]) + np.outer(widths, np.linspace(-1, 1, _N_PRICES))
    rows = zip(middles.tolist(), np.exp(logs).tolist(), strict=True)
    table = stretches[:, None] * [[volatility(t, price) for price in prices] for t, prices in rows]
    surface = Surface(days[1:] / 365, np.searchsorted(days, last).item(), forwards[1:], logs, table)
    if not has_smile:  # The process was given a local volatility of its own, and no quotes.
        return surface
    at_the_money = np.vectorize(variance)(days[1:], forwards[1:])
    strikes = forwards[1:, None] * np.exp(np.outer(np.sqrt(at_the_money), [-1, 0, 1]))
    return surface._replace(
        strikes=strikes, variances=np.vectorize(variance)(days[1:, None], strikes)
    )
