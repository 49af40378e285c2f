"""How often the bars hold on random term sheets, and on stopping problems with memory."""

import warnings

import numpy as np
from harness import in_new_process, on_both_cores, percent, publish, rms, timed
from plain_pricer import truth
from sheet_terms import draw
from stated_sheets import stated

from sigbsde import (
    FBSDE,
    Exercise,
    GeometricBrownianMotion,
    price,
    solve,
)

# Sheets below the first of these were used while the engine was written.
PRICE_SEEDS, FIRST_SOLVE_SEED, N_SOLVED = range(1_000, 1_300), 2_000, 60
RTOL, PRICE_TIME, SOLVE_TIME = 3e-3, 10, 10


def _in_bars(found, bar, true, true_bar):
    """The error over the bar, which the plain pricer's own small bar joins in quadrature."""
    return (found - true) / (np.hypot(bar, true_bar) + 1e-12)


def _result(sheet, true, value, error, converged, seconds):
    return {
        "simple": sheet.is_simple,
        "exercise": bool(sheet.contract.rights),
        "value": _in_bars(value, error, true.value, true.value_error),
        "converged": converged,
        "seconds": seconds,
        "bar": error / abs(true.value),
        "error": value / true.value - 1,
    }


def priced(seed):
    sheet = draw(seed)
    (problem, X, options), true = stated(sheet), truth(sheet)
    options |= {"rtol": RTOL, "max_time": PRICE_TIME, "random_state": seed}
    with warnings.catch_warnings(action="ignore"):
        seconds, quote = timed(price, problem, X, **options)
        # A value that used all its time would leave none for the Greeks.
        options["rtol"] = max(RTOL, 3 * quote.error / abs(quote.value) * (seconds > 3))
        hedged = price(problem, X, greeks=True, **options)
    delta = _in_bars(hedged.delta[0], hedged.delta_error[0], true.delta, true.delta_error)
    result = _result(sheet, true, quote.value, quote.error, quote.converged, seconds)
    print(
        seed, sheet.family, quote, f"{result['value']:.2f} {delta:.2f} {seconds:.1f} s", flush=True
    )
    return result | {"delta": delta}


def solved(seed):
    sheet = draw(seed)
    (problem, _, options), true = stated(sheet), truth(sheet)
    options |= {"max_time": SOLVE_TIME, "random_state": seed, "bsde__verbose": False}
    with warnings.catch_warnings(action="ignore"):
        seconds, pipeline = timed(solve, problem, RTOL, **options)
    solver = pipeline[-1]
    result = _result(sheet, true, solver.y0_, solver.y0_error_, solver.converged_, seconds)
    print(
        seed, sheet.family, f"{result['value']:.2f} {result['bar']:.4f} {seconds:.1f} s", flush=True
    )
    return result


def _row(name, results):
    runs = {key: np.array([result[key] for result in results]) for key in results[0]}
    misses, is_converged = np.abs(runs["value"]), runs["converged"]
    return [
        name,
        len(results),
        percent(np.mean(misses <= 1), 1),
        percent(np.mean(np.abs(runs["delta"]) <= 1), 1) if "delta" in runs else "",
        percent(is_converged.mean(), 1),
        f"{misses[is_converged].max(initial=0):.1f}",
        f"{np.median(runs['bar']) / rms(runs['error'][is_converged]):.1f}",
        f"{np.median(runs['seconds']):.2g} s",
        f"{runs['seconds'].max():.1f} s",
    ]


def _publish(name, results):
    groups = {
        "one stock, no exercise": [r for r in results if r["simple"]],
        "exercise": [r for r in results if r["exercise"]],
        "the rest": [r for r in results if not (r["simple"] or r["exercise"])],
        "all": results,
    }
    header = ["sheets", "number", "value inside", "delta inside", "converged"]
    header += ["largest error / bar", "median bar / RMS error", "median time", "longest"]
    rows = [header, *(_row(*group) for group in groups.items())]
    if "delta" not in results[0]:
        rows = [row[:3] + row[4:] for row in rows]
    publish(name, rows[0], rows[1:])


def of_price():
    _publish("sheets-price", on_both_cores(priced, [(seed,) for seed in PRICE_SEEDS]))


def of_solve():
    seeds = range(FIRST_SOLVE_SEED, FIRST_SOLVE_SEED + 3 * N_SOLVED)
    unseasoned = [(seed,) for seed in seeds if not draw(seed).past][:N_SOLVED]
    _publish("sheets-solve", on_both_cores(solved, unseasoned))


def asian_put(spot, sigma):
    dates = np.arange(1, 51) / 50

    def payoff(times, states):
        return np.maximum(40 - states[:, 1:, 0].mean(axis=1), 0)

    model, events = GeometricBrownianMotion(spot, 0.06, sigma), [Exercise(dates, payoff)]
    return FBSDE(model, payoff, discount=0.06, events=events, fixings=dates)


def asian_put_by_quadrature(spot, sigma):
    """Backward induction on a grid of the price and the mean of the closes, good to 0.0001."""
    logs, means = (
        sigma * np.linspace(-5.5, 5.5, 401),
        spot * np.exp(sigma * np.linspace(-3.5, 3.5, 8001)),
    )
    prices, dt, drift = spot * np.exp(logs), 0.02, 0.06 - sigma**2 / 2
    moves = np.exp(-((logs - logs[:, None] - drift * dt) ** 2) / (2 * sigma**2 * dt))
    moves *= np.exp(-0.06 * dt) / moves.sum(axis=1, keepdims=True)
    values = np.tile(np.maximum(40 - means, 0), (len(prices), 1))
    for n in range(49, -1, -1):
        later = [
            np.interp((n * means + s) / (n + 1), means, v)
            for s, v in zip(prices, values, strict=True)
        ]
        values = np.maximum(moves @ later, (40 - means) * (n > 0))
    return f"{values[len(prices) // 2, 0]:.4f}"


def _asian_quote(spot, sigma):
    return price(asian_put(spot, sigma), rtol=RTOL, max_time=180, random_state=1)


def with_memory():
    rows = []
    for spot, sigma in ((36.0, 0.2), (40.0, 0.4)):
        seconds, gigabytes, quote = in_new_process(_asian_quote, spot, sigma)
        rows.append([f"Asian put, S = {spot:g}, σ = {sigma}", asian_put_by_quadrature(spot, sigma)])
        rows[-1] += [f"{quote.value:.4f} ± {quote.error:.4f}"]
        rows[-1] += [percent(2 * quote.budget["network"] / quote.value, 2)]
        rows[-1] += [f"{seconds:.0f} s", f"{gigabytes:.1f} GB"]
    header = ["problem", "true value", "`price`", "gap of the bounds", "time", "memory"]
    publish("memory-bounds", header, rows)
