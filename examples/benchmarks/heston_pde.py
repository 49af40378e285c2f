"""The Heston bounds by finite differences, with no code in common with the solver.

With x = log S and τ the time left, they solve

    u_τ = L u − r u ± √(χ (Σ₁ (u_x − u)² + Σ₂ (v u_v)² + Σ₃ u_v²)).
"""

import numpy as np
from harness import on_both_cores, show
from scipy import interpolate, stats

SPOT = STRIKE = 100.0
VARIANCE, RATE, KAPPA, THETA, SIGMA, RHO = 0.0457, 0.05, 5.07, 0.0457, 0.48, -0.767
UNCERTAINTY, CHI = (2.5e-5, 0.25, 1e-4), stats.chi2(3).ppf(0.95)


def surfaces(sign, refinement, n_dates=1):
    """Return x, v, and u at time 0 and at each later one of so many even dates.

    It takes explicit steps, with central differences inside and extrapolation at the edges.
    """
    dx, dv, half_width = 0.04 / refinement, VARIANCE / (4 * refinement), 30 * refinement
    x = np.log(SPOT) + dx * np.arange(-half_width, half_width + 1)
    v = dv * np.arange(36 * refinement + 1)[:, None]
    n_steps = int(1.1 * v.max() * (1 / dx**2 + SIGMA**2 / dv**2))
    n_steps, kept = n_steps + -n_steps % n_dates, []
    u = np.pad(np.maximum(np.exp(x) - STRIKE, 0) + 0 * v, 1)
    for step in range(1, n_steps + 1):
        u[:, 0] = 0
        u[:, -1] = u[:, -2] + (u[:, -2] - u[:, -3]) * np.exp(dx)  # Linear in S.
        u[0], u[-1] = 3 * (u[1] - u[2]) + u[3], 2 * u[-2] - u[-3]
        inner, across = u[1:-1, 1:-1], (u[:, 2:] - u[:, :-2]) / (2 * dx)
        u_x, u_xv = across[1:-1], (across[2:] - across[:-2]) / (2 * dv)
        u_v = (u[2:, 1:-1] - u[:-2, 1:-1]) / (2 * dv)
        u_xx = (u[1:-1, 2:] - 2 * inner + u[1:-1, :-2]) / dx**2
        u_vv = (u[2:, 1:-1] - 2 * inner + u[:-2, 1:-1]) / dv**2
        change = v * ((u_xx - u_x + SIGMA**2 * u_vv) / 2 + RHO * SIGMA * u_xv)
        change += RATE * (u_x - inner) + KAPPA * (THETA - v) * u_v
        risk = (
            UNCERTAINTY[0] * (u_x - inner) ** 2 + (UNCERTAINTY[1] * v**2 + UNCERTAINTY[2]) * u_v**2
        )
        inner += (change + sign * np.sqrt(CHI * risk)) / n_steps
        if step % (n_steps // n_dates) == 0:
            kept.insert(0, inner.copy())
    return x, v[:, 0], kept


def on_grid(sign, refinement):
    return surfaces(sign, refinement)[2][0][4 * refinement, 30 * refinement]


def z_along(solved, states):
    """Return Z (n, n_dates, 2), given the result of `surfaces` and the states on its dates."""
    (x, v, values), z = solved, []
    for u, (price, variance) in zip(values, states.transpose(1, 2, 0), strict=True):
        spline = interpolate.RectBivariateSpline(v, x, u)
        u_v, u_x = (spline.ev(variance, np.log(price), *orders) for orders in ((1, 0), (0, 1)))
        z.append(np.sqrt(variance) * [RHO * u_x + SIGMA * u_v, np.sqrt(1 - RHO**2) * u_x])
    return np.transpose(z, (2, 0, 1))


def extrapolate(coarse, fine):
    return fine + (fine - coarse) / 3


def quantlib_price():
    import QuantLib as ql

    today = ql.Settings.instance().evaluationDate = ql.Date(1, 1, 2025)
    rates = [
        ql.YieldTermStructureHandle(ql.FlatForward(today, r, ql.Actual365Fixed()))
        for r in (RATE, 0)
    ]
    spot = ql.QuoteHandle(ql.SimpleQuote(SPOT))
    model = ql.HestonModel(ql.HestonProcess(*rates, spot, VARIANCE, KAPPA, THETA, SIGMA, RHO))
    payoff = ql.PlainVanillaPayoff(ql.Option.Call, STRIKE)
    option = ql.VanillaOption(payoff, ql.EuropeanExercise(today + 365))
    option.setPricingEngine(ql.AnalyticHestonEngine(model))
    return option.NPV()


def main():
    from sigbsde.problems import heston_uncertain_call

    cases = {
        "bid": (-1, heston_uncertain_call("bid").reference),
        "ask": (1, heston_uncertain_call("ask").reference),
        "no uncertainty (QuantLib)": (0, quantlib_price()),
    }
    jobs = [(sign, refinement) for sign, _ in cases.values() for refinement in (1, 2, 4)]
    grids = np.reshape(on_both_cores(on_grid, jobs), (3, 3))
    rows = [
        [name, *(f"{value:.4f}" for value in (*values, extrapolate(*values[1:]), reference))]
        for (name, (_, reference)), values in zip(cases.items(), grids, strict=True)
    ]
    show("heston-pde", ["", "coarse", "medium", "fine", "extrapolated", "reference"], rows)
