"""Published problems with memory: their values, and what each order of the signature adds."""

import sys
import warnings
from dataclasses import replace
from pathlib import Path

import memory_models
import numpy as np
from arch.data import sp500
from harness import SEEDS, in_new_process, on_both_cores, percent, publish, rms
from scipy import stats

from sigbsde import metrics, pipeline_for, price, problems, solve, value_at

sys.path.append(str(Path(__file__).resolve().parents[1]))
import path_dependent_volatility

ORDERS, MAX_TIME = (1, 2, 3), 165
FRACTIONAL = {"n_steps": 100, "atol": 2.5e-3, "rtol": 1e-6}
# The catalogue's problem and its argument, the keywords of `price`, and the published value.
PUBLISHED = {
    "rough Heston call, K = 75": ("rough_heston_call", 75, {"rtol": 3e-3}, "28.3941"),
    "rough Heston call, K = 100": ("rough_heston_call", 100, {"rtol": 3e-3}, "8.3366"),
    "rough Heston call, K = 130": ("rough_heston_call", 130, {"rtol": 0.01}, "0.2023"),
    "the same on 100 steps": ("rough_heston_call", 130, {"rtol": 0.01, "n_steps": 100}, "0.2023"),
    "rough Heston put, 4 dates": ("rough_heston_put", 4, {"rtol": 6e-3}, "6.07 or more"),
    "rough Heston put, 16 dates": ("rough_heston_put", 16, {"rtol": 6e-3}, "6.25 or more"),
    "the same on 96 steps": ("rough_heston_put", 16, {"rtol": 6e-3, "n_steps": 96}, "6.25 or more"),
    "rough Bergomi put": (
        "rough_bergomi_put",
        12,
        {"rtol": 3e-3, "n_steps": 120},
        "13.229 to 13.253",
    ),
    "Shiryaev's delay, 20 dates": ("delayed_stopping", 20, {"rtol": 0.02}, "0.4479"),
} | {
    f"fractional, H = {hurst:g}": (
        "fractional_stopping",
        hurst,
        FRACTIONAL,
        f"{problems.fractional_stopping(hurst).reference:.3f}",
    )
    for hurst in (0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.9, 1.0)
}
# The problem, its steps and its segments.
FITTED = {
    "delay equation": (problems.delay_equation(), 100, 5),
    "Volterra process": (memory_models.VOLTERRA, 100, 5),
    "rough Heston call, K = 100": (problems.rough_heston_call(), 60, 5),
    "rough Heston put, 4 dates": (problems.rough_heston_put(), 64, 4),
    "rough Bergomi put": (problems.rough_bergomi_put(), 120, 12),
}


def _quote(name):
    function, argument, options, _ = PUBLISHED[name]
    with warnings.catch_warnings(action="ignore"):
        problem = getattr(problems, function)(argument)
        return price(problem, max_time=MAX_TIME, random_state=SEEDS[0], **options)


def _priced(name):
    seconds, gigabytes, quote = in_new_process(_quote, name)
    gap = 2 * quote.budget["network"]
    bounds = f"{quote.value - gap / 2:.4f} to {quote.value + gap / 2:.4f}"
    row = [name, PUBLISHED[name][3], f"{quote.value:.4f} ± {quote.error:.4f}"]
    row += [
        bounds if "call" not in PUBLISHED[name][0] else "",
        f"{seconds:.0f} s",
        f"{gigabytes:.1f} GB",
    ]
    print(*row, sep=" | ", flush=True)
    return row


def _delay():
    return solve(problems.delay_equation(), 3e-3, random_state=SEEDS[0], bsde__verbose=False)[-1]


def values():
    seconds, gigabytes, solver = in_new_process(_delay)
    rows = [["delay equation", "0.2672", f"{solver.y0_:.4f} ± {solver.y0_error_:.4f}", ""]]
    rows[0] += [f"{seconds:.0f} s", f"{gigabytes:.1f} GB"]
    rows += on_both_cores(_priced, [(name,) for name in PUBLISHED])
    publish("memory-values", ["problem", "published", "ours", "bounds", "time", "memory"], rows)


def whole_signature(times, states):
    """The signature of (t, X) from time 0, to order 3, without its terms in time alone."""
    moves = np.diff(np.dstack([times + 0 * states[..., 0], states]), axis=1)
    level, levels = np.ones((*states.shape[:2], 1)), []
    for _ in ORDERS:
        steps = (level[:, 1:] + level[:, :-1])[..., None] * moves[:, :, None] / 2
        level = np.pad(steps.reshape(*moves.shape[:2], -1).cumsum(axis=1), [(0, 0), (1, 0), (0, 0)])
        levels.append(level[..., 1:])
    return np.dstack(levels)


def _fitted(problem, n_steps, n_segments, order, seed, **solver):
    params = {"sig__order": order, "sig__n_segments": n_segments, "sig__verbose": False}
    solver |= {"max_epochs": 8, "random_state": seed, "verbose": False}
    pipe = pipeline_for(problem, **params | {f"bsde__{name}": v for name, v in solver.items()})
    with warnings.catch_warnings(action="ignore"):
        return pipe.fit(*problem.simulate(20_000, n_steps, seed, verbose=False))


def _error_of_y(name, order):
    problem, n_steps, n_segments = FITTED[name]
    solver = {}
    if order is None:
        problem, solver = replace(problem, functionals=[whole_signature]), {"network": "mlp"}
    pipe = _fitted(problem, n_steps, n_segments, order or 1, SEEDS[0], **solver)
    tests = (problem.simulate(5_000, n_steps, 1_000 + 99 * i, verbose=False) for i in range(8))
    squares = [1 - metrics.value_score(pipe, *test) for test in tests]
    mean, margin = np.mean(squares), 2 * stats.sem(squares)
    if mean < margin:
        return f"under {percent(np.sqrt(max(mean, 0) + margin), 1)}"
    return percent(np.sqrt(mean), 1)


def orders():
    jobs = [(name, order) for name in FITTED for order in (*ORDERS, None)]
    cells = np.reshape(on_both_cores(_error_of_y, jobs), (len(FITTED), -1))
    header = ["problem", "steps / segments", *(f"order {n}" for n in ORDERS), "feed-forward"]
    sizes = [f"{n_steps} / {n_segments}" for _, n_steps, n_segments in FITTED.values()]
    publish("memory-orders", header, np.column_stack([list(FITTED), sizes, cells]).tolist())


def _ranks_agree(name, seed):
    """Whether `score`, and whether `value_score`, orders three fits as their true errors do."""
    problem, n_steps, n_segments = FITTED[name]
    X, y = problem.simulate(5_000, n_steps, 1_000 + seed, verbose=False)
    function = problem.forward.function
    true, results = memory_models.true_values(function, X[:500], problem.driver is not None), []
    for order in ORDERS:
        pipe = _fitted(problem, n_steps, n_segments, order, seed)
        with warnings.catch_warnings(action="ignore"):
            error = rms(value_at(pipe, X[:500]).y - true)
        results.append([-error, pipe.score(X, y), metrics.value_score(pipe, X, y)])
    ranks = np.argsort(results, axis=0)
    print(name, seed, np.round(results, 5).tolist(), flush=True)
    return (ranks[:, 1:] == ranks[:, :1]).all(axis=0)


def scorer():
    names, seeds = list(FITTED)[:2], range(11, 16)
    agree = on_both_cores(_ranks_agree, [(name, seed) for name in names for seed in seeds])
    counts = np.reshape(agree, (len(names), len(seeds), 2)).sum(axis=1)
    rows = [[name, *(f"{n} of 5" for n in row)] for name, row in zip(names, counts, strict=True)]
    publish("value-score", ["problem", "`score`", "`value_score`"], rows)


def _hedged(name, n_trades):
    example = path_dependent_volatility
    if name == "S&P 500":
        closes = sp500.load()["Close"]
        windows = (
            np.lib.stride_tricks.sliding_window_view(part.to_numpy(), example.N_DAYS + 1)
            for part in (closes[:"2013"], closes["2014":])
        )
        prices = [100 * part / part[:, :1] for part in windows]
    else:
        prices = [example.PROBLEM.simulate(50_000, 1, seed)[0].states for seed in SEEDS[:2]]
    left = example.spreads(*prices, n_trades, seed=SEEDS[0])
    return [name, n_trades, *(percent(share, 1) for share in left.values())]


def hedger():
    jobs = [(name, n) for n in (60, 12) for name in ("Guyon and Lekeufack", "S&P 500")]
    header = ["prices", "trades", "delta", "present price", *(f"order {n}" for n in ORDERS)]
    publish("hedger-memory", header, sorted(on_both_cores(_hedged, jobs)))
