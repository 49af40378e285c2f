"""A control problem in a hundred dimensions."""

import numpy as np
from scipy import stats

from sigbsde._checks import check_between, check_count
from sigbsde._fbsde import FBSDE
from sigbsde.models._brownian import BrownianMotion
from sigbsde.problems._catalogue import catalogued


@catalogued
def hjb(dim: int = 100, *, horizon: float = 1.0) -> FBSDE:
    """Hamilton–Jacobi–Bellman: X = √2 W, f = −‖z‖² / 2, g = log((1 + ‖X_T‖²) / 2).

    By the Cole–Hopf transform Y0 = −log E[exp(−g)], an integral over a chi-square.
    """
    squared_radius = stats.chi2(
        check_count("dim", dim), scale=2 * check_between("horizon", horizon)
    )
    return FBSDE(
        forward=BrownianMotion(np.zeros(dim), np.sqrt(2)),
        terminal=lambda times, states: np.log((1 + np.sum(states[:, -1] ** 2, axis=1)) / 2),
        driver=lambda t, x, y, z: -z.square().sum(dim=-1) / 2,
        horizon=horizon,
        reference=float(-np.log(squared_radius.expect(lambda square: 2 / (1 + square)))),
    )
