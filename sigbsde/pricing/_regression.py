"""Monte Carlo under an exercise rule from regression, for a driver that at most discounts."""

import copy
import time
from typing import Any, NamedTuple, Self

import numpy as np
from joblib import Parallel, delayed

from sigbsde._threads import keep_scratch_memory
from sigbsde._types import Array
from sigbsde.contract._regimes import n_regimes_of
from sigbsde.contract._schedule import nearest_points
from sigbsde.engine._clock import STAGE_SHARE, OutOfTimeError
from sigbsde.engine._future import Future
from sigbsde.engine._ladder import Ladder, joined
from sigbsde.engine._sample import Resources
from sigbsde.engine._seasoned import SeasonedProblem
from sigbsde.engine._survey import Survey
from sigbsde.pricing._monte_carlo import MonteCarlo
from sigbsde.pricing._rule import Rule
from sigbsde.pricing._rule_loss import duality_gaps, rule_loss
from sigbsde.sampling._noise import Noise
from sigbsde.statistics._figure import Figure
from sigbsde.statistics._running_moments import RunningMoments


class _Effort(NamedTuple):
    """The sizes for fitting a rule and measuring what it loses.

    n_knots : for one variable, and for several.
    of_loss, of_gap : the outer and the inner paths of `rule_loss` and of `duality_gaps`.
    """

    n_paths: int
    n_knots: tuple[int, int]
    of_loss: tuple[int, int]
    of_gap: tuple[int, int]


_EFFORTS = (
    _Effort(2**12, (10, 36), (150, 64), (2048, 0)),
    _Effort(2**14, (16, 72), (600, 96), (256, 128)),
    _Effort(2**16, (24, 120), (1000, 192), (512, 1024)),
    _Effort(2**18, (32, 160), (1500, 512), (1024, 4096)),
)
# The most values in the training paths, or half as many where their past is read again.
_MAX_VALUES = 2**25
# Without memory a rule is hardly changed by shorter steps, so it is fitted and judged on the finest
# rung of up to this many points, with its own nodes.
_MAX_POINTS = 128
# The effective number of paying paths, among those that measure the loss, below which it is rare.
_LEAST_PAYING = 40
# The outer paths of nested bounds that go together, and the first one's stream.
_OUTER_GROUP, _FIRST_GROUP = 128, 2**20


class Regression(MonteCarlo):
    """Under exercise at any time each rung has its own rule, which acts at all its dates.

    has_memory : whether the past matters. The bar then spans both bounds of the value.
    effort : the row of `_EFFORTS`.
    rules : by their number of nodes.
    seconds : the time that its `training_cost` took.
    has_stalled : whether the last effort hardly lowered the rule's loss.
    is_rare : whether too few paths pay for the rule to be fitted, or its loss to be seen.
    is_final : whether a better rule has been sought in vain.
    """

    has_stalled = is_final = takes_tensors = False

    def __init__(
        self,
        seasoned: SeasonedProblem,
        survey: Survey,
        ladder: Ladder,
        resources: Resources,
        seed: int,
        effort: int = 0,
    ) -> None:
        self.has_memory, self.seed, self.effort = survey.has_memory, seed, effort
        self.n_jobs, self.clock = resources.n_jobs, resources.clock
        has_several = seasoned.model.n_states > 1 or self.has_memory or seasoned.functionals
        self.n_knots, self.rules = _EFFORTS[effort].n_knots[bool(has_several)], dict[int, Rule]()
        super().__init__(seasoned, survey, ladder)

    @property
    def efforts_left(self) -> int:
        """How many rows of `_EFFORTS` remain, or zero if the next would leave no time for paths.

        Each takes about four times as long as the one before.
        """
        return (len(_EFFORTS) - 1 - self.effort) * (4.5 * self.seconds < self.clock.time_left)

    def with_more_training(self) -> Self:
        terms = (
            self.seasoned,
            self.survey,
            self.ladder,
            Resources(self.n_jobs, self.clock),
            self.seed,
        )
        better = type(self)(*terms, self.effort + 1)
        better.has_stalled = better.correction.bias.max() > 0.7 * self.correction.bias.max()
        return better

    def under(self, seasoned: SeasonedProblem, rate: Any) -> Self:
        """Its rules are fitted again on the same random numbers, and their loss is not measured."""
        other = super().under(seasoned, rate)
        other.rules = {}
        other._fit_rules()  # noqa: SLF001
        return other

    def with_correction(self, correction: Figure) -> Self:
        other = copy.copy(self)
        other.correction = correction
        return other

    def _climb(self, ladder: Ladder) -> None:
        """Fit the rules that the ladder lacks, and measure what that of its top rung loses."""
        super()._climb(ladder)
        keep_scratch_memory()
        start, n_known, self.rules = time.monotonic(), len(self.rules), dict(self.rules)
        self._fit_rules()
        if len(self.rules) > n_known:
            self._measure(len(ladder) - 1)
            self.seconds = time.monotonic() - start

    def _fit_rules(self) -> None:
        rungs = {len(nodes): rung for rung, nodes in enumerate(self.nodes)}
        for n_nodes in rungs.keys() - self.rules.keys():
            # Nested bounds cost far more than a fit, so that gets more paths.
            n_paths = _EFFORTS[self.effort].n_paths * (4 if self.has_memory and self.effort else 1)
            flows = self._fresh(rungs[n_nodes], n_paths, 1)
            self.rules[n_nodes] = Rule(
                flows, self.n_knots, self.survey.contract_remembers, self.clock
            )

    def _measure(self, rung: int) -> None:
        """Set the `correction` to the middle of the range that the rule's loss leaves open."""
        effort, rule = _EFFORTS[self.effort], self.rules[len(self.nodes[rung])]
        n_outer, n_inner = effort.of_gap if self.has_memory else effort.of_loss
        n_paths = 2**11 if self.has_memory else min(effort.n_paths, 8 * n_outer + 2048)
        flows, seed = self._fresh(rung, n_paths, 2), self.seed + 3
        if self.has_memory:
            holder, issuer, margin = *self._gaps(rung, n_outer, n_inner), np.zeros(1)
        else:
            holder, issuer, margin = rule_loss(rule, flows, n_outer, n_inner, seed, self.clock)
        # Where the rungs have their own rules, the limit counts the top one's loss more than once.
        weight = self.ladder.weights[0, -1] if self.ladder.exercise else 1.0
        loss = Figure((holder - issuer) / 2, network=(holder + issuer) / 2 + margin)
        self.correction = loss * weight
        self.is_rare = _pays_rarely(flows)
        self.training_cost = self._cost_on(rung) * (4 * effort.n_paths + n_outer * n_inner)

    def _gaps(self, rung: int, n_outer: int, n_inner: int) -> Array:
        """Return the upper 95 % limits of the holder's and the issuer's gap to the dual bound.

        The outer paths go in groups, so that those which were done count if time runs short.
        """
        rule, size = self.rules[len(self.nodes[rung])], _OUTER_GROUP if n_inner else n_outer
        gaps, clock = RunningMoments(), self.clock.part(STAGE_SHARE)

        def of_group(number: int) -> Array | None:
            if number and clock.time_left <= 0:
                return None
            stream = _FIRST_GROUP + 2 * number
            outer, seed = self._fresh(rung, size, stream), self.seed + stream + 1
            try:
                return duality_gaps(rule, outer, n_inner, seed, clock if number else self.clock)
            except OutOfTimeError:
                if not number:
                    raise
                return None

        groups = map(delayed(of_group), range(n_outer // size))
        for draws in Parallel(self.n_jobs, require="sharedmem")(groups):
            if draws is not None:
                gaps.add(draws)
        return np.maximum(gaps.mean + gaps.half_width, 0)

    def _fresh(self, rung: int, n_paths: int, stream: int) -> Future:
        """Return paths with that rung's nodes, independent of those of any other `stream`."""
        times, seasoned = self.ladder.rungs[rung], self.on_rungs[rung]
        nodes = times[self.nodes[rung]]
        if not self.has_memory:
            cheap = [each for each in self.ladder.rungs[: rung + 1] if len(each) <= _MAX_POINTS]
            times = joined(nodes, (cheap or self.ladder.rungs[:1])[-1])
        n_values = (len(times) + len(seasoned.past.times)) * self._width
        n_paths = min(n_paths, max(2**11, _MAX_VALUES // (1 + self.has_memory) // n_values))
        noise = Noise.on_bridge(times, seasoned.model.n_brownian, self.seed + stream, n_paths)
        chunk = seasoned.simulate(times, noise.brownian(times), noise.jump)
        return Future(seasoned, self.rate, times, nearest_points(times, nodes), chunk)

    def _cost_on(self, rung: int) -> float:
        per_node = (0.07 + 0.003 * self.n_knots) * (1 + n_regimes_of(self.seasoned.events)) / 2
        return super()._cost_on(rung) + per_node * (1 + 2 * self.has_memory) * len(self.nodes[rung])

    def _value(self, flows: Future) -> Array:
        return self.rules[len(flows.nodes)].value(flows)[: flows.n_paths]


def _pays_rarely(flows: Future) -> bool:
    offered = np.abs(flows.payments.amounts * flows.payments.is_due).max(axis=(1, 2))
    sizes = np.abs(flows.last) + offered
    n_paying = sizes.sum(axis=0) ** 2 / (np.square(sizes).sum(axis=0) + 1e-300)
    return bool(np.any(n_paying < _LEAST_PAYING))
