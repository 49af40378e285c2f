"""Reading QuantLib's objects as plain tables, which can be saved and used without it.

Only their own methods are called, so QuantLib is never imported. Each object is asked by date,
since it has a reference date and a day counter of its own. Times here are days over 365.
"""

from collections.abc import Callable
from contextlib import suppress
from datetime import date
from typing import Any, NamedTuple

import numpy as np

from sigbsde._progress import progress_bar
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
# The variance of this period is added to each one's, so that the first days' prices reach further.
_FIRST_WEEK = 6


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
    """Return a Black–Scholes process's volatility, from its reference date on."""
    implied, local, spot = process.blackVolatility(), process.localVolatility(), process.x0()
    start = implied.referenceDate()
    some_days = np.unique(np.geomspace(1, min(implied.maxDate() - start, 365), 16).astype(int))
    prices = spot * np.geomspace(0.25, 4, 41)
    has_smile = np.ptp(_variances(implied, some_days[:, None], prices), axis=1).any()
    is_level = not np.ptp(_volatilities(local, some_days[:, None] / 365, prices), axis=1).any()
    # With neither a smile nor a level local volatility, the process was given one of its own.
    return _term_structure(process) if is_level and not has_smile else _table(process, has_smile)


def _term_structure(process: Any) -> Surface:
    """Read a volatility that is the same at all strikes, from each day's total variance.

    QuantLib's own local volatility at t is the mean from t to a day later, so it would be early.
    """
    implied, spot = process.blackVolatility(), process.x0()
    days, last = _days(implied.maxDate() - implied.referenceDate())
    totals = _variances(implied, days, spot)
    kept = [*_corners(totals[: last + 1]), *range(last + 1, len(days))]
    ends = days[kept][1:] / 365
    squares = np.diff(totals[kept]) / np.diff(ends, prepend=0)
    sigma = np.sqrt(np.where(squares < -_TOLERANCE, np.nan, squares.clip(min=0)))
    logs = np.log(spot) + np.tile([-1, 1], (len(ends), 1))
    return Surface(ends, kept.index(last), np.empty(0), logs, np.c_[sigma, sigma])


def _table(process: Any, has_quotes: bool) -> Surface:
    """Read QuantLib's local volatility, and the quotes that it should reprice."""
    implied, spot = process.blackVolatility(), process.x0()
    yields, rates, start = process.dividendYield(), process.riskFreeRate(), implied.referenceDate()
    days, last = _days(min(each.maxDate() for each in (implied, yields, rates)) - start)
    # Periods are whole days, since a surface's local volatility jumps at its dates.
    longer = np.round(last * np.linspace(0, 1, _N_PERIODS + 1) ** 2)
    days = days[(days < _N_PERIODS) | (days > last) | np.isin(days, longer)]
    forwards = spot * np.exp(log_discounts(yields, start, days) - log_discounts(rates, start, days))
    own_times = np.array([implied.timeFromReference(start + day) for day in days.tolist()])
    # Variance accrues on the surface's own clock, which may not be days over 365.
    stretches = np.sqrt(np.diff(own_times) / np.diff(days) * 365)
    ends, forwards, middles = days[1:], forwards[1:], (own_times[1:] + own_times[:-1]) / 2
    at_the_money = np.fmax.accumulate(_variances(implied, ends, forwards))
    widths = _REACH * np.sqrt(at_the_money + at_the_money[_FIRST_WEEK])
    logs = np.log(forwards[:, None]) + np.outer(widths, np.linspace(-1, 1, _N_PRICES))
    periods = list(zip(middles, np.exp(logs), strict=True))
    local, rows = process.localVolatility(), []
    with progress_bar("reading the surface", len(periods), "period", "auto") as bar:
        for t, prices in periods:  # A surface that is implied from a model takes minutes.
            rows.append(_volatilities(local, t, prices))
            bar.update()
    n_quoted = np.searchsorted(days, last).item()
    surface = Surface(ends / 365, n_quoted, forwards, logs, stretches[:, None] * rows)
    if not has_quotes:
        return surface
    strikes = forwards[:, None] * np.exp(np.outer(np.sqrt(at_the_money), [-1, 0, 1]))
    return surface._replace(strikes=strikes, variances=_variances(implied, ends[:, None], strikes))


def _variances(implied: Any, days: Any, strikes: Any) -> Array:
    start = implied.referenceDate()
    found = _on_each(lambda day, k: implied.blackVariance(start + day, k, True), days, strikes)
    return np.maximum(found, 1e-12)


def _volatilities(local: Any, times: Any, prices: Any) -> Array:
    return _on_each(lambda t, price: local.localVol(t, price, True), times, prices)


def _on_each(method: Callable[[Any, Any], float], first: Any, second: Any) -> Array:
    """Call it on each pair of the broadcast arguments. Where QuantLib has no answer, give NaN."""
    first, second = np.broadcast_arrays(first, second)
    results = np.full(first.size, np.nan)
    for i, pair in enumerate(zip(first.ravel().tolist(), second.ravel().tolist(), strict=True)):
        with suppress(RuntimeError):
            results[i] = method(*pair)
    return results.reshape(first.shape)
