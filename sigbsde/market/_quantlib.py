"""Reading QuantLib's objects as plain tables, which can be saved and used without it.

Only their own methods are called, so QuantLib is never imported. Times are days over 365.
"""

from typing import Any

import numpy as np

from sigbsde._types import Array

# A flat curve or volatility has no last date to speak of, and is read this far.
_MOST_DAYS = 100 * 365
# Days are left out where the others give the log of their discount factor to within this. Less
# keeps more of a smooth curve's days, in a larger file.
_TOLERANCE = 1e-10
# The table of local volatilities has so many single days, and at most as many longer periods. Then
# its prices, and how many standard deviations those reach. More of each is closer, and slower.
_N_PERIODS, _N_PRICES, _REACH = 400, 301, 6.0


def sampled_discounts(curve: Any, less: Any = None) -> tuple[Array, Array]:
    """Return times and discount factors. With `less`, they are for the difference of two rates."""
    curves = [curve] if less is None else [curve, less]
    if not all(hasattr(c, "discount") and hasattr(c, "referenceDate") for c in curves):
        raise TypeError(f"curve must be a QuantLib yield curve or its handle, got {curve!r}.")
    start = curve.referenceDate()
    days = np.arange(min(_MOST_DAYS, max(c.maxDate() - start for c in curves)) + 1)
    dates = [start + day for day in days.tolist()]
    logs, *others = (np.log([c.discount(date, True) for date in dates]) for c in curves)
    logs = logs - sum(other - other[0] for other in others)
    kept = _corners(logs)
    return days[kept] / 365, np.exp(logs[kept])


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
            spans += [(worst := first + int(misses.argmax()), last), (first, worst)]
    return kept


def sampled_volatilities(process: Any) -> tuple[Array, Array, Array]:
    """Return the ends of periods, and in the middle of each some log prices and their volatilities.

    A volatility is NaN where QuantLib finds none, because the surface has an arbitrage.
    """
    implied, local, spot = process.blackVolatility(), process.localVolatility(), process.x0()
    rates, yields = process.riskFreeRate(), process.dividendYield()
    start = rates.referenceDate()
    n_days = min(_MOST_DAYS, implied.maxDate() - start)
    # Periods are whole days, since a surface's local volatility jumps at its dates.
    shares = np.linspace(0, 1, _N_PERIODS + 1) ** 2
    days = np.union1d(np.arange(min(n_days, _N_PERIODS)), np.round(shares * n_days)).astype(int)
    own_times = np.array([implied.timeFromReference(start + day) for day in days.tolist()])
    # Variance accrues on the surface's own clock, which may not be days over 365.
    stretches = np.sqrt(np.diff(own_times) / np.diff(days) * 365)

    def volatility(t: float, price: float) -> float:
        try:
            return float(local.localVol(t, price, True))
        except RuntimeError:
            return np.nan

    logs, table = [], []
    for t, stretch in zip((own_times[1:] + own_times[:-1]) / 2, stretches, strict=True):
        forward = spot * yields.discount(t, True) / rates.discount(t, True)
        width = _REACH * implied.blackVol(t, spot, True) * np.sqrt(t + 0.02)
        logs.append(np.log(forward) + width * np.linspace(-1, 1, _N_PRICES))
        table.append([stretch * volatility(t, price) for price in np.exp(logs[-1]).tolist()])
    return days[1:] / 365, np.array(logs), np.array(table)
