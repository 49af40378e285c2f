"""Rounds for a coupled problem: each simulates under the last one's solution.

Rounds are *coarse*, with few steps and epochs, until the iteration has nearly settled.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.pipeline import Pipeline
from threadpoolctl import threadpool_limits

from sigbsde._checks import NotFiniteError
from sigbsde._public import record_of
from sigbsde.coupled._compensation import Compensated, dependence
from sigbsde.coupled._damping import FAR, PATIENCE, SETTLED, UNSETTLED, Damping, is_gaining
from sigbsde.coupled._learned_policy import Learned
from sigbsde.coupled._policy_measurement import (
    N_COMPARED,
    N_FEW,
    PathwiseMeasurement,
    PolicyMeasurement,
    changed,
    model_in,
)
from sigbsde.coupled._regret import RegretMeasurement
from sigbsde.features._transformer import segmentation_of
from sigbsde.paths._functionals import along_paths
from sigbsde.rounds._rounds import Fit, Rounds, has_stalled
from sigbsde.rounds._sampler import Sampler
from sigbsde.rounds._settings import FIRST_EPOCHS, MEASURING_SHARE, Settings
from sigbsde.solver._assembly import build_scheme
from sigbsde.solver._fitting import Trained
from sigbsde.solver._state import Fitted
from sigbsde.solver.error_bar._estimate import unseen_bias
from sigbsde.solver.interpolator._fitting import fit_interpolator

# The epochs for a good control, and the most steps of training for a policy's interpolator. More
# of either gives better policies, more slowly.
_ENOUGH_EPOCHS, _MAX_INTERPOLATOR_STEPS = 12, 3_000
# If so many fine rounds hardly lower the bias, what is left is the networks' noise.
_FINE_PATIENCE = 3
_NO_CONTRACTION = (
    "The iteration does not contract. {} A coupled equation may have no solution over a long "
    "horizon. Shorten the horizon or weaken the coupling to see where it does, bound what the "
    "drift and diffusion take from the solution, or train more in each round with "
    "bsde__max_epochs."
)


class CoupledRounds(Rounds):
    """The rounds of a coupled problem.

    reads : how the model depends on Y and Z, along the newest round's paths.
    biases : each reliable round's, over the tolerance.
    seed : of the Brownian paths on which every round's gap is measured.
    """

    latest: PolicyMeasurement
    max_rounds = 30

    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        self.is_coarse, self.biases = True, list[float]()
        self.damping, self.seed = Damping(model_in(self.sampler).policy), next(self.sampler.seeds)
        # With fewer, the coarsest of the three grids would lose Simpson's middle point, and that
        # would count as the bias of the steps.
        self.settings = self.settings.with_steps_a_segment(8)

    def run(self) -> str | None:
        # NumPy's and torch's threads would take turns in every step, each spinning as it waits.
        with threadpool_limits(1, "blas"):
            return super().run()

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
        kept = replace(latest.trained, design=design).problem()
        return replace(fitted, design=design, problem=kept), []

    @property
    def _is_far(self) -> bool:
        """Whether the iteration is too far from settled to be worth larger rounds."""
        return not self.damping.gaps or self.damping.gaps[-1] > UNSETTLED

    @property
    def _is_gaining(self) -> bool:
        """Whether another round of the same size would lower the error."""
        return is_gaining(self.damping.gaps)

    @property
    def _has_failed(self) -> bool:
        is_last = len(self.residuals) >= self.max_rounds
        return is_last or has_stalled(self.damping.gaps, PATIENCE, UNSETTLED)

    def _unsettled(self) -> str | None:
        """Describe the gaps, if the last is too large. Where the driver is exact, more may stay."""
        largest = SETTLED if self.latest.feedback or self.reads.beyond_noise else UNSETTLED
        return None if self.damping.gaps[-1] < largest else str(self.damping)

    def _doubt(self) -> str | None:
        if doubt := super()._doubt():
            return doubt
        if unsettled := self._unsettled():
            return f"The iteration has not settled, so the error bar is in doubt. {unsettled}"
        return (
            "Only rough rounds have run, so the error bar is in doubt." if self.is_coarse else None
        )

    def _go_back(self) -> None:
        super()._go_back()
        self.max_rounds = 0  # The damping has moved on from that round.

    def refine(self, sampling: float) -> bool:
        """Sample first: a round is dear, and few paths overstate the grid's biases."""
        latest, budget = self.latest, self.latest.budget
        most = MEASURING_SHARE * latest.settings.round_cost - latest.spent
        most = min(most, self.clock.work_left() / 4)
        may_fit = (budget.coupling + budget.network < 0.7 * self.tolerance).all()
        if self.is_reliable and may_fit and most > 0:
            latest.sample_where_best(self.tolerance / 10, most)
            return True
        try:
            return super().refine(sampling)
        except (FloatingPointError, NotFiniteError) as error:
            raise RuntimeError(_NO_CONTRACTION.format(error)) from error

    def _improved(self) -> Settings | None:
        settings, budget = self.settings, self.latest.budget
        if self._is_far:
            return settings
        if self.is_coarse:
            return self._for_a_control(settings) if self.reads.in_drift else settings
        if self.is_reliable and has_stalled(self.biases, _FINE_PATIENCE):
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
        self.is_coarse = self.is_coarse and self._is_far
        if self.residuals:
            # Only a policy that is nearly right hedges better than the scheme's own martingale.
            has_gains = model_in(self.sampler).derivatives.gamma and self.damping.gaps[-1] < FAR
            policy = self.damping.towards(self.latest.policy)
            self.sampler = changed(self.sampler, policy=policy, has_gains=has_gains)
        used = self._coarse(settings) if self.is_coarse else settings
        self._prepare(used)
        super().train(used, fit)
        self.settings = settings
        if self.is_reliable:
            self.biases.append(float(np.max(self.latest.budget.bias / self.tolerance)))
        if self._has_failed and (unsettled := self._unsettled()):
            raise RuntimeError(_NO_CONTRACTION.format(unsettled))

    @property
    def _is_near(self) -> bool:
        return bool(self.residuals) and self.latest.is_near

    def _coarse(self, settings: Settings) -> Settings:
        is_free = not {"n_segments", "n_steps"} & settings.fixed
        if settings.has_many_states and is_free and not self._is_near:
            settings = replace(settings, n_segments=settings.n_segments // 2)
        settings = settings.with_steps_a_segment(4)
        return replace(settings, n_epochs=min(settings.n_epochs, FIRST_EPOCHS))

    def _prepare(self, settings: Settings) -> None:
        """Probe the model under its policy, for the round's starts and its `Compensated` driver."""
        problem, model = self.sampler.problem, model_in(self.sampler)
        times = self.sampler.grid(settings.n_steps, settings.n_segments).times
        paths = changed(self.sampler, is_recorded=True).paths(N_FEW, times)
        probes = record_of(paths).source.read(np.arange(N_FEW))
        self.reads = dependence(model, times, probes)
        self.sampler = replace(self.sampler, training_start=model.exploring_start(times, probes))
        driver = problem.driver
        if self.reads.in_drift or self.sampler.keeps_policy:
            has_delta = model.derivatives.delta or self.reads.beyond_noise
            derivatives = model.derivatives._replace(delta=has_delta)
            sampler = changed(self.sampler, derivatives=derivatives, is_recorded=True)
            self.sampler = replace(sampler, keeps_policy=True)
            columns = along_paths(problem.functionals, times, probes.states)
            n_x = sum(values.shape[2] for values in columns)
            bare = model_in(sampler).but(policy=None)  # Each fit copies its driver.
            driver = Compensated(driver, bare, n_x, problem.horizon, self.reads)
        self.template = clone(self.template).set_params(bsde__driver=driver)

    def _measure(
        self, trained: Trained, pipeline: Pipeline, sampler: Sampler, settings: Settings
    ) -> PolicyMeasurement:
        policy, model = self._learned(trained, pipeline, settings), model_in(sampler)
        ladder = None if self.is_coarse else self._ladder(trained.design.grid)
        n_first = N_COMPARED // 2 if self.is_coarse else 2 * N_COMPARED
        kind = RegretMeasurement if model.derivatives.gamma else PathwiseMeasurement
        arguments = trained, pipeline, sampler, settings, ladder, bool(ladder)
        new = kind(*arguments, self.clock, n_first)
        new.policy = policy
        # The driver makes up for the policy's errors of Y and Z in the drift, and for no others.
        is_newton = not (self.reads.in_diffusion or model.reads_derivatives)
        self.damping.add(*new.compare(N_COMPARED, self.seed), is_newton)
        gaps, new.reach = self.damping.gaps, self.damping.reach
        if is_newton:
            new.feedback = 0.0
        if is_newton and not self.reads.beyond_noise:
            # Only the limit on θ leaves a bias, which falls as the square of the gap.
            new.reach *= min(1, 20 * gaps[-1] ** 2)
        if self.residuals:
            last_move = self.latest.moves.significant * self.latest.scales.scale / new.scales.scale
            new.floor = last_move * min(gaps[-1] / max(gaps[-2], 1e-12), 1) / 2
        move = max(gaps[-1], np.abs(new.moves.mean).max() / 4)
        new.is_near = self.damping.share * move < FAR
        return new

    def _learned(self, trained: Trained, pipeline: Pipeline, settings: Settings) -> Learned:
        """Train the round's interpolator, and return its solution as a policy."""
        scheme, design, data = trained.net.module_, trained.design, trained.data
        n_steps = min(4 * settings.n_epochs * settings.batches_per_epoch, _MAX_INTERPOLATOR_STEPS)
        previous = self.latest.policy.interpolation if self._is_near else None
        interpolation = fit_interpolator(scheme, design, data, trained.held_out, n_steps, previous)
        if interpolation is None:
            raise FloatingPointError("The solution between the nodes could not be fitted.")
        return Learned(segmentation_of(pipeline[0]), scheme, design, interpolation)
