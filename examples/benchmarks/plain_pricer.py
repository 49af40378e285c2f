"""The true value and delta of a term sheet, by plain methods that share nothing with sigbsde.

A sheet with one state and no average, extreme or reset goes to the finite differences of
`plain_lattice`. Any other is simulated on scrambled Sobol points, with exact steps from each date
that matters to the next, and the Brownian bridge for highs, lows and barriers in between. Only a
time average and Heston's variance need short steps, and those are run at two lengths on the same
noise.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from plain_lattice import on_lattice
from scipy import stats
from scipy.special import ndtr, ndtri
from sheet_terms import Barrier, Cliquet, Closes, Option, ShortRate, Window

SCRAMBLES = 16
# The value's relative error and delta's error that are sought, until this many numbers are drawn.
AIMS = (4e-4, 1e-3, 3e7), (6e-4, 2e-3, 1.7e8)


class Truth(NamedTuple):
    """Errors are half-widths of 95 % intervals, bias included. Delta is in the first state."""

    value: float
    value_error: float
    delta: float
    delta_error: float


def truth(sheet):
    """Return the sheet's `Truth` today, with its past held fixed."""
    figures, errors = on_lattice(sheet) if _suits_lattice(sheet) else on_paths(sheet)
    return Truth(*map(float, (figures[0], errors[0], figures[1], errors[1])))


def difference(sheet, other):
    """Return one sheet's value less that of one in a nearby market, and the error of that."""
    if _suits_lattice(sheet):
        (value, error), (less, its_error) = (np.array(on_lattice(s))[:, 0] for s in (sheet, other))
        return np.array([value - less, error + its_error])
    noises, gaps = [Noise(sheet), Noise(other)], []
    n_blocks = 2 if noises[0].dimension > 32 else 16
    for seed in np.random.default_rng([sheet.seed, 3]).spawn(SCRAMBLES):
        scramble, values = stats.qmc.Sobol(noises[0].dimension, rng=seed), 0
        for points in np.split(scramble.random(2**12 * n_blocks), n_blocks):
            values += np.array([
                [_value(s, Levels(s, *paths, 0.0)).mean() for paths in noise.paths(points)]
                for s, noise in zip((sheet, other), noises, strict=True)
            ])  # fmt: skip
        gaps.append((values[0] - values[1])[[0, -1]] / n_blocks)
    fine, coarse = np.transpose(gaps)
    limit, of_steps = fine + (fine - coarse) / 3, 2 * abs(np.mean(fine - coarse)) / 3
    return np.array([limit.mean(), stats.t.ppf(0.975, SCRAMBLES - 1) * stats.sem(limit) + of_steps])


def _suits_lattice(sheet):
    market, contract = sheet.market, sheet.contract
    if isinstance(market, ShortRate):
        return True
    remembers = any(not isinstance(reading, Barrier) for reading in contract.readings)
    return len(market.start) == 1 and not remembers


def on_paths(sheet):
    """Return the value and the delta, and the error of each, from ever more Sobol points."""
    _check_is_exact(sheet)
    noise = Noise(sheet)
    seeds = np.random.default_rng([sheet.seed, 1]).spawn(SCRAMBLES)
    scrambles = [stats.qmc.Sobol(noise.dimension, rng=seed) for seed in seeds]
    bump, block = _bump(sheet), 2**12 if noise.dimension > 16 else 2**14
    sums, n_blocks = np.zeros((SCRAMBLES, 3, 2)), 0
    while True:
        for _ in range(max(n_blocks, 1)):
            sums += [_estimate(sheet, noise, points.random(block), bump) for points in scrambles]
            n_blocks += 1
        figures, bias = sums[:, 0] / n_blocks, abs(sums[:, 1:].mean(axis=0)).sum(axis=0) / n_blocks
        errors = stats.t.ppf(0.975, SCRAMBLES - 1) * stats.sem(figures)
        figures = figures.mean(axis=0)
        doubled = 2 * n_blocks * block * SCRAMBLES * (noise.dimension + 8)
        if all(
            doubled > most or (errors[0] < rtol * abs(figures[0]) and errors[1] < atol)
            for rtol, atol, most in AIMS
        ):
            # The last term is for a bump's bias whose leading term vanishes by chance.
            return figures, errors + bias + abs(figures) * [1e-6, 2e-4 * bump]


def _check_is_exact(sheet):
    market, contract = sheet.market, sheet.contract
    barriers = [b for b in (contract.knock_in, contract.knock_out) if b and b.continuous]
    bridged = len(barriers) + len(_windows(sheet, "high", "low"))
    is_lognormal = len(market.start) == 1 and not market.jumps
    if contract.rights or market.skew or bridged > is_lognormal or any(b.rebate for b in barriers):
        raise ValueError(f"Neither paths nor a lattice give a sure value for {sheet}.")


def _windows(sheet, *statistics):
    windows = [reading for reading in sheet.contract.readings if isinstance(reading, Window)]
    return [window for window in windows if window.statistic in statistics]


def _bump(sheet):
    """Return the move of today's price for delta.

    Where a payment jumps, few paths feel a small move, so it is as wide as the value is smooth.
    """
    contract, states = sheet.contract, sheet.observed()[1][-1]
    spot = states[0]
    barriers = [barrier for barrier in (contract.knock_in, contract.knock_out) if barrier]
    is_digital = isinstance(contract.payoff, Option) and contract.payoff.digital
    if not (barriers or is_digital or (contract.coupons and contract.coupons.trigger)):
        return 1e-3 * spot
    wait = min(date for date in contract.dates if date > sheet.today) - sheet.today
    volatility = min(sheet.market.volatilities[0].values)
    if sheet.market.heston:
        volatility = 0.8 * min(volatility, states[1] ** 0.5)
    smooth = 0.3 * spot * volatility * wait**0.5
    return min([smooth, 5.0] + [abs(spot - b.level) / 4 for b in barriers if b.continuous])


def _estimate(sheet, noise, points, bump):
    """Return the mean value and delta on some points, and their steps' and bump's biases."""
    found = []
    for times, growth, uniforms in noise.paths(points):
        far_down, down, value, up, far_up = (
            _value(sheet, Levels(sheet, times, growth, uniforms, k * bump)).mean()
            for k in range(-2, 3)
        )
        narrow, wide = (up - down) / (2 * bump), (far_up - far_down) / (4 * bump)
        found.append([value, narrow + (narrow - wide) / 3, narrow - wide])
    fine, change = np.array(found[0]), np.subtract(found[0], found[-1])[:2]
    # The steps' bias is taken to be of second order, and its bound reaches to the first. What
    # extrapolation leaves of the bump's bias is under a tenth of what it removes.
    return fine[:2] + change / 3, 2 * change / 3, [0, fine[2] / 30]


class Noise:
    """Turns Sobol points into each stock's growth over each step from today on."""

    def __init__(self, sheet):
        self.market = market = sheet.market
        self.variance_today = sheet.observed()[1][-1, -1]
        today, maturity = sheet.today, sheet.contract.maturity
        dates = {*sheet.contract.dates, *market.dates}
        times = [today, *sorted(t for t in dates if today < t <= maturity)]
        averages = [(max(w.dates[0], today), w.dates[1]) for w in _windows(sheet, "mean")]
        self.has_short_steps = bool(market.heston or averages)
        self.times = [today]
        for start, end in pairwise(times):
            longest = min(1 / 12, (maturity - today) / 12) if market.heston else np.inf
            for first, last in averages:
                longest = min(longest, (last - first) / 24) if first <= start < last else longest
            pairs = np.isfinite(longest) and int(np.ceil((end - start) / longest))
            self.times += list(
                np.linspace(start, end, max(2 * pairs, 1 + self.has_short_steps) + 1)[1:]
            )
        self.times = np.array(self.times)
        self.bridge = _bridge(self.times)
        n_steps = len(self.bridge)
        self.n_normals = n_steps * len(market.start)
        self.most_jumps = 0
        if market.jumps:
            self.jump_count = stats.poisson(market.jumps.intensity * (maturity - today))
            self.most_jumps = int(self.jump_count.isf(1e-8))
        n_extremes = n_steps if _windows(sheet, "high", "low") else 0
        self.dimension = self.n_normals + n_extremes + 2 * self.most_jumps + bool(market.jumps)

    def paths(self, points):
        """Yield the times, the growth (steps, stocks, n) and uniforms for highs or lows.

        With short steps, the same paths follow with steps twice as long.
        """
        points = np.ascontiguousarray(points.T) + 2.0**-31
        n, times = points.shape[1], self.times
        normals = ndtri(points[: self.n_normals]).reshape(len(self.bridge), -1)
        normals = (self.bridge @ normals).reshape(len(self.bridge), -1, n)
        rest = points[self.n_normals :]
        yield times, self._growth(times, normals, rest), rest
        if self.has_short_steps:
            paired = (normals[::2] + normals[1::2]) / np.sqrt(2)
            yield times[::2], self._growth(times[::2], paired, rest), rest

    def _growth(self, times, normals, uniforms):
        market = self.market
        carry = np.diff(market.rate.integral(times) - market.dividend_yield * times)[:, None, None]
        if market.heston:
            return np.exp(carry + _heston(market.heston, self.variance_today, times, normals))
        variances = np.diff([steps.integral(times, 2) for steps in market.volatilities]).T[
            ..., None
        ]
        if len(market.spots) > 1:
            normals = np.linalg.cholesky(market.correlation) @ normals
        logs = carry - variances / 2 + np.sqrt(variances) * normals
        if market.jumps:
            logs[:, 0] += self._jumps(times, uniforms)
        return np.exp(logs)

    def _jumps(self, times, uniforms):
        """Draw the number of jumps in the whole life, and then the size and the time of each."""
        jumps = self.market.jumps
        counts = np.searchsorted(self.jump_count.cdf(np.arange(self.most_jumps)), uniforms[0])
        logs = np.outer(-jumps.growth * np.diff(times), np.ones(len(counts)))
        for k in range(counts.max()):
            paths = np.flatnonzero(counts > k)
            size, time = uniforms[1 + 2 * k : 3 + 2 * k, paths]
            steps = np.searchsorted(times, times[0] + time * np.ptp(times)) - 1
            logs[steps, paths] += jumps.mean + jumps.std * ndtri(size)
        return logs


def _bridge(times):
    """Return the matrix from normals in the Brownian bridge's order to those of the steps."""
    elapsed = times[1:] - times[0]
    order, gaps = [], elapsed.copy()
    for _ in elapsed:
        order.append(gaps.argmax())
        gaps = np.minimum(gaps, abs(elapsed - elapsed[order[-1]]))
    motion = np.empty((len(order), len(order)))
    motion[order] = np.linalg.cholesky(np.minimum.outer(elapsed[order], elapsed[order]))
    return np.diff(motion, axis=0, prepend=0) / np.sqrt(np.diff(times))[:, None]


def _heston(heston, variance, times, normals):
    """Return the log returns without carry, by Andersen's quadratic-exponential steps."""
    kappa, theta, sigma, rho = heston.kappa, heston.theta, heston.sigma, heston.rho
    logs = []
    for dt, (shock, own) in zip(np.diff(times), normals, strict=True):
        decay = np.exp(-kappa * dt)
        mean = theta + (variance - theta) * decay
        spread = sigma**2 * (1 - decay) / kappa * (variance * decay + theta * (1 - decay) / 2)
        psi = np.broadcast_to(spread / mean**2, shock.shape)
        ratio = 2 / np.minimum(psi, 1.5)
        shift = ratio - 1 + np.sqrt(ratio * (ratio - 1))
        relative = (np.sqrt(shift) + shock) ** 2 / (1 + shift)
        low = psi > 1.5
        positive = 2 / (psi[low] + 1)
        relative[low] = np.log(np.maximum(positive / ndtr(-shock[low]), 1)) / positive
        surprise = mean * (relative - 1)
        # The mean of ∫V dt is exact, and the trapezoid adds only what V's surprise does.
        integral = theta * dt + (variance - theta) * (1 - decay) / kappa + surprise * dt / 2
        integral = np.maximum(integral, 0)
        along = surprise * (1 + kappa * dt / 2) / sigma
        logs.append(rho * along + np.sqrt((1 - rho**2) * integral) * own - integral / 2)
        variance = mean * relative
    return np.array(logs)[:, None]


class Levels:
    """The level along the observed past and many futures, with today's first price moved."""

    def __init__(self, sheet, times, growth, uniforms, move):
        market, dividends = sheet.market, sheet.market.dividends
        self.past_times, states = sheet.observed()
        states[-1, 0] += move
        self.past = sheet.level(states)
        self.times, self.uniforms = times, uniforms
        self.variances = np.diff(market.volatilities[0].integral(times, 2))
        prices = states[-1, : len(market.spots), None]
        # The level on each date, and in the instant before it.
        self.on, self.before = [self.past[-1]], [None]
        for date, factor in zip(times[1:], growth, strict=True):
            prices = prices * factor
            self.before.append(sheet.level(prices.T))
            if date in dividends.dates:
                prices = prices.copy()
                prices[0] = np.maximum(prices[0] * (1 - dividends.fraction) - dividends.cash, 1e-9)
                self.on.append(sheet.level(prices.T))
            else:
                self.on.append(self.before[-1])

    def at(self, date):
        if date < self.times[0]:
            return self.past[np.searchsorted(self.past_times, date)]
        return self.on[np.searchsorted(self.times, date)]

    def _steps_within(self, first, last):
        return np.flatnonzero((self.times[:-1] >= first) & (self.times[1:] <= last))

    def read(self, reading):
        """Return the mean, the high or the low of some `Closes` or of a `Window`."""
        if isinstance(reading, Closes):
            seen = np.broadcast_arrays(*map(self.at, reading.dates))
            return {"mean": np.mean, "high": np.max, "low": np.min}[reading.statistic](seen, axis=0)
        first, last = reading.dates
        seen = (self.past_times >= first) & (self.past_times <= last)
        steps = self._steps_within(first, last)
        if reading.statistic == "mean":
            area = np.trapezoid(self.past[seen], self.past_times[seen])
            for k in steps:
                area += (self.on[k] + self.before[k + 1]) * (
                    (self.times[k + 1] - self.times[k]) / 2
                )
            return area / (last - first)
        sign = 1 if reading.statistic == "high" else -1
        best = np.max(sign * np.log(self.past[seen]), initial=-np.inf)
        for k in steps:
            a, b = sign * np.log(self.on[k]), sign * np.log(self.before[k + 1])
            reach = np.sqrt((b - a) ** 2 - 2 * self.variances[k] * np.log(self.uniforms[k]))
            best = np.maximum(best, (a + b + reach) / 2)
        return np.exp(sign * best)

    def survival(self, barrier, until):
        """Return the chance that a barrier is untouched up to and including `until`."""
        if barrier.is_touched(self.past_times, self.past):
            return 0.0
        sign, chance = -1 if barrier.up else 1, 1.0
        if not barrier.continuous:
            for date in barrier.dates:
                if self.times[0] < date <= until:
                    chance = chance * (sign * (self.at(date) - barrier.level) > 0)
            return chance
        for k in self._steps_within(barrier.dates[0], min(barrier.dates[1], until)):
            a, b = (
                np.maximum(sign * np.log(level / barrier.level), 0)
                for level in (self.on[k], self.before[k + 1])
            )
            chance = chance * -np.expm1(-2 * a * b / self.variances[k])
        return chance


def _value(sheet, levels):
    """Return each path's discounted payments after today."""
    contract, rate, today = sheet.contract, sheet.market.rate, sheet.today
    coupons, knock_out = contract.coupons, contract.knock_out
    discounts = np.exp(rate.integral(today) - rate.integral(contract.dates))
    value, alive, owed = 0.0, 1.0, 0.0
    for date, discount in zip(contract.dates, discounts, strict=True):
        if knock_out and knock_out.continuous and date > today:
            alive = levels.survival(knock_out, date)
        if coupons and date in coupons.dates:
            is_paid, due = levels.at(date) >= coupons.trigger, owed + coupons.amount
            owed = due * ~is_paid if coupons.memory else 0.0
            if date > today:
                value = value + discount * alive * due * is_paid
        if knock_out and not knock_out.continuous and date in knock_out.dates and date > today:
            level = levels.at(date)
            ends = alive * (level >= knock_out.level if knock_out.up else level <= knock_out.level)
            value, alive = value + discount * knock_out.rebate * ends, alive - ends
    return np.asarray(value + discounts[-1] * alive * _payoff(contract, levels))


def _payoff(contract, levels):
    payoff = contract.payoff
    if isinstance(payoff, Cliquet):
        resets = [100.0, *map(levels.at, payoff.dates)]
        returns = (100 * (end / start - 1) for start, end in pairwise(resets))
        return np.maximum(sum(np.clip(r, payoff.floor, payoff.cap) for r in returns), payoff.least)
    if not isinstance(payoff, Option):
        return payoff
    level = levels.read(payoff.on) if payoff.on else levels.at(contract.maturity)
    strike = payoff.strike * (levels.read(payoff.struck_on) / 100 if payoff.struck_on else 1)
    gain = payoff.sign * (level - strike)
    option = gain > 0 if payoff.digital else np.maximum(gain, 0)
    if payoff.knock_in:
        option = option * (1 - levels.survival(payoff.knock_in, contract.maturity))
    return payoff.principal + payoff.size * option
