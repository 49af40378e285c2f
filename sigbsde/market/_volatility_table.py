"""A local volatility as a table, which is checked against the quotes that it came from."""

import functools
from dataclasses import dataclass, replace
from datetime import date
from typing import Self

import numpy as np
from scipy.linalg import solve_banded
from scipy.special import ndtr

from sigbsde._types import Array
from sigbsde.market._quantlib import Surface

# A table may miss a quote by this share of the price at the money.
_MOST_MISS = 0.0025
# The strikes of Dupire's equation, over the forward. They crowd at the money, for short options.
_MONEYNESS = np.exp(0.002 * np.sinh(np.linspace(-8.5, 8.5, 801)))
# Quotes are checked from this period on. Earlier, that equation's own steps would miss them.
_FIRST_CHECKED = 7
_CURE = (
    'Give a BlackVarianceSurface setInterpolation("bicubic"), since the default has kinks at its '
    "strikes, and quotes that reach far from the money. Smooth away any arbitrage."
)


@dataclass(frozen=True, eq=False)
class VolatilityTable:
    """σ(t, x): constant in each period up to its end, and linear between even log prices.

    logs : the first and the last log price in each period.
    reach : the time up to which it reprices its surface.
    reference : that surface's reference date and its time here, as a `Curve` has them.
    source : the table before `caught_up`, if that made this one.
    """

    ends: Array
    logs: Array
    volatilities: Array
    reach: float = np.inf
    reference: tuple[date, float] | None = None
    source: "VolatilityTable | None" = None

    @classmethod
    def of(cls, surface: Surface, reference: date) -> Self:
        """Fill each missing volatility from the prices beside it, and find the `reach`."""
        is_known = np.isfinite(surface.volatilities)
        if (is_empty := ~is_known[: surface.n_quoted].any(axis=1)).any():
            raise ValueError(
                f"process has no local volatility at t = {surface.ends[is_empty.argmax()]:g}. Its "
                "surface's variance must rise with the time."
            )
        rows = zip(surface.logs, surface.volatilities, is_known, strict=True)
        filled = [np.interp(at, at[k], row[k]) if k.any() else 0 * at for at, row, k in rows]
        table = cls(surface.ends, surface.logs[:, [0, -1]], np.array(filled, dtype=np.float32))
        table = replace(table, reference=(reference, 0.0))
        if surface.variances is None:
            return table
        misses = _repricing_errors(table, surface)[_FIRST_CHECKED:]
        if not misses[0] <= _MOST_MISS:
            raise ValueError(
                f"The local volatility of process misprices its own surface by {misses[0]:.1%}. "
                + _CURE
            )
        is_missed = np.append(~(misses <= _MOST_MISS), True)  # A quote may be NaN.
        return replace(table, reach=surface.ends[_FIRST_CHECKED + is_missed.argmax() - 1])

    def check_reaches(self, time: float) -> None:
        if time > self.reach + 1e-9:
            raise ValueError(
                f"The local volatility misprices its own surface by over {_MOST_MISS:.2%} after "
                f"t = {self.reach:g}, and is needed up to {time:g}. {_CURE}"
            )

    def shifted(self, years: float) -> "VolatilityTable":
        """Return it with all its times so much later. Its first period goes back to time 0."""
        table = self.source or self
        assert self.reference
        assert table.reference
        day, time = self.reference[0], self.reference[1] + years
        years = time - table.reference[1]
        first = np.searchsorted(table.ends[:-1] + years, 1e-9)
        parts = table.ends[first:] + years, table.logs[first:], table.volatilities[first:]
        return VolatilityTable(*parts, table.reach + years, (day, time))

    def caught_up(self, years: float) -> "VolatilityTable":
        """Return it with time 0 so much later, and QuantLib's variance up to each later date.

        The variance until time 0 goes in its first day. If `years` is negative, there is none yet.
        """
        later, day = self.shifted(-years), 1 / 365
        if not years:
            return later
        if years > 0:
            logs, first = _mean_row(self, 0.0, years + day)
            end, first = day, first * np.sqrt(1 + years / day)
        else:
            end, logs, first = -years, self.logs[0], 0 * self.volatilities[0]
        rest = later.ends > end + 1e-9
        return replace(
            later,
            ends=np.append(end, later.ends[rest]),
            logs=np.vstack([logs[[0, -1]], later.logs[rest]]),
            volatilities=np.vstack([first, later.volatilities[rest]]),
            source=self,
        )

    def __call__(self, t: float, x: Array) -> Array:
        period = np.searchsorted(self.ends[:-1], t, side="right")
        row, (first, last) = self.volatilities[period], self.logs[period]
        return np.interp(np.log(x), np.linspace(first, last, len(row)), row)

    def over(self, start: float, end: float, x: Array) -> Array:
        """Return the root of the mean variance between two times, at the prices `x`."""
        return np.interp(np.log(x), *_mean_row(self, start, end))


@functools.lru_cache(maxsize=2**12)
def _mean_row(table: VolatilityTable, start: float, end: float) -> tuple[Array, Array]:
    """Return log prices and the root mean square of σ there. Each chunk of paths asks again."""
    first, last = np.searchsorted(table.ends[:-1], [start + 1e-12, end - 1e-12])
    lengths = np.diff(np.r_[start, table.ends[first:last], end])
    n_prices, periods = table.volatilities.shape[1], slice(first, last + 1)
    logs = np.linspace(table.logs[last, 0], table.logs[last, 1], n_prices)
    rows = zip(table.logs[periods], table.volatilities[periods], strict=True)
    variances = [np.interp(logs, np.linspace(a, b, n_prices), row) ** 2 for (a, b), row in rows]
    return logs, np.sqrt(lengths @ variances / lengths.sum())


def _repricing_errors(table: VolatilityTable, surface: Surface) -> Array:
    """Return the largest miss of the quotes at each period's end, over the price at the money.

    With k the strike over the forward, Dupire's equation for calls is ∂c/∂t = σ² k² ∂²c/∂k² / 2.
    """
    assert surface.variances is not None
    calls, found = np.maximum(1 - _MONEYNESS, 0), []
    moneyness, lengths = surface.strikes / surface.forwards[:, None], np.diff(table.ends, prepend=0)
    forwards = np.sqrt(surface.forwards * np.append(surface.forwards[0], surface.forwards[:-1]))
    for end, length, forward, quoted in zip(table.ends, lengths, forwards, moneyness, strict=True):
        variance = table(end - length / 2, forward * _MONEYNESS) ** 2 * length
        halves = _implicit_step(_implicit_step(calls, variance / 2), variance / 2)
        calls = 2 * halves - _implicit_step(calls, variance)  # Richardson's, of second order.
        found.append(np.interp(quoted, _MONEYNESS, calls))
    spread = np.sqrt(surface.variances)
    d1 = spread / 2 - np.log(moneyness) / spread
    black = ndtr(d1) - moneyness * ndtr(d1 - spread)
    return np.abs(found - black).max(axis=1) / black[:, 1]


def _implicit_step(calls: Array, variance: Array) -> Array:
    below, above = np.diff(_MONEYNESS)[:-1], np.diff(_MONEYNESS)[1:]
    weight = (variance * _MONEYNESS**2)[1:-1] / (below + above)
    bands = np.zeros((3, len(calls)))
    bands[0, 2:], bands[2, :-2] = -weight / above, -weight / below
    bands[1] = 1 + np.pad(weight / above + weight / below, 1)
    return solve_banded((1, 1), bands, calls)
