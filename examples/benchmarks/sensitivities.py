"""What sensitivities cost, and how often their bars hold on random term sheets."""

import warnings
from dataclasses import replace

import numpy as np
from harness import on_both_cores, percent, publish, timed
from plain_pricer import difference, truth
from sheet_terms import ShortRate, Steps, draw
from stated_sheets import stated

from sigbsde import FBSDE, Curve, GeometricBrownianMotion, Paths, price, problems

# Sheets below the first of these were used while the sensitivities were written.
SHEETS, RTOL, MAX_TIME = range(3_000, 3_080), 3e-3, 20
CURVE = Curve([0.25, 0.5, 1, 1.5, 2, 3], [0.025, 0.027, 0.03, 0.031, 0.032, 0.033])


def basket(n_stocks, correlation):
    matrix = None if correlation is None else correlation + (1 - correlation) * np.eye(n_stocks)
    spots, sigmas = np.linspace(80, 120, n_stocks), np.linspace(0.15, 0.35, n_stocks)
    model = GeometricBrownianMotion(spots, 0.03, sigmas, correlation=matrix)
    return FBSDE(model, lambda t, s: np.maximum(s[:, -1].mean(axis=1) - 100, 0), discount=0.03)


def jobs():
    so_far = [[100, 100, 100], [96, 88, 103], [91, 84, 97], [93, 86, 99]]
    seasoned = Paths([so_far], times=np.array([0, 91, 183, 220]) / 365)
    return {
        "a call on 100 independent stocks": (basket(100, None), None),
        "the same with correlations": (basket(100, 0.3), None),
        "a seasoned Phoenix note, with a curve": (problems.phoenix_note(rate=CURVE), seasoned),
        "an American put": (problems.american_put(), None),
    }


def speed():
    rows = []
    for name, (problem, X) in jobs().items():
        price(problem, X, sensitivities=True, random_state=0)
        runs = []
        for seed in range(1, 6):
            plain = timed(price, problem, X, random_state=seed)[0]
            seconds, quote = timed(price, problem, X, sensitivities=True, random_state=seed)
            bars = [
                np.max(bar) / np.abs(found).max() for found, bar in quote.sensitivities.values()
            ]
            runs.append([plain, seconds, seconds / plain, *bars])
        plain, seconds, ratio, *bars = np.median(runs, axis=0)
        n_entries = quote.to_frame().index.str.startswith("d_").sum()
        shares = (
            f"{key} {percent(bar, 1)}" for key, bar in zip(quote.sensitivities, bars, strict=True)
        )
        rows.append(
            [
                name,
                f"{n_entries:,}",
                f"{plain:.2g} s",
                f"{seconds:.2g} s",
                f"{ratio:.1f}",
                ", ".join(shares),
            ]
        )
    header = ["contract", "entries", "`price`", "with sensitivities", "prices", "bars"]
    publish("sensitivity-speed", header, rows)


def _numbers(market):
    """Map the model's arguments to a step, the entry that it moves, and the market so moved."""

    def part(field, name):
        own = getattr(market, field)
        return lambda h: replace(market, **{field: replace(own, **{name: getattr(own, name) + h})})

    def volatility(h):
        first, *rest = market.volatilities
        return replace(market, volatilities=(Steps((first.values[0] + h,)), *rest))

    def correlation(h):
        matrix = np.array(market.correlation)
        matrix[0, 1] = matrix[1, 0] = matrix[0, 1] + h
        return replace(market, correlation=tuple(map(tuple, matrix)))

    if isinstance(market, ShortRate):
        return {"sigma": (5e-4, ..., lambda h: replace(market, sigma=market.sigma + h))}
    # A lower yield is a parallel rise of the rate of growth.
    numbers = {
        "rate": (4e-3, ..., lambda h: replace(market, dividend_yield=market.dividend_yield - h))
    }
    if market.heston:
        return numbers | {
            "theta": (2e-3, ..., part("heston", "theta")),
            "rho": (0.04, ..., part("heston", "rho")),
        }
    if len(market.spots) > 1:
        return {"sigma": (0.01, 0, volatility), "correlation": (0.02, (0, 1), correlation)}
    if market.jumps:
        numbers["jump_mean"] = 0.01, ..., part("jumps", "mean")
    if not (market.skew or market.volatilities[0].breaks):
        numbers["sigma"] = 0.01, ..., volatility
    return numbers


def in_bars(seed):
    """For delta and one other number: the error in bars, the truth's bar in ours, and its width."""
    sheet = draw(seed)
    (problem, X, options), numbers = stated(sheet), _numbers(sheet.market)
    name = list(numbers)[-1 - seed % len(numbers) * (seed % 3 > 0)]
    step, entry, moved = numbers[name]
    true, own = difference(*(replace(sheet, market=moved(h)) for h in (step, -step))), truth(sheet)
    options |= {"rtol": RTOL, "max_time": MAX_TIME, "random_state": seed, "sensitivities": True}
    with warnings.catch_warnings(action="ignore"):
        seconds, quote = timed(price, problem, X, **options)
    found = [[part[0] for part in (quote.delta, quote.delta_error)]]
    found.append([np.asarray(part)[entry].sum() for part in quote.sensitivities[name]])
    (value, bar), (exact, exact_bar) = (
        np.transpose(found),
        np.c_[[own.delta, own.delta_error], true / (2 * step)],
    )
    misses = np.abs(value - exact) / (np.hypot(bar, exact_bar) + 1e-12)
    print(
        seed,
        sheet.family,
        name,
        value,
        bar,
        exact,
        exact_bar,
        misses.round(1),
        f"{seconds:.1f} s",
        flush=True,
    )
    return misses, exact_bar / (bar + 1e-12), bar / (np.abs(exact) + 1e-12)


def coverage():
    misses, ratios, widths = np.moveaxis(on_both_cores(in_bars, [(seed,) for seed in SHEETS]), 0, 2)
    rows = [
        [
            name,
            np.isfinite(own).sum(),
            percent(np.mean(own[np.isfinite(own)] <= 1), 1),
            f"{np.nanmax(own):.1f}",
            percent(np.nanmedian(width), 1),
            f"{np.nanmedian(ratio):.2f}",
        ]
        for name, own, ratio, width in zip(
            ["delta", "another number"], misses, ratios, widths, strict=True
        )
    ]
    header = ["derivative", "found in time", "inside", "largest error / bar", "median bar"]
    publish("sheets-sensitivities", [*header, "the truth's bar / ours"], rows)
