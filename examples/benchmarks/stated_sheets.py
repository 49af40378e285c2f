"""The sheets of `sheet_terms`, stated for sigbsde as a user would after reading the manual.

Where there are several ways to say the same thing, the sheet's seed picks one.
"""

from dataclasses import dataclass

import numpy as np
from sheet_terms import BondOption, Cap, Cliquet, Closes, Option, ShortRate, Window

from sigbsde import (
    FBSDE,
    CashFlow,
    Curve,
    Dividends,
    Exercise,
    GeometricBrownianMotion,
    Heston,
    HullWhite,
    KnockOut,
    LocalVolatility,
    Merton,
    Paths,
)


@dataclass(frozen=True)
class Spelling:
    """How a sheet is written, none of which changes its value.

    declares : whether the dates that the payoff reads are given as `fixings`.
    lookup : how a date is found among the times, by "searchsorted" or "argmin".
    discount : a "number" where the rate is flat, a "curve", or a "callable" of time.
    """

    declares: bool
    lookup: str
    discount: str

    def indices(self, times, dates):
        if self.lookup == "argmin":
            return np.abs(times[:, None] - np.array(dates)).argmin(axis=0)
        return np.searchsorted(times, dates)


def spelling_of(sheet):
    """Return the `Spelling` that the sheet's seed picks."""
    rng = np.random.default_rng([sheet.seed, 2])
    return Spelling(
        declares=bool(rng.random() < 0.5),
        lookup=str(rng.choice(["searchsorted", "argmin"])),
        discount=str(rng.choice(["number", "curve", "callable"])),
    )


def stated(sheet, spelling=None):
    """Return the problem, the observed `Paths` or None, and the keywords that `price` needs."""
    spelling, contract = spelling or spelling_of(sheet), sheet.contract
    model = _model(sheet.market)

    def payoff(terms):
        return _payoff(terms, sheet, model, spelling)

    events = [_cash_flow(sheet, model)] if contract.coupons else []
    if contract.knock_out:
        events.append(_knock_out(sheet))
    for right in contract.rights:
        paid = right.payoff if isinstance(right.payoff, float) else payoff(right.payoff)
        events.append(Exercise(list(right.dates) or "continuous", paid, by=right.by))

    fixings, options = _grid(contract, spelling)
    problem = FBSDE(
        model,
        payoff(contract.payoff),
        horizon=contract.maturity,
        discount=_discount(sheet.market, spelling),
        events=events,
        fixings=fixings,
    )
    times, states = sheet.observed()
    return problem, Paths(states[None], times=times) if sheet.past else None, options


def _grid(contract, spelling):
    """Return the `fixings`, and the keywords for `price`. A plain mean decides both."""
    mean = contract.payoff.on if isinstance(contract.payoff, Option) else None
    if mean and mean.plain:
        fixings = list(mean.dates) if mean.plain == "fixings" else None
        return fixings, {"n_steps": len(mean.dates)} if mean.plain == "n_steps" else {}
    dates = {t for part in contract.readings for t in part.dates} - {0.0}
    if isinstance(contract.coupons, Cap):
        dates.add(contract.coupons.dates[0])  # The first rate is set on a date with no payment.
    return sorted(dates) if spelling.declares and dates - {contract.maturity} else None, {}


def _curve(rate, less=0.0):
    times = np.array([*filter(None, rate.breaks), max(rate.breaks, default=0) + 1])
    return Curve(times, rate.integral(times) / times - less)


def _discount(market, spelling):
    if isinstance(market, ShortRate):
        return lambda t, x: x[:, 0]
    if spelling.discount == "callable":
        return lambda t, x: market.rate.at(t)
    if spelling.discount == "number" and not market.rate.breaks:
        return market.rate.values[0]
    return _curve(market.rate)


def _model(market):
    if isinstance(market, ShortRate):
        return HullWhite(_curve(market.rate), market.mean_reversion, market.sigma)
    rate = market.rate.values[0] - market.dividend_yield
    if market.rate.breaks:
        rate = _curve(market.rate, less=market.dividend_yield)
    paid, volatility = market.dividends, market.volatilities[0]
    dividends = Dividends(paid.dates, paid.cash, paid.fraction) if paid.dates else None
    if len(market.spots) > 1:
        return GeometricBrownianMotion(
            list(market.spots),
            rate,
            [steps.values[0] for steps in market.volatilities],
            correlation=np.array(market.correlation),
            dividends=dividends and [dividends] + [None] * (len(market.spots) - 1),
        )
    if market.heston:
        return Heston(*market.start, rate=rate, **vars(market.heston), dividends=dividends)
    if jumps := market.jumps:
        return Merton(
            100.0,
            rate=rate,
            sigma=volatility.values[0],
            intensity=jumps.intensity,
            jump_mean=jumps.mean,
            jump_std=jumps.std,
            dividends=dividends,
        )

    def stepped(t, x):
        return np.full_like(x, volatility.at(t))

    def skewed(t, x):
        return volatility.at(t) * np.clip(x / 100, 0.25, 4) ** -market.skew

    if market.skew or volatility.breaks:
        return LocalVolatility(100.0, rate, skewed if market.skew else stepped, dividends=dividends)
    return GeometricBrownianMotion(100.0, rate, volatility.values[0], dividends=dividends)


def _payoff(terms, sheet, model, spelling):
    """Return the path callable of an option, a cliquet, a bond option or a fixed sum."""

    def read(reading, times, states):
        if reading.plain:
            return sheet.level(states)[:, 1:].mean(axis=1)
        if isinstance(reading, Closes):
            levels = sheet.level(states[:, spelling.indices(times, reading.dates)])
        else:
            inside = (times >= reading.dates[0]) & (times <= reading.dates[1])
            levels = sheet.level(states[:, inside])
            if reading.statistic == "mean":
                return np.trapezoid(levels, times[inside]) / np.ptp(reading.dates)
        return {"mean": np.mean, "high": np.max, "low": np.min}[reading.statistic](levels, axis=1)

    def option(times, states):
        level = read(terms.on, times, states) if terms.on else sheet.level(states[:, -1])
        strike = terms.strike
        if terms.struck_on:
            strike = strike / 100 * read(terms.struck_on, times, states)
        gain = terms.sign * (level - strike)
        paid = gain > 0 if terms.digital else np.maximum(gain, 0)
        if barrier := terms.knock_in:
            kind = Window if barrier.continuous else Closes
            extreme = read(kind(barrier.dates, "high" if barrier.up else "low"), times, states)
            paid = paid * (extreme >= barrier.level if barrier.up else extreme <= barrier.level)
        return terms.principal + terms.size * paid

    def cliquet(times, states):
        ends = sheet.level(states[:, spelling.indices(times, terms.dates)])
        starts = np.column_stack([np.full(len(ends), 100.0), ends[:, :-1]])
        returns = np.clip(100 * (ends / starts - 1), terms.floor, terms.cap)
        return np.maximum(returns.sum(axis=1), terms.least)

    def bond_option(times, states):
        dates = np.array(terms.payment_dates)
        zeros = model.bond(times[-1], dates[dates > times[-1] + 1e-6], states[:, -1])
        bond = terms.coupon * zeros.sum(axis=1) + 100 * zeros[:, -1]
        return np.maximum(terms.sign * (bond - terms.strike), 0)

    def fixed(times, states):
        return np.full(len(states), terms)

    return {Option: option, Cliquet: cliquet, BondOption: bond_option, float: fixed}[type(terms)]


def _cash_flow(sheet, model):
    terms = sheet.contract.coupons
    dates = np.array(terms.dates)

    def caplet(times, states):
        start, end = dates[dates < times[-1] - 1e-6][-1], times[-1]
        rate = states[:, np.abs(times - start).argmin(), 0]
        interest = 1 / model.bond(start, end, rate) - 1
        return 100 * np.maximum(terms.sign * (interest - terms.strike * (end - start)), 0)

    def conditional(times, states):
        return terms.amount * (sheet.level(states[:, -1]) >= terms.trigger)

    def with_memory(times, states):
        owed = np.zeros(len(states))
        for index in np.searchsorted(times, dates[dates < times[-1]]):
            owed = np.where(sheet.level(states[:, index]) >= terms.trigger, 0, owed + terms.amount)
        return (owed + terms.amount) * (sheet.level(states[:, -1]) >= terms.trigger)

    if isinstance(terms, Cap):
        return CashFlow(dates[1:], caplet)
    if not terms.trigger:
        return CashFlow(dates, terms.amount)
    return CashFlow(dates, with_memory if terms.memory else conditional)


def _knock_out(sheet):
    barrier = sheet.contract.knock_out

    def distance(t, x):
        return barrier.level - sheet.level(x) if barrier.up else sheet.level(x) - barrier.level

    def in_window(t, x):
        return np.where((t >= barrier.dates[0]) & (t <= barrier.dates[1]), distance(t, x), 1e3)

    if not barrier.continuous:
        return KnockOut(distance, barrier.rebate, monitoring=list(barrier.dates))
    is_always = barrier.dates == (0, sheet.contract.maturity)
    return KnockOut(distance if is_always else in_window, barrier.rebate)
