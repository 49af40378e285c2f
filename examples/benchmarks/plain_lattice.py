"""Finite differences for term sheets whose value depends on time and one state alone.

The state x is the log of a stock's price, or the short rate less its mean. Steps are implicit
Euler steps, which damp a payoff's jumps and lose O(dt + dx²), so that grids with half the spacing
and a quarter of the step can be extrapolated.
"""

from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.linalg.lapack import dgttrf, dgttrs
from scipy.signal import fftconvolve
from sheet_terms import BondOption, Cap, Contract, Coupons, Option, ShortRate


def on_lattice(sheet):
    """Return the value and the delta, and the error of each."""
    coarse, middle, fine = (_with_knock_in(sheet, refinement) for refinement in (1, 2, 4))
    rough, best = middle + (middle - coarse) / 3, fine + (fine - middle) / 3
    # The second term is for two extrapolations that agree by chance.
    return best, abs(best - rough) + abs(fine - middle) / 10 + 1e-6 * abs(best)


def _with_knock_in(sheet, refinement):
    """Value a knock-in as the plain option less the one that knocks out."""
    contract, knock_in = sheet.contract, sheet.contract.knock_in
    barriers = [contract.knock_out] if contract.knock_out else []
    if knock_in is None or knock_in.dates == (contract.maturity,):
        return _rolled_back(sheet, contract, barriers, refinement)
    if contract.rights:
        raise ValueError("Beside exercise, a knock-in can be watched at maturity only.")
    option = replace(contract.payoff, knock_in=None)
    plain = _rolled_back(sheet, replace(contract, payoff=option), barriers, refinement)
    times, states = sheet.observed()
    if knock_in.is_touched(times, sheet.level(states)):
        return plain
    bare = Contract(contract.maturity, replace(option, principal=0.0))
    barriers = [replace(barrier, rebate=0.0) for barrier in (*barriers, knock_in)]
    return plain - _rolled_back(sheet, bare, barriers, refinement)


def _rolled_back(sheet, contract, barriers, refinement):
    """Return today's value and delta on one grid."""
    kind = ShortRateGrid if isinstance(sheet.market, ShortRate) else StockGrid
    grid = kind(sheet, 300 * refinement, barriers)
    today, maturity = sheet.today, contract.maturity
    dates = {*sheet.contract.dates, *sheet.market.dates}
    dates = [today, *sorted(t for t in dates if today < t <= maturity)]
    at_any_time = [grid.paid(r.payoff, today) for r in contract.rights if not r.dates]
    floor = at_any_time[0] if at_any_time else -np.inf

    # A coupon that is missed becomes a claim to 1 on the next date on which one is paid.
    coupons, owed = contract.coupons, _owed_today(sheet, contract)
    has_memory = isinstance(coupons, Coupons) and coupons.memory

    values, claim = grid.paid(contract.payoff, maturity), np.zeros(len(grid.x))
    for start, end in reversed(list(pairwise(dates))):
        values = _before_events(grid, contract, barriers, end, np.maximum(values, floor))
        if has_memory and end in coupons.dates:
            missed = grid.beyond(coupons.trigger, up=False)
            values, claim = values + coupons.amount * missed * claim, 1 - missed + missed * claim
        values = grid.before_dividend(end, np.maximum(values, floor))
        values = np.maximum(values, floor)
        share = (end - start) / (maturity - today)
        n_steps = max(round(300 * share), 12 if start == today else 3) * refinement**2
        watched = [b for b in barriers if b.continuous and b.dates[0] <= start < b.dates[1]]
        values = _diffused(grid, values, start, end, n_steps, watched, floor)
        if has_memory:
            claim = _diffused(
                grid, grid.before_dividend(end, claim), start, end, n_steps, [], floor
            )
    return grid.value_and_delta(values + owed * claim)


def _owed_today(sheet, contract):
    """Return the coupons with memory that were missed since the last one was paid."""
    coupons, ends = contract.coupons, contract.knock_out
    if not (isinstance(coupons, Coupons) and coupons.memory):
        return 0.0
    ends_paid = not ends or (
        ends.up
        and not ends.continuous
        and ends.level >= coupons.trigger
        and set(ends.dates) <= set(coupons.dates)
    )
    if contract.rights or not ends_paid:
        raise ValueError("With memory, a contract may end early only where a coupon is paid.")
    owed, (times, states) = 0.0, sheet.observed()
    for level in sheet.level(states)[np.isin(times, coupons.dates)]:
        owed = 0.0 if level >= coupons.trigger else owed + coupons.amount
    return owed


def _before_events(grid, contract, barriers, date, values):
    """Undo a date's events, the last one first."""
    for right in reversed(contract.rights):
        if date in right.dates:
            best = np.maximum if right.by == "holder" else np.minimum
            values = best(values, grid.paid(right.payoff, date))
    for barrier in barriers:
        if not barrier.continuous and date in barrier.dates:
            values = values + grid.beyond(barrier.level, barrier.up) * (barrier.rebate - values)
    if contract.coupons and date in contract.coupons.dates:
        values = values + grid.coupon(contract.coupons, date)
    return values


def _diffused(grid, values, start, end, n_steps, barriers, floor):
    """Step back from `end` to `start`. The two outermost nodes are only discounted."""
    dt = (end - start) / n_steps
    drift, variance, local_rate, common_rate = grid.coefficients(start, end)
    spreading, moving = dt * variance / (2 * grid.dx**2), dt * drift / (2 * grid.dx)
    down, up = spreading - moving, spreading + moving
    down[[0, -1]] = up[[0, -1]] = 0
    dead, rebate = np.zeros(len(values), bool), 0.0
    for barrier in barriers:
        dead = grid.beyond(barrier.level, barrier.up) > 0.25
        # A holder who may exercise does so just before the touch, if that pays more.
        rebate = np.maximum(barrier.rebate, floor)
    down[dead] = up[dead] = 0
    factors = dgttrf(-down[1:], 1 + down + up + dt * local_rate, -up[:-1])[:5]
    for _ in range(n_steps):
        values = np.where(dead, rebate, np.exp(-common_rate * dt) * grid.with_jumps(values, dt))
        values = np.maximum(dgttrs(*factors, values)[0], floor)
    return values


def _slope_at(x, values, point):
    """Return the value and the slope at a point, from the six nearest nodes."""
    near = slice(np.searchsorted(x, point) - 3, np.searchsorted(x, point) + 3)
    spline = CubicSpline(x[near], values[near])
    return np.array([spline(point), spline(point, 1)])


class StockGrid:
    """Even nodes in the log price, with one on the continuous barrier if there is one."""

    def __init__(self, sheet, n_each_side, barriers):
        self.market = market = sheet.market
        self.spot = sheet.observed()[1][-1, 0]
        life = np.array([sheet.today, sheet.contract.maturity])
        variance = np.diff(market.volatilities[0].integral(life, 2))[0]
        reach = (5.5 + 3 * market.skew) * variance**0.5 + variance / 2 + 0.08 * np.ptp(life)
        self.dx = (reach + (1.2 if market.jumps else 0)) / n_each_side
        centre = np.log(self.spot)
        for barrier in barriers:
            if barrier.continuous:
                centre += (np.log(barrier.level) - centre) % self.dx
        self.x = centre + self.dx * np.arange(-n_each_side, n_each_side + 1)
        self.prices = np.exp(self.x)
        if jumps := market.jumps:
            n = int((abs(jumps.mean) + 6 * jumps.std) / self.dx)
            density = np.exp(
                -(((self.dx * np.arange(n, -n - 1, -1) - jumps.mean) / jumps.std) ** 2) / 2
            )
            self.jump_weights = density / density.sum()

    def coefficients(self, start, end):
        """Return x's drift and variance, and the discount rate's part in x and its common part."""
        market, t = self.market, (start + end) / 2
        skew = np.clip(self.prices / 100, 0.25, 4) ** -market.skew
        variance, rate = (market.volatilities[0].at(t) * skew) ** 2, market.rate.at(t)
        growth = rate - market.dividend_yield - (market.jumps.growth if market.jumps else 0)
        return growth - variance / 2, variance, 0.0, rate

    def with_jumps(self, values, dt):
        if not self.market.jumps:
            return values
        padded = np.pad(values, len(self.jump_weights) // 2, mode="edge")
        landed = fftconvolve(padded, self.jump_weights, mode="valid")
        return values + dt * self.market.jumps.intensity * (landed - values)

    def before_dividend(self, date, values):
        dividends = self.market.dividends
        if date not in dividends.dates:
            return values
        dropped = np.maximum(
            self.prices * (1 - dividends.fraction) - dividends.cash, self.prices[0]
        )
        return CubicSpline(self.x, values)(np.log(dropped))

    def beyond(self, level, up):
        """Return the share of each node's cell that lies beyond a level."""
        above = np.clip((self.x - np.log(level)) / self.dx + 0.5, 0, 1)
        return above if up else 1 - above

    def paid(self, payoff, date):
        if not isinstance(payoff, Option):
            return np.full(len(self.x), payoff)
        if payoff.digital:
            option = self.beyond(payoff.strike, payoff.sign > 0)
        else:
            option = np.maximum(payoff.sign * (self.prices - payoff.strike), 0)
        if payoff.knock_in:
            option = option * self.beyond(payoff.knock_in.level, payoff.knock_in.up)
        return payoff.principal + payoff.size * option

    def coupon(self, coupons, date):
        return coupons.amount * (self.beyond(coupons.trigger, True) if coupons.trigger else 1)

    def value_and_delta(self, values):
        return _slope_at(self.x, values, np.log(self.spot)) / [1, self.spot]


class ShortRateGrid:
    """Even nodes in x, the short rate less its mean, for which dx = −a x dt + σ dW."""

    def __init__(self, sheet, n_each_side, barriers):
        self.market, self.today = sheet.market, sheet.today
        times, states = sheet.observed()
        self.observed = dict(zip(times, states[:, 0] - self.market.mean(times), strict=True))
        reach = 7 * self.market.sigma * (sheet.contract.maturity - self.today) ** 0.5
        self.dx = reach / n_each_side
        self.x = self.observed[self.today] + self.dx * np.arange(-n_each_side, n_each_side + 1)
        cap = sheet.contract.coupons
        periods = pairwise(cap.dates) if isinstance(cap, Cap) else ()
        # The one caplet whose rate is already set, by the date on which it is paid.
        self.owed = {
            end: self._caplet(cap, start, end, self.observed[start])
            for start, end in periods
            if start < self.today < end
        }

    def _duration(self, time, speed=1):
        a = speed * self.market.mean_reversion
        return -np.expm1(-a * time) / a

    def bond(self, t, maturity, x):
        """Return the price at `t` of 1 at `maturity`."""
        market, duration = self.market, self._duration(maturity - t)
        convexity = self._duration(t) ** 2 * duration + self._duration(t, 2) * duration**2
        forward = market.rate.integral(maturity) - market.rate.integral(t)
        return np.exp(-forward - duration * x - market.sigma**2 * convexity / 2)

    def _caplet(self, cap, start, end, x):
        interest = 1 / self.bond(start, end, x) - 1
        return 100 * np.maximum(cap.sign * (interest - cap.strike * (end - start)), 0)

    def coefficients(self, start, end):
        """Return x's drift and variance, and the discount rate's part in x and its common part."""
        market, t = self.market, np.array([start, end])
        a, sigma = market.mean_reversion, market.sigma
        convexity = (sigma / a) ** 2 * (t - 2 * self._duration(t) + self._duration(t, 2)) / 2
        mean_rate = np.diff(market.rate.integral(t) + convexity)[0] / (end - start)
        return -a * self.x, sigma**2, self.x, mean_rate

    def with_jumps(self, values, dt):
        return values

    def before_dividend(self, date, values):
        return values

    def paid(self, payoff, date):
        if not isinstance(payoff, BondOption):
            return np.full(len(self.x), payoff)
        zeros = [self.bond(date, t, self.x) for t in payoff.payment_dates if t > date]
        bond = payoff.coupon * sum(zeros) + 100 * zeros[-1]
        return np.maximum(payoff.sign * (bond - payoff.strike), 0)

    def coupon(self, coupons, date):
        """Return a fixed coupon, or the worth of the caplet set on this date and of any owed."""
        if not isinstance(coupons, Cap):
            return coupons.amount
        end = dict(pairwise(coupons.dates)).get(date)
        fresh = (
            self._caplet(coupons, date, end, self.x) * self.bond(date, end, self.x) if end else 0
        )
        return fresh + self.owed.get(date, 0)

    def value_and_delta(self, values):
        return _slope_at(self.x, values, self.observed[self.today])
