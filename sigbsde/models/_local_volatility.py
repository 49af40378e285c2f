"""Stocks whose volatility is a function of the time and the prices."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from sigbsde._types import Array
from sigbsde.market._curve import read_quantlib
from sigbsde.market._dividends import Dividends, after_drop
from sigbsde.market._quantlib import log_discounts, reference_date, sampled_surface
from sigbsde.market._volatility_table import VolatilityTable
from sigbsde.market._year_fractions import year_fractions
from sigbsde.models._correlation import CorrelatedStocks
from sigbsde.models._model import Start, like_states
from sigbsde.models._stocks import Rate
from sigbsde.paths._dynamics import STEPWISE_VALUES

Volatility = Callable[[float, Array], Array]


class LocalVolatility(CorrelatedStocks):
    """dX = X (rate dt + σ(t, X) dB).

    log X takes Euler steps, with σ at the step's first price and its middle time. A table from
    QuantLib gives each step the sum of its days' variances. The discounted price stays a
    martingale, and `solve` and `price` remove the steps' bias.

    Parameters
    ----------
    x0 : float, array of shape (n_states,), or sampler
        As for `SDE`.
    rate : float, Curve, or one for each state
        As for `GeometricBrownianMotion`.
    sigma : callable, or a list with one for each state
        The relative volatility: a float `t` and `x` of shape (n, n_states) give that shape. One in
        a list gets its own stock alone.
    correlation, names : optional
        As for `GeometricBrownianMotion`.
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
        sigma: Volatility | Sequence[Volatility],
        *,
        correlation: ArrayLike | None = None,
        names: Sequence[str] | None = None,
        dividends: Dividends | Sequence[Dividends | None] | None = None,
    ) -> None:
        super().__init__(x0, names)
        self.sigma: Any = list(sigma) if isinstance(sigma, Sequence) else sigma
        if isinstance(sigma, Sequence) and len(sigma) != self.n_states:
            raise ValueError(f"sigma lists {len(sigma)} entries, for {self.n_states} stocks.")
        if not all(map(callable, self.volatilities)):
            raise TypeError(
                "sigma must be a callable (t, x). For a number, use GeometricBrownianMotion."
            )
        self._set_correlation(correlation)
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

    @classmethod
    def join(cls, stocks: Mapping[str, Any], correlation: ArrayLike | None = None) -> Self:
        """Return one model of several, each of which has one stock.

        `stocks` maps names to a `LocalVolatility`, or to a process for `from_quantlib`.
        """
        if not (isinstance(stocks, Mapping) and stocks):
            raise TypeError("stocks must be a dict of names to models, with at least one.")
        models = [s if isinstance(s, cls) else cls.from_quantlib(s) for s in stocks.values()]
        for name, model in zip(stocks, models, strict=True):
            if model.n_states > 1 or model.ranges or callable(model.x0):
                raise ValueError(f"{name!r} must be a model of one stock, with one spot and rate.")
        each = [model.arguments() for model in models]
        spots, rates, sigmas, dividends = (
            [np.array(own[name], object).item() for own in each]
            for name in ("x0", "rate", "sigma", "dividends")
        )
        return cls(
            spots, rates, sigmas, correlation=correlation, names=[*stocks], dividends=dividends
        )

    @property
    def volatilities(self) -> list[Any]:
        """`sigma` as a list: one for all the stocks, or one for each."""
        return self.sigma if isinstance(self.sigma, list) else [self.sigma]

    def diffusion(self, t: float, x: Array) -> Array:
        """Return the diffusion, of shape (n, n_states), with a third axis if correlated."""
        return self._on_brownian(self._volatility(t, x) * x)

    def _volatility(self, t: float, x: Array, length: float = 0.0) -> Array:
        """Return σ for a step of this `length`, whose middle is at `t`."""
        if not isinstance(self.sigma, list):
            return _checked(self.sigma, t, x, length)
        return np.hstack([_checked(f, t, x[:, [i]], length) for i, f in enumerate(self.sigma)])

    def _integrate(self, times: Array, starts: Array, brownian: Array) -> Array:
        for sigma in self.volatilities:
            if isinstance(sigma, VolatilityTable):
                sigma.check_reaches(times[-1])
        # Time is the first axis here, so that each step's values lie side by side in memory.
        shocks = np.diff(self._mixed(brownian).swapaxes(0, 1).copy(), axis=0)
        drops, growths = self._drops(times), np.diff(self._growth(times), axis=0)
        growths, states = np.asarray(growths, like=shocks), [starts]
        for i, (t, dt) in enumerate(zip(times.tolist(), np.diff(times).tolist(), strict=False)):
            sigma = self._volatility(t + dt / 2, states[-1], dt)
            growth = growths[i] + self._constant_rate * dt
            states.append(x := states[-1] * np.exp(growth + sigma * (shocks[i] - sigma * (dt / 2))))
            for stock, found in enumerate(drops):
                if i + 1 in found:
                    x[:, stock] = after_drop(x[:, stock], *found[i + 1])
        return np.stack(states).swapaxes(0, 1).copy()

    def _with_carry(self, times: Array, states: Array) -> None:
        """Do nothing: the volatility reads the price, so the steps have taken the carry already."""


def _checked(function: Volatility, t: float, x: Array, length: float) -> Array:
    if len(x) and x.min() <= 0:  # Dividends took it to zero, where sigma need not be defined.
        positive = np.where(x > 0, x, max(x.max(), 0) or 1)
        return np.where(x > 0, _checked(function, t, positive, length), 0)
    if length and isinstance(function, VolatilityTable):
        return function.over(t - length / 2, t + length / 2, x)
    sigma = like_states("sigma", function(float(t), x.copy()), x)
    if len(x) and not 0 <= sigma.min() <= sigma.max() < np.inf:
        row, state = np.argwhere(~((sigma >= 0) & (sigma < np.inf)))[0]
        raise ValueError(
            f"sigma returned {sigma[row, state]:g} at t = {t:g}, x = {x[row]}. A local "
            "volatility must be finite, and not negative."
        )
    return sigma
