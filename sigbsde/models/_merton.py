"""Merton's jump diffusion."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import stats

from sigbsde._types import Array
from sigbsde.market._dividends import Dividends
from sigbsde.models._arrivals import Arrivals
from sigbsde.models._model import Ranged, by_path
from sigbsde.models._stocks import Rate, Stocks
from sigbsde.models._uniform import Uniform, ends_of, split_ranges
from sigbsde.paths._dynamics import Chunk, Draws
from sigbsde.paths._jumps import Jumps, marks_of


class Merton(Stocks):
    """A geometric Brownian motion with normal jumps in its logarithm, exact on any grid.

    ::

        dS / S = (rate − intensity κ) dt + σ dW + (exp(jump_mean + jump_std e) − 1) dN

    The marks e are standard normal, and κ is the mean relative jump, so S grows at `rate`. Several
    spots have independent Brownian motions, and share each jump and its mark.

    Parameters
    ----------
    spot : float, Uniform or array of shape (n_states,)
        S at time 0.
    rate, sigma, jump_mean, jump_std : float, Uniform or array of shape (n_states,)
        As in the equation. A rate may be a `Curve`.
    intensity : float or Uniform
        The mean number of jumps in a unit of time.
    dividends : Dividends or list, optional
        Those of every stock, or a list with those of each.
    """

    jumps: Jumps
    is_exact = True

    def __init__(
        self,
        spot: Ranged,
        *,
        rate: Rate,
        sigma: Ranged,
        intensity: float | Uniform,
        jump_mean: Ranged,
        jump_std: Ranged,
        dividends: Dividends | Sequence[Dividends | None] | None = None,
    ) -> None:
        super().__init__(spot, None)
        self.n_brownian = self.n_states
        self._set_carry(rate, dividends)
        self.sigma = self._volatilities(sigma)
        self.intensity = self._number("intensity", intensity, -np.inf)
        self.jump_mean = self._per_state("jump_mean", jump_mean)
        self.jump_std = self._per_state("jump_std", jump_std)
        for name, value in {"spot": spot, "intensity": intensity, "jump_std": jump_std}.items():
            numbers, ranges = split_ranges(value)
            if min([np.min(numbers), *(ends_of(r)[0] for r in ranges.values())]) < 0:
                raise ValueError(f"{name} must not be negative, got {value!r}.")
        self.jumps = Jumps(
            "intensity" if isinstance(intensity, Uniform) else intensity, stats.norm()
        )

    def arguments(self) -> dict[str, Any]:
        return super().arguments() | {"spot": self.x0}

    def diffusion(self, t: float, x: Array) -> Array:
        """Return the diagonal diffusion, of shape (n, n_states)."""
        return self.sigma * x

    def _jump_sizes(self, t: float, x: Array, marks: Array) -> Array:
        return x * np.expm1(self.jump_mean + self.jump_std * marks)

    def _integrate(self, times: Array, starts: Array, brownian: Array) -> Array:
        """Return the states without their jumps, which `_run` multiplies in."""
        kappa = np.expm1(self.jump_mean + self.jump_std**2 / 2)
        growth = self._constant_rate - self.intensity * kappa - self.sigma**2 / 2
        logs = brownian * by_path(self.sigma) + (times - times[0])[:, None] * by_path(growth)
        return starts[:, None] * np.exp(logs, out=logs)

    def _run(self, times: Array, starts: Array, brownian: Array, draws: Draws) -> Chunk:
        rates = np.broadcast_to(np.ravel(self.intensity), len(starts))
        arrivals = Arrivals(draws, marks_of(self.jumps), len(starts))
        arrivals.advance(times[0], times[-1], rates, lambda rows, _: rates[rows])
        events, states = arrivals.events(), self._integrate(times, starts, brownian)
        mean, std = (np.broadcast_to(p, starts.shape) for p in (self.jump_mean, self.jump_std))
        jumped, which = np.unique(events.paths, return_inverse=True)
        counts, marks = np.zeros((2, len(jumped), len(times), 1))
        places = which, events.steps(times) + 1
        np.add.at(counts, places, 1.0)
        np.add.at(marks, places, events.marks)
        logs = by_path(mean[jumped]) * counts + by_path(std[jumped]) * marks
        states[jumped] *= np.exp(logs.cumsum(axis=1))
        return Chunk(states, brownian, events)
