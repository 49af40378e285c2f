"""Exercise at any time, barriers, ranges of parameters, and exposure."""

import runpy
import warnings
from pathlib import Path
from types import SimpleNamespace

import numpy as np
from any_day import call
from harness import SEEDS, percent, publish, rms, solve, timed
from scipy import stats

import sigbsde
from sigbsde import FBSDE, GeometricBrownianMotion, Paths, Uniform, problems, risk, value_at

MAX_TIME = 120


def example(name):
    return SimpleNamespace(**runpy.run_path(str(Path(__file__).parents[1] / f"{name}.py")))


def solved_row(name, problem, rtol, truth=None, max_time=MAX_TIME, n_steps=None, seed=SEEDS[0]):
    """A row of a table with `SOLVED` for its header, and the pipeline."""
    truth = problem.reference if truth is None else truth
    options = {"max_time": max_time, "random_state": seed, "bsde__verbose": False}
    seconds, pipe = timed(sigbsde.solve, problem, rtol, n_steps=n_steps, **options)
    y0, bar, truth = (np.ravel(v)[-1] for v in (pipe[-1].y0_, pipe[-1].y0_error_, truth))
    row = [name, f"{truth:.7g}", f"{100 * rtol:g} %", percent(bar / truth)]
    row += [f"{100 * (y0 / truth - 1):+.3f} %", f"{seconds:.0f} s"]
    print(*row, sep=" | ", flush=True)
    return row, pipe


SOLVED = ["problem", "true Y0", "`rtol`", "`y0_error_`", "error", "time"]


def early_ends():
    spots, note = (90, 100, 110), example("autocallable")
    cases = [(f"American put at {s}", problems.american_put(spot=s), 5e-4) for s in spots]
    cases += [(f"up-and-out call at {s}", problems.barrier_call(spot=s), 1.5e-3) for s in spots]
    truth = np.mean([note.monte_carlo(2_000_000, seed)[0] for seed in range(10)])
    cases += [("autocallable note", note.NOTE, 5e-4, truth)]
    publish("early-ends", SOLVED, [solved_row(*case)[0] for case in cases])


def _surface_errors(pipe):
    spots, sigmas = np.reshape(
        np.meshgrid(np.linspace(80, 120, 21), np.linspace(0.1, 0.3, 21)), (2, -1)
    )
    found = value_at(pipe, Paths(spots[:, None], times=[0.0]), parameters={"sigma": sigmas})
    d1 = (np.log(spots / 100) + 0.03) / sigmas + sigmas / 2
    prices = spots * stats.norm.cdf(d1) - 100 * np.exp(-0.03) * stats.norm.cdf(d1 - sigmas)
    vegas, at_the_money = spots * stats.norm.pdf(d1), problems.european_call(rate=0.03).reference
    vega = rms(found.sensitivities["sigma"][:, 0] - vegas) / rms(vegas)
    return rms(found.y[:, 0] - prices) / at_the_money, vega


def ranges():
    problem = problems.european_call(Uniform(80, 120), rate=0.03, sigma=Uniform(0.1, 0.3))

    options = {"max_time": MAX_TIME, "random_state": SEEDS[0], "bsde__verbose": False}
    ways = {
        "300,000 paths, 40 epochs": lambda: solve(
            problem, 300_000, 100, SEEDS[0], {"n_segments": 10}, max_epochs=40
        ),
        "`solve`": lambda: sigbsde.solve(problem, **options),
    }
    rows = []
    for name, way in ways.items():
        seconds, pipe = timed(way)
        price, vega = _surface_errors(pipe)
        rows.append([name, percent(price), percent(vega, 1), f"{seconds:.0f} s"])
    publish("surface", ["fit", "price", "vega", "time"], rows)


def calibration():
    heston = example("heston_calibration")
    training, pipe = timed(heston.train, 200_000, 30, SEEDS[0])
    runs, width = [], heston.HIGH - heston.LOW
    for truth in heston.LOW + width * np.random.default_rng(0).uniform(0.05, 0.95, (20, 3)):
        quotes = heston.quantlib_prices(*truth)
        seconds, found = timed(heston.calibrate, pipe, quotes)
        smiles = [heston.implied_volatilities(p) for p in (quotes, heston.quantlib_prices(*found))]
        runs.append([seconds, np.abs(smiles[1] - smiles[0]).max(), *np.abs(found - truth)])
    seconds, *misses = np.max(runs, axis=0)
    header = ["training", "calibration", "implied volatility", "v₀", "σ", "ρ"]
    row = [f"{training:.0f} s", f"{seconds:.2f} s", *(f"{miss:.4f}" for miss in misses)]
    publish("calibration", header, [row])


def _flatness():
    problem = problems.european_call(rate=0.01, sigma=0.25)
    pipe = solve(problem, 200_000, 40, SEEDS[0], {"n_segments": 20})
    paths = problem.forward.simulate(2_000_000, 40, 1_000)
    profile = risk.exposure(pipe, paths)
    exact = call(paths.times, paths.states, 0.01, 0.25)[0].mean(axis=0)
    shares = np.array([profile.epe, exact]) * np.exp(-0.01 * profile.times) / problem.reference
    return np.abs(shares[0] - 1).max(), np.abs(shares[0] - shares[1]).max()


def _nested(states, left, n_inner, rng):
    """The basket's value at each outer state, from antithetic pairs of inner paths."""
    values = np.empty(len(states))
    for i, state in enumerate(states.astype(np.float32)):
        growth = np.exp(
            rng.standard_normal((n_inner // 2, 100), np.float32) * np.float32(0.25 * left**0.5)
        )
        baskets = np.append(growth @ state, (1 / growth) @ state) / 100
        baskets = baskets * np.exp((0.01 - 0.25**2 / 2) * left)
        values[i] = np.maximum(baskets - 100, 0).mean() * np.exp(-0.01 * left)
    return values


def _basket(n_outer=10_000, n_inner=1_000, dates=(0.2, 0.5, 0.8)):
    problem = FBSDE(
        GeometricBrownianMotion(np.full(100, 100.0), 0.01, 0.25),
        lambda times, states: np.maximum(states[:, -1].mean(axis=1) - 100, 0),
        lambda t, x, y, z: -0.01 * y,
    )
    options = {"n_steps": 10, "random_state": SEEDS[0], "bsde__verbose": False}
    training, pipe = timed(sigbsde.solve, problem, 2e-3, bsde__max_epochs=12, **options)
    outer, rng = problem.forward.simulate(n_outer, 10, 1_000), np.random.default_rng(0)
    seconds, profile = timed(risk.exposure, pipe, outer, dates)
    nested, values = timed(
        lambda: [_nested(outer.states[:, round(10 * t)], 1 - t, n_inner, rng) for t in dates]
    )

    def figures(values):
        return ", ".join(f"{value:.3f}" for value in values)

    ours = f"{training:.0f} s to fit, {seconds:.1f} s to value"
    means, quantiles = np.mean(values, axis=1), np.quantile(values, 0.95, axis=1)
    rows = [
        ["`risk.exposure`", figures(profile.epe), figures(profile.pfe), ours],
        ["nested Monte Carlo", figures(means), figures(quantiles), f"{nested:.0f} s"],
    ]
    publish("nested", ["method", "`epe`", "`pfe`", "time"], rows)
    return problem, pipe


def _netting_sets():
    """The relative errors of a forward's exposure, and of the basket's bilateral adjustment."""
    forward = FBSDE(GeometricBrownianMotion(100, 0.0, 0.25), lambda t, s: s[:, -1, 0] - 100)
    pipe = sigbsde.solve(forward, atol=0.01, n_steps=20, random_state=SEEDS[0], bsde__verbose=False)
    epe = risk.exposure(pipe, forward.simulate(2_000_000, 20, 1_000)[0], [0.25, 0.5, 1]).epe
    basket, pipe = _basket()
    profile = risk.exposure(pipe, basket.simulate(100_000, 10, 1_001)[0], np.linspace(0, 1, 11))
    # The buyer's own hazard of 0.1 ends the trade too, so it joins the rate.
    adjustment = 100 * profile.cva(0.01, 0.4, rate=0.11).value
    return np.abs(epe / [4.9835, 7.0432, 9.9476] - 1).max(), abs(adjustment / 0.899126 - 1)


def exposure():
    forward = example("exposure").FORWARD
    with warnings.catch_warnings(action="ignore"):
        row = solved_row("funding", forward, 2e-3)[0]
    (from_flat, from_exact), (of_forward, of_basket) = _flatness(), _netting_sets()
    rows = [
        ["a call's discounted `epe`, at its worst of 41 dates", percent(from_flat)],
        ["the same, against the closed form on the same paths", percent(from_exact)],
        [f"a forward's funding adjustment, by `solve` in {row[5]}", row[4]],
        ["a forward's `epe`, at its worst of three dates", percent(of_forward)],
        ["the bilateral adjustment of a call on 100 stocks, on 100,000 paths", percent(of_basket)],
    ]
    publish("exposure", ["quantity", "error"], rows)
