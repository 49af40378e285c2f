"""Random term sheets in plain numbers, which `plain_pricer` values and `stated_sheets` states.

Times are years from the contract's start. Terms read the *level*: a stock's price as a percentage
of its spot at the start, or for several stocks the mean or the worst of those. The notional is
100, and so is the first stock's spot.

What the manual leaves open is never drawn: today and the ex-dividend dates are none of the
contract's dates, and no term reads the simulated price at time 0 as a strike.
"""

from dataclasses import dataclass, fields, replace

import numpy as np

terms = dataclass(frozen=True, repr=False)


class Terms:
    """Prints the fields that differ from their defaults, with long lists cut short."""

    def __repr__(self):
        given = [(f.name, getattr(self, f.name), f.default) for f in fields(self)]
        shown = (f"{name}={_brief(value)}" for name, value, default in given if value != default)
        return f"{type(self).__name__}({', '.join(shown)})"


def _brief(value):
    if isinstance(value, tuple):
        if len(value) > 5:
            return f"({_brief(value[0])}, ... {len(value)} in all ..., {_brief(value[-1])})"
        return f"({', '.join(map(_brief, value))})"
    return f"{value:.5g}" if isinstance(value, float) else repr(value)


@terms
class Steps(Terms):
    """A function of time that takes its next value at each of the `breaks`."""

    values: tuple
    breaks: tuple = ()

    def at(self, t):
        return np.array(self.values)[np.searchsorted(self.breaks, t, side="right")]

    def integral(self, t, power=1):
        """Return the integral of its `power` from 0 to `t`."""
        starts, ends = np.array((0, *self.breaks)), np.array((*self.breaks, np.inf))
        spent = np.clip(np.asarray(t)[..., None], starts, ends) - starts
        return spent @ np.array(self.values) ** power


@terms
class Payouts(Terms):
    """Dividends: on each date the first stock's price S drops by `cash + fraction * S`."""

    dates: tuple = ()
    cash: float = 0.0
    fraction: float = 0.0


@terms
class LogNormalJumps(Terms):
    """Merton's jumps, with the mean and the standard deviation of a jump in log S."""

    intensity: float
    mean: float
    std: float

    @property
    def growth(self):
        """The growth rate that they add, which the drift gives back."""
        return self.intensity * np.expm1(self.mean + self.std**2 / 2)


@terms
class HestonVariance(Terms):
    """dV = kappa (theta − V) dt + sigma √V dW, from the square of the stock's volatility."""

    kappa: float
    theta: float
    sigma: float
    rho: float


@terms
class Stocks(Terms):
    """Stocks that grow at the forward `rate`, which also discounts, less a yield.

    With a `skew`, the volatility is multiplied by clip(S / 100, 1/4, 4) ** −skew.
    """

    rate: Steps
    volatilities: tuple
    spots: tuple = (100.0,)
    correlation: tuple = ((1.0,),)
    dividend_yield: float = 0.0
    dividends: Payouts = Payouts()
    skew: float = 0.0
    jumps: LogNormalJumps | None = None
    heston: HestonVariance | None = None

    @property
    def start(self):
        return (*self.spots, self.volatilities[0].values[0] ** 2) if self.heston else self.spots

    @property
    def dates(self):
        breaks = [t for steps in (self.rate, *self.volatilities) for t in steps.breaks]
        return (*breaks, *self.dividends.dates)


@terms
class ShortRate(Terms):
    """Hull and White's short rate, fitted to the forward `rate`."""

    rate: Steps
    mean_reversion: float
    sigma: float

    @property
    def start(self):
        return self.rate.values[:1]

    @property
    def dates(self):
        return self.rate.breaks

    def mean(self, t):
        """Return the short rate's mean at `t`."""
        a = self.mean_reversion
        return self.rate.at(t) + (self.sigma * np.expm1(-a * t) / a) ** 2 / 2


@terms
class Closes(Terms):
    """The "mean", "high" or "low" of the level on some dates.

    A `plain` mean is written over all points after the first, so the dates must reach the pricer
    as its "fixings" or its "n_steps".
    """

    dates: tuple
    statistic: str = "mean"
    plain: str | None = None


@terms
class Window(Terms):
    """The "mean", "high" or "low" of the level at all times between two dates.

    A `plain` mean is written over all points after the first, on a grid that nobody names.
    """

    dates: tuple
    statistic: str = "mean"
    plain: bool = False


@terms
class Barrier(Terms):
    """Touched at or beyond `level`: on its dates or, if `continuous`, between the two of them."""

    level: float
    up: bool
    dates: tuple
    continuous: bool = False
    rebate: float = 0.0

    def is_touched(self, times, levels):
        """Return whether one observed path has touched it."""
        first, last = self.dates[0], self.dates[-1]
        seen = (times >= first) & (times <= last) if self.continuous else np.isin(times, self.dates)
        return bool(np.any(seen & (levels >= self.level if self.up else levels <= self.level)))


@terms
class Option(Terms):
    """Pays `principal + size * max(sign * (A − K), 0)`, or if `digital` a step for the max.

    A is the reading `on`, by default the last level. K is the `strike`, or that percentage of the
    reading `struck_on`. With a `knock_in` that is never touched, it pays the principal alone.
    """

    sign: int
    strike: float
    on: Closes | Window | None = None
    struck_on: Closes | Window | None = None
    size: float = 1.0
    principal: float = 0.0
    digital: bool = False
    knock_in: Barrier | None = None


@terms
class Cliquet(Terms):
    """Pays the sum of each period's clipped percentage return, or `least`. It starts from 100."""

    dates: tuple
    floor: float
    cap: float
    least: float


@terms
class BondOption(Terms):
    """A call (+1) or a put (−1) on a bond's later payments. A put at 100 is a payer swaption."""

    sign: int
    strike: float
    payment_dates: tuple
    coupon: float


@terms
class Coupons(Terms):
    """Paid where the level is at or above `trigger`, with those missed before if `memory`."""

    dates: tuple
    amount: float
    trigger: float = 0.0
    memory: bool = False


@terms
class Cap(Terms):
    """Caplets (+1) or floorlets (−1) on the simple rate that is set on a date, paid on the next."""

    sign: int
    strike: float
    dates: tuple


@terms
class Right(Terms):
    """The right to end the contract for `payoff`, on its dates or, without any, at any time."""

    payoff: Option | BondOption | float
    dates: tuple = ()
    by: str = "holder"


@terms
class Contract(Terms):
    """On a shared date come the coupons, the knock-out, the rights in order, and the payoff."""

    maturity: float
    payoff: Option | Cliquet | BondOption | float
    coupons: Coupons | Cap | None = None
    knock_out: Barrier | None = None
    rights: tuple = ()
    worst_of: bool = False

    @property
    def knock_in(self):
        return self.payoff.knock_in if isinstance(self.payoff, Option) else None

    @property
    def readings(self):
        """The terms by which the payoff reads earlier levels."""
        payoff = self.payoff
        if isinstance(payoff, Option):
            return [part for part in (payoff.on, payoff.struck_on, payoff.knock_in) if part]
        return [payoff] if isinstance(payoff, Cliquet) else []

    @property
    def events(self):
        return [part for part in (self.coupons, self.knock_out, *self.rights) if part]

    @property
    def dates(self):
        named = {date for part in self.readings + self.events for date in part.dates}
        return tuple(sorted(named | {self.maturity}))


@terms
class Past(Terms):
    """The observed times up to today, and the model's states at each."""

    times: tuple
    states: tuple


@terms
class Sheet(Terms):
    """A contract in a market, today at its start or at the end of a `past`."""

    market: Stocks | ShortRate
    contract: Contract
    past: Past | None = None
    family: str = ""
    seed: int = 0

    @property
    def is_simple(self):
        """Whether it is on one stock, and nobody has a right to exercise."""
        one_stock = isinstance(self.market, Stocks) and len(self.market.spots) == 1
        return one_stock and not self.contract.rights

    @property
    def today(self):
        return self.past.times[-1] if self.past else 0.0

    def observed(self):
        """Return the times (m,) and the states (m, n_states) up to and including today."""
        past = self.past or Past((0.0,), (self.market.start,))
        return np.array(past.times), np.array(past.states)

    def level(self, states):
        """Return the level of states that lie along the last axis."""
        spots = self.market.spots
        if len(spots) == 1:
            return states[..., 0]
        each = states * (100 / np.array(spots))
        return each.min(axis=-1) if self.contract.worst_of else each.mean(axis=-1)


class Dealer:
    """Draws the terms of one sheet.

    Dates are whole *ticks* over `per_year`, so two that are equal are the same float. Strikes and
    barriers are set in units of `spread`, the standard deviation of the log price from about today
    to maturity, which keeps values away from zero.
    """

    def __init__(self, rng, model, shortest, seasoned):
        self.rng, self.model = rng, model
        self.per_year = 365 if self.chance(0.75) else self.pick(252, 100, 12)
        longest = 1100 if model == "Heston" else 1900
        shortest = max(shortest, 365 if self.per_year == 12 else 150 if seasoned else 60)
        days = shortest * (longest / shortest) ** rng.random()
        self.life = min(int(np.ceil(days * self.per_year / 365)), longest * self.per_year // 365)
        self.maturity = self.life / self.per_year
        self.elapsed = self.maturity * self.between(0.15, 0.6) * seasoned
        self.volatility, self.rate = self.between(0.17, 0.4), self.between(0.0, 0.055, 4)
        self.spread = self.volatility * (self.maturity - self.elapsed) ** 0.5

    def chance(self, probability):
        return bool(self.rng.random() < probability)

    def pick(self, *choices):
        return choices[self.rng.integers(len(choices))]

    def between(self, low, high, digits=3):
        return round(low + (high - low) * self.rng.random(), digits)

    def ticks(self, days):
        return max(round(days * self.per_year / 365), 1)

    def dated(self, ticks):
        return tuple(int(tick) / self.per_year for tick in ticks)

    def away(self, low, high):
        """Return a level between `low` and `high` spreads above the start."""
        return round(100 * float(np.exp(self.spread * self.between(low, high))), 1)

    def strike(self, sign):
        """Return a strike that is near the money, or somewhat in it."""
        return self.away(-0.4, 0.15) if sign > 0 else self.away(-0.1, 0.4)

    def schedule(self, periods=(30, 91, 91, 182, 365)):
        """Return 2 to 20 nearly even dates, of which the last is maturity."""
        count = np.clip(round(self.life / self.ticks(self.pick(*periods))), 2, min(20, self.life))
        return self.dated(np.round(self.life * np.arange(1, count + 1) / count))

    def span(self, shortest=5):
        """Return the first and last tick of the whole life, of its close, or of a part within."""
        length = min(max(self.ticks(self.rng.integers(shortest, 120)), 2), self.life // 2)
        inner = int(self.rng.integers(self.life // 3, self.life - length))
        closing = self.life - length, self.life
        return self.pick((0, self.life), closing, closing, (inner, inner + length))

    def closes(self, first, last):
        """Return up to 40 daily, weekly or rarer dates of a span, ending with its last."""
        stride = max(self.ticks(self.pick(1, 1, 7, 30)), int(np.ceil((last - first) / 40)))
        return self.dated(range(last, first, -min(stride, (last - first) // 2)))[::-1]

    def reading(self, statistic, continuous, shortest=5):
        span = self.span(shortest)
        if continuous:
            return Window(self.dated(span), statistic)
        return Closes(self.closes(*span), statistic)

    def barrier(self, level, watch):
        """Return a barrier watched on "dates", "always", in a "window" or at "maturity"."""
        if watch in ("always", "window"):
            span = (0, self.life)
            while watch == "window" and span == (0, self.life):
                span = self.span(10)
            return Barrier(level, level > 100, self.dated(span), continuous=True)
        dates = self.pick(self.schedule(), self.closes(*self.span(10)))
        return Barrier(level, level > 100, dates if watch == "dates" else (self.maturity,))

    def coupons(self, dates, *kinds):
        """Return coupons that are "fixed", "conditional" or with "memory"."""
        kind = self.pick(*kinds)
        amount = round(self.between(0.02, 0.1) * 100 * self.maturity / len(dates), 2)
        trigger = 0.0 if kind == "fixed" else self.pick(70.0, 80.0, 90.0, 100.0)
        return Coupons(dates, amount, trigger, memory=kind == "memory")

    def redemption(self, *watches):
        """Return 100 less a put that knocks in."""
        knock_in = self.barrier(self.away(-1.3, -0.6), self.pick(*watches))
        return Option(-1, 100.0, size=-1.0, principal=100.0, knock_in=knock_in)

    def swap_rate(self, sign):
        return round(self.rate - sign * self.between(0.0, 0.008, 4), 4)


def _vanilla(deal):
    sign = deal.pick(1, -1)
    return Contract(deal.maturity, Option(sign, deal.strike(sign)))


def _digital(deal):
    payoff = Option(deal.pick(1, -1), deal.away(-0.5, 0.5), size=deal.pick(10.0, 20.0))
    return Contract(deal.maturity, replace(payoff, digital=True))


def _forward_start(deal):
    latest = deal.life - deal.ticks(21)
    start = deal.dated([np.clip(round(deal.life * deal.between(0.1, 0.95)), 1, latest)])
    sign = deal.pick(1, -1)
    return Contract(
        deal.maturity, Option(sign, 100 - sign * deal.pick(0.0, 2.0), None, Closes(start))
    )


def _average(deal, continuous=False):
    sign = deal.pick(1, -1)
    if deal.model in LOGNORMAL and deal.chance(0.25):
        mean = deal.reading("mean", continuous, shortest=45)
        return Contract(deal.maturity, Option(sign, 100.0 - 2 * sign, struck_on=mean))
    payoff = Option(sign, deal.strike(sign), deal.reading("mean", continuous))
    if deal.model in LOGNORMAL and deal.chance(0.2):
        barrier = deal.barrier(deal.away(-1.2 * sign, -0.7 * sign), "always")
        return Contract(deal.maturity, payoff, knock_out=barrier)
    return Contract(deal.maturity, payoff)


def _time_average(deal):
    return _average(deal, continuous=True)


def _plain_mean(deal):
    count = deal.pick(4, 12, 26, 50)
    even = tuple(deal.life * k / (count * deal.per_year) for k in range(1, count + 1))
    listed = deal.pick(deal.schedule(), deal.closes(deal.life // 2, deal.life))
    means = [Closes(listed, plain="fixings")] * 2
    if deal.model == "flat":  # `n_steps` might otherwise be read as the model's steps too.
        means += [Closes(even, plain="n_steps")] * 3
    if not deal.elapsed:  # In mid-life it is refused without a grid.
        means += [Window((0.0, deal.maturity), plain=True)]
    sign = deal.pick(1, -1)
    coupons = Coupons(deal.schedule(), deal.pick(0.0, 0.25)) if deal.chance(0.3) else None
    return Contract(deal.maturity, Option(sign, deal.strike(sign), deal.pick(*means)), coupons)


def _extreme(deal, continuous=True):
    sign = deal.pick(1, -1)
    if deal.chance(0.35):
        best = deal.reading("low" if sign > 0 else "high", continuous, shortest=20)
        return Contract(deal.maturity, Option(sign, 100.0, struck_on=best))
    best = deal.reading("high" if sign > 0 else "low", continuous)
    return Contract(deal.maturity, Option(sign, deal.strike(sign), best))


def _extreme_close(deal):
    return _extreme(deal, continuous=False)


def _cliquet(deal):
    floor, cap = deal.pick(0.0, 0.0, -1.0, -3.0), deal.pick(4.0, 6.0, 10.0)
    return Contract(deal.maturity, Cliquet(deal.schedule(), floor, cap, least=deal.pick(0.0, 2.0)))


def _coupons(deal):
    memory = ["memory"] * 2 * (deal.model != "local")
    coupons = deal.coupons(deal.schedule(), "fixed", "conditional", *memory)
    if not coupons.trigger or deal.chance(0.4):
        return Contract(deal.maturity, deal.redemption("maturity"), coupons)
    if deal.model in (*LOGNORMAL, "local") and deal.chance(0.6):
        return Contract(deal.maturity, 0.0, replace(coupons, amount=max(coupons.amount, 3.0)))
    return Contract(deal.maturity, 100.0, coupons)


def _autocall(deal):
    dates = deal.schedule((91, 91, 182, 365))
    memory = ["memory"] * 2 * (deal.model != "local")
    coupons = deal.coupons(dates, "fixed", "conditional", *memory)
    call = Barrier(deal.pick(100.0, 100.0, 105.0), True, dates[:-1], rebate=100.0)
    always = ["always"] * (deal.model in (*LOGNORMAL, "local"))
    return Contract(deal.maturity, deal.redemption("maturity", *always), coupons, call)


def _knock_out(deal, *watches):
    sign, side = deal.pick(1, -1), deal.pick(1, -1)
    level = deal.away(1.5 * side, 2.1 * side) if side == sign else deal.away(0.5 * side, 1.2 * side)
    barrier = deal.barrier(level, deal.pick(*watches))
    barrier = replace(barrier, rebate=deal.pick(0.0, deal.between(1, 5, 1)))
    payoff = Option(sign, deal.away(-0.5 * sign, -0.15 * sign))
    return Contract(deal.maturity, 20.0 if deal.chance(0.2) else payoff, knock_out=barrier)


def _knock_in(deal):
    watches = "dates", "always", "window"
    if deal.chance(0.4):
        coupons = deal.coupons(deal.schedule(), "fixed")
        return Contract(deal.maturity, deal.redemption(*watches), coupons)
    sign = deal.pick(1, -1)
    barrier = deal.barrier(deal.away(0.4 * sign, 0.9 * sign), deal.pick(*watches))
    return Contract(deal.maturity, Option(sign, deal.strike(sign), knock_in=barrier))


def _exercisable(deal, dates=()):
    option = Option(deal.pick(-1, -1, 1), deal.away(-0.15, 0.15))
    return Contract(deal.maturity, option, rights=(Right(option, dates),))


def _bermudan(deal):
    return _exercisable(deal, deal.schedule())


def _exercise_and_barrier(deal):
    contract = deal.pick(_exercisable, _bermudan)(deal)
    side = deal.pick(1, -1)
    near = 1.2 if side == contract.payoff.sign else 0.6
    level = deal.away(near * side, (near + 0.6) * side)
    barrier = deal.barrier(level, deal.pick("always", "dates"))
    return replace(contract, knock_out=replace(barrier, rebate=deal.pick(0.0, 2.0)))


def _callable_note(deal):
    dates = deal.schedule((91, 182))
    coupons = deal.coupons(dates, "fixed", "conditional")
    call = Right(100.0, dates[:-1], by="issuer")
    return Contract(deal.maturity, deal.redemption("maturity"), coupons, rights=(call,))


def _convertible(deal):
    dates, conversion = deal.schedule((91, 182)), deal.away(0.1, 0.6)
    coupons = Coupons(dates, round(deal.between(1, 3) * deal.maturity / len(dates), 2))
    shares = Option(1, 0.0, size=100 / conversion)
    call = Right(deal.pick(102.0, 110.0), dates[:-1], by="issuer")
    rights = deal.pick((Right(shares),), (Right(shares, dates[:-1]), call))
    payoff = replace(shares, strike=conversion, principal=100.0)
    return Contract(deal.maturity, payoff, coupons, rights=rights)


def _bond(deal):
    dates = deal.schedule((182, 365))
    coupon = round(100 * (deal.rate + 0.005) * deal.maturity / len(dates), 2)
    return Contract(deal.maturity, 100.0, Coupons(dates, coupon) if deal.chance(0.7) else None)


def _callable_bond(deal):
    dates = deal.schedule((182, 365))
    coupon = round(100 * (deal.rate + 0.005) * deal.maturity / len(dates), 2)
    right = Right(100.0, dates[:-1], by=deal.pick("issuer", "issuer", "holder"))
    return Contract(deal.maturity, 100.0, Coupons(dates, coupon), rights=(right,))


def _cap(deal):
    sign = deal.pick(1, -1)
    return Contract(deal.maturity, 0.0, Cap(sign, deal.swap_rate(sign), deal.schedule((91, 182))))


def _bond_option(deal):
    sign, years = deal.pick(1, -1), deal.pick(5, 7, 10)
    payments = deal.dated(deal.life + deal.per_year * np.arange(1, years + 1))
    option = BondOption(sign, 100.0, payments, 100 * deal.swap_rate(-sign) + 0.4 * sign)
    return Contract(deal.maturity, option)


def _bermudan_swaption(deal):
    sign, dates = deal.pick(1, -1), deal.schedule((182, 365))
    period = deal.maturity / len(dates)
    later = deal.maturity + period * np.arange(1, round(deal.pick(3, 5) / period) + 1)
    coupon = round(100 * deal.swap_rate(-sign) * period, 3)
    option = BondOption(sign, 100.0, dates + tuple(later.tolist()), coupon)
    return Contract(deal.maturity, 0.0, rights=(Right(option, dates),))


# Each contract meets only the models under which the plain pricer is sure of it.
LOGNORMAL = "flat", "flat", "stepped", "earnings"
DIFFUSIONS = *LOGNORMAL, "local", "local"
ON_LATTICE = *DIFFUSIONS, "Merton"
ON_DATES = *LOGNORMAL, "Merton", "Heston"
SEVERAL, RATES = ("basket", "worst-of"), ("Hull-White",)

# The family, its share in per cent, its contract, its models and its shortest life in days.
FAMILIES = (
    ("vanilla", 4, _vanilla, ("stepped", "earnings", "local", "Merton", "Heston", "Heston"), 60),
    ("digital", 2, _digital, ON_LATTICE, 60),
    ("forward start", 4, _forward_start, ON_DATES, 60),
    ("average of closes", 4, _average, ON_DATES, 90),
    ("time average", 4, _time_average, LOGNORMAL, 90),
    ("plain mean", 4, _plain_mean, (*LOGNORMAL, "flat"), 90),
    ("high or low", 4, _extreme, LOGNORMAL, 60),
    ("high or low close", 3, _extreme_close, ON_DATES, 90),
    ("cliquet", 3, _cliquet, ON_DATES, 180),
    ("coupons", 3, _coupons, (*ON_DATES, "local"), 180),
    ("autocall", 5, _autocall, (*ON_DATES, "local", "Heston"), 360),
    ("barrier on dates", 3, lambda deal: _knock_out(deal, "dates"), ON_LATTICE, 90),
    ("continuous barrier", 4, lambda deal: _knock_out(deal, "always"), ON_LATTICE, 90),
    ("window barrier", 4, lambda deal: _knock_out(deal, "window"), DIFFUSIONS, 90),
    ("knock-in", 4, _knock_in, DIFFUSIONS, 90),
    ("several: option", 5, _vanilla, SEVERAL, 90),
    ("several: average", 3, _average, ("basket",), 180),
    ("several: forward start", 1, _forward_start, ("basket",), 180),
    ("several: coupons", 3, _coupons, SEVERAL, 180),
    ("several: autocall", 5, _autocall, ("basket", "worst-of", "worst-of"), 360),
    ("rates: bond", 2, _bond, RATES, 360),
    ("rates: cap", 3, _cap, RATES, 1000),
    ("rates: bond option", 3, _bond_option, RATES, 300),
    ("American", 4, _exercisable, ON_LATTICE, 60),
    ("Bermudan", 4, _bermudan, ON_LATTICE, 90),
    ("exercise and barrier", 3, _exercise_and_barrier, DIFFUSIONS, 90),
    ("callable note", 3, _callable_note, DIFFUSIONS, 360),
    ("convertible", 2, _convertible, DIFFUSIONS, 360),
    ("rates: Bermudan", 2, _bermudan_swaption, RATES, 700),
    ("rates: callable bond", 2, _callable_bond, RATES, 700),
)


def _free_days(deal, contract, days):
    """Return those of the days that lie within the life and on no date of the contract."""
    dates = np.array(contract.dates)
    within = sorted({int(day) / 365 for day in days if 0 < day < 365 * deal.maturity - 1})
    return tuple(t for t in within if abs(dates - t).min() > 1e-3)


def _stepped(deal, contract, low, high):
    days = deal.rng.uniform(0, 365 * deal.maturity, deal.pick(1, 2, 4))
    breaks = _free_days(deal, contract, days)
    return Steps(tuple(deal.between(low, high, 4) for _ in range(len(breaks) + 1)), breaks)


def _earnings(deal):
    """Return a volatility with a move of 4 to 9 % on one day, or on one of each quarter."""
    life = int(365 * deal.maturity)
    quarterly = range(deal.rng.integers(1, min(91, life - 1)), life - 1, 91)
    days = deal.pick(quarterly, [deal.rng.integers(1, life - 1)])
    peak = round((deal.volatility**2 + 365 * deal.between(0.04, 0.09) ** 2) ** 0.5, 3)
    breaks = tuple(int(day + after) / 365 for day in days for after in (0, 1))
    return Steps((deal.volatility, *(peak, deal.volatility) * len(days)), breaks)


def _dividends(deal, contract):
    period = deal.pick(91, 182, 365)
    first = deal.rng.integers(5, min(period, 365 * deal.maturity))
    dates = _free_days(deal, contract, range(first, 1900, period))
    size = deal.between(1, 3.5) * period / 365 if dates else 0.0
    if deal.chance(0.4) or isinstance(contract.payoff, Cliquet):  # Cash can take a price to zero.
        return Payouts(dates, fraction=round(size / 100, 4))
    return Payouts(dates, cash=round(size, 2))


def _market(deal, contract):
    model, volatility, rate = deal.model, deal.volatility, Steps((deal.rate,))
    swing = 0.006 if model in RATES else 0.025
    if deal.chance(0.7 if model in RATES else 0.4):
        rate = _stepped(deal, contract, deal.rate - swing, deal.rate + swing)
    if model in RATES:
        return ShortRate(rate, deal.between(0.02, 0.15), deal.between(0.009, 0.016, 4))

    market = Stocks(rate, (Steps((volatility,)),), dividend_yield=deal.pick(0.0, 0.0, 0.015, 0.03))
    # Whether one may still exercise after a dividend has crossed a barrier is left open.
    if deal.chance(0.3) and not (contract.rights and contract.knock_out):
        market = replace(market, dividend_yield=0.0, dividends=_dividends(deal, contract))
    if model == "stepped" or (model == "local" and deal.chance(0.4)):
        steps = _stepped(deal, contract, 0.7 * volatility, 1.4 * volatility)
        market = replace(market, volatilities=(steps,))
    if model == "earnings":
        return replace(market, volatilities=(_earnings(deal),))
    if model == "local":
        return replace(market, skew=deal.between(0.2, 0.7))
    if model == "Merton":
        sizes = deal.between(-0.2, 0.02), deal.between(0.05, 0.2)
        return replace(market, jumps=LogNormalJumps(deal.between(0.1, 1.0), *sizes))
    if model == "Heston":
        kappa, theta = deal.between(1, 3), round(volatility**2 * deal.between(0.7, 1.4), 4)
        heston = HestonVariance(kappa, theta, deal.between(0.25, 0.7), deal.between(-0.8, -0.3))
        return replace(market, heston=heston)
    if model in SEVERAL:
        others = range(deal.pick(1, 1, 2, 3))
        loadings = [deal.between(0.55, 0.9, 2) for _ in range(len(others) + 1)]
        correlation = np.outer(loadings, loadings).round(4)
        np.fill_diagonal(correlation, 1)
        more = (Steps((round(volatility * deal.between(0.7, 1.3), 3),)) for _ in others)
        return replace(
            market,
            volatilities=(*market.volatilities, *more),
            spots=(100.0, *(deal.between(20, 250, 0) for _ in others)),
            correlation=tuple(map(tuple, correlation.tolist())),
        )
    return market


def _observed_times(deal, sheet):
    """Return each day and each date up to a today near `deal.elapsed`, or None if no day suits."""
    per_year = 252 if deal.per_year == 252 else 365
    day = round(deal.elapsed * per_year) + int(deal.rng.integers(-10, 11))
    today, dates = day / per_year, np.array((0, *sheet.contract.dates, *sheet.market.dates))
    coming = [t - today for event in sheet.contract.events for t in event.dates if t > today]
    if abs(dates - today).min() < 1e-3 or min(coming, default=1) < 5 / 365:
        return None
    days = np.arange(day + 1) / per_year
    return np.union1d(days[abs(days[:, None] - dates).min(axis=1) > 1e-4], dates[dates < today])


def _observed_states(deal, market, times):
    """Return a random walk of the states that ends not far from where it began."""

    def walk(volatility, end):
        steps = volatility * np.sqrt(np.diff(times)) * deal.rng.standard_normal(len(times) - 1)
        free = np.append(0, steps.cumsum())
        return free + (deal.rng.uniform(-end, end) - free[-1]) * times / times[-1]

    if isinstance(market, ShortRate):
        return (market.mean(times) + walk(market.sigma, 0.003))[:, None]
    walks = [walk(deal.volatility, 0.3 * deal.spread) for _ in market.spots]
    if market.heston:
        walks.append(walk(0.8, 0.4))
    return market.start * np.exp(np.column_stack(walks))


def _is_live(sheet):
    """Return whether it has not ended, has much still to read, and is not far out of the money."""
    contract, (times, states) = sheet.contract, sheet.observed()
    if isinstance(sheet.market, ShortRate):
        return True
    levels, payoff = sheet.level(states), contract.payoff
    if contract.knock_out and contract.knock_out.is_touched(times, levels):
        return False
    for barrier in contract.knock_out, contract.knock_in:
        if barrier and barrier.continuous and abs(levels[-1] / barrier.level - 1) < 0.03:
            return False
    if not isinstance(payoff, Option):
        return True
    if any(part and part.dates[-1] < sheet.today + 0.05 for part in (payoff.on, payoff.knock_in)):
        return False
    return not (payoff.on or payoff.struck_on) or _is_in_the_money(payoff, times, levels)


def _is_in_the_money(option, times, levels):
    """Return whether it would be, if the level stayed where it is today."""

    def read(reading, otherwise):
        if reading is None:
            return otherwise
        dates = np.linspace(*reading.dates) if isinstance(reading, Window) else reading.dates
        statistic = {"mean": np.mean, "high": np.max, "low": np.min}[reading.statistic]
        return statistic(np.interp(dates, times, levels))

    strike = option.strike * read(option.struck_on, 100) / 100
    return option.sign * (read(option.on, levels[-1]) - strike) > -1e-9


def _seasoned(deal, sheet):
    """Return the sheet on a day in mid-life, or None if no past was found that leaves it live."""
    for _ in range(50):
        times = _observed_times(deal, sheet)
        if times is not None:
            states = _observed_states(deal, sheet.market, times).tolist()
            later = replace(sheet, past=Past(tuple(times.tolist()), tuple(map(tuple, states))))
            if _is_live(later):
                return later
    return None


def draw(seed):
    """Return the random `Sheet` of this seed."""
    rng = np.random.default_rng(seed)
    shares = np.array([row[1] for row in FAMILIES])
    family, _, terms_of, models, shortest = FAMILIES[rng.choice(len(shares), p=shares / 100)]
    model, seasoned = models[rng.integers(len(models))], bool(rng.random() < 0.25)
    while True:
        deal = Dealer(rng, model, shortest, seasoned)
        contract = replace(terms_of(deal), worst_of=model == "worst-of")
        sheet = Sheet(_market(deal, contract), contract, family=family, seed=seed)
        if sheet := _seasoned(deal, sheet) if seasoned else sheet:
            return sheet
