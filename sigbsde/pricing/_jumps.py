"""Finding a jump in the payments, which a sample of bumped paths may never cross."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sigbsde._types import Array
from sigbsde.engine._sample import Sample
from sigbsde.engine._scouts import N_SCOUTS, far_out
from sigbsde.pricing._monte_carlo import MonteCarlo
from sigbsde.pricing._simulation import Drawing
from sigbsde.sampling._noise import Noise
from sigbsde.sampling._sobol import Points
from sigbsde.statistics._differences import beyond_the_slopes

# More paths meet rarer jumps.
_N_PATHS = 4 * N_SCOUTS
# Where none was seen, up to so many were due, with a confidence of 95 %.
_MISSED_CROSSINGS = 3


class Bumped(NamedTuple):
    """What a bump does to the paths, for each contract.

    slope, size : the mean of the paths' slopes, and that of their absolute values.
    unexplained : the mean of what the bump does beyond them.
    jump : the usual size of that in a draw, where it happens. A wide path's draw has its weight.
    """

    slope: Array
    size: Array
    unexplained: Array
    jump: Array


class TrialPaths:
    """An estimator's `values` on its lowest rung.

    Their `noise` is wide if the problem allows, to meet rare levels.
    """

    def __init__(self, estimator: MonteCarlo, drawing: Drawing) -> None:
        plan = drawing.plan(estimator.draws, [estimator], 0)
        points = Points.of(plan.seed + 9, range(1), range(min(_N_PATHS, plan.chunk_size)))
        self.noise = Noise(points, plan.construction, True, plan.wide_jumps)
        if (values := far_out(lambda: estimator.draws(0, self.noise))) is None:
            self.noise = Noise(points, plan.construction)
            values = estimator.draws(0, self.noise)
        self.values = values
        weights = self.noise.weights if self.noise.is_wide else np.ones(len(self.noise))
        self.weights, self._in_a_draw = weights / len(weights), weights if drawing.is_wide else 1

    def bumped(self, values: Callable[[float], Array], bump: float, n_pieces: int = 1) -> Bumped:
        """`values` gives these paths' draws after any part of the `bump`."""
        first, beyond = beyond_the_slopes(values, self.values, bump, n_pieces)
        slope, size, unexplained = (v @ self.weights for v in (first, np.abs(first), beyond))
        squares = (beyond**2 * self._in_a_draw) @ self.weights
        jump = abs(bump) * squares / np.maximum(unexplained, 1e-300)
        return Bumped(slope, size, unexplained, jump)


def uneven(sizes: Array) -> Array:
    """Return a bump of all entries by about these `sizes`. It is random, so that little cancels."""
    return sizes * np.random.default_rng(0).uniform(0.5, 1.5, len(sizes))


def of_missed_crossings(jump: Array, sample: Sample) -> Array:
    """Return what a mean may lack, if a path that crosses would add `jump` to its draw."""
    return _MISSED_CROSSINGS * jump / sample.sums.counts.sum()
