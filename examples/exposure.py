"""
Exposure, CVA and funding
=========================

A forward's exposure on each future date, and the credit adjustments that follow from it. The cost
of funding depends on the value itself, so it is solved as a second equation, and gets an error bar
of its own.
"""

from pathlib import Path

import numpy as np
import torch
from sklearn.pipeline import make_pipeline

from sigbsde import (
    FBSDE,
    BSDESolverRegressor,
    GeometricBrownianMotion,
    SignatureTransformer,
    plotting,
    risk,
)

RATE, FUNDING = 0.02, 0.04


def driver(t, x, y, z):
    """The adjustment is the cost of carrying the adjusted value at the spread."""
    clean, adjustment = y.unbind(1)
    carry = (FUNDING - RATE) * (clean - adjustment)
    return torch.stack([-RATE * clean, carry - RATE * adjustment], dim=1)


FORWARD = FBSDE(
    GeometricBrownianMotion(100.0, RATE, 0.25),
    terminal=lambda times, states: (states[:, -1] - 100) * [1, 0],
    driver=driver,
    reference=(100 - 100 * np.exp(-RATE)) * np.array([1, 1 - np.exp(RATE - FUNDING)]),
)


def main(n_paths=100_000, max_epochs=20):
    X, y = FORWARD.simulate(n_paths, n_steps=50, random_state=0)
    solver = BSDESolverRegressor(driver, max_epochs=max_epochs, random_state=0)
    pipe = make_pipeline(SignatureTransformer(n_segments=10), solver).fit(X, y)
    print(f"funding {solver.y0_[1]:.5f} ± {solver.y0_error_[1]:.5f} ({FORWARD.reference[1]:.5f})")

    profile = risk.exposure(pipe, X, positions=[1, 0])
    print("CVA {:.4f}, standard error {:.4f}".format(*profile.cva(hazard=0.03, rate=RATE)))
    print("DVA {:.4f}, standard error {:.4f}".format(*profile.dva(hazard=0.01, rate=RATE)))
    Path("output").mkdir(exist_ok=True)
    plotting.ExposureDisplay(profile).plot().figure_.savefig("output/exposure.png")


if __name__ == "__main__":
    main()
