"""A path-dependent, nonlinear problem from a zero-sum game."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from sigbsde._fbsde import FBSDE
from sigbsde._types import Array
from sigbsde.models._brownian import BrownianMotion
from sigbsde.paths._functionals import running_integral
from sigbsde.problems._catalogue import catalogued

if TYPE_CHECKING:  # torch is imported only by the problems that need it.
    from torch import Tensor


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
