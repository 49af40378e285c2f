"""Plain Monte Carlo, for a contract with no decisions and a driver that at most discounts."""

import copy
from typing import Any, Self

import numpy as np

from sigbsde._types import Array
from sigbsde.engine._future import CHUNK_VALUES, Future, nodes_of
from sigbsde.engine._ladder import Ladder
from sigbsde.engine._seasoned import SeasonedProblem
from sigbsde.engine._survey import Survey
from sigbsde.paths._running import sums_from_zero
from sigbsde.pricing._estimator import Estimator
from sigbsde.sampling._noise import Noise

# The values that fit the cache. No path has more. A loop over steps takes larger chunks, to pay.
_CACHED_VALUES = 2**17


class MonteCarlo(Estimator):
    """Draws of the discounted payments.

    nodes : for each rung, the points at which events happen.
    on_rungs : the problem on each rung, where a payoff that counts points has that rung's grid.
    """

    takes_tensors = True

    def __init__(self, seasoned: SeasonedProblem, survey: Survey, ladder: Ladder) -> None:
        self.seasoned, self.survey, self.rate = seasoned, survey, survey.rate
        self._climb(ladder)

    def draws(self, level: int, noise: Noise, move: Any = 0.0) -> Array:
        values = self._value(flows := self.flows(level, noise, move))
        if level:
            finer = flows.times, flows.chunk.brownian
            values = values - self._value(self.flows(level - 1, noise, move, finer))
        return values.T

    def cost(self, level: int) -> float:
        return self._cost_on(level) + (self._cost_on(level - 1) if level else 0)

    def chunk_size(self, level: int) -> int:
        is_vectorised = self.seasoned.model.is_exact and len(self.nodes[level]) < 8
        n_values = _CACHED_VALUES if is_vectorised else CHUNK_VALUES
        return min(n_values // self.path_size(level), 2**13)

    def on(self, ladder: Ladder | None) -> Self | None:
        if ladder is None or len(ladder.rungs[-1]) * self._width > _CACHED_VALUES:
            return None
        other = copy.copy(self)
        other._climb(ladder)  # noqa: SLF001
        return other

    def delayed(self, time: float) -> Self:
        """Return it so much later, with today's states held. That is before the next date."""
        other = copy.copy(self)
        other.seasoned = self.seasoned.held_for(time)
        other.on_rungs = [other.seasoned] * len(self.ladder)
        return other

    def under(self, seasoned: SeasonedProblem, rate: Any) -> Self:
        """Return it on the same grids in a nearby market, with this `rate` for a driver's."""
        other, problem = copy.copy(self), seasoned.problem
        terms = problem.forward, problem.discount, seasoned.move - self.seasoned.move, seasoned.held
        other.on_rungs = [
            seasoned if own is self.seasoned else own.under(*terms) for own in self.on_rungs
        ]
        other.seasoned, other.rate = seasoned, rate
        return other

    def flows(
        self, rung: int, noise: Noise, move: Any = 0.0, finer: tuple[Array, Array] | None = None
    ) -> Future:
        times = self.ladder.rungs[rung]
        brownian, today = noise.brownian(times), self.seasoned.today
        if today > times[0]:  # It is delayed, so the way to the next date is squeezed.
            end = self.survey.dates[1]
            own, times = (
                times,
                np.where(times < end, np.interp(times, [times[0], end], [today, end]), times),
            )
            shares = np.sqrt(np.diff(times) / np.diff(own))[:, None]
            brownian = sums_from_zero(np.diff(brownian, axis=1) * shares)
        chunk = self.seasoned.simulate(times, brownian, noise.jump, move)
        return Future(self.on_rungs[rung], self.rate, times, self.nodes[rung], chunk, finer)

    @property
    def _width(self) -> int:
        return max(self.seasoned.model.n_states, self.seasoned.model.n_brownian)

    def _climb(self, ladder: Ladder) -> None:
        pairs = zip(ladder.rungs, ladder.exercise or ladder.rungs, strict=True)
        self.ladder, self.nodes = ladder, [nodes_of(self.seasoned, *pair) for pair in pairs]
        own = [
            self.seasoned.with_grid_for(self.survey.needs.point_counting, times)
            for times in ladder.even_grids
        ]
        self.on_rungs = own or [self.seasoned] * len(ladder)

    def _cost_on(self, rung: int) -> float:
        seasoned, events = self.seasoned, self.seasoned.events
        at_nodes = (len(events) - len(seasoned.knock_outs)) * len(self.nodes[rung])
        touching = sum(event.is_continuous for event in seasoned.knock_outs)
        step = self._width * (0.015 if seasoned.model.is_exact else 0.04) + 0.06 * touching
        of_past = 0.002 * len(seasoned.past.times) * self._width
        return 0.02 + step * len(self.ladder.rungs[rung]) + of_past + 0.05 * at_nodes

    def _value(self, flows: Future) -> Array:
        return flows.value()
