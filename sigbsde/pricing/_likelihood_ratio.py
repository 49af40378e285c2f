"""Delta and gamma by likelihood ratios, which need no bump and suit payoffs that jump.

In some models, moving today's state by m does the same to every later state as adding θ(m) to the
first step's normals ξ. The value is then E[f exp(θ·ξ − |θ|² / 2)] on the unmoved paths. With
θ = A m + B m² / 2, its derivatives weight f by Aᵀξ, and by Aᵀξ ξᵀA − AᵀA + diag(Bᵀξ).
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from sigbsde._types import Array
from sigbsde.pricing._monte_carlo import MonteCarlo
from sigbsde.sampling._noise import Noise

# The moves from which A and B are found, as a share of the first step's, and Newton's steps for θ.
_MOVE, _N_STEPS = 0.01, 5


@dataclass(frozen=True, eq=False)
class LikelihoodRatio:
    """`slopes` and `bends` are A and B, (n_brownian, n_states). `centre` (k,) is taken off f."""

    inner: MonteCarlo
    slopes: Array
    bends: Array
    centre: Array

    @classmethod
    def if_possible(cls, inner: MonteCarlo, centre: Array) -> Self | None:
        """Return it if the model has such a θ, and nothing reads the path before its first step."""
        seasoned, times, d = inner.seasoned, inner.ladder.rungs[0], inner.seasoned.model.n_states
        is_watched = any(event.is_continuous for event in seasoned.events)
        is_read_at_once = is_watched or seasoned.terms.market.has_short_rate or callable(inner.rate)
        if len(inner.ladder) > 1 or seasoned.model.n_brownian != d:
            return None
        if is_read_at_once or inner.survey.reads_start:
            return None
        noise = Noise.on_bridge(times, d, 0, d + 8)
        root, after = np.sqrt(times[1] - times[0]), np.c_[: len(times)] > 0

        def states(moves: Array | float, shifts: Array) -> Array:
            brownian = noise.brownian(times) + root * shifts[..., None, :] * after
            return seasoned.simulate(times, brownian, noise.jump, moves).states[:, 1:]

        def shift_for(move: Array) -> Array:
            shift, aim = np.zeros(d), states(move, np.zeros(d))[0, 0]
            for _ in range(_N_STEPS):
                shift += np.linalg.solve(loadings, aim - states(0.0, shift)[0, 0])
            return shift

        try:
            with np.errstate(all="ignore"):
                loadings = np.transpose(
                    [(states(0.0, _MOVE * e) - states(0.0, -_MOVE * e))[0, 0] for e in np.eye(d)]
                ) / (2 * _MOVE)
                sizes = _MOVE * np.linalg.norm(loadings, axis=1)
                up, down = (
                    np.transpose([shift_for(side * m) for m in np.diag(sizes)]) for side in (1, -1)
                )
                misfit = states(sizes, np.zeros(d)) - states(0.0, up.sum(axis=1))
        except (ValueError, ArithmeticError):  # The diffusion may be singular.
            return None
        is_lost_in_rounding = (sizes < 1e-7 * np.abs(seasoned.state)).any()
        if is_lost_in_rounding or not (np.abs(misfit) <= 1e-6 * sizes).all():
            return None
        return cls(inner, (up - down) / (2 * sizes), (up + down) / sizes**2, centre)

    def draws(self, level: int, noise: Noise) -> Array:
        """Return (k, 1 + n_states, n_states, n): delta, and then the rows of gamma."""
        times, d = self.inner.ladder.rungs[0], len(self.slopes)
        normals = noise.brownian(times)[:, 1].T / np.sqrt(times[1] - times[0])
        weights = np.empty((1 + d, d, len(noise)))
        weights[0] = self.slopes.T @ normals
        weights[1:] = (
            weights[0, None] * weights[0, :, None] - (self.slopes.T @ self.slopes)[..., None]
        )
        weights[1 + np.arange(d), np.arange(d)] += self.bends.T @ normals
        values = self.inner.draws(level, noise) - self.centre[:, None]
        return (values * noise.weights if noise.is_wide else values)[:, None, None] * weights
