"""Whether `y_error` holds the true value, on fresh paths and at ten dates."""

import functools
import warnings

import any_day
import heston_pde
import numpy as np
from harness import on_both_cores, percent, publish, rms
from scipy import interpolate, stats

from sigbsde import (
    FBSDE,
    CashFlow,
    GeometricBrownianMotion,
    KnockOut,
    pipeline_for,
    problems,
    solve,
    value_at,
)

STOCK, N_FRESH = GeometricBrownianMotion(100.0, 0.03, 0.25), 1_000
# The ten dates, as shares of the life. Half are nodes of 20 segments.
SHARES = np.array([7, 15, 27, 35, 47, 55, 67, 75, 87, 95]) / 100
TRAININGS = {"brief": (10_000, 3), "full": (100_000, 20)}
MONTHS, QUARTERS = np.arange(1, 13) / 12, np.array([91, 183, 275, 366, 456, 548, 640, 731]) / 365


def _above(level, price, left, rate=0.03, sigma=0.25):
    """The values of the stock and of one unit, each paid if the price ends above the level."""
    d2 = (np.log(price / level) + (rate - sigma**2 / 2) * left) / (sigma * np.sqrt(left))
    return price * stats.norm.cdf(d2 + sigma * np.sqrt(left)), np.exp(
        -rate * left
    ) * stats.norm.cdf(d2)


def _call(times, states):
    return np.maximum(states[:, -1, 0] - 100, 0)


def _up_and_out(times, states):
    """By reflection in the barrier at 130."""

    def capped(price):
        stock, cash = np.subtract(*(_above(level, price, 1 - times[-1]) for level in (100, 130)))
        return stock - 100 * cash

    price = states[:, -1, 0]
    return capped(price) - (130 / price) ** (2 * 0.03 / 0.25**2 - 1) * capped(130**2 / price)


def _lookback(times, states):
    """On the 100 steps of the grid, with σ = 0.3 and no rate, by the law of the future's low."""
    n_left, normals = (
        round(100 * (1 - times[-1])),
        stats.qmc.MultivariateNormalQMC([0] * 100, seed=0),
    )
    lows = np.exp(
        (0.03 * normals.random(2**15)[:, :n_left] - 0.03**2 / 2).cumsum(axis=1).min(axis=1)
    )
    price, low = states[:, -1, 0], states[:, :, 0].min(axis=1)
    return price - np.array(
        [np.minimum(m, s * lows).mean() for s, m in zip(price, low, strict=True)]
    )


@functools.cache
def _lattice(rate, sigma, horizon, penalty):
    """A put of strike 100 that may be exercised, or cancelled at a penalty, at 2,000 times."""
    dt = horizon / 2_000
    dx = sigma * np.sqrt(2 * dt)
    prices, drift = 100 * np.exp(dx * np.arange(-250, 251)), (rate - sigma**2 / 2) * dt / dx
    values = [payoff := np.maximum(100 - prices, 0)]
    for _ in range(2_000):
        later = np.convolve(values[-1], [1 / 4 + drift / 2, 1 / 2, 1 / 4 - drift / 2], "same")
        values.append(np.clip(np.exp(-rate * dt) * later, payoff, payoff + penalty))
    return prices, values[::-1]


def put_on_a_lattice(times, states, rate=0.03, sigma=0.15, horizon=1.0, penalty=np.inf):
    prices, values = _lattice(rate, sigma, horizon, penalty)
    return np.interp(states[:, -1, 0], prices, values[round(2_000 * times[-1] / horizon)])


game_on_a_lattice = functools.partial(
    put_on_a_lattice, rate=0.06, sigma=0.4, horizon=0.5, penalty=5
)
_heston_bids = functools.cache(lambda: heston_pde.surfaces(-1, 4, 100))


def _heston_bid(times, states):
    x, v, values = _heston_bids()
    spline = interpolate.RectBivariateSpline(v, x, values[round(100 * times[-1])])
    return spline.ev(states[:, -1, 1], np.log(states[:, -1, 0]))


def _nested(paid, dates, rate, growth, loadings, times, states):
    """The mean of what is `paid` from today on, given all the dates' prices, on Sobol points."""
    is_past, today = dates <= times[-1] + 1e-9, times[-1]
    past, steps = (
        states[:, np.searchsorted(times, dates[is_past] - 1e-9)],
        np.diff([today, *dates[~is_past]]),
    )
    normals = stats.norm.ppf(stats.qmc.Sobol(len(steps) * len(loadings), seed=0).random(2**12))
    moves = normals.reshape(2**12, len(steps), -1) @ loadings.T * np.sqrt(steps)[:, None]
    factors = np.exp(
        (moves + (growth - (loadings**2).sum(axis=1) / 2) * steps[:, None]).cumsum(axis=1)
    )
    discounts = np.exp(-rate * (dates - today)) * (dates >= today - 1e-9)
    return np.array(
        [
            (
                paid(np.hstack([np.broadcast_to(own, (2**12, *own.shape)), now * factors]))
                @ discounts
            ).mean()
            for own, now in zip(past, states[:, -1], strict=True)
        ]
    )


def _forward_pays(prices):
    gains = prices[..., 0] - 1.08
    accrued = gains.clip(min=0).cumsum(axis=1) - gains.clip(min=0)
    return (
        100 * (accrued < 0.15) * np.where(gains > 0, np.minimum(gains, 0.15 - accrued), 2 * gains)
    )


def target_redemption_forward():
    def pays(times, states):
        return _forward_pays(
            states[:, np.searchsorted(times, MONTHS[times[-1] + 1e-9 > MONTHS] - 1e-9)]
        )[:, -1]

    model = GeometricBrownianMotion(1.10, 0.015, 0.09)
    return FBSDE(
        model, lambda times, x: 0 * x[:, -1, 0], discount=0.04, events=[CashFlow(MONTHS, pays)]
    )


def _phoenix_pays(prices):
    worst, paid = prices.min(axis=2).T, []
    lives, owed = np.ones(len(prices), bool), np.zeros(len(prices))
    for i, level in enumerate(worst):
        ends, owed = level >= 100 if i + 1 < len(worst) else lives, owed + 2
        paid.append(lives * (owed * (level >= 75) + ends * np.where(level < 65, level, 100)))
        lives, owed = lives & ~ends, owed * (level < 75)
    return np.transpose(paid)


_WORST_OF = np.c_[[0.2, 0.25, 0.3]] * np.linalg.cholesky(0.5 + 0.5 * np.eye(3))
# Each problem, and its true value at the end of paths so far.
CASES = {
    "call": (
        problems.european_call(rate=0.03, sigma=0.15),
        lambda times, states: any_day.call(times, states)[0][:, -1],
    ),
    "digital": (
        FBSDE(STOCK, lambda times, states: 1.0 * (states[:, -1, 0] > 100), discount=0.03),
        lambda times, states: _above(100, states[:, -1, 0], 1 - times[-1])[1],
    ),
    "lookback": (problems.lookback_call(0.3, monitoring="discrete", rate=0.0), _lookback),
    "geometric Asian": (
        any_day.asian_problem(),
        lambda times, states: any_day.asian(times, states)[0][:, -1],
    ),
    "up-and-out call": (
        FBSDE(STOCK, _call, discount=0.03, events=[KnockOut(lambda t, x: 130 - x[:, 0])]),
        _up_and_out,
    ),
    "American put": (problems.american_put(), put_on_a_lattice),
    "Heston bid": (problems.heston_uncertain_call("bid"), _heston_bid),
    "Phoenix note": (
        problems.phoenix_note(),
        functools.partial(_nested, _phoenix_pays, QUARTERS, 0.03, 0.03, _WORST_OF),
    ),
    "target redemption forward": (
        target_redemption_forward(),
        functools.partial(_nested, _forward_pays, MONTHS, 0.04, 0.015, np.array([[0.09]])),
    ),
}


def misses(pipe, problem, truth, seed, n_paths=N_FRESH):
    """Return the errors and the bars on fresh paths, (n, 10), with NaN after a knock-out."""
    fresh = problem.simulate(n_paths, pipe[0].n_features_in_ - 1, 1_000 + seed, verbose=False)[0]
    times, states = fresh.times, fresh.states
    points = np.abs(times - SHARES[:, None] * problem.horizon).argmin(axis=1)
    found = value_at(pipe, fresh, times[points])
    true = np.transpose([truth(times[: i + 1], states[:, : i + 1]) for i in points])
    return np.where(found.knocked_out, np.nan, found.y - true), found.y_error


def fitted(name, training, seed):
    (problem, _), (n_paths, n_epochs) = CASES[name], TRAININGS[training]
    quiet = {"sig__verbose": False, "bsde__verbose": False}
    pipe = pipeline_for(problem, sig__n_segments=20, bsde__max_epochs=n_epochs, **quiet)
    X, y = problem.simulate(n_paths, 100, seed, verbose=False)
    return pipe.set_params(bsde__random_state=seed).fit(X, y)


def summary(errors, bars):
    """Return the least share inside at any date, and the median bar over the root mean square."""
    lives = ~np.isnan(errors)
    inside = (np.abs(errors) <= bars).sum(axis=0) / lives.sum(axis=0)
    return inside.min(), np.median(bars[lives]) / rms(errors[lives])


def _run(name, training, seed):
    with warnings.catch_warnings(action="ignore"):
        return summary(*misses(fitted(name, training, seed), *CASES[name], seed))


def main(seed=23):
    jobs = [(name, training, seed) for name in CASES for training in TRAININGS]
    results = np.reshape(on_both_cores(_run, jobs), (len(CASES), len(TRAININGS), 2))
    rows = [
        [name, *(cell for inside, ratio in own for cell in (percent(inside, 0), f"{ratio:.1f}"))]
        for name, own in zip(CASES, results, strict=True)
    ]
    header = [f"{kind}: {figure}" for kind in TRAININGS for figure in ("inside", "bar / error")]
    publish("later-values", ["problem", *header], rows)


def _at_any_time(problem, truth, rtol, seed):
    pipe = solve(problem, rtol, random_state=seed, bsde__verbose=False)
    errors, bars = misses(pipe, problem, truth, seed)
    worst = np.sqrt(np.mean(errors**2, axis=0)).max(), np.quantile(np.abs(errors), 0.99)
    return [
        *(percent(size / pipe[-1].y0_, 2) for size in worst),
        percent(summary(errors, bars)[0], 0),
    ]


def at_any_time(seed=23):
    jobs = {
        "American put": (problems.american_put(), put_on_a_lattice, 1e-3, seed),
        "game put": (problems.game_put(), game_on_a_lattice, 1e-2, seed),
    }
    rows = [
        [name, *row]
        for name, row in zip(jobs, on_both_cores(_at_any_time, jobs.values()), strict=True)
    ]
    publish(
        "later-exercise", ["problem", "error at the worst date", "99 % quantile", "inside"], rows
    )
