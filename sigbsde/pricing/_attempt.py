"""One way to draw the value: its estimators, its construction of paths, and its sample so far."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from sigbsde._types import Array
from sigbsde.coupled._following import Following
from sigbsde.pricing._estimator import Estimator
from sigbsde.pricing._figures import Scenarios
from sigbsde.pricing._sample import Plan, Resources, Sample, first_size
from sigbsde.sampling._construction import Construction


@dataclass(frozen=True)
class Drawing:
    """How noise is drawn: on principal components or a bridge, and wide or plain."""

    seed: int
    resources: Resources
    is_principal: bool = False
    is_wide: bool = False

    def plan(
        self, draw: Callable[..., Array], estimators: list[Estimator], cost: float, chunk_size: int
    ) -> Plan:
        """Return a plan on noise that serves all the `estimators`."""
        position, times = estimators[0].position, estimators[0].times
        if len(estimators) > 1:
            every = np.sort(np.concatenate([estimator.times for estimator in estimators]))
            times = every[np.diff(every, prepend=-np.inf) > 1e-9 * every[-1]]
        construction = Construction.bridge(times, position.dynamics.n_brownian)
        if self.is_principal:
            is_coupled = isinstance(position.problem.forward, Following)
            construction = construction.principal(None if is_coupled else position.loadings)
        cost += 0.01 * construction.n_dimensions
        n_marks = max(
            (e.position.n_marks for e in estimators if e.position.n_marks is not None), default=None
        )
        return Plan(draw, cost, chunk_size, construction, self.seed, n_marks, self.is_wide)


class Attempt:
    """`figure` is the problem's own value. The first sample takes about so much `work`."""

    def __init__(
        self, scenarios: Scenarios, drawing: Drawing, work: float = 2e3, most: int = 2**8
    ) -> None:
        self.scenarios, self.drawing, estimators = scenarios, drawing, scenarios.estimators
        cost, chunk_size = sum(e.cost for e in estimators), min(e.chunk_size for e in estimators)
        plan = drawing.plan(scenarios.draws, estimators, cost, chunk_size)
        self.sample = Sample(plan, first_size(plan.cost, work, most), drawing.resources)
        self.figure = scenarios.value(self.sample.sums)

    def grow(self, ratio: float, most_cost: float) -> None:
        self.sample.grow(ratio, most_cost)
        self.figure = self.scenarios.value(self.sample.sums)

    def with_estimators(self, scenarios: Scenarios, least_work: float) -> Self:
        return self._rival(scenarios, self.drawing, least_work)

    def on_principal_components(self) -> Self:
        return self._rival(self.scenarios, replace(self.drawing, is_principal=True))

    def widened(self) -> Self:
        centre = self.sample.sums.means.mean(axis=0)[-1, ..., None]
        return self._rival(
            replace(self.scenarios, centre=centre), replace(self.drawing, is_wide=True)
        )

    def work_for(self, tolerance: Array) -> float:
        """Return the work that independent paths with this noise would need for the `tolerance`."""
        parts = self.figure.parts
        room = np.maximum(tolerance - (self.figure.bias - parts["steps"]), tolerance / 10) + 1e-300
        return float(np.max(np.minimum(parts["noise"] / room, 1e100))) ** 2 * self.sample.spent

    def _rival(self, scenarios: Scenarios, drawing: Drawing, least_work: float = 0.0) -> Self:
        """Return another attempt, with a sample that can be compared with this one."""
        return type(self)(
            scenarios, drawing, max(2 * self.sample.spent, least_work), self.sample.size
        )
