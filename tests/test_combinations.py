"""Every event with every feature, against finite differences that share no code with the package.

An event is a row of `EVENTS`, and a feature is a function in `FEATURES`. A feature returns its
misfit to any rule, in units of its tolerance. That must be below 1 for the event's own rule, and
above 1 without the event and on the wrong days, so no tolerance can be too loose to tell.

The guide's table of what works together says which pairs run, and which are refused.
"""

import io
import re
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

import joblib
import numpy as np
import pytest
from scipy.stats import norm
from sklearn.model_selection import GridSearchCV
from support import undertrained

from sigbsde import (
    FBSDE,
    CashFlow,
    CoupledSDE,
    Curve,
    Dividends,
    Exercise,
    GeometricBrownianMotion,
    Jumps,
    KnockOut,
    LocalVolatility,
    Merton,
    Paths,
    UncertainVolatility,
    Uniform,
    hedging,
    pipeline_for,
    price,
    risk,
    solve,
    value_at,
)

SEED = 0
RATE, SIGMA, STRIKE, BARRIER, REBATE = 0.1, 0.25, 105.0, 115.0, 8.0
INTENSITY, JUMP_MEAN, JUMP_STD = 0.8, -0.1, 0.15
YEAR, DAYS = 365, (47, 131, 138, 290)
DATES, LATE_DAYS = np.array(DAYS) / YEAR, tuple(day + 21 for day in DAYS)
EVERY_DAY = tuple(range(YEAR + 1))
# The contracts of a book differ in a size, which scales the strike, the barrier and the coupons.
SIZES = np.array([1.0, 1.08])
LOG_STEP, STEPS_A_DAY = 0.006, 8
# A market with carry has this forward rate on each day, and one cash dividend.
FORWARDS, EX_DAY, DIVIDEND = np.where(np.arange(YEAR + 1) < 100, 0.25, -0.04), 200, 6.0
CURVE = Curve(np.array([100, YEAR]) / YEAR, [0.25, FORWARDS[:YEAR].mean()])


def local_sigma(t, prices):
    return np.clip(SIGMA * (prices / 100) ** -1.0, 0.12, 0.31)


def put(prices, size):
    return np.maximum(STRIKE * size - prices, 0)


def coupon(prices, size):
    return 0.04 * size * prices


def falling(t, prices, size):
    """The strike falls in time, so that the day of exercise matters."""
    return put(prices, size * (1.1 - 0.1 * t))


def steep(t, prices, size):
    """For exercise at any time, where `falling` would be taken at the start."""
    return 2 * put(prices, size * (0.95 - 0.05 * t))


# A rule takes the value just after an event, and gives what is paid and the share that goes on.


def pays(t, prices, size, after):
    return coupon(prices, size), 1.0


def may_end(payoff, t, prices, size, after):
    is_used = payoff(t, prices, size) > np.maximum(after, 0)
    return payoff(t, prices, size) * is_used, 1.0 - is_used


def redemption(t, prices, size):
    return (13.0 - 9 * t) * size + 0 * prices


def may_call(t, prices, size, after):
    """The issuer may, but only above a trigger."""
    is_used = (redemption(t, prices, size) < after) & (prices > 90 * size)
    return redemption(t, prices, size) * is_used, 1.0 - is_used


def halved(t, prices, size):
    return falling(t, prices, size) / 2


def may_use(t, prices, size, after):
    """One of two rights. `after` is what it would be worth to keep it."""
    return may_end(halved, t, prices, size, after)


def ends(t, prices, size, after):
    is_out = prices >= BARRIER * size
    return REBATE * is_out, 1.0 - is_out


def last(states, size):
    """Return the present price, as a column if `size` is a book's."""
    return states[:, -1, :1] if np.ndim(size) else states[:, -1, 0]


def cash_flow(when, size):
    return CashFlow(when, lambda times, states: coupon(last(states, size), size))


def exercise(payoff, dates, size, **terms):
    return Exercise(
        dates, lambda times, states: payoff(times[-1], last(states, size), size), **terms
    )


def soft_call(dates, size):
    return exercise(
        redemption,
        dates,
        size,
        by="issuer",
        when=lambda times, states: last(states, size) > 90 * size,
    )


def knock_out(when, size):
    return KnockOut(lambda t, x: BARRIER * size - last(x[:, None], size), REBATE, when)


class Row(NamedTuple):
    """An event as the package takes it, and as a rule on days. Or a coupled `model`, with no event.

    slack : widens the tolerances that depend on the very day on which a holder exercises.
    has_carry : whether the market has `CURVE` and a dividend.
    """

    event: Callable | None
    rule: Callable
    days: tuple
    wrong_days: tuple
    n_segments: int = 8
    slack: float = 1.0
    has_carry: bool = False
    model: Callable | None = None


EVENTS = {
    "cash flow": Row(cash_flow, pays, DAYS, LATE_DAYS),
    "exercise on dates": Row(
        partial(exercise, falling), partial(may_end, falling), DAYS, LATE_DAYS
    ),
    "exercise at any time": Row(
        partial(exercise, steep), partial(may_end, steep), EVERY_DAY, DAYS, n_segments=20, slack=2.2
    ),
    "knock-out on dates": Row(knock_out, ends, DAYS, LATE_DAYS),
    "knock-out at any time": Row(knock_out, ends, EVERY_DAY, DAYS),
}
EVENTS |= {
    "the issuer's soft call": Row(soft_call, may_call, DAYS, LATE_DAYS),
    "two rights": Row(partial(exercise, halved, rights=2), may_use, DAYS, LATE_DAYS),
    "cash flow, with a curve and a dividend": EVENTS["cash flow"]._replace(has_carry=True),
    "exercise at any time, with a curve and a dividend": EVENTS["exercise at any time"]._replace(
        has_carry=True
    ),
}


# Each reads its solution or its law, in a way that leaves a put's Black–Scholes price as it is.


def coupled(x0=100.0, **keywords):
    def diffusion(t, x, y, z):
        return np.where(y.reshape(len(x), -1)[:, :1] > -50, SIGMA, 0.0) * x

    return CoupledSDE(x0, lambda t, x, y, z: RATE * x, diffusion, **keywords)


def uncertain(x0=100.0, **keywords):
    return UncertainVolatility(x0, RATE, 0.9 * SIGMA, SIGMA, **keywords)


def mean_field(x0=100.0, **keywords):
    return CoupledSDE(
        x0,
        lambda t, x, y, z, mean: RATE * x * mean / (100 * np.exp(RATE * t)),
        lambda t, x, y, z: SIGMA * x,
        mean_of=lambda t, x, y, z: x,
        **keywords,
    )


MODELS = {"coupled equation": coupled, "uncertain volatility": uncertain, "mean field": mean_field}
ROWS = EVENTS | {name: Row(None, pays, (), DAYS, model=model) for name, model in MODELS.items()}


@cache
def finite_differences(rule, days, size, sigma, intensity, has_carry):
    """Return prices, and the value at each just after each day's event, by explicit steps.

    Values have a row for each right that is left, and a last one of zeros.
    """
    is_continuous, dt = days == EVERY_DAY, 1 / YEAR / STEPS_A_DAY
    # A barrier is best on a point if it is always watched, and else halfway between two.
    prices = BARRIER * size * np.exp(LOG_STEP * (np.arange(-330, 250) + 0.5 * (not is_continuous)))
    moves = LOG_STEP * np.arange(-130, 131)
    rates = intensity * LOG_STEP * norm.pdf(moves, JUMP_MEAN, JUMP_STD)
    variance = (sigma(0, prices) if callable(sigma) else sigma) ** 2
    value, afters = np.outer([1] * (1 + (rule is may_use)) + [0], put(prices, size)), {}
    for step in range(YEAR * STEPS_A_DAY, -1, -1):
        day, part = divmod(step, STEPS_A_DAY)
        afters[day], value = value, value.copy()
        if is_continuous or (not part and day in days):
            paid, goes_on = rule(step * dt, prices, size, value[:-1] - value[1:])
            value[:-1] = paid + value[1:] + goes_on * (value[:-1] - value[1:])
        if has_carry and step == EX_DAY * STEPS_A_DAY:
            value = np.array([np.interp(prices - DIVIDEND, prices, row) for row in value])
        rate = FORWARDS[(step - 1) // STEPS_A_DAY] if has_carry else RATE
        wide = np.c_[value[:, :1], value, value[:, -1:]]
        slope = (wide[:, 2:] - wide[:, :-2]) / (2 * LOG_STEP)
        change = (rate - variance / 2 - rates @ np.expm1(moves)) * slope - (
            rate + rates.sum()
        ) * value
        change += variance / 2 * np.diff(wide, 2) / LOG_STEP**2
        if intensity:
            change += [np.correlate(np.pad(row, 130, "edge"), rates) for row in value]
        value = value + dt * change
    return prices, afters


class Truth(NamedTuple):
    """Along daily paths, (n, 366): Y before each day's event, and what comes of that event."""

    y: np.ndarray
    delta: np.ndarray
    paid: np.ndarray
    was_alive: np.ndarray
    is_alive: np.ndarray


def truth(row, rule, days, size=1.0, sigma=SIGMA, intensity=0.0):
    grid, afters = finite_differences(rule, days, size, sigma, intensity, row.has_carry)
    prices = daily_prices(SIGMA if callable(sigma) else sigma, intensity, row.has_carry)
    y, delta, paid, goes_on = *np.zeros((3, *prices.shape)), np.ones(prices.shape)
    used, paths = np.zeros(len(prices), int), np.arange(len(prices))
    for day, now in enumerate(prices.T):
        values = np.array([np.interp(now, grid, values) for values in afters[day]])
        kept, spent, keeps = values[used, paths], values[used + 1, paths], 1.0
        if day in days:
            paid[:, day], keeps = rule(day / YEAR, now, size, kept - spent)
        y[:, day] = paid[:, day] + spent + keeps * (kept - spent)
        has_more = used + 2 < len(values)
        goes_on[:, day], used = np.maximum(keeps, has_more), used + has_more * (keeps == 0)
        slopes = np.array([np.interp(now, grid, np.gradient(v, grid)) for v in afters[day]])
        delta[:, day] = slopes[used, paths]
    is_alive = goes_on.cumprod(axis=1)
    was_alive = np.c_[np.ones(len(y)), is_alive[:, :-1]]
    # The package's values are for a contract that no exercise has ended.
    return Truth(y * was_alive if rule is ends else y, delta, paid, was_alive, is_alive)


@cache
def daily_prices(sigma, intensity, has_carry):
    rng, shape = np.random.default_rng(SEED), (500, YEAR)
    drift = -(sigma**2) / 2 - intensity * np.expm1(JUMP_MEAN + JUMP_STD**2 / 2)
    drift += FORWARDS[:YEAR] if has_carry else RATE
    moves = rng.normal(drift / YEAR, sigma / YEAR**0.5, shape)
    counts = rng.poisson(intensity / YEAR, shape)
    moves += rng.normal(JUMP_MEAN * counts, JUMP_STD * counts**0.5)
    prices = 100 * np.exp(np.pad(moves.cumsum(axis=1), [(0, 0), (1, 0)]))
    prices[:, EX_DAY:] *= 1 - has_carry * DIVIDEND / prices[:, EX_DAY, None]
    return prices


def daily_paths(row, sigma=SIGMA, intensity=0.0, **keywords):
    prices = daily_prices(sigma, intensity, row.has_carry)
    return Paths(prices, times=np.arange(YEAR + 1) / YEAR, **keywords)


def market(row):
    """Return the keywords of a model."""
    if not row.has_carry:
        return {"rate": RATE}
    return {"rate": CURVE, "dividends": Dividends([EX_DAY / YEAR], DIVIDEND)}


def stated(row, forward=None, size=1.0):
    if forward is None:
        forward = GeometricBrownianMotion(100.0, sigma=SIGMA, **market(row))
        forward = row.model() if row.model else forward
    dates = "continuous" if row.days == EVERY_DAY else DATES
    return FBSDE(
        forward,
        lambda times, states: put(last(states, size), size),
        None if row.has_carry else lambda t, x, y, z: -RATE * y,
        discount=CURVE if row.has_carry else None,
        events=[row.event(dates, size)] if row.event else [],
    )


def settings(row):
    sizes = {"sig__order": 1, "sig__n_segments": row.n_segments}
    return sizes | {"bsde__max_epochs": 4, "bsde__batch_size": 128}


def prepared(row, forward=None, size=1.0):
    """Return an unfitted pipeline, and paths and payoffs on a grid that the dates make uneven."""
    problem = stated(row, forward, size)
    pipe = pipeline_for(problem, bsde__random_state=SEED, **settings(row))
    return pipe, *problem.simulate(10_000, 40, SEED)


def fitted(row, forward=None, size=1.0, **params):
    if row.model:
        return solve(
            stated(row, forward, size), 0.019, random_state=SEED, **settings(row), **params
        )
    pipe, X, y = prepared(row, forward, size)
    return pipe.set_params(**params).fit(X, y)


plain_fit = cache(fitted)


def y0_misfit(solver, exact):
    assert np.all(solver.y0_error_ < 0.02 * solver.y0_)
    return np.max(np.abs(solver.y0_ - exact) / (2.5 * solver.y0_error_))


def node_misfit(prediction, exact):
    days = np.floor(prediction.times * YEAR + 1e-6).astype(int)
    return np.abs(prediction.y - exact[:, days]).mean(axis=0).max() / 0.4


def misfit_at_nodes(row, pipe, intensity=0.0, sigma=SIGMA):
    found = pipe.predict(daily_paths(row, intensity=intensity))

    def misfit(rule, days):
        exact = truth(row, rule, days, sigma=sigma, intensity=intensity).y
        return y0_misfit(pipe[-1], exact[0, 0]), node_misfit(found, exact)

    return misfit


def books(row):
    pipe = fitted(row, size=SIZES)
    found = pipe.predict(daily_paths(row))

    def misfit(rule, days):
        exact = np.stack([truth(row, rule, days, size).y for size in SIZES], axis=2)
        return y0_misfit(pipe[-1], exact[0, 0]), node_misfit(found, exact)

    return misfit


def ranges(row):
    if row.model:
        row.model(Uniform(92, 108))
    pipe = fitted(
        row, GeometricBrownianMotion(Uniform(92, 108), sigma=Uniform(0.18, 0.32), **market(row))
    )
    found = {s: pipe.predict(daily_paths(row, s, parameters={"sigma": s})) for s in (0.21, 0.29)}
    return lambda rule, days: [
        node_misfit(found[s], truth(row, rule, days, sigma=s).y) for s in found
    ]


def jumps(row):
    if row.model:
        row.model(jumps=Jumps(INTENSITY, norm(), lambda t, x, e: e))
    law = {"intensity": INTENSITY, "jump_mean": JUMP_MEAN, "jump_std": JUMP_STD}
    return misfit_at_nodes(
        row, fitted(row, Merton(100.0, sigma=SIGMA, **law, **market(row))), INTENSITY
    )


def local_volatility(row):
    model = LocalVolatility(100.0, sigma=local_sigma, **market(row))
    return misfit_at_nodes(row, fitted(row, model), sigma=local_sigma)


def search(row):
    """The coarse candidate has fewer segments than the dates need, or the least that may be."""
    pipe, X, y = prepared(row)
    grid = {"sig__n_segments": [row.n_segments // 4, row.n_segments]}
    split = np.split(np.arange(2_000), 2)
    found = GridSearchCV(pipe, grid, cv=[split], error_score="raise").fit(X, y)
    return misfit_at_nodes(row, found.best_estimator_)


def saving(row):
    file, X = io.BytesIO(), daily_paths(row)[:20]
    joblib.dump(plain_fit(row), file)
    loaded = joblib.load(io.BytesIO(file.getvalue()))
    np.testing.assert_array_equal(value_at(loaded, X).y, value_at(plain_fit(row), X).y)
    assert list(map(type, loaded[-1].problem_.events)) == list(map(type, stated(row).events))
    return misfit_at_nodes(row, loaded)


def mid_life(row):
    """On the dates, on the days after them, and far from any."""
    chosen = np.r_[DAYS, np.add(DAYS, 1), 20, 100, 222, 330]
    found = value_at(plain_fit(row), daily_paths(row), chosen / YEAR).y
    return lambda rule, days: [
        np.abs(found - truth(row, rule, days).y[:, chosen]).mean(axis=0).max() / 0.5
    ]


def back_tests(row):
    """Each path's profit with the true delta, and the spread that the solver's own delta leaves."""
    found = value_at(plain_fit(row), daily_paths(row)[:200])
    # With carry, the ledger is left to take the problem's own discount.
    rate, times = ({} if row.has_carry else {"rate": RATE}), np.arange(YEAR + 1) / YEAR
    discounts = CURVE.discount(times) if row.has_carry else np.exp(-RATE * times)
    prices = daily_prices(SIGMA, 0.0, row.has_carry)[:200]
    shares = truth(row, row.rule, row.days).delta[:200]
    moves = np.diff(prices * discounts)
    moves[:, EX_DAY - 1] += row.has_carry * DIVIDEND * discounts[EX_DAY]
    payoff = put(prices[:, -1], 1.0)
    profit = hedging.backtest(found, shares[..., None], payoff, **rate)
    spread = hedging.backtest(found, **rate).std()

    def misfit(rule, days):
        y, _, paid, was_alive, is_alive = (values[:200] for values in truth(row, rule, days))
        gains = ((shares * is_alive)[:, :-1] * moves).sum(axis=1)
        owed = (paid * was_alive) @ discounts + payoff * is_alive[:, -1] * discounts[-1]
        exact = y[:, 0] + gains - owed
        return np.abs(profit - exact).mean() / (0.2 * row.slack), spread / (exact.std() + 1.5)

    return misfit


def exposures(row):
    """At times that are none of the dates, so that an event between two of them must count."""
    chosen = np.array([0, 30, 60, 150, 220, 300])
    found = risk.exposure(plain_fit(row), daily_paths(row), chosen / YEAR)

    def misfit(rule, days):
        exact = truth(row, rule, days)
        epe = (exact.y * exact.was_alive)[:, chosen].mean(axis=0)
        return [np.abs(found.epe - epe).max() / (0.4 * row.slack)]

    return misfit


def quotes(row):
    """At time 0, and late on the living path whose value depends most on the event's days."""
    late = 300
    own, wrong = (truth(row, row.rule, days) for days in (row.days, row.wrong_days))
    has_all_rights = row.rule is pays or ~own.paid[:, : late + 1].any(axis=1)
    path = np.argmax(own.is_alive[:, late] * has_all_rights * np.abs(own.y - wrong.y)[:, late])
    options = {"rtol": 0.02 if row.model else 0.005, "random_state": SEED}
    found = {0: price(stated(row), **options)}
    if row.event:
        whole = daily_paths(row)
        so_far = Paths(whole.states[[path], : late + 1], times=whole.times[: late + 1])
        used = {"rights_used": []} if row.rule is may_use else {}
        found[late] = price(stated(row), so_far, atol=0.02, **used, **options)

    def misfit(rule, days):
        exact = truth(row, rule, days).y[path]
        # The finite differences have some error too.
        return [
            abs(q.value - exact[d]) / (2.5 * q.error + 0.003 * exact[0]) for d, q in found.items()
        ]

    return misfit


def euler(row):
    return misfit_at_nodes(row, fitted(row, bsde__scheme="euler"))


AT_NODES = {"books": books, "ranges": ranges, "jumps": jumps, "local volatility": local_volatility}
AT_NODES |= {"search": search, "Euler": euler}
FEATURES = AT_NODES | {"saving": saving, "`value_at`": mid_life, "back-tests": back_tests}
FEATURES |= {"exposures": exposures, "`price`": quotes}
# What each feature's refusal says.
REFUSALS = {
    "books": "Sum the payoffs",
    "ranges": "one starting point",
    "jumps": "jumps",
    "search": "sigbsde.solve",
    "`price`": "Use sigbsde.solve",
    "Euler": "'chaos'",
}


def documented():
    """Return the cells of the guide's table, by row and feature."""
    page = (Path(__file__).parents[1] / "docs" / "guide" / "index.md").read_text("utf-8")
    table = re.search(r"<!-- combinations -->(.*?)<!-- end -->", page, re.DOTALL)[1]
    header, _, *rows = ([c.strip() for c in r.split("|")[1:-1]] for r in table.strip().split("\n"))
    return {(r[0], name): cell for r in rows for name, cell in zip(header[1:], r[1:], strict=True)}


CELLS = documented()


def test_the_guides_table_has_every_pair():
    assert set(CELLS) == {(row, feature) for row in ROWS for feature in FEATURES}
    blanks = {pair for pair, cell in CELLS.items() if cell not in ("yes", "no")}
    assert blanks == {(model, "local volatility") for model in MODELS}  # That is another model.


@pytest.mark.parametrize(("name", "feature"), [pair for pair in CELLS if CELLS[pair] == "no"])
def test_each_pair_that_the_guide_denies_is_refused(name, feature):
    with pytest.raises((ValueError, TypeError), match=REFUSALS[feature]):
        FEATURES[feature](ROWS[name])


@pytest.mark.long
@undertrained
@pytest.mark.filterwarnings(
    "ignore:Values between the nodes", "ignore:The valuation lacks", "error:.* paths have"
)
@pytest.mark.parametrize(("name", "feature"), [pair for pair in CELLS if CELLS[pair] == "yes"])
def test_each_pair_that_the_guide_allows_is_right(name, feature, request):
    row = ROWS[name]
    if feature in AT_NODES:
        request.getfixturevalue("nodes_only")
    misfit = FEATURES[feature](row)
    assert max(misfit(row.rule, row.days)) < 1
    assert max(misfit(row.rule, row.wrong_days)) > 1
    assert max(misfit(row.rule, () if row.days else row.wrong_days)) > 1
