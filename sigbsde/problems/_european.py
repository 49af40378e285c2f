"""European calls, under each model and driver."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import stats
from scipy.special import chdtri

from sigbsde._checks import check_between
from sigbsde._fbsde import FBSDE
from sigbsde._types import Array
from sigbsde.market._curve import Curve
from sigbsde.models._brownian import GeometricBrownianMotion
from sigbsde.models._heston import Heston
from sigbsde.models._local_volatility import LocalVolatility
from sigbsde.models._merton import Merton
from sigbsde.models._model import Start
from sigbsde.models._rough_bergomi import RoughBergomi
from sigbsde.models._uniform import Uniform, has_range
from sigbsde.problems._black_scholes import black_scholes, time_left
from sigbsde.problems._catalogue import Side, call_payoff, catalogued, discounting, sign_of

if TYPE_CHECKING:  # torch is imported only by the problems that need it.
    from torch import Tensor

# The uncertain Heston call by finite differences, from examples/benchmarks/heston_pde.py.
_SOLVED_AT = (100, 0.0457, 100, 0.05, 5.07, 0.0457, 0.48, -0.767, 1, 0.95, (2.5e-5, 0.25, 1e-4))
_REFERENCES = {"bid": 9.6395, "ask": 12.3619}


@catalogued
def european_call(
    spot: float | Uniform | tuple[float, float] = 100.0,
    *,
    strike: float = 100.0,
    rate: float | Uniform = 0.05,
    sigma: float | Uniform = 0.2,
    horizon: float = 1.0,
) -> FBSDE:
    """European call under Black–Scholes: f = −r y.

    With ``spot=(low, high)`` the paths start uniformly in that range, and one fit gives the price
    at every spot in it. The spot, the rate and σ may each be a `Uniform`.
    """

    def solution(times: Array, x: Array) -> tuple[Array, Array]:
        columns = iter(np.moveaxis(x[..., 1:], -1, 0))
        r, vol = (next(columns) if isinstance(p, Uniform) else p for p in (rate, sigma))
        value, delta = black_scholes(x[..., 0], strike, time_left(horizon, times), r, r, vol)
        return value, (vol * x[..., 0] * delta)[..., None]

    x0: Start = spot
    reference = None
    if np.ndim(spot):  # type: ignore[arg-type]
        low, high = np.asarray(spot, dtype=float).tolist()
        x0 = lambda rng, n_paths: rng.uniform(low, high, n_paths)  # noqa: E731
    elif not has_range(spot, rate, sigma):
        reference = solution(np.zeros(1), np.full((1, 1, 1), spot))[0].item()
    return FBSDE(
        forward=GeometricBrownianMotion(x0, rate, sigma),
        terminal=call_payoff(strike),
        driver=discounting(rate),
        horizon=horizon,
        reference=reference,
        solution=solution,
    )


@catalogued
def good_deal_call(
    side: Side = "ask",
    *,
    spot: float = 100.0,
    strike: float = 80.0,
    rate: float = 0.05,
    sigma: float = 0.2,
    kappa: float = 0.05,
    horizon: float = 1.0,
) -> FBSDE:
    """Good-deal bound on a European call under Black–Scholes: f = ±κ|z| − r y.

    A call's Z is never negative, so the solution is Black–Scholes with the growth rate r ± κσ.
    """
    sign = sign_of(side)

    def solution(times: Array, x: Array) -> tuple[Array, Array]:
        tau, growth = time_left(horizon, times), rate + sign * kappa * sigma
        value, delta = black_scholes(x[..., 0], strike, tau, rate, growth, sigma)
        return value, sigma * x * delta[..., None]

    return FBSDE(
        forward=GeometricBrownianMotion(spot, rate, sigma),
        terminal=call_payoff(strike),
        driver=lambda t, x, y, z: sign * kappa * z.norm(dim=-1) - rate * y,
        horizon=horizon,
        reference=solution(np.zeros(1), np.full((1, 1, 1), spot))[0].item(),
        solution=solution,
    )


@catalogued
def local_volatility_call(
    *, spot: float = 100.0, strike: float = 100.0, rate: float | Curve = 0.03, horizon: float = 1.0
) -> FBSDE:
    """Call under a local volatility with a smile that steepens in time.

    With s = X / 100, σ = 0.15 + 0.15 (0.5 + 2t) (s − 1.2)² / (s² + 1.44). The reference, known for
    the defaults, is that of BENCHOP (von Sydow and others, 2015).
    """

    def sigma(t: float, x: Array) -> Array:
        return 0.15 + 0.15 * (0.5 + 2 * t) * (x - 120) ** 2 / (x**2 + 120**2)

    return FBSDE(
        LocalVolatility(spot, rate, sigma),
        call_payoff(strike),
        horizon=horizon,
        discount=rate,
        reference=7.64217 if (spot, strike, rate, horizon) == (100, 100, 0.03, 1) else None,
    )


@catalogued
def merton_call(
    *,
    spot: float = 100.0,
    strike: float = 100.0,
    rate: float = 0.03,
    sigma: float = 0.15,
    intensity: float = 0.4,
    jump_mean: float = -0.5,
    jump_std: float = 0.4,
    horizon: float = 1.0,
) -> FBSDE:
    """European call under Merton's jump diffusion: f = −r y.

    Given the number of jumps, the price is that of Black and Scholes.
    """
    for name, value in {"spot": spot, "strike": strike, "sigma": sigma, "horizon": horizon}.items():
        check_between(name, value)
    jumps: dict[str, Any] = {"intensity": intensity, "jump_mean": jump_mean, "jump_std": jump_std}
    for name, value in (jumps | {"rate": rate}).items():
        check_between(name, value, -np.inf)
    forward = Merton(spot, rate=rate, sigma=sigma, **jumps)
    gain = jump_mean + jump_std**2 / 2

    def solution(times: Array, x: Array) -> tuple[Array, Array]:
        tau, total = time_left(horizon, times), np.zeros((2, *x.shape[:2]))
        for n in range(
            int(stats.poisson.isf(1e-14, 1e-9 + intensity * horizon * np.exp(abs(gain)))) + 2
        ):
            growth = rate - intensity * np.expm1(gain) + n * gain / tau
            volatility = np.sqrt(sigma**2 + n * jump_std**2 / tau)
            given = black_scholes(x[..., 0], strike, tau, rate, growth, volatility)
            total += stats.poisson.pmf(n, intensity * tau) * np.array(given)
        return total[0], (sigma * x[..., 0] * total[1])[..., None]

    return FBSDE(
        forward=forward,
        terminal=call_payoff(strike),
        driver=discounting(rate),
        horizon=horizon,
        reference=solution(np.zeros(1), np.full((1, 1, 1), spot))[0].item(),
        solution=solution,
    )


@catalogued
def rough_bergomi_call(
    *,
    spot: float = 1.0,
    strike: float = 1.0,
    forward_variance: float = 0.235**2,
    hurst: float = 0.07,
    eta: float = 1.9,
    rho: float = -0.9,
    horizon: float = 1.0,
) -> FBSDE:
    """European call under `RoughBergomi`: f = 0.

    The variance is not Markovian, so the value and the hedge depend on its whole past.
    """
    return FBSDE(
        forward=RoughBergomi(spot, forward_variance, hurst=hurst, eta=eta, rho=rho),
        terminal=call_payoff(strike),
        horizon=horizon,
    )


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
        terminal=call_payoff(strike),
        driver=driver,
        horizon=horizon,
        reference=_REFERENCES[side] if is_default else None,
        control=control,
    )
