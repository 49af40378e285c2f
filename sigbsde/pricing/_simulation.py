"""One way to draw the value: its estimators, its construction of paths, and its samples so far."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from sigbsde._types import Array
from sigbsde.engine import _multilevel
from sigbsde.engine._sample import DrawPlan, Resources, Sample
from sigbsde.pricing._estimator import Estimator
from sigbsde.pricing._figures import Scenarios
from sigbsde.sampling._construction import Construction
from sigbsde.sampling._noise import Noise
from sigbsde.statistics._scrambles import N_SCRAMBLES, Sums

# The nominal microseconds of a first sample, and the most points in one of its scrambles.
_FIRST_WORK, _FIRST_SIZE = 2e3, 2**8
# The levels' seeds lie this far apart. Those between serve rules, scouts and further streams.
_SEEDS_APART = 16


@dataclass(frozen=True)
class Drawing:
    """How noise is drawn: wide or plain, and for the lowest rung on principal components or not."""

    seed: int
    resources: Resources
    is_principal: bool = False
    is_wide: bool = False

    def plan(
        self, draw: Callable[[int, Noise], Array], estimators: list[Estimator], level: int
    ) -> DrawPlan:
        """Return a plan for one level, on noise that serves all the `estimators` that reach it."""
        estimators = [estimator for estimator in estimators if level < len(estimator.ladder)]
        seasoned, times = estimators[0].seasoned, estimators[0].ladder.rungs[level]
        if len(estimators) > 1:
            every = np.sort(np.concatenate([e.ladder.rungs[level] for e in estimators]))
            times = every[np.diff(every, prepend=-np.inf) > 1e-9 * every[-1]]
        construction = Construction.bridge(times, seasoned.model.n_brownian)
        if self.is_principal and not level:
            is_coupled = seasoned.model.is_coupled
            construction = construction.principal(None if is_coupled else seasoned.loadings)
        return DrawPlan(
            partial(draw, level),
            sum(e.cost(level) for e in estimators) + 0.01 * construction.n_dimensions,
            min(e.chunk_size(level) for e in estimators),
            construction,
            self.seed + _SEEDS_APART * level,
            max(e.survey.probes.wide_jumps for e in estimators),
            self.is_wide,
        )


class Simulation:
    """A sample for each level of the `scenarios`. `figure` is the problem's own value.

    It takes over the samples that are `kept`, by level. The lowest starts on about so much `work`.
    """

    def __init__(
        self,
        scenarios: Scenarios,
        drawing: Drawing,
        kept: Mapping[int, Sample] | None = None,
        work: float = _FIRST_WORK,
        most: int = _FIRST_SIZE,
    ) -> None:
        self.scenarios, self.drawing, self.samples = scenarios, drawing, list[Sample]()
        for level in range(max(len(estimator.ladder) for estimator in scenarios.estimators)):
            if (sample := (kept or {}).get(level)) is None:
                plan = drawing.plan(scenarios.draws, scenarios.estimators, level)
                sample = Sample(plan, drawing.resources, _FIRST_WORK if level else work, most)
            self.samples.append(sample)
        self._read()

    @property
    def sums(self) -> list[Sums]:
        return [sample.sums for sample in self.samples]

    @property
    def spent(self) -> float:
        return sum(sample.spent for sample in self.samples)

    @property
    def base_share(self) -> float:
        """The lowest rung's share of the work that lies ahead."""
        shares = np.sqrt(_multilevel.spent_on(self.samples))[:, None] * self.widths
        return float(np.max(shares[0] / (shares.sum(axis=0) + 1e-300)))

    def cost_to_reach(self, noise: Array) -> float:
        return _multilevel.cost_to_reach(self.samples, self.widths, noise)

    def grow(self, noise: Array, most_cost: float) -> None:
        _multilevel.grow(self.samples, self.widths, noise, most_cost)
        self._read()

    def top_up(self) -> bool:
        if has_grown := _multilevel.top_up(self.samples):
            self._read()
        return has_grown

    def with_finer_steps(self) -> Self | None:
        scenarios = self.scenarios.improved(lambda e: e.on(e.ladder.finer()))
        if scenarios is None:
            return None
        return type(self)(scenarios, self.drawing, self._kept_under(scenarios))

    def without_base(self) -> Self | None:
        """Return it without the lowest rung, whose paths may be too unlike the next one's."""
        scenarios = self.scenarios.improved(lambda e: e.on(e.ladder.without_base()))
        return None if scenarios is None else self._rival(scenarios, self.drawing, {})

    def with_estimators(self, scenarios: Scenarios, least_work: float) -> Self:
        return self._rival(scenarios, self.drawing, {}, least_work)

    def on_principal_components(self) -> Self:
        higher = dict(enumerate(self.samples[1:], 1))
        return self._rival(self.scenarios, replace(self.drawing, is_principal=True), higher)

    def widened(self, least: int = 0) -> Self:
        """Return it on wide paths, with at least so many in each scramble of the lowest rung."""
        scenarios = replace(self.scenarios, centre=self.sums[0].means.mean(axis=0)[..., None])
        base, drawing = self.samples[0], replace(self.drawing, is_wide=True)
        work = max(2 * base.spent, least * N_SCRAMBLES * base.plan.cost)
        return type(self)(scenarios, drawing, {}, 1.01 * work, max(base.size, least))

    def work_for(self, tolerance: Array) -> float:
        """Return the work that independent paths with this noise would need for the `tolerance`."""
        unmovable = self.figure.bias - self.figure.steps
        room = np.maximum(tolerance - unmovable, tolerance / 10) + 1e-300
        unit_noise = np.sqrt(_multilevel.spent_on(self.samples)) @ self.widths
        return float(np.max(np.minimum(unit_noise / room, 1e100))) ** 2

    def _read(self) -> None:
        self.figure, self.widths = self.scenarios.value(self.sums), self.scenarios.widths(self.sums)

    def _kept_under(self, finer: Scenarios) -> dict[int, Sample]:
        """Return the samples of the levels to which no estimator has added its new rung."""
        pairs = zip(self.scenarios.estimators, finer.estimators, strict=True)
        n_kept = min(len(old.ladder) for old, new in pairs if new is not old)
        return dict(enumerate(self.samples[:n_kept]))

    def _rival(
        self,
        scenarios: Scenarios,
        drawing: Drawing,
        kept: Mapping[int, Sample],
        least_work: float = 0.0,
    ) -> Self:
        """Return another simulation, whose lowest sample can be compared with this one's."""
        base = self.samples[0]
        return type(self)(scenarios, drawing, kept, max(2 * base.spent, least_work), base.size)
