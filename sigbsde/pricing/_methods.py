"""Choosing the least machinery that values a seasoned problem, and the next if that is not enough.

Whatever needs torch is imported only when it is chosen.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sigbsde._types import Array
from sigbsde.engine._clock import NOTICEABLE_WORK
from sigbsde.engine._sample import Resources
from sigbsde.engine._seasoned import SeasonedProblem
from sigbsde.engine._survey import Survey
from sigbsde.engine._today import Today
from sigbsde.pricing._estimator import Estimator
from sigbsde.pricing._figures import Scenario
from sigbsde.pricing._monte_carlo import MonteCarlo
from sigbsde.pricing._regression import Regression
from sigbsde.statistics._figure import Tolerance

# About the seconds that a network takes to train. With fewer left, none is used that is not needed.
_TRAINING_TIME = 10.0


@dataclass(frozen=True, eq=False)
class Methods:
    """Makes the estimator for a problem, and a better one when asked.

    solver : a `GivenSolver`, or None.
    spread : how far each state of the training paths starts from today's, for the Greeks.
    """

    solver: Any
    tolerance: Tolerance
    spread: Array | None
    resources: Resources
    seed: int

    def scenario(self, today: Today, survey: Survey) -> Scenario:
        return Scenario(today, survey, [self._simplest(p, survey) for p in today.onward])

    def network(self, seasoned: SeasonedProblem, survey: Survey) -> Estimator:
        from sigbsde.pricing._network import Training

        arguments = self.solver, self.spread, self.tolerance, self.resources, self.seed
        return Training(seasoned, survey, *arguments).network()

    def _simplest(self, seasoned: SeasonedProblem, survey: Survey) -> Estimator:
        if survey.rate is None or seasoned.model.is_coupled:
            return self.network(seasoned, survey)
        ladder, clock = survey.ladder, self.resources.clock
        if not any(event.is_decision for event in seasoned.events):
            return MonteCarlo(seasoned, survey, ladder)
        # The least effort is too small for many states, unless time is short.
        effort = int(seasoned.model.n_states > 2 and clock.time_left > _TRAINING_TIME)
        # The first rule is never dropped for lack of time, since there would be no value.
        unhurried = self.resources.unhurried()
        regression = Regression(seasoned, survey, ladder, unhurried, self.seed, effort)
        regression.clock = clock
        is_too_rare = regression.is_rare and not self.tolerance.atol
        return self.network(seasoned, survey) if is_too_rare else regression

    def with_less_bias(
        self, estimator: Estimator, most_loss: Array, value: Array
    ) -> Estimator | None:
        """Return one whose rule of exercise loses less, if its own loses more than `most_loss`."""
        if not isinstance(estimator, Regression) or estimator.is_final:
            return None
        if estimator.is_rare and (2 * np.abs(value) > self.tolerance.atol).any():
            return self.network(estimator.seasoned, estimator.survey)  # Its loss may be all that.
        loss = np.max(estimator.correction.bias / most_loss)
        if loss <= 1:
            return None
        if estimator.has_memory:  # A network's own martingale would give a poorer bound.
            return estimator.with_more_training() if estimator.efforts_left else None
        # More effort takes off two thirds of the loss at best.
        has_network = self.solver is not None and not estimator.seasoned.terms.is_game
        n_left = estimator.efforts_left - has_network
        has_stalled = estimator.has_stalled and estimator.effort > 1
        may_suffice = loss < 3**n_left and not has_stalled
        if estimator.efforts_left and (estimator.effort == 0 or may_suffice):
            return estimator.with_more_training()
        estimator.is_final = True
        if loss < 1.05 or self.resources.clock.time_left < _TRAINING_TIME:
            return None
        network = self.network(estimator.seasoned, estimator.survey)
        return network if np.max(network.correction.bias / most_loss) < loss else None

    def with_less_noise(self, estimator: Estimator, cost: float) -> Estimator | None:
        """Return one with a better control variate, if that may save much of this `cost`."""
        if not isinstance(estimator, MonteCarlo):
            return None
        if isinstance(estimator, Regression) and estimator.has_memory:
            return None
        # In a game, a network's nodes would add more bias than it takes off in noise.
        may_train = (
            self.resources.clock.time_left > _TRAINING_TIME and not estimator.seasoned.terms.is_game
        )
        if self.solver is not None and cost > 3 * NOTICEABLE_WORK and may_train:
            return self.network(estimator.seasoned, estimator.survey)
        if not isinstance(estimator, Regression):
            return None
        if cost / 1e6 > 6 * _TRAINING_TIME and estimator.effort and may_train:
            return self.network(estimator.seasoned, estimator.survey)
        if estimator.efforts_left and cost > 8 * estimator.training_cost:
            return estimator.with_more_training()
        return None
