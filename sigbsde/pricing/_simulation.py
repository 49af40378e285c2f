"""One way to draw the value: its estimators, its construction of paths, and its samples so far."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from sigbsde._types import Array
from sigbsde.engine._multilevel import Multilevel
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
        plan = DrawPlan(
            partial(draw, level),
            sum(e.cost(level) for e in estimators) + 0.01 * construction.n_dimensions,
            min(e.chunk_size(level) for e in estimators),
            construction,
            self.seed + _SEEDS_APART * level,
            max(e.survey.probes.wide_jumps for e in estimators),
            self.is_wide,
        )
        device = self.resources.device
        if device and all(e.takes_tensors for e in estimators):
            return plan.on(device, max(e.path_size(level) for e in estimators))
        return plan


class Simulation(Multilevel):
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
        self.read()

    @property
    def sums(self) -> list[Sums]:
        return [sample.sums for sample in self.samples]

    @property
    def base_share(self) -> float:
        """The lowest rung's share of the work that lies ahead."""
        shares = np.sqrt(self.spent_by_level)[:, None] * self.widths
        return float(np.max(shares[0] / (shares.sum(axis=0) + 1e-300)))

    def with_finer_steps(self) -> Self | None:
        """Return it with one more rung, and with the samples of the levels that stay the same."""
        finer = self.scenarios.improved(lambda e: e.on(e.ladder.finer()))
        if finer is None:
            return None
        pairs = zip(self.scenarios.estimators, finer.estimators, strict=True)
        n_kept = min(len(old.ladder) for old, new in pairs if new is not old)
        return type(self)(finer, self.drawing, dict(enumerate(self.samples[:n_kept])))

    def with_estimators(self, scenarios: Scenarios, least_work: float) -> Self:
        """Return it with other estimators, and a lowest sample that can be compared with this."""
        base = self.samples[0]
        return type(self)(scenarios, self.drawing, {}, max(2 * base.spent, least_work), base.size)

    def on_principal_components(self) -> Self:
        base, higher = self.samples[0], dict(enumerate(self.samples[1:], 1))
        drawing = replace(self.drawing, is_principal=True)
        return type(self)(self.scenarios, drawing, higher, 2 * base.spent, base.size)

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
        unit_noise = np.sqrt(self.spent_by_level) @ self.widths
        return float(np.max(np.minimum(unit_noise / room, 1e100))) ** 2

    def read(self) -> None:
        self.figure, self.widths = self.scenarios.value(self.sums), self.scenarios.widths(self.sums)
