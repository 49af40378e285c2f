"""The tables of second-order and mean-field equations. Each row runs in a new process."""

import nonlinear
from desk import SOLVED, solved_row
from harness import SEEDS, in_new_process, percent, publish, rms, timed

from sigbsde import simulate, solve, value_at

SECOND_ORDER = {
    "call spread, ask": (nonlinear.call_spread, (), 3e-3),
    "the same, on 5 stocks": (nonlinear.call_spread, (5,), 3e-3),
    "the same, on 20 stocks": (nonlinear.call_spread, (20,), 3e-3),
    "butterfly, bid": (nonlinear.butterfly, ("bid",), 1e-2),
    "butterfly, ask": (nonlinear.butterfly, ("ask",), 1e-2),
    "call, ask": (nonlinear.uncertain_call, (), 1e-3),
    "Asian call spread, ask": (nonlinear.asian_spread, (), 1e-2),
    "Leland's call": (nonlinear.leland_call, (), 2e-3),
    "Merton's portfolio": (nonlinear.portfolio, (), 2e-3),
}
# Var X_T of the price impact with common noise, from Riccati's equations.
VARIANCE = 0.26596


def _with_memory(function, *args):
    _, gigabytes, (row, *more) = in_new_process(function, *args)
    return [*row, f"{gigabytes:.1f} GB", *more]


def _second_order(name):
    problem, arguments, rtol = SECOND_ORDER[name]
    return [solved_row(name, problem(*arguments), rtol, max_time=None)[0]]


def second_order():
    rows = [_with_memory(_second_order, name) for name in SECOND_ORDER]
    publish("second-order", [*SOLVED, "memory"], rows)


def _price_impact(horizon, common):
    name = f"price impact, T = {horizon:g}" + ", common noise" * (common > 0)
    row, pipe = solved_row(name, nonlinear.price_impact(horizon, common), 2e-3, max_time=None)
    last = simulate(pipe, 100_000, random_state=1_000)[0].states[:, -1, 0]
    other = f"E[X_T]: {last.mean() - nonlinear.mean_impact(horizon)[1]:+.4f}"
    return row, other + f"; Var X_T: {100 * (last.var() / VARIANCE - 1):+.1f} %" * (common > 0)


def _systemic_risk():
    problem, control = nonlinear.systemic_risk()
    seconds, pipe = timed(solve, problem, atol=1e-3, random_state=SEEDS[0], bsde__verbose=False)
    found = value_at(pipe, simulate(pipe, 1_000, random_state=1_000)[0])
    best, ours = control(found.times, found.x), found.x[..., -1] - found.x[..., 0] - found.y
    row = ["systemic risk, common noise", "0", "`atol=0.001`", f"{pipe[-1].y0_error_:.4f}"]
    row += [f"{pipe[-1].y0_:+.4f}", f"{seconds:.0f} s"]
    return row, f"control: {percent(rms(ours - best) / rms(best), 1)}"


def mean_field():
    cases = (0.25, 0.0), (0.75, 0.0), (1.0, 0.0), (1.0, 0.4)
    rows = [_with_memory(_price_impact, *case) for case in cases] + [_with_memory(_systemic_risk)]
    publish("mean-field", [*SOLVED, "memory", "other errors"], rows)
