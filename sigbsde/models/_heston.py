"""Heston's stochastic volatility."""

import numpy as np
from scipy.special import log_ndtr

from sigbsde._checks import check_between
from sigbsde._types import Array
from sigbsde.models._model import Model
from sigbsde.paths._dynamics import STEPWISE_VALUES

# Andersen's choice of the variance over the squared mean at which the step changes its law.
_SWITCH = 1.5


class Heston(Model):
    """Heston's model, with the states "price" and "variance".

    ::

        dS = rate S dt + √V S (ρ dW¹ + √(1 − ρ²) dW²)
        dV = κ (θ − V) dt + σ √V dW¹

    Where 4κθ > σ², both take Milstein steps, with the Lévy area left out. V's are implicit in the
    drift, and stay positive. Otherwise V spends time at zero, and both take the
    quadratic-exponential steps of Andersen (2008). Either way the discounted S is a martingale.

    Parameters
    ----------
    spot, variance : float
        S and V at time 0.
    rate, kappa, theta, sigma, rho : float
        As in the equations.
    """

    n_brownian = 2
    _chunk_values = STEPWISE_VALUES
    _n_traded = 1

    def __init__(
        self,
        spot: float,
        variance: float,
        *,
        rate: float,
        kappa: float,
        theta: float,
        sigma: float,
        rho: float,
    ) -> None:
        start = [check_between("spot", spot), check_between("variance", variance)]
        super().__init__(start, ("price", "variance"))
        self.rate, self.rho = check_between("rate", rate, -np.inf), check_between("rho", rho, -1, 1)
        self.kappa, self.theta = check_between("kappa", kappa), check_between("theta", theta)
        self.sigma = check_between("sigma", sigma)

    def diffusion(self, t: float, x: Array) -> Array:
        """The diffusion, of shape (n, 2, 2)."""
        loadings = np.array([[self.rho, np.sqrt(1 - self.rho**2)], [self.sigma, 0.0]])
        sizes = np.sqrt(x[:, 1:]) * np.column_stack([x[:, 0], np.ones(len(x))])
        return sizes[:, :, None] * loadings

    def _integrate(self, times: Array, starts: Array, steps: Array, brownian: Array) -> Array:
        reaches_zero = 4 * self.kappa * self.theta <= self.sigma**2
        scheme = self._quadratic_exponential if reaches_zero else self._milstein
        return np.stack(scheme(np.diff(times), starts, steps), axis=2)

    def _milstein(self, dt: Array, starts: Array, steps: Array) -> tuple[Array, Array]:
        inflow, damping = (self.kappa * self.theta - self.sigma**2 / 4) * dt, 1 + self.kappa * dt
        shocks = np.multiply(steps[:, :, 0].T, self.sigma / 2, order="C")
        by_time = np.empty((len(dt) + 1, len(starts)))
        by_time[0] = starts[:, 1]
        for i in range(len(dt)):
            by_time[i + 1] = ((np.sqrt(by_time[i]) + shocks[i]) ** 2 + inflow[i]) / damping[i]
        variance = np.ascontiguousarray(by_time.T)

        rho, first, now = self.rho, steps[:, :, 0], variance[:, :-1]
        room = _with_a_mean(1 - rho * self.sigma * dt / 2, dt.max())
        volatility = np.sqrt(now) + self.sigma / 4 * first  # Its mean over the step.
        own = np.sqrt(1 - rho**2) * volatility
        returns = own * (steps[:, :, 1] - own * (dt / 2)) + rho * volatility * first
        returns += self.rate * dt + np.log(room) / 2 - now * (rho**2 * dt / (2 * room))
        logs = np.zeros_like(variance)
        np.cumsum(returns, axis=1, out=logs[:, 1:])
        return starts[:, :1] * np.exp(logs, out=logs), variance

    def _quadratic_exponential(self, dt: Array, starts: Array, steps: Array) -> tuple[Array, Array]:
        rho, normals = self.rho, np.divide(steps.T, np.sqrt(dt)[:, None], order="C")
        variance, returns = np.empty((2, len(dt) + 1, len(starts)))
        variance[0], returns[0] = starts[:, 1], 0
        for i, length in enumerate(dt):
            # ∫√V dW¹ is read from the move of V, so log S loads on the new V with this weight.
            weight = rho / self.sigma * (1 + self.kappa * length / 2) - rho**2 * length / 4
            variance[i + 1], drift = self._variance_step(variance[i], normals[0, i], length, weight)
            own = (1 - rho**2) * (variance[i] + variance[i + 1]) * (length / 2)
            returns[i + 1] = weight * variance[i + 1] - drift + self.rate * length
            returns[i + 1] += np.sqrt(own) * normals[1, i] - own / 2
        return starts[:, :1] * np.exp(returns.cumsum(axis=0).T), variance.T

    def _variance_step(
        self, now: Array, normal: Array, length: float, weight: float
    ) -> tuple[Array, Array]:
        """The next V, with its exact mean and variance, and log E exp(weight V)."""
        gained = -np.expm1(-self.kappa * length)
        mean = now + (self.theta - now) * gained
        spread = self.sigma**2 * gained / self.kappa * (mean - self.theta * gained / 2)
        psi = spread / mean**2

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
        room, tail_room = (_with_a_mean(1 - weight * v, length) for v in (2 * size, tail))
        drift = weight * centre * size / room - np.log(room) / 2
        drift[near] = np.log1p(moving * (1 / tail_room - 1))
        return following, drift


def _with_a_mean(room: Array, length: float) -> Array:
    if room.min(initial=1) <= 0:
        raise ValueError(
            f"Heston's steps of {length:g} are too long for so large a rho sigma: the price "
            "would have no mean. Use more steps."
        )
    return room
