"""Test equations on Brownian motion, which are no contracts."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from scipy import stats

from sigbsde._checks import check_between, check_count
from sigbsde._fbsde import FBSDE
from sigbsde._types import Array
from sigbsde.models._brownian import BrownianMotion
from sigbsde.paths._functionals import running_integral
from sigbsde.problems._catalogue import catalogued

if TYPE_CHECKING:  # torch is imported only by the problems that need it.
    from torch import Tensor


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


def _integral_of_sum(times: Array, states: Array) -> Array:
    return running_integral(times, states.sum(axis=2))


@catalogued
def squared_integral(dim: int = 20, *, horizon: float = 1.0) -> FBSDE:
    """X = W in `dim` dimensions, g = (∫_0^T Σ_i X^i ds)², f = 0, so Y0 = dim T³ / 3.

    The integral is a trapezoid sum, which on n steps lowers Y0 by the fraction 1 / (4 n²).
    """

    def solution(times: Array, x: Array) -> tuple[Array, Array]:
        tau = horizon - times
        expected = x[..., dim] + tau * x[..., :dim].sum(axis=-1)
        return expected**2 + dim * tau**3 / 3, np.repeat((2 * tau * expected)[..., None], dim, -1)

    return FBSDE(
        forward=BrownianMotion(np.zeros(check_count("dim", dim))),
        terminal=lambda times, states: _integral_of_sum(times, states)[:, -1] ** 2,
        horizon=horizon,
        functionals=(_integral_of_sum,),
        reference=dim * horizon**3 / 3,
        solution=solution,
    )


@catalogued
def zero_sum_game(
    *, x0: float = 0.0, mu_low: float = 0.2, mu_high: float = 0.3, horizon: float = 1.0
) -> FBSDE:
    """X = x0 + W and f = min(μ z) + f₀ over μ in [mu_low, mu_high], solved by Y = cos(A).

    Here A = X + ∫X ds, g = cos(A_T), and
    f₀ = max(sin A, 0) (mu_high + X) + min(sin A, 0) (mu_low + X) + cos(A) / 2.
    """
    import torch

    if mu_low > mu_high:
        raise ValueError(f"mu_low={mu_low} is above mu_high={mu_high}.")

    def driver(t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        angle = x[:, 0] + x[:, 1]
        sine = angle.sin()
        source = sine * (torch.where(sine > 0, mu_high, mu_low) + x[:, 0]) + angle.cos() / 2
        return torch.minimum(mu_low * z[:, 0], mu_high * z[:, 0]) + source

    def terminal(times: Array, states: Array) -> Array:
        return np.cos(states[:, -1, 0] + np.trapezoid(states[:, :, 0], times))

    return FBSDE(
        forward=BrownianMotion(x0),
        terminal=terminal,
        driver=driver,
        horizon=horizon,
        functionals=(running_integral,),
        reference=float(np.cos(x0)),
        solution=lambda times, x: (np.cos(x.sum(axis=-1)), -np.sin(x.sum(axis=-1, keepdims=True))),
    )
