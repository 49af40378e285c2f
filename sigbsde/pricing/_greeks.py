"""Delta and gamma of the value after today, with bumps as large as their own bias allows."""

from functools import partial

import numpy as np

from sigbsde._types import Array
from sigbsde.estimation._differences import Greeks, Stencil
from sigbsde.estimation._extrapolation import extrapolated
from sigbsde.estimation._scrambles import half_width, significant
from sigbsde.pricing._dependence import Dependence
from sigbsde.pricing._estimator import Estimator
from sigbsde.pricing._run import Run
from sigbsde.pricing._sample import Sample, first_size
from sigbsde.sampling._noise import Noise

# The first bump, as a share of a state's move up to maturity, and how often it may be halved.
FIRST_BUMP, _MAX_HALVINGS = 0.15, 7
# Delta is sampled until its error, over this share of a state's move in the contract's whole life,
# is within the tolerance, and gamma's likewise, within twice that.
_MOVE = 0.5
# They get at most so many nominal microseconds, or times the value's work.
_MOST_COST, _MOST_TIMES = 2.8e6, 4
# After this share of that work, the rest goes to the states whose noise is near the worst one's.
_JOINT_SHARE, _NEAR_WORST = 0.25, 0.7
# A bias of the value is taken to vary over this share of a state's move.
_BIAS_SCALE = 0.5


def greeks_of(estimator: Estimator, run: Run, found: Dependence) -> tuple[Greeks, Greeks]:
    """Return the Greeks, with a first axis of k, and their errors."""
    work, axes = max(_MOST_COST, _MOST_TIMES * run.sample.spent), np.arange(len(found.moves))
    greeks, errors = _Differences(estimator, run, found).of(axes, work)
    unseen = sum(estimator.biases.values(), estimator.noise + 0 * run.tolerance)[:, None]
    scale = _BIAS_SCALE * found.moves
    return greeks, Greeks(
        errors.delta + unseen / scale, errors.gamma + unseen[..., None] / np.outer(scale, scale)
    )


class _Differences:
    """`aims` are those of delta's noise, (k, n_states)."""

    def __init__(self, estimator: Estimator, run: Run, found: Dependence) -> None:
        self.estimator, self.run, self.moves, position = (
            estimator,
            run,
            _MOVE * found.moves,
            estimator.position,
        )
        self.aims = (
            run.tolerance[:, None] / self.moves * np.sqrt(1 - position.today / position.horizon)
            + 1e-300
        )
        # A state that is never negative, such as a variance, is not bumped below zero.
        self.room = np.where(found.states.min(axis=(0, 1)) >= 0, found.states[0, 0], np.inf)
        self.sizes = np.clip(self.room / 4, FIRST_BUMP * found.moves / 32, FIRST_BUMP * found.moves)
        self.least = self.sizes / 2**_MAX_HALVINGS

    def of(self, axes: Array, work: float) -> tuple[Greeks, Greeks]:
        """Return the Greeks in some of the states, and their errors, for at most so much `work`."""
        aims, moves, (stencil, sample) = self.aims[:, axes], self.moves[axes], self._begin(axes)
        while True:
            limits, steps = extrapolated(sample.sums.means, self.estimator.orders)
            greeks, bias = stencil.greeks(limits.mean(axis=0)), stencil.bias(significant(limits))
            noise = stencil.greeks(half_width(limits, sample.sums.grain[-1]))
            errors = Greeks(*map(sum, zip(noise, bias, stencil.greeks(steps), strict=True)))
            if self.run.resources.time_left <= 0:
                return greeks, errors
            is_biased = (bias.delta > np.maximum(noise.delta, aims / 4)).any(axis=0)
            is_biased |= (bias.gamma > np.maximum(2 * noise.gamma, (aims / moves)[..., None])).any(
                axis=(0, 2)
            )
            is_biased &= stencil.sizes > self.least[axes]
            ratios = (
                np.maximum(noise.delta, noise.gamma.diagonal(0, 1, 2) * moves / 4) / aims
            ).max(axis=0)
            is_noisy, left = ratios > max(1, _NEAR_WORST * ratios.max()), work - sample.spent
            most = work * (1 if is_noisy.all() else _JOINT_SHARE) - sample.spent
            if is_biased.any():
                self.sizes[axes[is_biased]] /= 2
                work, (stencil, sample) = left, self._begin(axes)
            elif is_noisy.any() and most > sample.spent / 4:
                sample.grow(ratios.max(), most)
            elif is_noisy.any() and not is_noisy.all() and left > 2 * sample.spent:
                return _merged(
                    (greeks, errors), self.of(axes[is_noisy], left), np.flatnonzero(is_noisy)
                )
            else:
                return greeks, errors

    def _begin(self, axes: Array) -> tuple[Stencil, Sample]:
        sizes, estimator = self.sizes[axes], self.estimator
        stencil = Stencil(sizes, np.maximum(3.1 * sizes - self.room[axes], 0))
        draw = partial(_draws, estimator, stencil, np.eye(len(self.sizes))[axes])
        chunk_size = min(estimator.chunk_size, 2**19 // len(axes) ** 2)
        plan = self.run.plan(draw, [estimator], estimator.cost * stencil.n_values, chunk_size)
        return stencil, Sample(plan, first_size(plan.cost, 5e4, 2**10), self.run.resources)


def _draws(estimator: Estimator, stencil: Stencil, directions: Array, noise: Noise) -> Array:
    signs = np.where(noise.uniforms(1, len(directions)).T < 0.5, -1.0, 1.0)
    draws = stencil.draws(lambda move: estimator.draws(noise, move @ directions), signs)
    return draws * noise.weights if noise.is_wide else draws


def _merged(
    whole: tuple[Greeks, Greeks], part: tuple[Greeks, Greeks], axes: Array
) -> tuple[Greeks, Greeks]:
    """Put a later estimate of some states' Greeks and errors in place of the earlier one."""
    for old, new in zip(whole, part, strict=True):
        old.delta[:, axes], old.gamma[:, axes[:, None], axes] = new
    return whole
