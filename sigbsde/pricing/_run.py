"""Sampling the value until it is within the tolerance, and spending where its error is largest."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from sigbsde._types import Array
from sigbsde.models._coupled import Following
from sigbsde.pricing._estimator import Estimator
from sigbsde.pricing._figures import Figure, Leg, Legs
from sigbsde.pricing._methods import Methods
from sigbsde.pricing._monte_carlo import MonteCarlo
from sigbsde.pricing._sample import MOST_WORK, Plan, Sample, first_size
from sigbsde.sampling._construction import Construction
from sigbsde.sampling._sobol import Points

# The share of the tolerance that one bias may take.
_BIAS_SHARE = 0.5
# Other ways to draw are tried once the work ahead is between these multiples of the sample's, or
# the sample has taken so many nominal microseconds. Sooner, they could not be told apart.
_PILOT_RANGE, _PILOT_COST = (6, 100), 1e5
# Smoothing takes many values a path, so it is tried only with this much work ahead.
_SMOOTHING_COST = 1e6
# A pilot's variance is itself uncertain by about a half, so it must be this much less to be taken.
_CLEARLY_LESS = 0.6
# Wide paths that look for what the sample lacks, and the weight below which one counts as rare.
_N_SCOUTS, _RARE = 256, 0.1


class Run:
    """The value of the first of the `legs`, and its bumps on the same paths.

    limit : what kept it from the accuracy, as a warning says it.
    """

    limit = "with any settings that it may choose"

    def __init__(self, legs: Legs, methods: Methods) -> None:
        self.methods, self.resources = methods, methods.resources
        self.is_principal = self.is_wide = self.has_chosen = self.has_scouted = False
        self.has_smoothed = self.has_settled = False
        self._adopt(legs, self._sample(legs))

    @property
    def tolerance(self) -> Array:
        rtol, atol = self.methods.tolerances
        return atol + rtol * np.abs(self.figure.value)

    @property
    def is_met(self) -> bool:
        return bool((self.figure.error <= self.tolerance).all())

    def finish(self) -> None:
        while self.resources.time_left > 0:
            if not (self._lower_bias() or (self._scout() if self.is_met else self._lower_noise())):
                return
        self.limit = "in its max_time"

    def _adopt(self, legs: Legs, sample: Sample) -> None:
        self.legs, self.sample = legs, sample
        self.figure: Figure = legs.value(sample.sums)

    def _sample(self, legs: Legs, size: int | None = None) -> Sample:
        estimators = legs.estimators
        cost, chunk_size = sum(e.cost for e in estimators), min(e.chunk_size for e in estimators)
        plan = self.plan(legs.draws, estimators, cost, chunk_size)
        return Sample(plan, size or first_size(plan.cost), self.resources)

    def plan(
        self, draw: Callable[..., Array], estimators: list[Estimator], cost: float, chunk_size: int
    ) -> Plan:
        """Return a plan on noise that serves all the `estimators`, drawn as this run has chosen."""
        position, times = estimators[0].position, estimators[0].times
        if len(estimators) > 1:
            every = np.sort(np.concatenate([estimator.times for estimator in estimators]))
            times = every[np.diff(every, prepend=-np.inf) > 1e-9 * every[-1]]
        dynamics = position.dynamics
        construction = Construction.bridge(times, dynamics.n_brownian)
        if self.is_principal:
            is_coupled = isinstance(position.problem.forward, Following)
            construction = construction.principal(None if is_coupled else position.loadings)
        cost += 0.01 * construction.n_dimensions
        return Plan(
            draw, cost, chunk_size, construction, self.methods.seed, position.n_marks, self.is_wide
        )

    def _with(self, better: Callable[[Estimator], Estimator | None]) -> Legs | None:
        """Return the legs with each estimator that has a `better` one replaced, if any has."""
        legs = [Leg(leg.today, [better(e) or e for e in leg.estimators]) for leg in self.legs.legs]
        changed = replace(self.legs, legs=legs)
        return None if changed.estimators == self.legs.estimators else changed

    def _lower_bias(self) -> bool:
        """Improve the rules of exercise or the steps, if their bias is too large."""
        figure, own = self.figure, self.legs.legs[0].estimators
        aim = _BIAS_SHARE * (self.tolerance + self.methods.tolerances[0] * figure.error) + 1e-300
        is_met, methods = self.is_met, self.methods
        legs = self._with(
            lambda e: None if is_met and e in own else methods.with_less_bias(e, aim * (1 + is_met))
        )
        if (
            legs is None
            and not is_met
            and (figure.parts["steps"] > np.maximum(aim, figure.parts["noise"])).any()
        ):
            legs = self._with(lambda estimator: estimator.with_more_steps())
        if legs is not None:
            self._adopt(legs, self._sample(legs))
        return legs is not None

    def _lower_noise(self) -> bool:
        """Find a better way to draw, or draw more. Return False if neither can help."""
        figure, tolerance, sample = self.figure, self.tolerance, self.sample
        room = np.where(figure.bias < 0.95 * tolerance, tolerance - figure.bias, figure.bias / 4)
        fixed = np.max(
            [e.noise + 0 * room for e in self.legs.estimators], axis=0
        )  # No path lowers it.
        noise = np.sqrt(np.maximum(figure.parts["noise"] ** 2 - fixed**2, 0))
        room = np.sqrt(np.maximum(room**2 - fixed**2, fixed**2 / 16))
        if (ratio := float(np.max(noise / (room + 1e-300)))) <= 1:
            return False
        cost = sample.cost_to_shrink(ratio)
        is_pilot = cost > _PILOT_RANGE[0] * sample.spent
        if is_pilot and (cost < _PILOT_RANGE[1] * sample.spent or sample.spent > _PILOT_COST):
            if (
                self._choose_smoothing(cost)
                or self._choose_construction()
                or self._choose_control(cost)
            ):
                return True
            if cost > MOST_WORK and sample.spent > 1e6 and math.isinf(self.resources.end):
                self.limit = "within about an hour's work, which is its limit without max_time"
                return False
        sample.grow(
            ratio,
            math.inf
            if self.has_chosen or not is_pilot
            else max(min(cost / 30, 2 * _PILOT_COST), sample.spent),
        )
        self._adopt(self.legs, sample)
        return True

    def _try(self, legs: Legs, share: float = _CLEARLY_LESS) -> bool:
        """Draw a pilot sample, and take it if the same noise costs under this `share` of the work."""
        size = first_size(
            sum(e.cost for e in legs.estimators),
            max(2 * self.sample.spent, _PILOT_COST),
            self.sample.size,
        )
        sample = self._sample(legs, size)
        figure, tolerance = legs.value(sample.sums), self.tolerance + 1e-300
        new, old = (
            np.max(f.parts["noise"] / np.maximum(tolerance - f.bias, tolerance / 4)) ** 2 * s.spent
            for f, s in ((figure, sample), (self.figure, self.sample))
        )
        if is_better := bool(new < share * old):
            self._adopt(legs, sample)
        return is_better

    def _choose_construction(self) -> bool:
        """Try principal components and wide paths, once."""
        if self.has_chosen:
            return False
        self.has_chosen = True
        if self.sample.plan.construction.n_dimensions > 1:
            self.is_principal = True
            self.is_principal = self._try(self.legs)
        if not self.is_wide and self._may_widen:
            self.is_wide = True
            try:
                with np.errstate(all="ignore"):
                    self.is_wide = self._try(self._centred())
            except (ValueError, ArithmeticError):  # A problem need not be defined that far out.
                self.is_wide = False
        return True

    def _choose_smoothing(self, cost: float) -> bool:
        """Try smoothing, once, if enough `cost` lies ahead."""
        if self.has_smoothed or self.is_wide or cost < _SMOOTHING_COST:
            return False
        self.has_smoothed, legs = True, self._with(self.methods.smoothed)
        # A smooth payoff goes on to gain more from Sobol points, so it need not win at this size.
        return legs is not None and self._try(legs, 1.5)

    def _choose_control(self, cost: float) -> bool:
        """Try a better control variate, unless one has failed to pay."""
        if self.has_settled or self.is_wide:
            return False
        legs = self._with(lambda estimator: self.methods.with_less_noise(estimator, cost))
        self.has_settled = legs is not None and not self._try(legs)
        return legs is not None

    def _scout(self) -> bool:
        """Look once for paths that pay beyond all of the sample's. If they matter, go on wide."""
        if self.has_scouted or self.is_wide or not self._may_widen:
            return False
        self.has_scouted, sums, plan = (
            True,
            self.sample.sums,
            replace(self.sample.plan, is_wide=True),
        )
        noise = plan.task.noise_of(Points.of(plan.seed + 4, range(1), range(_N_SCOUTS)))
        try:
            with np.errstate(all="ignore"):
                draws, weights = self.legs.unweighted(noise)[-1], noise.weights
                beyond = draws - draws.clip(sums.least[-1, ..., None], sums.greatest[-1, ..., None])
                tails = np.abs((beyond * weights * (weights < _RARE)).mean(axis=-1)).max(axis=0)
                if not (tails > np.maximum(self.figure.parts["noise"], self.tolerance / 4)).any():
                    return False
                self.is_wide, legs = True, self._centred()
                self._adopt(legs, self._sample(legs))
        except (ValueError, ArithmeticError):
            self.is_wide = False
        return self.is_wide

    @property
    def _may_widen(self) -> bool:
        """A network has its own importance sampling, and smoothing sets the first normal."""
        return all(isinstance(estimator, MonteCarlo) for estimator in self.legs.estimators)

    def _centred(self) -> Legs:
        return replace(self.legs, centre=self.sample.sums.means.mean(axis=0)[-1, ..., None])
