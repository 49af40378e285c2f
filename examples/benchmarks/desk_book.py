"""Seasoned trades on three stocks, with true values from code that shares nothing with the package.

Times are whole days. A trade's memory along n paths is an array with a row for each. Its `step`
updates that with a day's prices and returns what is paid, and its `value` is that of the rest.
"""

import copy

import numpy as np
import pandas as pd
import QuantLib as ql
from scipy import stats

from sigbsde import CashFlow, Exercise, GeometricBrownianMotion, KnockOut, Portfolio, Trade

NAMES, TODAY, RATE = ["A", "B", "C"], pd.Timestamp("2027-03-01"), 0.03
SIGMAS, CORRELATION = np.array([0.2, 0.25, 0.3]), 0.5 + 0.5 * np.eye(3)
N_PAST = 200


def daily(starts, n_days, rng):
    """Prices on each of the next days, (n, n_days, 3)."""
    normals = rng.standard_normal((len(starts), n_days, 3)) @ np.linalg.cholesky(CORRELATION).T
    steps = (RATE - SIGMAS**2 / 2) / 365 + SIGMAS * normals / np.sqrt(365)
    return starts[:, None] * np.exp(steps.cumsum(axis=1))


PAST = daily(np.full((1, 3), 100.0), N_PAST + 1, np.random.default_rng(6))[0]
HISTORY = pd.DataFrame(PAST, pd.date_range(end=TODAY, periods=N_PAST + 1), NAMES)
MODEL = GeometricBrownianMotion(PAST[-1], RATE, SIGMAS, correlation=CORRELATION, names=NAMES)


def on_days(days, times, states):
    """The states on those of the days that have come."""
    dates = days[days <= 365 * times[-1] + 1e-3] / 365
    return states[:, np.searchsorted(times, dates + 1e-5) - 1]


class Sheet:
    """A trade that began `age` days ago on some `stocks`, and has `left` days to go."""

    def __init__(self, age, left, stocks, position):
        self.age, self.left, self.stocks, self.position = age, left, stocks, position
        self.first = PAST[N_PAST - age, stocks]

    def memory(self, n_paths):
        """That after today. Its first column says whether the trade lives."""
        memory = np.ones((1, 1 + len(getattr(self, "days", ()))))
        for day, prices in enumerate(PAST[N_PAST - self.age :, None, self.stocks]):
            self.paid_today = self.position * np.sum(self.step(memory, day, prices))
        return memory.repeat(n_paths, axis=0)

    def growths(self, day, n_inner, seed):
        """The later `days`, and Sobol draws of the prices' growth up to them, (n_inner, m, ·)."""
        days, sigmas = self.days[self.days > day], SIGMAS[self.stocks]
        uniforms = stats.qmc.Sobol(len(days) * len(sigmas), seed=seed).random(n_inner)
        factor = np.linalg.cholesky(CORRELATION[np.ix_(self.stocks, self.stocks)])
        normals = stats.norm.ppf(uniforms).reshape(n_inner, len(days), -1) @ factor.T
        steps = np.diff(days, prepend=day)[:, None] / 365
        return days, np.exp(
            ((RATE - sigmas**2 / 2) * steps + sigmas * steps**0.5 * normals).cumsum(1)
        )

    def trade(self, terminal, **terms):
        start, on = TODAY - pd.Timedelta(days=self.age), [NAMES[i] for i in self.stocks]
        horizon = (self.age + self.left) / 365
        return Trade(terminal, horizon, start=start, on=on, position=self.position, **terms)


class Autocallable(Sheet):
    """Each quarter it pays 2 if the worst is over 80 %, and ends at 100 if that is over 100 %."""

    @property
    def days(self):
        return np.arange(self.age + self.left, 0, -90)[::-1]

    def stated(self):
        first = self.first

        def worst(x):
            return (x / first).min(axis=-1)

        def redemption(times, states):
            level = worst(states[:, -1])
            return 100 * np.where(level < 0.7, level, 1)

        coupons = CashFlow(self.days / 365, lambda t, states: 2.0 * (worst(states[:, -1]) > 0.8))
        call = KnockOut(lambda t, x: 1 - worst(x), 100.0, self.days[:-1] / 365)
        return self.trade(redemption, events=[coupons, call])

    def _rule(self, days, prices):
        levels = (prices / self.first).min(axis=-1)
        ends = (levels >= 1) | (days == self.days[-1])
        return 2.0 * (levels > 0.8) + ends * 100 * np.where(levels < 0.7, levels, 1), ends

    def step(self, memory, day, prices):
        amounts, ends = self._rule(day, prices)
        paid = amounts * memory[:, 0] * (day in self.days)
        memory[:, 0] *= ~(ends & (day in self.days))
        return paid

    def value(self, memory, day, prices, *draws):
        days, growths = self.growths(day, *draws)
        amounts, ends = self._rule(days, prices[:, None, None] * growths)
        paid = amounts * (ends.cumsum(axis=2) == ends)
        return paid.mean(axis=1) @ np.exp(-RATE * (days - day) / 365)


class AtMaturity(Sheet):
    def stated(self):
        days, payoff = self.days, self.payoff
        return self.trade(
            lambda t, states: payoff(on_days(days, t, states)[..., 0]), fixings=days / 365
        )

    def step(self, memory, day, prices):
        memory[:, 1:][:, self.days == day] = prices
        return self.payoff(memory[:, 1:]) * (day == self.days[-1])

    def value(self, memory, day, prices, *draws):
        days, growths = self.growths(day, *draws)
        whole = memory[:, None, 1:].repeat(len(growths), axis=1)
        whole[..., -len(days) :] = prices[:, None] * growths[..., 0]
        return self.payoff(whole).mean(axis=1) * np.exp(-RATE * (days[-1] - day) / 365)


class Asian(AtMaturity):
    """A call at the money on the mean of a price every 30 days."""

    @property
    def days(self):
        return np.arange(self.age + self.left, 0, -30)[::-1]

    def payoff(self, prices):
        return (prices.mean(axis=-1) - self.first).clip(min=0)


class Cliquet(AtMaturity):
    """The sum of the returns over 90 days, each held between 0 and 8 %."""

    @property
    def days(self):
        return np.append(0, np.arange(self.age + self.left, 0, -90)[::-1])

    def payoff(self, prices):
        return 100 * (prices[..., 1:] / prices[..., :-1] - 1).clip(0, 0.08).sum(axis=-1)


class ByQuantLib(Sheet):
    """Its value is read from a table of QuantLib's, for that day."""

    def value(self, memory, day, prices, *draws):
        if len(prices) == 1:
            return np.array([self.npv(day, prices.item())])
        spots = self.first * np.geomspace(0.3, 3, 200)
        tables = vars(self).setdefault("tables", {})
        if day not in tables:
            tables[day] = [self.npv(day, spot) for spot in spots]
        return np.interp(prices[:, 0], spots, tables[day])

    def market(self, day, spot):
        """The process, and the date of maturity."""
        now, count = ql.Date(1, 3, 2027), ql.Actual365Fixed()
        ql.Settings.instance().evaluationDate = now
        volatility = ql.BlackConstantVol(now, ql.NullCalendar(), SIGMAS[self.stocks].item(), count)
        process = ql.BlackScholesProcess(
            ql.QuoteHandle(ql.SimpleQuote(spot)),
            ql.YieldTermStructureHandle(ql.FlatForward(now, RATE, count)),
            ql.BlackVolTermStructureHandle(volatility),
        )
        return process, now + int(self.age + self.left - day)


class Barrier(ByQuantLib):
    """A call at the money that is void once the price touches 75 % of its first."""

    def stated(self):
        strike = self.first.item()
        out = KnockOut(lambda t, x: x[:, 0] - 0.75 * strike)
        return self.trade(lambda t, states: (states[:, -1, 0] - strike).clip(min=0), events=[out])

    def step(self, memory, day, prices):
        memory[:, 0] *= (prices[:, 0] > 0.75 * self.first) & (day <= self.age + self.left)
        return (
            (prices[:, 0] - self.first).clip(min=0) * memory[:, 0] * (day == self.age + self.left)
        )

    def npv(self, day, spot):
        (process, maturity), strike = self.market(day, spot), self.first.item()
        terms = ql.PlainVanillaPayoff(ql.Option.Call, strike), ql.EuropeanExercise(maturity)
        option = ql.BarrierOption(ql.Barrier.DownOut, 0.75 * strike, 0.0, *terms)
        option.setPricingEngine(ql.AnalyticBarrierEngine(process))
        return option.NPV() if spot > 0.75 * strike else 0.0


class American(ByQuantLib):
    """A put at the money."""

    def stated(self):
        strike = self.first.item()

        def put(times, states):
            return (strike - states[:, -1, 0]).clip(min=0)

        return self.trade(put, events=[Exercise("continuous", put)])

    def step(self, memory, day, prices):
        if not self.age < day <= self.age + self.left:
            return 0.0
        offered = (self.first - prices[:, 0]).clip(min=0)
        is_last = day == self.age + self.left
        ends = is_last or (offered > 0) & (offered >= self.value(memory, day, prices) - 1e-3)
        paid = offered * ends * memory[:, 0]
        memory[:, 0] *= np.logical_not(ends)
        return paid

    def npv(self, day, spot):
        process, maturity = self.market(day, spot)
        payoff = ql.PlainVanillaPayoff(ql.Option.Put, self.first.item())
        option = ql.VanillaOption(payoff, ql.AmericanExercise(ql.Date(1, 3, 2027), maturity))
        option.setPricingEngine(ql.QdFpAmericanEngine(process, ql.QdFpAmericanEngine.fastScheme()))
        return option.NPV()


class Nested:
    """Some `own` sheets along n paths, from today on, with nested simulation for their values."""

    def __init__(self, own, n_paths):
        self.sheets, self.day, self.prices = list(own.values()), 0, PAST[[-1] * n_paths]
        self.memories = [sheet.memory(n_paths) for sheet in self.sheets]
        self.paid, self.paid_today = np.zeros(n_paths), sum(s.paid_today for s in self.sheets)

    def step(self, prices):
        self.day, self.prices = self.day + 1, prices
        self.paid_today = np.zeros(len(prices))
        for s, memory in zip(self.sheets, self.memories, strict=True):
            self.paid_today += s.position * s.step(memory, s.age + self.day, prices[:, s.stocks])
        self.paid = self.paid + self.paid_today

    def values(self, n_inner, seed=0):
        """Each trade's value after the day's payments, (n, k)."""
        values = np.zeros((len(self.prices), len(self.sheets)))
        for column, (s, memory) in enumerate(zip(self.sheets, self.memories, strict=True)):
            living = np.flatnonzero(memory[:, 0] * (self.day < s.left))
            for i in range(0, len(living), size := max(2**17 // n_inner, 2)):
                rows = living[i : i + size]
                terms = memory[rows], s.age + self.day, self.prices[rows][:, s.stocks]
                values[rows, column] = s.position * s.value(*terms, n_inner, seed + i)
        return values

    def take(self, rows):
        other = copy.copy(self)
        other.prices, other.paid = self.prices[rows], self.paid[rows]
        other.memories = [memory[rows] for memory in self.memories]
        return other


def sheets(n_trades=10):
    """The five kinds in turn, on other stocks, ages and maturities."""
    found = {}
    for i in range(n_trades):
        kind = (Autocallable, American, Asian, Cliquet, Barrier)[i % 5]
        stocks = [[0, 1, 2], [1, 2]][i // 5 % 2] if kind is Autocallable else [i % 3]
        age, left = 20 + 37 * i % 60, 360 - 30 * (7 * i % 5)
        found[f"{kind.__name__} {i}"] = kind(age, left, stocks, (1, 2, 3, -1, 2, -1, 1)[i % 7])
    return found


def portfolio(own, model=MODEL):
    trades = {name: sheet.stated() for name, sheet in own.items()}
    return Portfolio(trades, model, today=TODAY, history=HISTORY, discount=RATE)
