"""Delta and gamma of the value after today: by bumps or by likelihood ratios."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from sigbsde._types import Array
from sigbsde.estimation._differences import BIAS_SCALE, Greeks, Stencil
from sigbsde.estimation._extrapolation import extrapolated
from sigbsde.estimation._scrambles import half_width, significant
from sigbsde.pricing._dependence import Dependence
from sigbsde.pricing._estimator import Estimator
from sigbsde.pricing._likelihood_ratio import LikelihoodRatio
from sigbsde.pricing._monte_carlo import MonteCarlo
from sigbsde.pricing._run import LEAST_SHARE, Run
from sigbsde.pricing._sample import Sample, first_size
from sigbsde.pricing._smoothing import Smoothed
from sigbsde.sampling._noise import Noise

# The first bump, as a share of a state's move up to maturity, and how often it may be halved.
FIRST_BUMP, _MAX_HALVINGS = 0.15, 7
# Delta is sampled until its error, over this share of a state's move in the contract's whole life,
# is within the tolerance, and gamma's likewise, within twice that.
_MOVE = 0.5
# They get at most so many nominal microseconds, or times the value's work. A pilot gets the last.
_MOST_COST, _MOST_TIMES, _PILOT_COST = 2e6, 4, 5e4
# Likelihood ratios are taken unless they need this many times the work, since they have no bias.
_HANDICAP = 2.0
# With more states than this, they would have too much noise.
_MAX_RATIO_STATES = 16


class _Result(NamedTuple):
    """Each has a first axis of k."""

    greeks: Greeks
    noise: Greeks
    bias: Greeks


class _Method(ABC):
    """A way to draw the Greeks, and its `sample`.

    moves : of each state, over which the Greeks' errors are weighed.
    aims : the tolerances for delta's noise, (k, n_states).
    """

    sample: Sample

    def __init__(self, estimator: Estimator, run: Run, dependence: Dependence) -> None:
        self.estimator, self.run, self.moves = estimator, run, _MOVE * dependence.moves
        self.resources = run.attempt.drawing.resources
        left = 1 - estimator.position.today / estimator.position.horizon
        self.aims = run.tolerance[:, None] / self.moves * np.sqrt(left)

    @abstractmethod
    def result(self) -> _Result: ...

    def shortfall(self, errors: Greeks) -> float:
        """Return the largest ratio of an error to its aim."""
        sizes = np.maximum(errors.delta, (errors.gamma * self.moves).max(axis=2) / 4)
        # A contract of a book that has ended has no tolerance, and its Greeks do not count.
        return float(np.max(np.divide(sizes, self.aims, out=0 * sizes, where=self.aims > 0)))

    def lower_bias(self, result: _Result) -> bool:
        """Start the sample anew with less bias, if it has too much."""
        return False

    def _begin(self, draw: Callable[[Noise], Array], cost: float) -> None:
        chunk_size = min(self.estimator.chunk_size, 2**19 // len(self.moves) ** 2)
        plan = self.run.attempt.drawing.plan(draw, [self.estimator], cost, chunk_size)
        self.sample = Sample(plan, first_size(plan.cost, _PILOT_COST, 2**10), self.resources)


class _Bumps(_Method):
    """Differences, with bumps as large as their own bias allows."""

    def __init__(self, estimator: Estimator, run: Run, dependence: Dependence) -> None:
        super().__init__(estimator, run, dependence)
        # A state that is never negative, such as a variance, is not bumped below zero.
        self.room = np.where(
            dependence.states.min(axis=(0, 1)) >= 0, dependence.states[0, 0], np.inf
        )
        sizes = FIRST_BUMP * dependence.moves
        self._bump_by(np.clip(self.room / 4, sizes / 32, sizes))
        self.least = self.stencil.sizes / 2**_MAX_HALVINGS

    def result(self) -> _Result:
        sums, stencil = self.sample.sums, self.stencil
        limits, steps = extrapolated(sums.means, self.estimator.orders)
        self.own_bias = stencil.bias(significant(limits, 3))
        # A kink that few paths or none have met would add about the mean slope to such a path.
        slopes = stencil.slopes(np.abs(limits.mean(axis=0))) / sums.counts.sum()
        grain = np.maximum(sums.grain[-1], slopes.max(axis=-1, keepdims=True))
        noise, bias = stencil.greeks(half_width(limits, grain)), stencil.greeks(steps)
        return _Result(stencil.greeks(limits.mean(axis=0)), noise, bias.plus(self.own_bias))

    def lower_bias(self, result: _Result) -> bool:
        bias, noise, sizes = self.own_bias, result.noise, self.stencil.sizes
        aims = np.where(self.aims > 0, self.aims, np.inf)
        is_biased = (bias.delta > np.maximum(noise.delta, aims / 4)).any(axis=0)
        slight = (aims / self.moves)[..., None]
        is_biased |= (bias.gamma > np.maximum(2 * noise.gamma, slight)).any(axis=(0, 2))
        if (is_halved := is_biased & (sizes > self.least)).any():
            self._bump_by(sizes / (1 + is_halved))
        return bool(is_halved.any())

    def _bump_by(self, sizes: Array) -> None:
        self.stencil = stencil = Stencil(sizes, np.maximum(3.1 * sizes - self.room, 0))
        self._begin(
            partial(_differences, self.estimator, stencil), self.estimator.cost * stencil.n_values
        )


def _differences(estimator: Estimator, stencil: Stencil, noise: Noise) -> Array:
    signs = noise.signs(len(stencil.sizes))
    draws = stencil.draws(partial(estimator.draws, noise), signs)
    return draws * noise.weights if noise.is_wide else draws


class _Ratios(_Method):
    def __init__(self, ratio: LikelihoodRatio, run: Run, dependence: Dependence) -> None:
        super().__init__(ratio.inner, run, dependence)
        self._begin(ratio.draws, ratio.inner.cost + 0.005 * len(self.moves) ** 2)

    def result(self) -> _Result:
        means = self.sample.sums.means[:, 0]
        parts = means.mean(axis=0), half_width(means), 0 * means[0]
        return _Result(*(Greeks(part[:, 0], part[:, 1:]) for part in parts))


def greeks_of(
    estimator: Estimator, level: Array, run: Run, dependence: Dependence
) -> tuple[Greeks, Greeks]:
    """Return the Greeks of a value of about `level`, with a first axis of k, and their errors."""
    method = _better_method(estimator, level, run, dependence)
    left = max(_MOST_COST, _MOST_TIMES * run.attempt.sample.spent)
    result = method.result()
    while method.resources.time_left > 0:
        sample, ratio = method.sample, method.shortfall(result.noise)
        if method.lower_bias(result):
            left = max(left - sample.spent, left / 2)
        elif ratio > 1 and left > 1.25 * sample.spent:
            sample.grow(ratio, left - sample.spent)
        else:
            break
        result = method.result()
    return result.greeks, result.noise.plus(result.bias).plus(_unseen(method, run, dependence))


def _unseen(method: _Method, run: Run, dependence: Dependence) -> Greeks:
    """Return the errors that the Greeks' own draws cannot show.

    They inherit the value's biases, and what its sample lacks. Like the value, they have a floor.
    """
    estimator, scale = method.estimator, BIAS_SCALE * dependence.moves
    lacking = run.figure.error - run.attempt.figure.error
    bias = sum(estimator.biases.values(), estimator.noise + lacking)[:, None]
    inherited = Greeks(bias / scale, bias[..., None] / np.outer(scale, scale))
    varies = run.attempt.sample.sums.grain[-1, 0, :, None] > 0
    least = LEAST_SHARE * method.aims * varies
    return inherited.plus(Greeks(least, least[..., None] / method.moves))


def _better_method(estimator: Estimator, level: Array, run: Run, dependence: Dependence) -> _Method:
    def cost(method: _Method) -> float:
        result = method.result()
        return method.shortfall(result.noise.plus(result.bias)) ** 2 * method.sample.spent

    bumps = _Bumps(estimator, run, dependence)
    plain = estimator.inner if isinstance(estimator, Smoothed) else estimator
    if (
        type(plain) is not MonteCarlo
        or len(dependence.moves) > _MAX_RATIO_STATES
        or cost(bumps) < 4 * bumps.sample.spent
    ):
        return bumps
    if (ratio := LikelihoodRatio.if_possible(plain, dependence, level)) is None:
        return bumps
    ratios = _Ratios(ratio, run, dependence)
    return ratios if cost(ratios) < _HANDICAP * cost(bumps) else bumps
