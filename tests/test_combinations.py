"""Every event with every feature, against finite differences that share no code with the package.

An event is a row of `EVENTS`, and a feature is a function in `FEATURES`. A feature returns its
misfit to any rule, in units of its tolerance. That must be below 1 for the event's own rule, and
above 1 without the event and on the wrong days, so no tolerance can be too loose to tell.
"""

import io
from collections.abc import Callable
from functools import cache, partial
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
    Exercise,
    GeometricBrownianMotion,
    KnockOut,
    Merton,
    Paths,
    Uniform,
    hedging,
    pipeline_for,
    risk,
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


def ends(t, prices, size, after):
    is_out = prices >= BARRIER * size
    return REBATE * is_out, 1.0 - is_out


def last(states, size):
    """Return the present price, as a column if `size` is a book's."""
    return states[:, -1, :1] if np.ndim(size) else states[:, -1, 0]


def cash_flow(when, size):
    return CashFlow(when, lambda times, states: coupon(last(states, size), size))


def exercise(payoff, when, size):
    return Exercise(when, lambda times, states: payoff(times[-1], last(states, size), size))


def knock_out(when, size):
    return KnockOut(lambda t, x: BARRIER * size - last(x[:, None], size), REBATE, when)


class Row(NamedTuple):
    """An event as the package takes it, and as a rule on days.

    slack : widens the tolerances that depend on the very day on which a holder exercises.
    """

    event: Callable
    rule: Callable
    days: tuple
    wrong_days: tuple
    n_segments: int = 8
    slack: float = 1.0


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
# The pairs that the package refuses, as (event, feature): a pattern of the error.
REFUSED = {}


@cache
def finite_differences(rule, days, size, sigma, intensity):
    """Return prices, and the value at each just after each day's event, by explicit steps."""
    is_continuous, dt = days == EVERY_DAY, 1 / YEAR / STEPS_A_DAY
    # A barrier is best on a point if it is always watched, and else halfway between two.
    prices = BARRIER * size * np.exp(LOG_STEP * (np.arange(-330, 250) + 0.5 * (not is_continuous)))
    moves = LOG_STEP * np.arange(-130, 131)
    rates = intensity * LOG_STEP * norm.pdf(moves, JUMP_MEAN, JUMP_STD)
    drift = (RATE - sigma**2 / 2 - rates @ np.expm1(moves)) / (2 * LOG_STEP)
    spread = sigma**2 / (2 * LOG_STEP**2)
    rates[129:132] += [spread - drift, -2 * spread - rates.sum() - RATE, spread + drift]
    rates = np.trim_zeros(rates)
    value, afters = put(prices, size), {}
    for step in range(YEAR * STEPS_A_DAY, -1, -1):
        day, part = divmod(step, STEPS_A_DAY)
        afters[day] = value
        if is_continuous or (not part and day in days):
            paid, goes_on = rule(step * dt, prices, size, value)
            value = paid + goes_on * value
        edge = np.ones(len(rates) // 2)
        value = value + dt * np.correlate(np.r_[value[0] * edge, value, value[-1] * edge], rates)
    return prices, afters


class Truth(NamedTuple):
    """Along daily paths, (n, 366): Y before each day's event, and what comes of that event."""

    y: np.ndarray
    delta: np.ndarray
    paid: np.ndarray
    was_alive: np.ndarray
    is_alive: np.ndarray


def truth(rule, days, size=1.0, sigma=SIGMA, intensity=0.0):
    grid, afters = finite_differences(rule, days, size, sigma, intensity)
    prices = daily_prices(sigma, intensity)
    y, delta, paid, goes_on = *np.zeros((3, *prices.shape)), np.ones(prices.shape)
    for day, now in enumerate(prices.T):
        after = np.interp(now, grid, afters[day])
        if day in days:
            paid[:, day], goes_on[:, day] = rule(day / YEAR, now, size, after)
        y[:, day] = paid[:, day] + goes_on[:, day] * after
        delta[:, day] = np.interp(now, grid, np.gradient(afters[day], grid))
    is_alive = goes_on.cumprod(axis=1)
    was_alive = np.c_[np.ones(len(y)), is_alive[:, :-1]]
    # The package's values are for a holder who has not yet exercised.
    return Truth(y * was_alive if rule is ends else y, delta, paid, was_alive, is_alive)


@cache
def daily_prices(sigma=SIGMA, intensity=0.0):
    rng, shape = np.random.default_rng(SEED), (500, YEAR)
    drift = RATE - sigma**2 / 2 - intensity * np.expm1(JUMP_MEAN + JUMP_STD**2 / 2)
    moves = rng.normal(drift / YEAR, sigma / YEAR**0.5, shape)
    counts = rng.poisson(intensity / YEAR, shape)
    moves += rng.normal(JUMP_MEAN * counts, JUMP_STD * counts**0.5)
    return 100 * np.exp(np.pad(moves.cumsum(axis=1), [(0, 0), (1, 0)]))


def daily_paths(sigma=SIGMA, intensity=0.0, **keywords):
    return Paths(daily_prices(sigma, intensity), times=np.arange(YEAR + 1) / YEAR, **keywords)


def prepared(row, forward=None, size=1.0):
    """Return an unfitted pipeline, and paths and payoffs on a grid that the dates make uneven."""
    problem = FBSDE(
        forward or GeometricBrownianMotion(100.0, RATE, SIGMA),
        lambda times, states: put(last(states, size), size),
        lambda t, x, y, z: -RATE * y,
        events=[row.event("continuous" if row.days == EVERY_DAY else DATES, size)],
    )
    pipe = pipeline_for(
        problem,
        sig__order=1,
        sig__n_segments=row.n_segments,
        bsde__max_epochs=4,
        bsde__batch_size=128,
        bsde__random_state=SEED,
    )
    return pipe, *problem.simulate(10_000, 40, SEED)


def fitted(row, forward=None, size=1.0):
    pipe, X, y = prepared(row, forward, size)
    return pipe.fit(X, y)


plain_fit = cache(fitted)


def y0_misfit(solver, exact):
    assert np.all(solver.y0_error_ < 0.02 * solver.y0_)
    return np.max(np.abs(solver.y0_ - exact) / (2.5 * solver.y0_error_))


def node_misfit(prediction, exact):
    days = np.floor(prediction.times * YEAR + 1e-6).astype(int)
    return np.abs(prediction.y - exact[:, days]).mean(axis=0).max() / 0.4


def misfit_at_nodes(pipe, intensity=0.0):
    found = pipe.predict(daily_paths(intensity=intensity))

    def misfit(rule, days):
        exact = truth(rule, days, intensity=intensity).y
        return y0_misfit(pipe[-1], exact[0, 0]), node_misfit(found, exact)

    return misfit


def books(row):
    pipe = fitted(row, size=SIZES)
    found = pipe.predict(daily_paths())

    def misfit(rule, days):
        exact = np.stack([truth(rule, days, size).y for size in SIZES], axis=2)
        return y0_misfit(pipe[-1], exact[0, 0]), node_misfit(found, exact)

    return misfit


def ranges(row):
    pipe = fitted(row, GeometricBrownianMotion(Uniform(92, 108), RATE, Uniform(0.18, 0.32)))
    found = {s: pipe.predict(daily_paths(s, parameters={"sigma": s})) for s in (0.21, 0.29)}
    return lambda rule, days: [node_misfit(found[s], truth(rule, days, sigma=s).y) for s in found]


def jumps(row):
    law = {"intensity": INTENSITY, "jump_mean": JUMP_MEAN, "jump_std": JUMP_STD}
    return misfit_at_nodes(fitted(row, Merton(100.0, rate=RATE, sigma=SIGMA, **law)), INTENSITY)


def search(row):
    """The coarse candidate has fewer segments than the dates need, or the least that may be."""
    pipe, X, y = prepared(row)
    grid = {"sig__n_segments": [row.n_segments // 4, row.n_segments]}
    split = np.split(np.arange(2_000), 2)
    found = GridSearchCV(pipe, grid, cv=[split], error_score="raise").fit(X, y)
    return misfit_at_nodes(found.best_estimator_)


def saving(row):
    file, X = io.BytesIO(), daily_paths()[:20]
    joblib.dump(plain_fit(row), file)
    loaded = joblib.load(io.BytesIO(file.getvalue()))
    np.testing.assert_array_equal(value_at(loaded, X).y, value_at(plain_fit(row), X).y)
    assert [type(event) for event in loaded[-1].problem_.events] == [type(row.event(DATES, 1.0))]
    return misfit_at_nodes(loaded)


def mid_life(row):
    """On the dates, on the days after them, and far from any."""
    chosen = np.r_[DAYS, np.add(DAYS, 1), 20, 100, 222, 330]
    found = value_at(plain_fit(row), daily_paths(), chosen / YEAR).y
    return lambda rule, days: [
        np.abs(found - truth(rule, days).y[:, chosen]).mean(axis=0).max() / 0.5
    ]


def back_tests(row):
    """Each path's profit with the true delta, and the spread that the solver's own delta leaves."""
    found = value_at(plain_fit(row), daily_paths()[:200])
    discounts = np.exp(-RATE * np.arange(YEAR + 1) / YEAR)
    prices, shares = daily_prices()[:200], truth(row.rule, row.days).delta[:200]
    payoff = put(prices[:, -1], 1.0)
    profit = hedging.backtest(found, shares[..., None], payoff, rate=RATE)
    spread = hedging.backtest(found, rate=RATE).std()

    def misfit(rule, days):
        y, _, paid, was_alive, is_alive = (values[:200] for values in truth(rule, days))
        gains = ((shares * is_alive)[:, :-1] * np.diff(prices * discounts)).sum(axis=1)
        owed = (paid * was_alive) @ discounts + payoff * is_alive[:, -1] * discounts[-1]
        exact = y[:, 0] + gains - owed
        return np.abs(profit - exact).mean() / (0.2 * row.slack), spread / (exact.std() + 1.5)

    return misfit


def exposures(row):
    """At times that are none of the dates, so that an event between two of them must count."""
    chosen = np.array([0, 30, 60, 150, 220, 300, 365])
    found = risk.exposure(plain_fit(row), daily_paths(), chosen / YEAR)

    def misfit(rule, days):
        exact = truth(rule, days)
        epe = (exact.y * exact.was_alive)[:, chosen].mean(axis=0)
        return [np.abs(found.epe - epe).max() / (0.4 * row.slack)]

    return misfit


AT_NODES = [books, ranges, jumps, search]
FEATURES = [*AT_NODES, saving, mid_life, back_tests, exposures]


@pytest.mark.long
@undertrained
@pytest.mark.filterwarnings("ignore:Values between the nodes")
@pytest.mark.parametrize("feature", FEATURES)
@pytest.mark.parametrize("event", EVENTS)
def test_each_event_with_each_feature(event, feature, request):
    row = EVENTS[event]
    if feature in AT_NODES:
        request.getfixturevalue("nodes_only")
    if (event, feature) in REFUSED:
        with pytest.raises(ValueError, match=REFUSED[event, feature]):
            feature(row)
        return
    misfit = feature(row)
    assert max(misfit(row.rule, row.days)) < 1
    assert max(misfit(row.rule, ())) > 1
    assert max(misfit(row.rule, row.wrong_days)) > 1
