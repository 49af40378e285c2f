"""The Greeks: of what today's events pay, and by bumps or likelihood ratios of the rest."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np

from sigbsde._types import Array
from sigbsde.engine._clock import Clock, OutOfTimeError
from sigbsde.engine._multilevel import SIGNIFICANT, Level, Limit, Multilevel
from sigbsde.engine._sample import Resources, Sample
from sigbsde.engine._scouts import far_out
from sigbsde.pricing._derivatives import Decisions, drawing_for, first_samples
from sigbsde.pricing._estimator import Estimator
from sigbsde.pricing._figures import Scenarios
from sigbsde.pricing._jumps import Bumped, TrialPaths, of_missed_crossings, uneven
from sigbsde.pricing._likelihood_ratio import LikelihoodRatio
from sigbsde.pricing._monte_carlo import MonteCarlo
from sigbsde.pricing._pilots import CLEARLY_LESS, PILOT_COST
from sigbsde.pricing._pricer import LEAST_SHARE, Pricer
from sigbsde.pricing._smoothing import Smoothed
from sigbsde.pricing._theta import theta_of
from sigbsde.sampling._noise import Noise
from sigbsde.statistics._differences import BIAS_SCALE, Greeks, Stencil

# The first bump, as a share of a state's move up to maturity, and how often it may be halved.
FIRST_BUMP, _MAX_HALVINGS = 0.15, 7
# They get at most so many nominal microseconds, twice that on a ladder, or so many times the
# value's work.
MOST_COST, MOST_TIMES = 2e6, 4
# With more states than this, likelihood ratios would have too much noise.
_MAX_RATIO_STATES = 16
# What jumps add to one state's bump is at most so many times what they add to a bump of them all.
# That is measured on few crossings, and the states may partly cancel.
_JUMP_MARGIN = 10


def todays_greeks(
    scenarios: Scenarios, pricer: Pricer | None, resources: Resources
) -> tuple[Greeks, Greeks, Array]:
    """Return the Greeks, their errors, and theta with its own, (2, k).

    The errors cover both sides of a close decision today.
    """
    decisions, later, thetas = Decisions(scenarios, pricer), {}, {}
    for way, estimator in decisions.onward.items():
        assert pricer is not None
        greeks = _greeks_of(estimator, decisions.after[way].value, pricer, resources)
        later[way] = np.array([each.stacked() for each in greeks])
        thetas[way] = theta_of(estimator, decisions.after[way], greeks, pricer)
    values, errors = decisions.total(lambda after: decisions.today.greeks(after).stacked(), later)
    return Greeks.of(values), Greeks.of(errors), decisions.total(decisions.today.theta, thetas)


class _Method(Multilevel):
    """A way to draw the Greeks of the value after today's events.

    greeks, noise, bias : as the samples stand, each with a first axis of k.
    widths : each level's noise, as a multiple of the aim.
    moves : half of each state's usual move up to maturity.
    aims : for delta's noise, (k, n_states). Over those `moves` it is then within the value's
        tolerance, and gamma's is within twice that. Late in the contract's life they are tighter.
    """

    greeks: Greeks
    noise: Greeks
    bias: Greeks

    def __init__(self, estimator: Estimator, pricer: Pricer, resources: Resources) -> None:
        self.estimator, self.drawing = estimator, drawing_for(estimator, pricer, resources)
        self.moves = BIAS_SCALE * estimator.survey.probes.moves
        left = 1 - estimator.seasoned.today / estimator.seasoned.horizon
        self.aims = pricer.tolerance[:, None] / self.moves * np.sqrt(left)

    @property
    def cost(self) -> float:
        """The work with which independent paths would meet the aims."""
        return self.over_aims(self.noise.plus(self.bias)).max() ** 2 * self.spent

    def over_aims(self, errors: Greeks) -> Array:
        """Return the ratio of each error to its aim, (k, n_states)."""
        sizes = np.maximum(errors.delta, (errors.gamma * self.moves).max(axis=2) / 4)
        # A contract of a book that has ended has no tolerance, and its Greeks do not count.
        return np.divide(sizes, self.aims, out=0 * sizes, where=self.aims > 0)

    def lower_bias(self) -> bool:
        """Start the samples anew with less bias, if they have too much."""
        return False

    def _started(self, draw: Callable[[int, Noise], Array], n_values: float) -> list[Sample]:
        """Return first samples of a `draw` that costs as much as so many values."""
        chunk_size = partial(min, 2**19 // len(self.moves) ** 2)
        return first_samples(self.drawing, self.estimator, draw, n_values, PILOT_COST, chunk_size)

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
        self.jumps = self._jumps_within(sizes)
        self._bump_by(np.clip(self.room / 4, sizes / 32, sizes))
        self.least = self.stencil.sizes / 2**_MAX_HALVINGS

    def read(self) -> None:
        (base, *higher), stencil = self._levels(), self.stencil
        # A kink that few paths or none have met would add about the mean slope to such a path.
        slopes = stencil.slopes(np.abs(base.limit.mean(axis=0))) / self.samples[0].sums.counts.sum()
        base = base._replace(grain=np.maximum(base.grain, slopes.max(axis=-1, keepdims=True)))
        limit = Limit.of([base, *higher])
        # Other noise, such as a network's, does not show that a jump went uncrossed.
        if jumps := self.jumps:
            missed = of_missed_crossings(jumps.jump, self.samples[0])
            missed = np.minimum(missed, _JUMP_MARGIN * jumps.unexplained)
            limit.widths[0] = np.maximum(limit.widths[0], missed[:, None])
        significant = np.sqrt(np.maximum(limit.value**2 - (SIGNIFICANT * limit.stderr) ** 2, 0))
        self.own_bias = stencil.bias(significant)
        self.greeks, self.noise = stencil.greeks(limit.value), stencil.greeks(limit.noise)
        self.bias = stencil.greeks(limit.bias).plus(self.own_bias)
        self.widths = np.array([self.over_aims(stencil.greeks(each)) for each in limit.widths])

    def lower_bias(self) -> bool:
        bias, noise, sizes = self.own_bias, self.noise, self.stencil.sizes
        aims = np.where(self.aims > 0, self.aims, np.inf)
        is_biased = (bias.delta > np.maximum(noise.delta, aims / 4)).any(axis=0)
        slight = (aims / self.moves)[..., None]
        is_biased |= (bias.gamma > np.maximum(noise.gamma, slight)).any(axis=(0, 2))
        if (is_halved := is_biased & (sizes > self.least)).any():
            self._bump_by(sizes / (1 + is_halved))
        return bool(is_halved.any())

    def _jumps_within(self, sizes: Array) -> Bumped | None:
        """Return what a bump of all states at once shows of jumps, if the problem takes that."""
        own = self.estimator
        if not isinstance(
            own, MonteCarlo
        ):  # A network's float32 shows no slopes, so take payments.
            own = MonteCarlo(own.seasoned, own.survey, own.survey.ladder).under(own.seasoned, 0.0)
        trial, move = TrialPaths(own, self.drawing), uneven(sizes)
        return far_out(lambda: trial.bumped(lambda s: own.draws(0, trial.noise, s * move), 1))

    def _bump_by(self, sizes: Array) -> None:
        stencil = Stencil(sizes, np.maximum(3.1 * sizes - self.room, 0))
        draw = partial(_differences, self.estimator, stencil, self.drawing.resources.clock)
        self.samples, self.stencil = self._started(draw, stencil.n_values), stencil
        self.read()


def _differences(
    estimator: Estimator, stencil: Stencil, clock: Clock, level: int, noise: Noise
) -> Array:
    def value(move: Array) -> Array:
        clock.check()
        return estimator.draws(level, noise, move)

    draws = stencil.draws(value, noise.signs(len(stencil.sizes)))
    return draws * noise.weights if noise.is_wide else draws


class _Ratios(_Method):
    """Likelihood ratios, which have no bias."""

    def __init__(self, ratio: LikelihoodRatio, pricer: Pricer, resources: Resources) -> None:
        super().__init__(ratio.inner, pricer, resources)
        n_values = 1 + 0.005 * len(self.moves) ** 2 / ratio.inner.cost(0)
        self.samples = self._started(ratio.draws, n_values)
        self.read()

    def read(self) -> None:
        limit = Limit.of(self._levels())
        parts = limit.value, limit.noise, limit.bias
        self.greeks, self.noise, self.bias = map(Greeks.of, parts)
        self.widths = self.over_aims(self.noise)[None]


def _greeks_of(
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
    own_cost = MOST_COST * min(len(method.samples), 2)
    left = max(own_cost, MOST_TIMES * pricer.simulation.spent)
    with suppress(OutOfTimeError):
        while resources.clock.time_left > 0:
            spent = method.spent
            if method.lower_bias():
                left = max(left - spent, left / 2)
            elif method.over_aims(method.noise).max() > 1 and left > 1.25 * spent:
                method.grow(np.ones(1), left - spent)
            else:
                break
    method.read()  # Time may have run out while a sample grew.
    return method.greeks, method.noise.plus(method.bias).plus(_unseen(method, pricer))


def _unseen(method: _Method, pricer: Pricer) -> Greeks:
    """Return the errors that the Greeks' own draws cannot show.

    They inherit the value's biases, and what its sample lacks. Like the value, they have a floor.
    """
    estimator, scale = method.estimator, method.moves
    lacking = (pricer.result.error - pricer.figure.error) * (not pricer.lacks_a_tail)
    bias = (estimator.correction.error + abs(estimator.of_steps) + lacking)[:, None]
    inherited = Greeks(bias / scale, bias[..., None] / np.outer(scale, scale))
    least = LEAST_SHARE * method.aims * pricer.varies[:, None]
    return inherited.plus(Greeks(least, least[..., None] / scale))


def _better_method(
    estimator: Estimator, value: Array, pricer: Pricer, resources: Resources
) -> _Method:
    """Return bumps, unless they need much work and not clearly less than likelihood ratios do."""
    bumps = _Bumps(estimator, pricer, resources)
    has_many = len(bumps.moves) > _MAX_RATIO_STATES
    is_plain = type(estimator) is MonteCarlo or isinstance(estimator, Smoothed)
    if not is_plain or has_many or bumps.cost < 4 * bumps.spent:
        return bumps
    plain = MonteCarlo(estimator.seasoned, estimator.survey, estimator.ladder)
    if (ratio := LikelihoodRatio.if_possible(plain, value)) is None:
        return bumps
    ratios = _Ratios(ratio, pricer, resources)
    return bumps if bumps.cost <= CLEARLY_LESS * ratios.cost else ratios
