"""The rough Bergomi model."""

import numpy as np
from scipy.signal import fftconvolve

from sigbsde._checks import check_between
from sigbsde._types import Array
from sigbsde.models._model import Model


class RoughBergomi(Model):
    """Rough Bergomi at a zero rate, with the states "price" and "log_variance".

    ::

        dS = √V S (ρ dW¹ + √(1 − ρ²) dW²)
        V_t = ξ exp(η √(2H) ∫_0^t (t − s)^(H − ½) dW¹_s − η² t^(2H) / 2)

    The integral follows the hybrid scheme: exact over the latest step, and with the kernel's
    average over each earlier one. The part of the latest step that is independent of W¹'s
    increment comes from a third Brownian motion. log S takes Euler steps.

    Parameters
    ----------
    spot, forward_variance : float
        S at time 0, and the flat forward variance ξ.
    hurst, eta, rho : float
        H in (0, ½), η and ρ.
    """

    n_brownian = 3
    _is_markov = False

    def __init__(
        self, spot: float, forward_variance: float, *, hurst: float, eta: float, rho: float
    ) -> None:
        start = [
            check_between("spot", spot),
            np.log(check_between("forward_variance", forward_variance)),
        ]
        super().__init__(start, ("price", "log_variance"))
        self.hurst = check_between("hurst", hurst, 0, 0.5)
        self.eta, self.rho = check_between("eta", eta), check_between("rho", rho, -1, 1)

    def diffusion(self, t: float, x: Array) -> Array:
        """Refused: the spot variance says too little about the segment that follows it."""
        raise ValueError(
            "A rough variance moves too much within a segment for Z / σ to be a hedge. Take "
            "value_at(...).delta, which needs no diffusion."
        )

    def _integrate(self, times: Array, starts: Array, steps: Array, brownian: Array) -> Array:
        n_steps, dt, power = len(times) - 1, np.diff(times), self.hurst + 0.5
        kernel = np.diff(np.arange(n_steps + 1) ** power) / power
        remainder = np.sqrt(1 / (2 * self.hurst) - kernel[0] ** 2)
        integral = fftconvolve(steps[:, :, 0], kernel[None], axes=1)[:, :n_steps]
        integral += remainder * steps[:, :, 2]
        log_variance = starts[:, 1:] - self.eta**2 / 2 * times ** (2 * self.hurst)
        log_variance[:, 1:] += self.eta * np.sqrt(2 * self.hurst) * dt ** (power - 1) * integral
        price = _log_euler_price(starts[:, 0], np.exp(log_variance), 0.0, self.rho, dt, steps)
        return np.stack([price, log_variance], axis=2)


def _log_euler_price(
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
