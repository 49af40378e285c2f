"""Heston's stochastic volatility."""

import numpy as np

from sigbsde._checks import check_between
from sigbsde._types import Array
from sigbsde.models._model import Model
from sigbsde.paths._dynamics import STEPWISE_VALUES


class Heston(Model):
    """Heston's model, with the states "price" and "variance".

    ::

        dS = rate S dt + √V S (ρ dW¹ + √(1 − ρ²) dW²)
        dV = κ (θ − V) dt + σ √V dW¹

    log S takes Euler steps. V takes drift-implicit Milstein steps, which stay positive because
    4κθ > σ² is required.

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
        self.rate, self.rho = rate, check_between("rho", rho, -1, 1)
        self.kappa, self.theta = check_between("kappa", kappa), check_between("theta", theta)
        self.sigma = check_between("sigma", sigma)
        if 4 * kappa * theta <= sigma**2:
            raise ValueError(
                f"The Milstein variance stays positive only if 4 kappa theta > sigma², but "
                f"{4 * kappa * theta:g} ≤ {sigma**2:g}. Write an SDE with truncated steps instead."
            )

    def diffusion(self, t: float, x: Array) -> Array:
        """The diffusion, of shape (n, 2, 2)."""
        loadings = np.array([[self.rho, np.sqrt(1 - self.rho**2)], [self.sigma, 0.0]])
        sizes = np.sqrt(x[:, 1:]) * np.column_stack([x[:, 0], np.ones(len(x))])
        return sizes[:, :, None] * loadings

    def _integrate(self, times: Array, starts: Array, steps: Array, brownian: Array) -> Array:
        dt = np.diff(times)
        inflow, damping = (self.kappa * self.theta - self.sigma**2 / 4) * dt, 1 + self.kappa * dt
        shocks = np.multiply(steps[:, :, 0].T, self.sigma / 2, order="C")
        by_time = np.empty((len(times), len(starts)))
        by_time[0] = starts[:, 1]
        for i in range(len(dt)):
            by_time[i + 1] = ((np.sqrt(by_time[i]) + shocks[i]) ** 2 + inflow[i]) / damping[i]
        variance = np.ascontiguousarray(by_time.T)
        price = log_euler_price(starts[:, 0], variance, self.rate, self.rho, dt, steps)
        return np.stack([price, variance], axis=2)


def log_euler_price(
    spot: Array, variance: Array, rate: float, rho: float, dt: Array, steps: Array
) -> Array:
    """The price under a given variance, whose noise is the first of the Brownian `steps`."""
    returns = rho * steps[:, :, 0] + np.sqrt(1 - rho**2) * steps[:, :, 1]
    returns *= np.sqrt(variance[:, :-1])
    returns += (rate - variance[:, :-1] / 2) * dt
    price = np.zeros_like(variance)
    np.cumsum(returns, axis=1, out=price[:, 1:])
    np.exp(price, out=price)
    price *= spot[:, None]
    return price
