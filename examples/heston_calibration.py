"""
Calibrating Heston's model
==========================

One fit prices nine strikes over ranges of Heston's v₀, σ and ρ. Calibration is then a small least-
squares problem, whose prices and slopes come from the solver. The market's quotes are QuantLib's,
at parameters that the calibration has to find.
"""

import time
from pathlib import Path

import numpy as np
import QuantLib as ql
from matplotlib import pyplot
from scipy.optimize import least_squares
from sklearn.pipeline import make_pipeline

from sigbsde import (
    FBSDE,
    BSDESolverRegressor,
    Heston,
    Paths,
    SignatureTransformer,
    Uniform,
    value_at,
)

STRIKES, RATE, KAPPA, THETA = np.linspace(80, 120, 9), 0.03, 2.0, 0.04
LOW, HIGH = np.array([0.02, 0.2, -0.9]), np.array([0.08, 0.55, -0.2])


def train(n_paths, max_epochs, seed=0):
    variance, sigma, rho = map(Uniform, LOW, HIGH)
    problem = FBSDE(
        Heston(100.0, variance, rate=RATE, kappa=KAPPA, theta=THETA, sigma=sigma, rho=rho),
        terminal=lambda times, states: np.maximum(states[:, -1, :1] - STRIKES, 0),
        driver=lambda t, x, y, z: -RATE * y,
    )
    solver = BSDESolverRegressor(problem.driver, max_epochs=max_epochs, random_state=seed)
    pipe = make_pipeline(SignatureTransformer(order=2, n_segments=10), solver)
    return pipe.fit(*problem.simulate(n_paths, n_steps=200, random_state=seed))


def calibrate(pipe, quotes):
    """v₀, σ and ρ."""

    def today(point):
        start = Paths([[[100.0, point[0]]]], times=[0.0])
        return value_at(pipe, start, parameters={"sigma": point[1], "rho": point[2]})

    def slopes(point):
        valuation = today(point)
        by_name = valuation.sensitivities
        return np.stack([valuation.delta[..., 1], by_name["sigma"], by_name["rho"]], axis=3)[0, 0]

    def misses(point):
        return today(point).y[0, 0] - quotes

    options = {"bounds": (LOW, HIGH), "x_scale": HIGH - LOW, "xtol": 1e-3, "ftol": 1e-3}
    return least_squares(misses, (LOW + HIGH) / 2, slopes, **options).x


def quantlib_prices(variance, sigma, rho):
    today = ql.Settings.instance().evaluationDate = ql.Date(1, 1, 2025)
    curves = [
        ql.YieldTermStructureHandle(ql.FlatForward(today, r, ql.Actual360())) for r in (RATE, 0.0)
    ]
    spot = ql.QuoteHandle(ql.SimpleQuote(100.0))
    process = ql.HestonProcess(*curves, spot, variance, KAPPA, THETA, sigma, rho)
    engine, prices = ql.AnalyticHestonEngine(ql.HestonModel(process)), []
    for strike in STRIKES:
        payoff = ql.PlainVanillaPayoff(ql.Option.Call, strike)
        option = ql.VanillaOption(payoff, ql.EuropeanExercise(today + 360))
        option.setPricingEngine(engine)
        prices.append(option.NPV())
    return np.array(prices)


def implied_volatilities(prices):
    forward, discount = 100 * np.exp(RATE), np.exp(-RATE)
    return np.array(
        [
            ql.blackFormulaImpliedStdDev(ql.Option.Call, strike, forward, price, discount)
            for strike, price in zip(STRIKES, prices, strict=True)
        ]
    )


def main(n_paths=200_000, max_epochs=30):
    pipe, truth = train(n_paths, max_epochs), (0.035, 0.45, -0.7)
    quotes, start = quantlib_prices(*truth), time.perf_counter()
    found = calibrate(pipe, quotes)
    seconds = time.perf_counter() - start
    misses = implied_volatilities(quantlib_prices(*found)) - implied_volatilities(quotes)
    print(f"found {found.round(4)} for {truth} in {seconds:.2f} s")
    print(f"the largest miss in implied volatility is {np.abs(misses).max():.5f}")

    figure, ax = pyplot.subplots(layout="constrained")
    ax.plot(STRIKES, implied_volatilities(quotes), "o", label="quotes")
    ax.plot(STRIKES, implied_volatilities(quotes) + misses, label="calibrated model")
    ax.set(xlabel="strike", ylabel="implied volatility")
    ax.legend()
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/heston_calibration.png")


if __name__ == "__main__":
    main()
