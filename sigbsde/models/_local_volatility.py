"""Stocks whose volatility is a function of the time and the prices."""

from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np

from sigbsde._types import Array
from sigbsde.market._curve import read_quantlib
from sigbsde.market._dividends import Dividends, after_drop
from sigbsde.market._quantlib import log_discounts, reference_date, sampled_surface
from sigbsde.market._volatility_table import VolatilityTable
from sigbsde.market._year_fractions import year_fractions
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
    def from_quantlib(cls, process: Any, *, start: Any = None) -> Self:
        """Read the spot, curves and local volatility of a QuantLib Black–Scholes process.

        They become tables, so the model is saved and used without QuantLib. Its `rate` is the
        risk-free curve less the dividend yield, so discount with the risk-free curve itself.
        Time 0 is the date `start`, by default that curve's reference date. A surface that its own
        local volatility misprices is refused.
        """
        if not hasattr(process, "localVolatility"):
            raise TypeError(f"process must be a QuantLib Black–Scholes process, got {process!r}.")
        rates, yields = process.riskFreeRate(), process.dividendYield()
        growth, day = read_quantlib(rates, yields, start), reference_date(process.blackVolatility())
        table = VolatilityTable.of(sampled_surface(process), day)
        if start is not None:
            return cls(process.x0(), growth, table.shifted(year_fractions(day, start)[0]))
        # A curve that settles later moves time 0. The variance and yield until then still count.
        spot = process.x0() * np.exp(log_discounts(yields, rates.referenceDate(), np.zeros(1, int)))
        return cls(spot.item(), growth, table.caught_up((reference_date(rates) - day).days / 365))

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
        if isinstance(self.sigma, VolatilityTable):
            self.sigma.check_reaches(times[-1])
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
