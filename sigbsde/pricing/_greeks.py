"""Delta and gamma of the value after today: by bumps or by likelihood ratios."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from sigbsde._types import Array
from sigbsde.engine import _multilevel
from sigbsde.engine._clock import Clock, OutOfTimeError
from sigbsde.engine._multilevel import Level, Limit
from sigbsde.engine._sample import Resources, Sample
from sigbsde.pricing._estimator import Estimator
from sigbsde.pricing._likelihood_ratio import LikelihoodRatio
from sigbsde.pricing._monte_carlo import MonteCarlo
from sigbsde.pricing._pricer import LEAST_SHARE, Pricer
from sigbsde.pricing._smoothing import Smoothed
from sigbsde.sampling._noise import Noise
from sigbsde.statistics._differences import BIAS_SCALE, Greeks, Stencil

# The first bump, as a share of a state's move up to maturity, and how often it may be halved.
FIRST_BUMP, _MAX_HALVINGS = 0.15, 7
# Delta is sampled until its error, over this share of a state's move in the contract's whole life,
# is within the tolerance, and gamma's likewise, within twice that.
_MOVE = 0.5
# They get at most so many nominal microseconds, twice that on a ladder, or so many times the
# value's work. A pilot gets the last.
_MOST_COST, _MOST_TIMES, _PILOT_COST = 2e6, 4, 5e4
# Likelihood ratios are taken unless they need this many times the work, since they have no bias.
_HANDICAP = 2.0
# With more states than this, they would have too much noise.
_MAX_RATIO_STATES = 16


class _Result(NamedTuple):
    """Each has a first axis of k. `widths` are the levels' shares of the `noise`."""

    greeks: Greeks
    noise: Greeks
    bias: Greeks
    widths: list[Greeks]


class _Method(ABC):
    """A way to draw the Greeks, and its `samples`, one for each level.

    moves : of each state, over which the Greeks' errors are weighed.
    aims : the tolerances for delta's noise, (k, n_states).
    """

    samples: list[Sample]

    def __init__(self, estimator: Estimator, pricer: Pricer, resources: Resources) -> None:
        self.estimator, self.resources = estimator, resources
        self.drawing, self.moves = pricer.simulation.drawing, _MOVE * estimator.survey.probes.moves
        if pricer.lacks_a_tail:  # Its share in the Greeks would be far larger than in the value.
            self.drawing = replace(self.drawing, is_wide=True)
        left = 1 - estimator.seasoned.today / estimator.seasoned.horizon
        self.aims = pricer.tolerance[:, None] / self.moves * np.sqrt(left)

    @property
    def spent(self) -> float:
        return sum(sample.spent for sample in self.samples)

    @abstractmethod
    def result(self) -> _Result: ...

    def shortfalls(self, errors: Greeks) -> Array:
        """Return the ratio of each error to its aim, (k, n_states)."""
        sizes = np.maximum(errors.delta, (errors.gamma * self.moves).max(axis=2) / 4)
        # A contract of a book that has ended has no tolerance, and its Greeks do not count.
        return np.divide(sizes, self.aims, out=0 * sizes, where=self.aims > 0)

    def lower_bias(self, result: _Result) -> bool:
        """Start the samples anew with less bias, if they have too much."""
        return False

    def grow(self, result: _Result, most_cost: float) -> None:
        widths = np.array([self.shortfalls(each) for each in result.widths])
        _multilevel.grow(self.samples, widths, np.ones(1), most_cost)

    def _started(self, draw: Callable[[int, Noise], Array], n_values: float) -> list[Sample]:
        """Return first samples of a `draw` that costs as much as so many values."""
        samples, most = [], 2**19 // len(self.moves) ** 2
        for level in range(len(self.estimator.ladder)):
            plan = self.drawing.plan(draw, [self.estimator], level)
            cost = plan.cost + (n_values - 1) * self.estimator.cost(level)
            plan = replace(plan, cost=cost, chunk_size=min(plan.chunk_size, most))
            samples.append(Sample(plan, self.resources, _PILOT_COST, 2**10))
        return samples

    def _levels(self) -> list[Level]:
        return list(map(Level.of, self.samples, self.estimator.ladder.weights.T))


class _Bumps(_Method):
    """Differences, with bumps as large as their own bias allows."""

    def __init__(self, estimator: Estimator, pricer: Pricer, resources: Resources) -> None:
        super().__init__(estimator, pricer, resources)
        probes = estimator.survey.probes
        # A state that is never negative, such as a variance, is not bumped below zero.
        self.room = np.where(probes.states.min(axis=(0, 1)) >= 0, probes.states[0, 0], np.inf)
        sizes = FIRST_BUMP * probes.moves
        self._bump_by(np.clip(self.room / 4, sizes / 32, sizes))
        self.least = self.stencil.sizes / 2**_MAX_HALVINGS

    def result(self) -> _Result:
        (base, *higher), stencil = self._levels(), self.stencil
        # A kink that few paths or none have met would add about the mean slope to such a path.
        slopes = stencil.slopes(np.abs(base.limit.mean(axis=0))) / self.samples[0].sums.counts.sum()
        base = base._replace(grain=np.maximum(base.grain, slopes.max(axis=-1, keepdims=True)))
        limit = Limit.of([base, *higher])
        self.own_bias = stencil.bias(np.sqrt(np.maximum(limit.value**2 - 9 * limit.stderr**2, 0)))
        value, noise, bias = map(stencil.greeks, (limit.value, limit.noise, limit.bias))
        return _Result(value, noise, bias.plus(self.own_bias), [*map(stencil.greeks, limit.widths)])

    def lower_bias(self, result: _Result) -> bool:
        bias, noise, sizes = self.own_bias, result.noise, self.stencil.sizes
        aims = np.where(self.aims > 0, self.aims, np.inf)
        is_biased = (bias.delta > np.maximum(noise.delta, aims / 4)).any(axis=0)
        slight = (aims / self.moves)[..., None]
        is_biased |= (bias.gamma > np.maximum(noise.gamma, slight)).any(axis=(0, 2))
        if (is_halved := is_biased & (sizes > self.least)).any():
            self._bump_by(sizes / (1 + is_halved))
        return bool(is_halved.any())

    def _bump_by(self, sizes: Array) -> None:
        stencil = Stencil(sizes, np.maximum(3.1 * sizes - self.room, 0))
        draw = partial(_differences, self.estimator, stencil, self.resources.clock)
        self.samples, self.stencil = self._started(draw, stencil.n_values), stencil


def _differences(
    estimator: Estimator, stencil: Stencil, clock: Clock, level: int, noise: Noise
) -> Array:
    def value(move: Array) -> Array:
        clock.check()
        return estimator.draws(level, noise, move)

    draws = stencil.draws(value, noise.signs(len(stencil.sizes)))
    return draws * noise.weights if noise.is_wide else draws


class _Ratios(_Method):
    def __init__(self, ratio: LikelihoodRatio, pricer: Pricer, resources: Resources) -> None:
        super().__init__(ratio.inner, pricer, resources)
        self.samples = self._started(
            ratio.draws, 1 + 0.005 * len(self.moves) ** 2 / ratio.inner.cost(0)
        )

    def result(self) -> _Result:
        limit = Limit.of(self._levels())
        parts = limit.value, limit.noise, limit.bias
        value, noise, bias = (Greeks(part[:, 0], part[:, 1:]) for part in parts)
        return _Result(value, noise, bias, [noise])


def greeks_of(
    estimator: Estimator, value: Array, pricer: Pricer, resources: Resources
) -> tuple[Greeks, Greeks]:
    """Return the Greeks of about this `value`, with a first axis of k, and their errors.

    If there is no time for a first sample, they are NaN with infinite errors.
    """
    try:
        method = _better_method(estimator, value, pricer, resources)
    except OutOfTimeError:
        shape = len(value), *[estimator.seasoned.model.n_states] * 2
        return tuple(Greeks(np.full(shape[:2], v), np.full(shape, v)) for v in (np.nan, np.inf))  # type: ignore[return-value]
    own_cost = _MOST_COST * min(len(method.samples), 2)
    left, result = max(own_cost, _MOST_TIMES * pricer.simulation.spent), method.result()
    with suppress(OutOfTimeError):
        while resources.clock.time_left > 0:
            spent = method.spent
            if method.lower_bias(result):
                left = max(left - spent, left / 2)
            elif method.shortfalls(result.noise).max() > 1 and left > 1.25 * spent:
                method.grow(result, left - spent)
            else:
                break
            result = method.result()
    result = method.result()
    return result.greeks, result.noise.plus(result.bias).plus(_unseen(method, pricer))


def _unseen(method: _Method, pricer: Pricer) -> Greeks:
    """Return the errors that the Greeks' own draws cannot show.

    They inherit the value's biases, and what its sample lacks. Like the value, they have a floor.
    """
    estimator, scale = method.estimator, BIAS_SCALE * method.estimator.survey.probes.moves
    lacking = (pricer.result.error - pricer.figure.error) * (not pricer.lacks_a_tail)
    bias = (estimator.correction.error + abs(estimator.of_steps) + lacking)[:, None]
    inherited = Greeks(bias / scale, bias[..., None] / np.outer(scale, scale))
    least = LEAST_SHARE * method.aims * pricer.varies[:, None]
    return inherited.plus(Greeks(least, least[..., None] / method.moves))


def _better_method(
    estimator: Estimator, value: Array, pricer: Pricer, resources: Resources
) -> _Method:
    def cost(method: _Method) -> float:
        result = method.result()
        return method.shortfalls(result.noise.plus(result.bias)).max() ** 2 * method.spent

    bumps = _Bumps(estimator, pricer, resources)
    plain = estimator.inner if isinstance(estimator, Smoothed) else estimator
    has_many = len(bumps.moves) > _MAX_RATIO_STATES
    if type(plain) is not MonteCarlo or has_many or cost(bumps) < 4 * bumps.spent:
        return bumps
    if (ratio := LikelihoodRatio.if_possible(plain, estimator.survey, value)) is None:
        return bumps
    ratios = _Ratios(ratio, pricer, resources)
    return ratios if cost(ratios) < _HANDICAP * cost(bumps) else bumps
