"""Heston's stochastic volatility."""

from typing import Any

import numpy as np
from scipy.special import log_ndtr

from sigbsde._types import Array
from sigbsde.market._curve import Curve
from sigbsde.market._dividends import Dividends
from sigbsde.models._growth import exponential_of_sums
from sigbsde.models._stocks import Stocks
from sigbsde.models._uniform import Uniform, check_range, ends_of
from sigbsde.paths._dynamics import STEPWISE_VALUES

# Andersen's choice of the variance over the squared mean at which the step changes its law.
_SWITCH = 1.5


class Heston(Stocks):
    """Heston's model, with the states "price" and "variance".

    ::

        dS = rate S dt + √V S (ρ dW¹ + √(1 − ρ²) dW²)
        dV = κ (θ − V) dt + σ √V dW¹

    Where 4κθ > σ² or σ = 0, throughout any ranges, both take Milstein steps without the Lévy area.
    V's are implicit in the drift, and stay positive. Otherwise V spends time at zero, and both take
    the quadratic-exponential steps of Andersen (2008). Either way the discounted S is a martingale.

    Parameters
    ----------
    spot, variance : float or Uniform
        S and V at time 0.
    rate, kappa, theta, sigma, rho : float or Uniform
        As in the equations. The rate may be a `Curve`.
    dividends : Dividends, optional
        Those of the stock.
    """

    n_brownian = 2
    chunk_values = STEPWISE_VALUES
    n_traded = 1
    _reaches_zero = False

    def __init__(
        self,
        spot: float | Uniform,
        variance: float | Uniform,
        *,
        rate: float | Uniform | Curve,
        kappa: float | Uniform,
        theta: float | Uniform,
        sigma: float | Uniform,
        rho: float | Uniform,
        dividends: Dividends | None = None,
    ) -> None:
        start = [check_range("spot", spot), check_range("variance", variance, closed=True)]
        super().__init__(start, ("price", "variance"))
        self._set_carry(rate, dividends)
        self.rho = self._number("rho", rho, -1, 1)
        self.kappa, self.theta = self._number("kappa", kappa), self._number("theta", theta)
        self.sigma = self._number("sigma", sigma)
        self._reaches_zero = _reaches_zero(ends_of(kappa)[0], ends_of(theta)[0], ends_of(sigma)[1])

    def arguments(self) -> dict[str, Any]:
        start: Any = self.x0
        return super().arguments() | {"spot": start[0], "variance": start[1]}

    def diffusion(self, t: float, x: Array) -> Array:
        """The diffusion, of shape (n, 2, 2)."""
        root, rho = np.sqrt(x[:, 1:]), self.rho
        price = root * x[:, :1]
        rows = [price * rho, price * np.sqrt(1 - rho**2), root * self.sigma, 0 * root]
        return np.hstack(rows).reshape(-1, 2, 2)

    def _integrate(self, times: Array, starts: Array, brownian: Array) -> Array:
        reaches_zero = self._reaches_zero or _reaches_zero(self.kappa, self.theta, self.sigma)
        scheme = self._quadratic_exponential if reaches_zero else self._milstein
        return np.stack(scheme(np.diff(times), starts, np.diff(brownian, axis=1)), axis=2)

    def _milstein(self, dt: Array, starts: Array, steps: Array) -> tuple[Array, Array]:
        inflow, damping = (self.kappa * self.theta - self.sigma**2 / 4) * dt, 1 + self.kappa * dt
        inflow, damping = inflow.T, damping.T
        shocks = np.multiply(steps[:, :, 0].T, np.transpose(self.sigma) / 2, order="C")
        by_time = [starts[:, 1]]
        for i, shock in enumerate(shocks):
            by_time.append(((np.sqrt(by_time[-1]) + shock) ** 2 + inflow[i]) / damping[i])
        variance = np.stack(by_time).T.copy()

        rho, first, now = self.rho, steps[:, :, 0], variance[:, :-1]
        room = _with_a_mean(1 - rho * self.sigma * dt / 2, dt.max())
        volatility = np.sqrt(now) + self.sigma / 4 * first  # Its mean over the step.
        own = np.sqrt(1 - rho**2) * volatility
        returns = own * (steps[:, :, 1] - own * (dt / 2)) + rho * volatility * first
        returns += self._constant_rate * dt + np.log(room) / 2 - now * (rho**2 * dt / (2 * room))
        return starts[:, :1] * exponential_of_sums(returns), variance

    def _quadratic_exponential(self, dt: Array, starts: Array, steps: Array) -> tuple[Array, Array]:
        rate, rho, kappa, theta, sigma = (
            np.squeeze(p)
            for p in (self._constant_rate, self.rho, self.kappa, self.theta, self.sigma)
        )
        # At a σ or a κ of zero the formulas are 0 / 0, with a limit that these floors reach.
        sigma, kappa = np.maximum(sigma, 1e-6), np.maximum(kappa, 1e-12)
        normals = np.divide(steps.T, np.sqrt(dt)[:, None], order="C")
        variance, returns = [starts[:, 1]], []
        for i, length in enumerate(dt):
            # ∫√V dW¹ is read from the move of V, so log S loads on the new V with this weight.
            weight = rho / sigma * (1 + kappa * length / 2) - rho**2 * length / 4
            gained = -np.expm1(-kappa * length)
            mean = variance[i] + (theta - variance[i]) * gained
            spread = sigma**2 * gained / kappa * (mean - theta * gained / 2)
            following, drift = _variance_step(mean, spread, normals[0, i], weight, length)
            own = (1 - rho**2) * (variance[i] + following) * (length / 2)
            loaded = weight * following - drift + rate * length
            variance.append(following)
            returns.append(loaded + (np.sqrt(own) * normals[1, i] - own / 2))
        return starts[:, :1] * exponential_of_sums(np.stack(returns).T), np.stack(variance).T


def _reaches_zero(kappa: Any, theta: Any, sigma: Any) -> bool:
    return bool(np.any((4 * kappa * theta <= sigma**2) & (sigma > 0)))


def _variance_step(
    mean: Array, spread: Array, normal: Array, weight: Any, length: float
) -> tuple[Array, Array]:
    """The next V, with this mean and the variance `spread`, and log E exp(weight V)."""
    mean = np.maximum(mean, 1e-100)  # V stays at zero if nothing pulls it up.
    psi = np.maximum(spread / mean**2, 1e-100)
    inverse = 2 / np.minimum(psi, _SWITCH)
    centre = inverse - 1 + np.sqrt(inverse * (inverse - 1))
    size = mean / (1 + centre)
    following = size * (np.sqrt(centre) + normal) ** 2
    # Near zero: an atom at zero, and an exponential tail.
    near = np.flatnonzero(psi > _SWITCH)
    moving = 2 / (psi[near] + 1)
    tail = mean[near] / moving
    following[near] = tail * np.maximum(np.log(moving) - log_ndtr(-normal[near]), 0)
    size[near] = 0
    room = _with_a_mean(1 - weight * (2 * size), length)
    tail_room = _with_a_mean(1 - (weight * np.ones_like(mean))[near] * tail, length)
    drift = weight * centre * size / room - np.log(room) / 2
    drift[near] = np.log1p(moving * (1 / tail_room - 1))
    return following, drift


def _with_a_mean(room: Array, length: float) -> Array:
    if room.size and room.min() <= 0:
        raise ValueError(
            f"Heston's steps of {length:g} are too long for so large a rho sigma: the price "
            "would have no mean. Use more steps."
        )
    return room
