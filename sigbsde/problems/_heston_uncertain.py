"""Price bounds in Heston's model with uncertain parameters."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import chdtri

from sigbsde._checks import check_between
from sigbsde._fbsde import FBSDE
from sigbsde.models._heston import Heston
from sigbsde.problems._catalogue import Side, catalogued, sign_of

if TYPE_CHECKING:  # torch is imported only by the problems that need it.
    from torch import Tensor

# By finite differences, in examples/benchmarks/heston_pde.py.
_SOLVED_AT = (100, 0.0457, 100, 0.05, 5.07, 0.0457, 0.48, -0.767, 1, 0.95, (2.5e-5, 0.25, 1e-4))
_REFERENCES = {"bid": 9.6395, "ask": 12.3619}


@catalogued
def heston_uncertain_call(
    side: Side = "ask",
    *,
    spot: float = 100.0,
    variance: float = 0.0457,
    strike: float = 100.0,
    rate: float = 0.05,
    kappa: float = 5.07,
    theta: float = 0.0457,
    sigma: float = 0.48,
    rho: float = -0.767,
    horizon: float = 1.0,
    uncertainty: Sequence[float] = (2.5e-5, 0.25, 1e-4),
    confidence: float = 0.95,
) -> FBSDE:
    """Bound on a call when (r, κ, κθ) lie in a confidence ellipsoid: f = ±√(χ ηᵀΣη) − r y.

    `uncertainty` is the diagonal of their covariance Σ, χ is the `confidence` quantile of a
    chi-square with three degrees of freedom, and η = (S ∂Y/∂S − Y, −V ∂Y/∂V, ∂Y/∂V) is read from
    Z. ``controls(prediction)`` gives the worst-case shifts u± = ±Ση √(χ / ηᵀΣη) of the three.
    """
    import torch

    parameters = (spot, variance, strike, rate, kappa, theta, sigma, rho, horizon, confidence)
    is_default = (*parameters, tuple(uncertainty)) == _SOLVED_AT
    sign, chi = sign_of(side), float(chdtri(3, 1 - check_between("confidence", confidence, 0, 1)))
    if len(uncertainty) != 3 or min(uncertainty) < 0:
        raise ValueError(f"uncertainty must be three variances, got {uncertainty}.")
    if 4 * kappa * theta <= sigma**2:
        raise ValueError(
            "This driver divides Z by √V, so it needs 4 kappa theta > sigma², which keeps the "
            f"variance mostly away from zero; but {4 * kappa * theta:g} ≤ {sigma**2:g}."
        )
    deviations = np.sqrt(uncertainty).tolist()

    def exposures(x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        """√Σ η."""
        volatility = x[:, 1].sqrt()
        to_log_price = z[:, 1] / (math.sqrt(1 - rho**2) * volatility)
        to_variance = (z[:, 0] / volatility - rho * to_log_price) / sigma
        eta = torch.stack([to_log_price - y, -x[:, 1] * to_variance, to_variance], dim=1)
        return eta * eta.new_tensor(deviations)

    def driver(t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        return sign * math.sqrt(chi) * exposures(x, y, z).norm(dim=1) - rate * y

    def control(t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        direction = torch.nn.functional.normalize(exposures(x, y, z), dim=1)
        return sign * math.sqrt(chi) * direction * direction.new_tensor(deviations)

    return FBSDE(
        forward=Heston(spot, variance, rate=rate, kappa=kappa, theta=theta, sigma=sigma, rho=rho),
        terminal=lambda times, states: np.maximum(states[:, -1, 0] - strike, 0),
        driver=driver,
        horizon=horizon,
        reference=_REFERENCES[side] if is_default else None,
        control=control,
    )
