"""Rounds for a coupled problem: each simulates under the last one's solution."""

from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.pipeline import Pipeline
from threadpoolctl import threadpool_limits

from sigbsde._public import record_of
from sigbsde._types import Array
from sigbsde.contract._grid import Grid
from sigbsde.coupled._compensation import Compensated, dependence
from sigbsde.coupled._damping import SETTLED, Damping, has_stalled
from sigbsde.coupled._following import Following
from sigbsde.coupled._learned_policy import Learned
from sigbsde.coupled._policy_measurement import (
    PathwiseMeasurement,
    PolicyMeasurement,
    changed,
    model_in,
)
from sigbsde.coupled._regret import RegretMeasurement
from sigbsde.features._transformer import segmentation_of
from sigbsde.paths._dynamics import Chunk
from sigbsde.paths._functionals import along_paths
from sigbsde.paths._paths import Paths
from sigbsde.rounds._driver_drift import DriverDrift
from sigbsde.rounds._rounds import Fit, Rounds
from sigbsde.rounds._sampler import Sampler
from sigbsde.rounds._settings import Settings
from sigbsde.solver._assembly import build_scheme
from sigbsde.solver._fitting import Trained
from sigbsde.solver._state import Fitted, Interpolation
from sigbsde.solver.error_bar._estimate import unseen_bias
from sigbsde.solver.interpolator._fitting import fit_interpolator

# Above the first `Damping` gap, rounds take coarse steps; above the second, a new network. Lower
# values keep rounds cheap for longer, and reuse less of their training.
_UNSETTLED, _FAR = 2 * SETTLED, 0.5
# Pairs of paths that measure a round's gap, and the most steps of training for its policy. More of
# either makes a round surer, and slower.
_N_PAIRS, _MAX_INTERPOLATOR_STEPS = 500, 3_000
# Epochs a round while unsettled, and for a good control. More gives better policies, more slowly.
_COARSE_EPOCHS, _ENOUGH_EPOCHS = 3, 12
# The share of a round's cost that is spent on paths before its bias is believed.
_SAMPLED_FIRST = 0.25
# An iteration gains while each gap is below this share of the last. Beyond that it is mostly noise.
GAINING = 0.6
# If so many rounds hardly lower the bias, what is left is the networks' noise.
_PATIENCE = 3
# An iteration that has not settled after so many rounds has failed.
_MAX_ROUNDS = 30
ADVICE = (
    "A coupled equation may have no solution over a long horizon. Shorten the horizon or weaken "
    "the coupling to see where it does, bound what the drift and diffusion take from the solution, "
    "or train more in each round with bsde__max_epochs."
)


class CoupledRounds(Rounds):
    """The rounds of a coupled problem.

    is_coarse : whether rounds are still small, since the iteration is far from settled.
    is_near : whether the next paths will be much like the last, so that training can continue.
    bars : each reliable round's bias, over the tolerance.
    move : how far Y0 moved in the last round.
    """

    latest: PolicyMeasurement
    max_rounds = _MAX_ROUNDS
    interpolation: Interpolation | None = None
    move: Array | float = 0.0

    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        self.is_coarse, self.is_near, self.bars = True, False, list[float]()
        self.reads = dependence(*self._few_paths())
        is_newton = not (self.reads.in_diffusion or model_in(self.sampler).reads_derivatives)
        self.damping, self.seed = Damping(is_newton), next(self.sampler.seeds)
        self._compensate()

    def _compensate(self) -> None:
        """Give the solver the driver that makes up for the policy, if the drift reads Y or Z."""
        problem, (model, times, some) = self.sampler.problem, self._few_paths()
        driver, with_delta = problem.driver, self.reads.beyond_noise
        if self.reads.in_drift:
            derivatives = model.derivatives._replace(delta=model.derivatives.delta or with_delta)
            sampler = changed(self.sampler, derivatives=derivatives, is_recorded=True)
            self.sampler = replace(sampler, keeps_policy=True)
            n_x = sum(v.shape[2] for v in along_paths(problem.functionals, times, some.states))
            driver = Compensated(driver, model_in(sampler), n_x, problem.horizon, self.reads)
        self.template = clone(self.template).set_params(bsde__driver=driver)

    def run(self) -> str | None:
        # NumPy's and torch's threads would take turns in every step, each spinning as it waits.
        with threadpool_limits(1, "blas"):
            limit = super().run()
        if (unsettled := self._unsettled(self.latest)) and len(self.residuals) >= _MAX_ROUNDS:
            raise RuntimeError(f"The iteration does not contract. {unsettled} {ADVICE}")
        return limit

    def finished(self, n_steps: int, end: float) -> tuple[Fitted, list[str]]:
        """Return the fit with the user's own driver, and the interpolator that was followed."""
        latest, problem = self.latest, self.latest.sampler.problem
        design, scheme = latest.trained.design, latest.trained.net.module_
        own = problem.forward.constants.capture(problem.driver, "driver", 4)
        bias, interpolation = unseen_bias(latest.budget), latest.policy.interpolation
        fitted = latest.trained.with_interpolation(latest.estimate(), bias, interpolation)
        design = replace(design, bsde=replace(design.bsde, driver=own))
        scheme.equation = build_scheme(design).equation.to(scheme.trend.device)
        latest.pipeline.set_params(bsde__driver=problem.driver)
        return replace(
            fitted, design=design, problem=replace(latest.trained, design=design).problem()
        ), []

    @property
    def _is_far(self) -> bool:
        """Whether the iteration is too far from settled to be worth fine rounds."""
        if not self.damping.gaps or self.damping.gaps[-1] > _UNSETTLED:
            return True
        return self.is_coarse and self._is_gaining and self._is_moving

    @property
    def _is_gaining(self) -> bool:
        """Whether another round of the same size would lower the error."""
        gaps = self.damping.gaps
        return len(gaps) > 1 and gaps[-1] < GAINING * gaps[-2]

    @property
    def _is_moving(self) -> bool:
        """Whether what it may still change matters."""
        is_felt = (self.latest.budget.coupling > self.tolerance / 2).any()
        return bool(is_felt) or self._unsettled(self.latest) is not None

    def _unsettled(self, latest: PolicyMeasurement) -> str | None:
        is_settled = self.damping.gaps[-1] < (
            SETTLED if latest.feedback or self.reads.beyond_noise else _UNSETTLED
        )
        return None if is_settled else str(self.damping)

    def _doubt(self, latest: Any) -> str | None:
        doubt = (
            "Only rough rounds have run, so the error bar is in doubt." if self.is_coarse else None
        )
        if unsettled := self._unsettled(latest):
            doubt = f"The iteration has not settled, so the error bar is in doubt. {unsettled}"
        return super()._doubt(latest) or doubt

    def _recover(self, error: Exception) -> None:
        if self.best is None:
            raise RuntimeError(f"The iteration does not contract: {error} {ADVICE}") from error
        super()._recover(error)

    def _go_back(self) -> None:
        super()._go_back()
        self.max_rounds = 0  # The damping has moved on from that round.

    def _rare(self, grid: Grid) -> None:
        return None

    def _driver_drift(self, trained: Trained, proposal: Any) -> DriverDrift:
        """Return no proposal: the policy guides the paths, and no drift of W does."""
        miss = super()._driver_drift(trained, None).miss
        return DriverDrift(None, miss, miss)

    def refine(self, sampling: float) -> bool:
        """Sample first: a round is dear, and few paths overstate the grid's biases."""
        latest, budget = self.latest, self.latest.budget
        most = min(
            _SAMPLED_FIRST * latest.settings.round_cost - latest.spent, self.clock.work_left() / 4
        )
        may_fit = (budget.coupling + budget.network < 0.7 * self.tolerance).all()
        if self.is_reliable and may_fit and most > 0:
            latest.sample_where_best(self.tolerance / 10, most)
            return True
        return super().refine(sampling)

    def _must_train(self, sampling: float, settings: Settings) -> bool:
        return not self.is_reliable or sampling > settings.round_cost

    def _improved(self) -> Settings | None:
        settings, budget = self.settings, self.latest.budget
        if self._is_far:
            return settings
        if self.is_coarse:
            return self._for_a_control(settings) if self.sampler.keeps_policy else settings
        if self.is_reliable and has_stalled(self.bars, _PATIENCE):
            return None
        # The networks' errors feed back through the paths, so they come before the grid's.
        is_coupling = (budget.coupling > budget.error / 3).any()
        if is_coupling and self._is_gaining:
            return settings
        is_rough = is_coupling or settings.n_epochs < _ENOUGH_EPOCHS
        if (is_rough and (budget.steps < budget.error / 2).any()) or not self.is_reliable:
            return settings.with_more_training() or settings
        return super()._improved()

    def _for_a_control(self, settings: Settings) -> Settings:
        """Return more epochs and segments: an optimal control needs more accuracy than Y0 does."""
        settings = (settings.has_many_states and settings.with_more_segments()) or settings
        is_free = "n_epochs" not in settings.fixed
        return replace(settings, n_epochs=_ENOUGH_EPOCHS) if is_free else settings

    def train(self, settings: Settings, fit: Fit | None = None) -> None:
        damping = self.damping
        if self.is_coarse:
            self.is_coarse = self._is_far
            # With fewer, the coarsest of the three grids would lose Simpson's middle point, and
            # that would count as the bias of the steps.
            settings = settings.with_steps_a_segment(8)
        if damping.gaps:
            policy = model_in(self.sampler).policy.towards(self.latest.policy, damping.share)  # type: ignore[attr-defined]
            # Only a policy that is nearly right hedges better than the scheme's own martingale.
            has_gains = model_in(self.sampler).derivatives.gamma and damping.gaps[-1] < _FAR
            self.sampler = changed(self.sampler, policy=policy, has_gains=has_gains)
        super().train(self._coarse(settings) if self.is_coarse else settings, fit)
        self.settings, latest = settings, self.latest
        if self.is_reliable:
            self.bars.append(float(np.max(latest.budget.bias / self.tolerance)))
        if damping.has_failed:
            raise RuntimeError(f"The iteration does not contract. {damping} {ADVICE}")

    def _coarse(self, settings: Settings) -> Settings:
        if (
            settings.has_many_states
            and not self.is_near
            and not {"n_segments", "n_steps"} & settings.fixed
        ):
            settings = replace(settings, n_segments=settings.n_segments // 2)
        settings = settings.with_steps_a_segment(4)
        return replace(settings, n_epochs=min(settings.n_epochs, _COARSE_EPOCHS))

    def _few_paths(self) -> tuple[Following, Array, Chunk]:
        times = self.sampler.grid(self.settings.n_segments, 1).times
        source = record_of(changed(self.sampler, is_recorded=True).paths(32, times)).source
        return model_in(self.sampler), source.times, source.read(np.arange(32))

    def _training_paths(self, sampler: Sampler, n_paths: int, grid: Grid) -> Paths:
        model, times, some = self._few_paths()
        problem = replace(sampler.problem, forward=model.exploring(times, some))
        return super()._training_paths(replace(sampler, problem=problem), n_paths, grid)

    def _is_like_the_last(self, proposal: Any) -> bool:
        return self.is_near

    def _measure(
        self, trained: Trained, pipeline: Pipeline, sampler: Sampler, settings: Settings
    ) -> PolicyMeasurement:
        policy, damping = self._learned(trained, pipeline, settings), self.damping
        ladder = None if self.is_coarse else self._ladder(trained.design.grid)
        n_first = _N_PAIRS // 2 if self.is_coarse else 2 * _N_PAIRS
        kind = RegretMeasurement if model_in(sampler).derivatives.gamma else PathwiseMeasurement
        latest = kind(
            trained, pipeline, sampler, settings, ladder, bool(ladder), self.clock, n_first
        )
        latest.policy, scale = policy, trained.design.scales.scale
        damping.add(*latest.compare(_N_PAIRS, self.seed))
        rate = min(damping.gaps[-1] / max(damping.gaps[-2:][0], 1e-12), 1)
        latest.reach, latest.floor = damping.reach, self.move * rate / 2 / scale
        model, reads = model_in(self.sampler), dependence(*self._few_paths())
        lacks_delta = reads.beyond_noise and not self.reads.beyond_noise
        is_uncompensated = lacks_delta or reads.in_diffusion or model.reads_derivatives
        latest.feedback *= is_uncompensated
        if not (is_uncompensated or reads.beyond_noise):
            # Only the limit on θ leaves a bias, which falls as the square of the gap.
            latest.reach *= min(1, 20 * damping.gaps[-1] ** 2)
        self.move = latest.moves.significant * scale
        moves = max(damping.gaps[-1], np.abs(latest.moves.mean).max() / 4)
        self.is_near = damping.share * moves < _FAR
        return latest

    def _learned(self, trained: Trained, pipeline: Pipeline, settings: Settings) -> Learned:
        """Train the round's interpolator, and return its solution as a policy."""
        scheme, design = trained.net.module_, trained.design
        n_steps = 4 * settings.n_epochs * settings.batches_per_epoch
        previous = self.interpolation if self.is_near else None
        self.interpolation = fit_interpolator(
            scheme,
            design,
            trained.data,
            trained.held_out,
            min(n_steps, _MAX_INTERPOLATOR_STEPS),
            previous,
        )
        if self.interpolation is None:
            raise FloatingPointError("The solution between the nodes could not be fitted.")
        return Learned(segmentation_of(pipeline[0]), scheme, design, self.interpolation)
