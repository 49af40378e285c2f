"""Sampling the value until it is within the tolerance, and spending where its error is largest."""

import math

import numpy as np

from sigbsde._types import Array
from sigbsde.pricing._attempt import Attempt, Drawing
from sigbsde.pricing._figures import Figure, Scenarios
from sigbsde.pricing._methods import Methods
from sigbsde.pricing._pilots import PILOT_COST, Pilots
from sigbsde.solving._clock import MOST_WORK, WITHIN_AN_HOUR

# The shares of the tolerance that the steps' bias and a rule's loss may take. A better rule costs
# more than the paths that it saves.
_BIAS_SHARE, _RULE_SHARE = 0.5, 0.85
# The steps' bias is measured with noise, and counts once it is this many times the value's.
_SURE = 2.0
# The least error of a random figure, as a share of its aim. What no path has met, as deep in the
# money, shows in no noise.
LEAST_SHARE = 0.01
# Pilots run once the work ahead is between these multiples of the sample's. Sooner, the ways to
# draw could not be told apart.
_PILOT_RANGE = 6, 100
# An accuracy is given up as too dear only after this many nominal microseconds have shown that.
_LEAST_WORK = 1e6


class Run:
    """The value of the first of the `scenarios`, and its bumps on the same paths.

    limit : what kept it from the accuracy, as a warning says it.
    """

    limit = "with any settings that it may choose"

    def __init__(self, scenarios: Scenarios, methods: Methods) -> None:
        self.methods, self.pilots = methods, Pilots(methods)
        self.attempt = Attempt(scenarios, Drawing(methods.seed, methods.resources))

    @property
    def tolerance(self) -> Array:
        rtol, atol = self.methods.tolerances
        return atol + rtol * np.abs(self.attempt.figure.value)

    @property
    def is_met(self) -> bool:
        return bool((self.attempt.figure.error <= self.tolerance).all())

    @property
    def figure(self) -> Figure:
        """The value, with a noise that covers what the sample may lack."""
        figure, varies = self.attempt.figure, self.attempt.sample.sums.grain[-1, 0] > 0
        lacking = np.maximum(2 * self.pilots.unseen, LEAST_SHARE * self.tolerance * varies)
        room = np.maximum(self.tolerance - figure.error, 0)
        is_random = self.attempt.scenarios.is_random(self.attempt.sample.sums)
        extra = np.clip(lacking - figure.parts["noise"], 0, room) * is_random
        return Figure(figure.value, figure.parts | {"noise": figure.parts["noise"] + extra})

    def finish(self) -> None:
        while self.methods.resources.time_left > 0:
            if self._lower_bias():
                continue
            if self.is_met and not self._take(self.pilots.scouted(self.attempt, self.tolerance)):
                return
            if not self.is_met and not self._lower_noise():
                return
        self.limit = "in its max_time"

    def _take(self, attempt: Attempt) -> bool:
        """Go on with it, and return whether it is a new one."""
        is_new, self.attempt = attempt is not self.attempt, attempt
        return is_new

    def _lower_bias(self) -> bool:
        """Improve the rules of exercise or the steps, if their bias is too large."""
        figure, current, is_met = self.attempt.figure, self.attempt.scenarios, self.is_met
        tolerance = self.tolerance + self.methods.tolerances[0] * figure.error + 1e-300
        aim, most_loss = _BIAS_SHARE * tolerance, tolerance * (1 if is_met else _RULE_SHARE)
        settled = (
            current.members[0].estimators if is_met else []
        )  # A bump's rule may still be poor.
        scenarios = current.improved(
            lambda e: None if e in settled else self.methods.with_less_bias(e, most_loss)
        )
        steps, noise = figure.parts["steps"], figure.parts["noise"]
        is_coarse = (steps > aim) & ((steps > _SURE * noise) | (noise <= aim))
        if scenarios is None and not is_met and is_coarse.any():
            scenarios = current.improved(lambda estimator: estimator.with_more_steps())
        return scenarios is not None and self._take(Attempt(scenarios, self.attempt.drawing))

    def _lower_noise(self) -> bool:
        """Find a better way to draw, or draw more. Return False if neither can help."""
        if (ratio := self._excess_noise()) <= 1:
            return False
        sample, most_cost = self.attempt.sample, math.inf
        cost = sample.cost_to_shrink(ratio)
        if cost > _PILOT_RANGE[0] * sample.spent:
            is_soon = cost > _PILOT_RANGE[1] * sample.spent and sample.spent < PILOT_COST
            if is_soon:
                most_cost = max(min(cost / 30, 2 * PILOT_COST), sample.spent)
            elif self._take(self.pilots.tried(self.attempt, self.tolerance, cost)):
                return True
        if cost > MOST_WORK and sample.spent > _LEAST_WORK and math.isinf(sample.resources.end):
            self.limit = WITHIN_AN_HOUR
            return False
        self.attempt.grow(ratio, most_cost)
        return True

    def _excess_noise(self) -> float:
        """Return the noise that more paths can lower, over the room that the biases leave it."""
        figure, tolerance = self.attempt.figure, self.tolerance
        noise, steps = figure.parts["noise"], figure.parts["steps"]
        # Until the noise is small, it may be all that shows as the steps' bias.
        is_unsure = (noise > _BIAS_SHARE * tolerance) & (steps < _SURE * noise)
        bias = figure.bias - is_unsure * np.maximum(steps - _BIAS_SHARE * tolerance, 0)
        room = np.where(bias < 0.95 * tolerance, tolerance - bias, bias / 4)
        fixed = np.max(
            [estimator.noise + 0 * room for estimator in self.attempt.scenarios.estimators], axis=0
        )
        squares = np.maximum(noise**2 - fixed**2, 0), np.maximum(room**2 - fixed**2, fixed**2 / 16)
        return float(np.max(np.sqrt(squares[0]) / (np.sqrt(squares[1]) + 1e-150)))
