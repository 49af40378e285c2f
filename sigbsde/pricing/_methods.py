"""Choosing the least machinery that values a position, and the next if that is not enough.

Whatever needs torch is imported only when it is chosen.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sigbsde._types import Array
from sigbsde.contract._knock_out import KnockOut
from sigbsde.coupled._following import Following
from sigbsde.pricing._dependence import Dependence
from sigbsde.pricing._estimator import Estimator
from sigbsde.pricing._monte_carlo import MonteCarlo, first_grids
from sigbsde.pricing._position import Position
from sigbsde.pricing._regression import Regression
from sigbsde.pricing._sample import Resources
from sigbsde.pricing._smoothing import Smoothed, SmoothedBarrier

# About the nominal microseconds that it takes to read a given network, and to train one.
_READING_COST, _TRAINING_COST = 1e6, 2e7


@dataclass(frozen=True, eq=False)
class Methods:
    """Makes estimators.

    solver : a `GivenSolver`, or None.
    spread : how far each state of the training paths starts from today's, for the Greeks.
    """

    solver: Any
    y_shape: tuple[int, ...]
    tolerances: tuple[float, float]
    spread: Array | None
    resources: Resources
    seed: int

    def simplest(self, position: Position, dependence: Dependence) -> Estimator:
        rate: Any = 0.0
        if position.problem.driver is not None:
            from sigbsde.pricing._discounting import flat_rate

            rate = flat_rate(dependence)
        rights = [event for event in position.events if event.is_decision]
        # A fixed grid has no finer ones, from which to reach exercise at any time.
        is_held_up = position.grid is not None and any(right.is_continuous for right in rights)
        if rate is None or is_held_up or isinstance(position.problem.forward, Following):
            return self.network(position)
        grids = first_grids(position, dependence.least_steps if position.grid is None else 1)
        if not rights:
            return MonteCarlo(position, rate, grids)
        level = int(position.dynamics.n_states > 2)  # The first is too small for many states.
        regression = Regression(position, rate, grids, dependence.has_memory, self.seed, level)
        return self.network(position) if regression.is_rare else regression

    def network(self, position: Position) -> Estimator:
        from sigbsde.pricing._network import Network, Training

        training = Training(position, self.y_shape, self.solver, self.spread)
        return Network(training, self.tolerances, self.resources, self.seed)

    def with_less_bias(self, estimator: Estimator, most_loss: Array) -> Estimator | None:
        """Return one whose rule of exercise loses less, if its own loses more than `most_loss`."""
        if not isinstance(estimator, Regression) or estimator.is_final:
            return None
        loss = np.max(estimator.biases["network"] / most_loss)
        if loss <= 1:
            return None
        # A level of training takes off two thirds of the loss at best.
        n_levels = estimator.levels_left - (self.solver is not None)
        has_stalled = estimator.has_stalled and estimator.level > 1
        if estimator.level == 0 or (loss < 3**n_levels and not has_stalled):
            return estimator.with_more_training()
        estimator.is_final = True
        if loss < 1.05:  # That leaves some room for the noise.
            return None
        network = self.network(estimator.position)
        return network if np.max(sum(network.biases.values()) / most_loss) < loss else None

    def smoothed(self, estimator: Estimator) -> Estimator | None:
        if type(estimator) is not MonteCarlo or len(estimator.grids) > 1:
            return None
        is_watched = any(
            isinstance(e, KnockOut) and not e.is_continuous for e in estimator.position.events
        )
        return SmoothedBarrier(estimator) if is_watched else Smoothed(estimator)

    def with_less_noise(self, estimator: Estimator, cost: float) -> Estimator | None:
        """Return one with a better control variate, if that may save much of this `cost`."""
        if not isinstance(estimator, MonteCarlo | Smoothed):
            return None
        if self.solver is not None and cost > 3 * _READING_COST:
            return self.network(estimator.position)
        if not isinstance(estimator, Regression):
            return None
        if cost > 3 * _TRAINING_COST and estimator.level:
            return self.network(estimator.position)
        if estimator.levels_left and cost > 8 * estimator.training_cost:
            return estimator.with_more_training()
        return None
