"""
An autocallable note
====================

A two-year note on the worst of three assets, beside plain Monte Carlo.

On the first quarterly date at which all three are at or above their starts, it repays 100 with a
coupon of 8 % a year. That is a ``KnockOut`` with a rebate. Else it repays 100 at maturity, or the
worst performance if that is under 60.
"""

from pathlib import Path

import numpy as np
from matplotlib import pyplot
from sklearn.pipeline import make_pipeline

from sigbsde import (
    FBSDE,
    BSDESolverRegressor,
    GeometricBrownianMotion,
    KnockOut,
    SignatureTransformer,
)

RATE, SIGMAS, DATES = 0.03, np.array([0.2, 0.25, 0.3]), np.linspace(0.25, 2, 8)
CORRELATION = 0.5 + 0.5 * np.eye(3)


def at_maturity(times, states):
    worst = states[:, -1].min(axis=1)
    return np.where(worst < 60, worst, 100)


NOTE = FBSDE(
    GeometricBrownianMotion([100.0] * 3, RATE, SIGMAS, correlation=CORRELATION),
    at_maturity,
    driver=lambda t, x, y, z: -RATE * y,
    horizon=2.0,
    knock_out=KnockOut(
        distance=lambda t, x: 100 - x.min(axis=1),
        rebate=lambda t, x: 100 + 8 * t,
        monitoring=DATES,
    ),
)


def monte_carlo(n_paths, seed=1):
    """The price and its standard error."""
    rng = np.random.default_rng(seed)
    moves = rng.multivariate_normal(np.zeros(3), CORRELATION / 4, (n_paths, len(DATES)))
    logs = SIGMAS * moves.cumsum(axis=1) + np.outer(DATES, RATE - SIGMAS**2 / 2)
    worst = 100 * np.exp(logs.min(axis=2))
    is_called = (worst >= 100).any(axis=1)
    when = np.where(is_called, DATES[(worst >= 100).argmax(axis=1)], 2)
    paid = np.where(is_called, 100 + 8 * when, np.where(worst[:, -1] < 60, worst[:, -1], 100))
    paid *= np.exp(-RATE * when)
    return paid.mean(), paid.std() / n_paths**0.5


def main(n_paths=200_000, max_epochs=20):
    X, y = NOTE.simulate(n_paths, n_steps=64, random_state=0)
    solver = BSDESolverRegressor(NOTE.driver, max_epochs=max_epochs, random_state=0)
    pipe = make_pipeline(SignatureTransformer(order=2, n_segments=16), solver).fit(X, y)
    price, stderr = monte_carlo(10 * n_paths)
    print(f"{solver.y0_:.3f} ± {solver.y0_error_:.3f}; Monte Carlo {price:.3f} ± {2 * stderr:.3f}")
    called = pipe.predict(X[:5_000]).knocked_out.mean(axis=0)[2::2]

    figure, ax = pyplot.subplots(layout="constrained")
    ax.bar(DATES, called, width=0.15)
    ax.set(xlabel="years", ylabel="share of paths", title="Notes repaid early, up to each date")
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/autocallable.png")


if __name__ == "__main__":
    main()
