"""Fractional Brownian motion."""

import functools
from typing import Any, Self

import numpy as np
from scipy import linalg

from sigbsde._checks import check_between
from sigbsde._types import Array
from sigbsde.models._simulator import Simulator
from sigbsde.paths._dynamics import Chunk
from sigbsde.paths._ranges import Parameters

# The factor of a longer grid's covariance would take too long, and too much memory.
_MOST_STEPS = 5_000
# Added to each increment's variance, as a share of it. At H = 1 they are all proportional.
_JITTER = 1e-9


class FractionalBrownianMotion(Simulator):
    """The Gaussian process from 0 with E (X_t − X_s)² = (t − s)^(2H) for s < t, exact on any grid.

    Its increments are W's, standardised, times the Cholesky factor of their covariance. A grid may
    have up to 5,000 steps. An observed path needs no W, since it tells its own.

    Parameters
    ----------
    hurst : float
        H in (0, 1]. Below ½ its moves tend to reverse, and above ½ to go on.

    Examples
    --------
    >>> from sigbsde import FractionalBrownianMotion
    >>> FractionalBrownianMotion(0.1).simulate(n_paths=5, n_steps=10).shape
    (5, 11, 1)
    """

    needs_brownian = False

    def __init__(self, hurst: float) -> None:
        self.hurst = check_between("hurst", check_between("hurst", hurst), 0, 1, closed=True)
        super().__init__(self.function)
        del self.function  # The method serves, and needs no saving.

    def check_past(self, times: Array, states: Array, brownian: Array | None) -> None:
        if states[0].any():
            raise ValueError(f"X starts at {states[0, 0]:g}, and this model at 0.")

    def after(self, times: Array, states: Array, brownian: Any, parameters: Parameters) -> Self:
        if self._past is None and len(times) > 1:
            values = states[:, 1:, 0].T
            steps = linalg.solve_triangular(
                _factor(self.hurst, times.tobytes()), values, lower=True
            )
            brownian = np.pad(steps.T.cumsum(axis=1), [(0, 0), (1, 0)])[..., None]
        return super().after(times, states, brownian, parameters)

    def forecasts(self, times: Array, past: Chunk, ahead: Array, parameters: Parameters) -> Array:
        """Return the conditional means of the moves, less the part that all paths share."""
        whole = times if self._past is None else np.append(self._past[0][:-1], times)
        first, n_seen = len(whole) - len(times), past.brownian.shape[1] - 1
        factor = _factor(self.hurst, whole.tobytes())[first:, first : first + n_seen]
        of_steps = factor[np.searchsorted(times, ahead) - 1] - factor[n_seen - 1]
        of_points = -np.diff(of_steps, prepend=0, append=0)
        return (past.brownian[..., 0] @ of_points.T)[..., None]

    def function(self, times: Array, brownian: Array) -> Array:
        values = np.diff(brownian[..., 0]) @ _factor(self.hurst, times.tobytes()).T
        return np.pad(values, [(0, 0), (1, 0)])[..., None]


@functools.lru_cache(maxsize=4)
def _factor(hurst: float, grid: bytes) -> Array:
    """Return the lower triangular matrix that takes W's increments to X at the later times."""
    times = np.frombuffer(grid)
    if len(times) > _MOST_STEPS + 1:
        raise ValueError(
            f"FractionalBrownianMotion takes up to {_MOST_STEPS:,} steps, got {len(times) - 1:,}. "
            "Pass a smaller n_steps."
        )
    covariance = -np.diff(np.diff(np.abs(times[:, None] - times) ** (2 * hurst)), axis=0) / 2
    rounding = 4 * len(times) * np.spacing(times[-1] ** (2 * hurst))  # Of those differences.
    covariance += np.diag(_JITTER * np.diag(covariance) + rounding)
    return linalg.cholesky(covariance, lower=True).cumsum(axis=0) / np.sqrt(np.diff(times))
