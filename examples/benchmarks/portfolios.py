"""A portfolio's risk today, and its exposure and initial margin beside nested simulation."""

import warnings

import desk_book
import numpy as np
from desk_book import PAST, RATE, Nested
from harness import SEEDS, in_new_process, percent, publish, timed

from sigbsde import Paths, price, risk, solve

PERIOD, HAZARD, LEVEL = 14, 0.02, 0.99
# The days of the exposure, which fall on no payment, and those at which the margin is checked.
DAYS, MARGIN_DAYS = np.r_[0, 14:360:28], (14, 98, 182, 266, 322)


def true_today(own, n_inner=2**17):
    """Each trade's value and deltas, (k,) and (k, 3), and their bars from 8 scrambles."""
    nested, draws = Nested(own, 1), []

    def values(move, seed):
        nested.prices = PAST[-1:] + move
        return nested.values(n_inner, seed)[0] + [s.paid_today for s in nested.sheets]

    for seed in range(8):
        deltas = [values(bump, seed) - values(-bump, seed) for bump in np.eye(3) / 2]
        draws.append([values(0, seed), *deltas])
    return np.mean(draws, axis=0).T, 2.4 * np.std(draws, axis=0).T / 7**0.5 + 1e-4


def _quote(n_trades):
    book = desk_book.portfolio(desk_book.sheets(n_trades))
    return price(book, greeks=True, n_jobs=2, random_state=SEEDS[0])


def todays_risk():
    rows = []
    for n_trades in (10, 100):
        seconds, _, quote = in_new_process(_quote, n_trades)
        true, bars = true_today(desk_book.sheets(n_trades), 2**17 if n_trades == 10 else 2**14)
        misses = np.abs(np.c_[quote.value, quote.delta] - true)
        is_inside = misses <= np.hypot(np.c_[quote.error, quote.delta_error], bars)
        has_delta = quote.delta_error > 0
        deltas = f"{is_inside[:, 1:][has_delta].sum()} of {has_delta.sum()}"
        rows.append([n_trades, is_inside[:, 0].sum(), deltas, f"{seconds:.0f} s"])
    publish("portfolio-risk", ["trades", "values inside", "deltas inside", "time"], rows)


def _nested_cvas(own, states):
    """The adjustment without collateral and with it, on these daily paths."""
    nested, values = Nested(own, len(states)), {}
    for day in range(DAYS[-1] + 1):
        if day in DAYS or day + PERIOD in DAYS:
            values[day] = nested.values(256, day).sum(axis=1) + nested.paid_today
        nested.step(states[:, day + 1])
    gaps = [(values[day], values[day] - values[max(day - PERIOD, 0)]) for day in DAYS]
    epe = np.maximum(gaps, 0).mean(axis=2).T * np.exp(-RATE * DAYS / 365)
    return 0.6 * (epe[:, 1:] + epe[:, :-1]) / 2 @ -np.diff(np.exp(-HAZARD * DAYS / 365))


def _nested_margins(own, states, n_outer=256, n_middle=512):
    """The mean margin on the `MARGIN_DAYS`. The outer paths are spread evenly over the values."""
    nested, margins, rng = Nested(own, len(states)), [], np.random.default_rng(0)
    for day in range(MARGIN_DAYS[-1] + 1):
        if day in MARGIN_DAYS:
            values = nested.values(256, day).sum(axis=1)
            rows = values.argsort()[
                ((np.arange(n_outer) + 0.5) * len(values) / n_outer).astype(int)
            ]
            middle = nested.take(rows.repeat(n_middle))
            for prices in desk_book.daily(middle.prices, PERIOD, rng).swapaxes(0, 1):
                middle.step(prices)
            later = (middle.values(64, day).sum(axis=1) + middle.paid).reshape(n_outer, -1)
            moves = later - (values + nested.paid)[rows, None]
            margins.append(np.quantile(moves, LEVEL, axis=1, method="normal_unbiased").mean())
        nested.step(states[:, day + 1])
    return margins


def _profiles(states):
    book = desk_book.portfolio(desk_book.sheets())
    X, terms = (
        Paths(states, times=np.arange(states.shape[1]) / 365),
        {"margin_period": PERIOD / 365},
    )
    with warnings.catch_warnings(action="ignore"):
        solving, pipe = timed(solve, book, random_state=SEEDS[0], bsde__verbose=False)
        found = [
            timed(risk.exposure, pipe, X, DAYS / 365, collateral=collateral)
            for collateral in (
                None,
                risk.Collateral(**terms),
                risk.Collateral(**terms, initial_margin=LEVEL),
            )
        ]
    return solving, found


def exposure(n_paths=20_000):
    own, starts = desk_book.sheets(), PAST[[-1] * n_paths]
    later = desk_book.daily(starts, 360, np.random.default_rng(SEEDS[0]))
    states = np.hstack([starts[:, None], later]).astype(np.float32)
    _, gigabytes, (solving, found) = in_new_process(_profiles, states)
    print(f"solve took {solving:.0f} s, and all {gigabytes:.1f} GB", flush=True)
    nested_time, cvas = timed(_nested_cvas, own, states)
    margin_time, margins = timed(_nested_margins, own, states)

    def row(name, ours, stderr, true, seconds, nested_seconds):
        figures = f"{ours:.4g} ± {stderr:.2g}", f"{true:.4g}", percent(ours / true - 1, 1)
        return [name, *figures, f"{solving:.0f} + {seconds:.0f} s", f"{nested_seconds:.0f} s"]

    rows = [
        row(name, *profile.cva(HAZARD), true, seconds, nested_time)
        for name, (seconds, profile), true in zip(
            ("CVA", "CVA under collateral"), found, cvas, strict=False
        )
    ]
    seconds, profile = found[-1]
    for day, true in zip(MARGIN_DAYS, margins, strict=True):
        ours = profile.to_frame()[["initial_margin", "initial_margin_stderr"]][day == DAYS].iloc[0]
        whole = margin_time * len(DAYS) / len(MARGIN_DAYS)
        rows.append(row(f"initial margin, day {day}", *ours, true, seconds, whole))
    header = ["figure", "ours", "nested", "difference", "solve + exposure", "nested's time"]
    publish("portfolio-exposure", header, rows)
