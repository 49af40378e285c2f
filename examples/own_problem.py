"""
A model of your own
===================

A bond under Vasicek's short rate. The model is an ``SDE`` with a drift and a diffusion, and the
driver discounts at the state.
"""

from pathlib import Path

import numpy as np
from sklearn.pipeline import make_pipeline

from sigbsde import FBSDE, SDE, BSDESolverRegressor, SignatureTransformer, metrics, plotting

START, SPEED, MEAN, SIGMA, MATURITY = 0.02, 0.5, 0.04, 0.02, 5.0


def closed_form():
    b = (1 - np.exp(-SPEED * MATURITY)) / SPEED
    log_a = (MEAN - SIGMA**2 / (2 * SPEED**2)) * (b - MATURITY) - (SIGMA * b) ** 2 / (4 * SPEED)
    return np.exp(log_a - b * START)


def main(n_paths=50_000, max_epochs=10):
    problem = FBSDE(
        forward=SDE(START, drift=lambda t, x: SPEED * (MEAN - x), diffusion=lambda t, x: SIGMA),
        terminal=lambda times, states: np.ones(len(states)),
        driver=lambda t, x, y, z: -x[:, 0] * y,
        horizon=MATURITY,
    )
    X, y = problem.simulate(n_paths, n_steps=1_000, random_state=0)
    solver = BSDESolverRegressor(problem.driver, max_epochs=max_epochs, random_state=0)
    pipe = make_pipeline(SignatureTransformer(order=2, n_segments=10), solver).fit(X, y)
    print(f"Y0 = {solver.y0_:.6f} ± {solver.y0_error_:.6f}   closed form {closed_form():.6f}")
    bias = metrics.segment_bias(pipe, X, y)
    print(f"bias of the segments: {bias.bias:.1e} ± {bias.stderr:.1e}")

    figure = plotting.SolutionDisplay.from_estimator(pipe, X[:5]).figure_
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/own_problem.png")


if __name__ == "__main__":
    main()
