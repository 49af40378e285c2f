"""A reaction-diffusion equation in a hundred dimensions."""

import numpy as np

from sigbsde._checks import check_count
from sigbsde._fbsde import FBSDE
from sigbsde.models._brownian import BrownianMotion
from sigbsde.problems._catalogue import catalogued


@catalogued
def allen_cahn(dim: int = 100, *, horizon: float = 0.3) -> FBSDE:
    """Allen–Cahn: X = √2 W, f = y − y³, g = 1 / (2 + 0.4 ‖X_T‖²).

    The reference, known for the defaults, solves the radial PDE by finite differences.
    """
    return FBSDE(
        forward=BrownianMotion(np.zeros(check_count("dim", dim)), np.sqrt(2)),
        terminal=lambda times, states: 1 / (2 + 0.4 * np.sum(states[:, -1] ** 2, axis=1)),
        driver=lambda t, x, y, z: y - y**3,
        horizon=horizon,
        reference=0.0527814 if (dim, horizon) == (100, 0.3) else None,
    )
