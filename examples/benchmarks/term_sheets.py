"""Contracts that people hold: prices, what signatures add to them, and values in mid-life."""

import warnings
from contextlib import nullcontext
from unittest import mock

import lattices
import numpy as np
import quantlib_markets as markets
from harness import SEEDS, in_new_process, on_both_cores, percent, publish, rms, timed

from sigbsde import (
    FBSDE,
    CashFlow,
    Curve,
    HullWhite,
    Paths,
    pipeline_for,
    problems,
    risk,
    solve,
    value_at,
)

SWAP_DAYS = 146 * np.arange(13)
# The problem, and its rtol.
CONTRACTS = {
    "American call, seven cash dividends": (problems.cash_dividend_call(), 1e-3),
    "American call, a proportional dividend": (problems.proportional_dividend_call(), 1e-3),
    "call under local volatility": (problems.local_volatility_call(), 1e-3),
    "Phoenix note on the worst of three": (problems.phoenix_note(), 5e-4),
    "callable convertible": (problems.callable_convertible(), 1e-3),
    "game put at 90": (problems.game_put(spot=90), 5e-3),
    "game put at 110": (problems.game_put(spot=110), 5e-3),
    "swing put, five rights": (problems.swing_put(), 2e-3),
    "Bermudan swaption": (problems.bermudan_swaption(), 2e-3),
}
WITH_MEMORY = {
    "window of 10, daily exercise": problems.moving_window_call(),
    "window of 60, every tenth day": problems.moving_window_call(
        horizon=1.0, n_days=250, window=60, every=10
    ),
    "soft call, 20 of 30": problems.soft_call_convertible(),
}


def solved(problem, rtol, max_time=None, **params):
    with warnings.catch_warnings(action="ignore"):
        options = {"max_time": max_time, "random_state": SEEDS[0], "bsde__verbose": False}
        return solve(problem, rtol, **options | params)


def _priced(problem, rtol, max_time=None):
    seconds, pipe = timed(solved, problem, rtol, max_time)
    return seconds, pipe[-1].y0_, pipe[-1].y0_error_, pipe[-1].y0_bounds_


def prices():
    rows = []
    for name, (problem, rtol) in CONTRACTS.items():
        _, peak, (seconds, y0, bar, bounds) = in_new_process(_priced, problem, rtol)
        truth = problem.reference
        rows.append([name, f"{truth:.7g}", f"{100 * rtol:g} %", percent(bar / truth)])
        rows[-1] += [
            f"{100 * (y0 / truth - 1):+.3f} %",
            "{:.6g} to {:.6g}".format(*bounds) if bounds else "",
        ]
        rows[-1] += [f"{seconds:.0f} s", f"{peak:.1f} GB"]
        print(*rows[-1], sep=" | ", flush=True)
    header = ["contract", "true Y0", "`rtol`", "`y0_error_`", "error", "`y0_bounds_`"]
    publish("term-sheets", [*header, "time", "memory"], rows)


def _gap(bounds):
    return percent(bounds[1] / bounds[0] - 1, 2)


def _bounds_reading(name, order):
    """Order 0 has no memory, and order −1 does not read what the contract offers either."""
    problem = WITH_MEMORY[name]
    X, y = problem.simulate(200_000, len(problem.fixings), SEEDS[0], verbose=False)
    params = {"sig__order": max(order, 1), "bsde__network": "lstm" if order > 0 else "mlp"}
    params |= {"sig__n_segments": 25, "bsde__max_epochs": 16, "bsde__random_state": SEEDS[0]}
    blind = mock.patch("sigbsde.features._transformer._with_its_memory", lambda c, *_: (c, ()))
    with (
        warnings.catch_warnings(action="ignore"),
        mock.patch("sigbsde.solver._fitting.fit_interpolator", return_value=None),
        blind if order < 0 else nullcontext(),
    ):
        solver = pipeline_for(problem, **params).fit(X, y)[-1]
    return f"{solver.y0_bounds_[0]:.5g}, {_gap(solver.y0_bounds_)}", solver.y0_bounds_stderr_[0]


def memory():
    soft_call = problems.soft_call_convertible
    cases = [(name, problem, "") for name, problem in WITH_MEMORY.items()]
    cases[0] = (*cases[0][:2], "at least 4.3296 ± 0.0011, by Longstaff–Schwartz")
    for name, terms in {"3 of 5": (3, 5), "always": (0, 1), "never": (1, 1)}.items():
        terms = {
            "n_above": terms[0],
            "window": terms[1],
            "trigger": 500.0 if name == "never" else 115.0,
        }
        truth = lattices.soft_call_convertible(**terms)
        cases.append((f"soft call, {name}", soft_call(**terms), f"{truth:.3f}, on a lattice"))
    rows = []
    for name, problem, known in cases:
        seconds, y0, bar, bounds = _priced(problem, 1e-3, 240)
        rows.append([name, known, f"{y0:.6g} ± {bar:.2g}", "{:.6g} to {:.6g}".format(*bounds)])
        rows[-1] += [_gap(bounds), f"{seconds:.0f} s"]
        print(*rows[-1], sep=" | ", flush=True)
    publish("memory", ["contract", "true Y0", "Y0", "`y0_bounds_`", "gap", "time"], rows)

    orders = range(-1, 4)
    runs = iter(
        on_both_cores(_bounds_reading, [(n, order) for n in WITH_MEMORY for order in orders])
    )
    rows = []
    for name in WITH_MEMORY:
        cells, errors = zip(*(next(runs) for _ in orders), strict=True)
        rows.append([name, *cells, f"{errors[-1]:.1g}"])
    columns = ["the present state", "and its payoff", "order 1", "order 2", "order 3"]
    publish("memory-signatures", ["contract", *columns, "standard error at order 3"], rows)


def nested_phoenix(past, dates, now, n_inner, rng):
    """Return the default Phoenix note's value just after `now`, by simulating on from there.

    `past` has one path's prices on the dates so far, and then its present prices.
    """
    sigmas, n_past = np.array([0.2, 0.25, 0.3]), len(past) - 1
    factor = np.linalg.cholesky(0.5 + 0.5 * np.eye(3)) * sigmas[:, None]
    gaps = np.diff(dates[n_past:], prepend=now)[:, None]
    shocks = rng.standard_normal((n_inner // 2, len(gaps), 3)) @ factor.T * gaps**0.5
    logs = (np.concatenate([shocks, -shocks]) + (0.03 - sigmas**2 / 2) * gaps).cumsum(axis=1)
    worst, owed = (past[-1] * np.exp(logs)).min(axis=2), np.zeros(n_inner)
    for level in past[:-1].min(axis=1):
        owed = (owed + 2) * (level < 75)
    value, is_alive = np.zeros(n_inner), np.ones(n_inner, bool)
    for date, level in zip(dates[n_past:], worst.T, strict=True):
        paid, owed = (owed + 2) * (level >= 75), (owed + 2) * (level < 75)
        ends = (level >= 100) | (date == dates[-1])
        paid += ends * np.where((date == dates[-1]) & (level < 65), level, 100)
        value += is_alive * paid * np.exp(-0.03 * (date - now))
        is_alive &= ~ends
    return value.mean()


def phoenix_errors(pipe, days, n_paths=300, n_inner=20_000):
    """Return the root mean square error on each of the `days`, over the notes that still live."""
    problem, rng, errors = problems.phoenix_note(), np.random.default_rng(0), []
    X = problem.forward.simulate(n_paths, 731, 1_001, horizon=731 / 365)
    dates = problem.events[0].times
    states, fixing_days = X.states, np.round(dates * 365).astype(int)
    found = value_at(pipe, Paths(states, times=X.times), days / 365)
    for i, day in enumerate(days):
        pasts = states[~found.knocked_out[:, i]][:, [*fixing_days[fixing_days < day], day]]
        truth = [nested_phoenix(past, dates, day / 365, n_inner, rng) for past in pasts]
        errors.append(rms(found.y[~found.knocked_out[:, i], i] - truth))
    return np.array(errors)


def payer_swap(curve, fixed_rate, mean_reversion=0.03, sigma=0.01):
    model, dates = HullWhite(curve, mean_reversion, sigma), SWAP_DAYS / 365

    def net_coupon(times, states):
        start = dates[dates < times[-1] - 0.01][-1]
        rate_then = states[:, np.searchsorted(times, start - 1e-9), 0]
        floating = 1 / model.bond(start, times[-1], rate_then) - 1
        return 100 * (floating - fixed_rate * (times[-1] - start))

    return FBSDE(
        model,
        lambda times, states: np.zeros(len(states)),
        horizon=dates[-1],
        discount=lambda t, x: x[:, 0],
        events=[CashFlow(dates[1:], net_coupon)],
    )


def swap_errors(handle, fixed_rate, n_paths, **params):
    """Return the relative errors of the discounted exposure, just after each payment."""
    swap = payer_swap(Curve.from_quantlib(handle), fixed_rate)
    pipe = solved(swap, 0, atol=0.005, **params)
    X = swap.simulate(n_paths, 48, 1_001, verbose=False)[0]
    profile = risk.exposure(pipe, X, SWAP_DAYS[1:-1] / 365 + 1e-4)
    firsts = range(1, len(SWAP_DAYS) - 1)
    truth = [markets.payer_swaption(handle, SWAP_DAYS, fixed_rate, i, 0.03, 0.01) for i in firsts]
    return profile.discounted_epe / truth - 1


def mid_life():
    pipe = solved(*CONTRACTS["Phoenix note on the worst of three"])
    errors = phoenix_errors(pipe, np.arange(15, 731, 31))
    rows = [
        [
            "Phoenix note, value over the notional",
            percent(rms(errors) / 100, 2),
            percent(errors.max() / 100, 2),
        ]
    ]
    for name, handle, fixed in (
        ("flat", markets.flat(0.01), 0.011),
        ("bootstrapped", markets.bootstrapped(), 0.033),
    ):
        errors = np.abs(swap_errors(handle, fixed, 1_000_000))
        rows.append(
            [
                f"swap on a {name} curve, `discounted_epe`",
                percent(rms(errors), 2),
                percent(errors.max(), 2),
            ]
        )
    publish("mid-life", ["quantity", "root mean square error", "on the worst date"], rows)
