"""Stocks whose volatility is a function of the time and the prices."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from sigbsde._types import Array
from sigbsde._warnings import warn_of
from sigbsde.market._curve import Curve
from sigbsde.market._dividends import Dividends, after_drop
from sigbsde.market._quantlib import sampled_discounts, sampled_volatilities
from sigbsde.models._model import Start, like_states
from sigbsde.models._stocks import Rate, Stocks
from sigbsde.paths._dynamics import STEPWISE_VALUES


class LocalVolatility(Stocks):
    """dX = X (rate dt + σ(t, X) dW), with an independent W for each stock.

    log X takes Euler steps, with σ at the step's first price and its middle time. A table from
    QuantLib gives each step the sum of its days' variances. The discounted price stays a
    martingale, and `solve` and `price` remove the steps' bias.

    Parameters
    ----------
    x0 : float, array of shape (n_states,), or sampler
        As for `SDE`.
    rate : float, Curve, or one for each state
        As for `GeometricBrownianMotion`.
    sigma : callable
        The relative volatility: a float `t` and `x` of shape (n, n_states) give that shape.
    dividends : Dividends or list, optional
        Those of every stock, or a list with those of each.

    Examples
    --------
    >>> from sigbsde import LocalVolatility
    >>> LocalVolatility(100, 0.03, lambda t, x: 2 / x**0.5).simulate(10, 50).shape
    (10, 51, 1)
    """

    chunk_values = STEPWISE_VALUES
    varies_in_time = True

    def __init__(
        self,
        x0: Start,
        rate: Rate,
        sigma: Callable[[float, Array], Array],
        *,
        dividends: Dividends | Sequence[Dividends | None] | None = None,
    ) -> None:
        super().__init__(x0, None)
        if not callable(sigma):
            raise TypeError(
                "sigma must be a callable (t, x). For a number, use GeometricBrownianMotion."
            )
        self.sigma, self.n_brownian = sigma, self.n_states
        self._set_carry(rate, dividends)
        starts = self.starts(np.random.default_rng(0), self.n_states + 2)
        if starts.min() <= 0:
            raise ValueError(f"x0 must be positive, got {starts.min():g}.")
        self._volatility(0.0, starts)

    @classmethod
    def from_quantlib(cls, process: Any) -> Self:
        """Read the spot, curves and local volatility of a QuantLib Black–Scholes process.

        They become tables, so the model is saved and used without QuantLib. Its `rate` is the
        risk-free curve less the dividend yield, so discount with the risk-free curve itself.
        After the surface's last date, its last volatilities go on.
        """
        if not hasattr(process, "localVolatility"):
            raise TypeError(f"process must be a QuantLib Black–Scholes process, got {process!r}.")
        growth = sampled_discounts(process.riskFreeRate(), process.dividendYield())
        table = VolatilityTable.filled(*sampled_volatilities(process))
        return cls(process.x0(), Curve.from_discounts(*growth), table)

    def diffusion(self, t: float, x: Array) -> Array:
        """Return the diagonal diffusion, of shape (n, n_states)."""
        return self._volatility(t, x) * x

    def _volatility(self, t: float, x: Array, length: float = 0.0) -> Array:
        """Return σ for a step of this `length`, whose middle is at `t`."""
        if x.min(initial=1) <= 0:  # Dividends took it to zero, where sigma need not be defined.
            return np.where(
                x > 0, self._volatility(t, np.where(x > 0, x, max(x.max(), 0) or 1), length), 0
            )
        if length and isinstance(self.sigma, VolatilityTable):
            return self.sigma.over(t - length / 2, t + length / 2, x)
        sigma = like_states("sigma", self.sigma(float(t), x.copy()), x)
        if not 0 <= sigma.min(initial=0) <= sigma.max(initial=0) < np.inf:
            row, state = np.argwhere(~((sigma >= 0) & (sigma < np.inf)))[0]
            raise ValueError(
                f"sigma returned {sigma[row, state]:g} at t = {t:g}, x = {x[row]}. A local "
                "volatility must be finite, and not negative."
            )
        return sigma

    def _integrate(self, times: Array, starts: Array, brownian: Array) -> Array:
        # Time is the first axis here, so that each step's values lie side by side in memory.
        states = np.empty((len(times), *starts.shape))
        shocks = np.diff(brownian.swapaxes(0, 1).copy(), axis=0)
        drops, growths = self._drops(times), np.diff(self._growth(times), axis=0)
        states[0] = x = starts
        for i, (t, dt) in enumerate(zip(times.tolist(), np.diff(times).tolist(), strict=False)):
            sigma, growth = (
                self._volatility(t + dt / 2, x, dt),
                growths[i] + self._constant_rate * dt,
            )
            x = np.multiply(
                x, np.exp(growth + sigma * (shocks[i] - sigma * (dt / 2))), states[i + 1]
            )
            for stock, found in enumerate(drops):
                if i + 1 in found:
                    x[:, stock] = after_drop(x[:, stock], *found[i + 1])
        return states.swapaxes(0, 1).copy()

    def _with_carry(self, times: Array, states: Array) -> None:
        """Do nothing: the volatility reads the price, so the steps have taken the carry already."""


@dataclass(frozen=True, eq=False)
class VolatilityTable:
    """σ(t, x): constant in each period up to its end, and linear between even log prices.

    logs : the first and the last log price in each period.
    """

    ends: Array
    logs: Array
    volatilities: Array

    @classmethod
    def filled(cls, ends: Array, logs: Array, volatilities: Array) -> Self:
        """Fill each NaN from the prices beside it, and warn if it lies where paths often go."""
        is_missing, n_prices = ~np.isfinite(volatilities), logs.shape[1]
        if is_missing.all(axis=1).any():
            raise ValueError(
                f"process has no local volatility at t = {ends[is_missing.all(axis=1)][0]:g}. Its "
                "surface's variance must rise with the time."
            )
        if (gaps := np.argwhere(is_missing[:, (third := n_prices // 3) : -third])).size:
            period, price = gaps[0]
            message = (
                f"The surface of process has an arbitrage at t = {ends[period]:g} and the price "
                f"{np.exp(logs[period, third + price]):g}. The local volatility there comes from "
                "the prices beside it, so the model will not reprice the surface. Smooth it first."
            )
            warn_of([message])
        rows = zip(logs, volatilities, ~is_missing, strict=True)
        table = [np.interp(at, at[is_known], row[is_known]) for at, row, is_known in rows]
        return cls(ends, logs[:, [0, -1]], np.array(table, dtype=np.float32))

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
