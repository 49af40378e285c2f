"""The rough Bergomi model."""

import copy
from typing import Any, Self

import numpy as np
from scipy import fft

from sigbsde._arrays import fast_route_of
from sigbsde._types import Array
from sigbsde.contract._schedule import is_even
from sigbsde.market._curve import Curve
from sigbsde.models._growth import exponential_of_sums
from sigbsde.models._rough_memory import Memory
from sigbsde.models._stocks import TOO_ROUGH, Stocks
from sigbsde.models._uniform import Uniform, check_range, ends_of
from sigbsde.paths._ranges import Parameters


class RoughBergomi(Stocks):
    """Rough Bergomi, with the states "price" and "log_variance".

    ::

        dS = rate S dt + √V S (ρ dW¹ + √(1 − ρ²) dW²)
        V_t = ξ exp(η √(2H) ∫_0^t (t − s)^(H − ½) dW¹_s − η² t^(2H) / 2)

    The integral follows the hybrid scheme: exact over the latest step, and with the kernel's
    average over each earlier one. The part of the latest step that is independent of W¹'s
    increment comes from a third Brownian motion. log S takes Euler steps.

    Parameters
    ----------
    spot, forward_variance : float or Uniform
        S at time 0, and the flat forward variance ξ. A range of ξ is uniform in its logarithm.
    hurst, eta, rho : float or Uniform
        H in (0, ½], η and ρ.
    rate : float, Uniform or Curve
        The price's rate of growth.
    """

    n_brownian = 3
    n_traded = 1
    rate: Any = 0.0
    is_markov = has_smooth_bias = False
    reads_its_start = True
    n_positive = 1
    _memories: tuple[Memory, ...] = ()

    def __init__(
        self,
        spot: float | Uniform,
        forward_variance: float | Uniform,
        *,
        hurst: float | Uniform,
        eta: float | Uniform,
        rho: float | Uniform,
        rate: float | Uniform | Curve = 0.0,
    ) -> None:
        xi = check_range("forward_variance", forward_variance)
        log_xi = Uniform(np.log(xi.low), np.log(xi.high)) if isinstance(xi, Uniform) else np.log(xi)
        super().__init__([check_range("spot", spot), log_xi], ("price", "log_variance"))
        self._set_carry(rate, None)
        self.hurst = self._number("hurst", check_range("hurst", hurst), 0, 0.5)
        self.eta, self.rho = self._number("eta", eta), self._number("rho", rho, -1, 1)

    def arguments(self) -> dict[str, Any]:
        start: Any = self.x0
        low, high = np.exp(ends_of(start[1]))
        xi = Uniform(low, high) if low < high else low
        arguments = super().arguments() | {"spot": start[0], "forward_variance": xi}
        del arguments["dividends"]
        return arguments

    def diffusion(self, t: float, x: Array) -> Array:
        """Raise ValueError: the variance moves too much in a segment for Z / σ to be a hedge."""
        raise ValueError(TOO_ROUGH)

    def loadings(self, times: Array, x: Array, parameters: Parameters) -> Array:
        """Return the price's diffusion, and zero for the variance, whose own is infinite."""
        rho, loadings = self._at(parameters).rho, np.zeros((len(x), 2, 3))
        size = x[:, :1] * np.exp(x[:, 1:] / 2)
        loadings[:, 0, :2] = np.hstack([size * rho, size * np.sqrt(1 - rho**2)])
        return loadings

    def after(self, times: Array, states: Array, brownian: Any, parameters: Parameters) -> Self:
        if len(times) == 1:
            return self
        if brownian is None:
            own: RoughBergomi = self._at(parameters)
            growth = self._growth(times)[:, 0] + np.ravel(own._constant_rate)[0] * times
            discounted = np.c_[states[0, :, 0] * np.exp(-growth), states[0, :, 1]]
            memory = Memory.inferred(times, discounted, *own._numbers())
        else:
            drop = states[:, 0, 1:] - states[:, -1, 1:]
            memory = Memory(times, np.diff(brownian[..., 0]), None, drop, {})
        start: Any = self.x0
        # Today's ξ may not be the one that the path started from.
        if not self._memories and len(states) == 1 and not isinstance(start[1], Uniform):
            memory = memory._replace(drop=start[1] - states[:, -1, 1:])
        model = copy.copy(self)
        model._memories = (*self._memories, memory)  # noqa: SLF001
        return model

    def _numbers(self) -> tuple[float, float, float]:
        """Return H, η and ρ, which all paths that go on from one past share."""
        hurst, eta, rho = (np.ravel(value)[0] for value in (self.hurst, self.eta, self.rho))
        return hurst, eta, rho

    def _integrate(self, times: Array, starts: Array, brownian: Array) -> Array:
        dt, power = np.diff(times), np.atleast_2d(self.hurst + 0.5)
        steps = np.diff(brownian, axis=1)
        # The part of the latest step's integral that its increment of W¹ does not explain.
        remainder = np.sqrt(np.maximum(1 / (2 * self.hurst) - 1 / power**2, 0)) * dt ** (power - 1)
        integral = _weighted_sums(times, steps[:, :, 0], power) + remainder * steps[:, :, 2]
        log_variance = starts[:, 1:] - self.eta**2 / 2 * times ** (2 * self.hurst)
        log_variance[:, 0] = starts[:, 1]
        for memory in self._memories:
            log_variance[:, 1:] += memory.added(times[1:], *self._numbers()[:2])
        log_variance[:, 1:] += self.eta * np.sqrt(2 * self.hurst) * integral

        variance = np.exp(log_variance[:, :-1])
        returns = self.rho * steps[:, :, 0] + np.sqrt(1 - self.rho**2) * steps[:, :, 1]
        returns *= np.sqrt(variance)
        returns += (self._constant_rate - variance / 2) * dt
        return np.stack([starts[:, :1] * exponential_of_sums(returns), log_variance], axis=2)


def _by_matrix(steps: Array, kernel: Array) -> Array:
    lags = np.arange(steps.shape[1]) - np.c_[: steps.shape[1]]
    return np.einsum("...i,...ij->...j", steps, np.where(lags >= 0, kernel[:, lags], 0))


@fast_route_of(_by_matrix)
def _convolved(steps: Array, kernel: Array) -> Array:
    """Return Σ steps_i kernel_(j − i) over i ≤ j, for a `kernel` (1 or n, n_steps)."""
    size = fft.next_fast_len(2 * steps.shape[1], real=True)
    return fft.irfft(fft.rfft(steps, size) * fft.rfft(kernel, size), size)[:, : steps.shape[1]]


def _weighted_sums(times: Array, steps: Array, power: Array) -> Array:
    """Return Σ ΔW times the step's mean of (t − s)^(power − 1), at the end t of each step."""
    dt = np.diff(times)
    if is_even(times):  # The weights depend on the lag alone.
        kernel = np.diff(np.arange(len(times)) ** power) / power * dt[0] ** (power - 1)
        return _convolved(steps, kernel)
    sums, steps = np.empty(steps.shape, like=steps), steps.copy()
    for i in range(1, len(times)):
        kernel = -np.diff((times[i] - times[: i + 1]) ** power) / (power * dt[:i])
        sums[:, i - 1] = np.einsum("...t,...t->...", steps[:, :i], kernel)
    return sums
