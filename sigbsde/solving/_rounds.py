"""Train, measure, and spend where the error is largest."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from sklearn.base import clone
from sklearn.pipeline import Pipeline

from sigbsde._types import Array
from sigbsde.contract._grid import Grid
from sigbsde.features._transformer import SignatureTransformer
from sigbsde.models._model import ranges_of
from sigbsde.paths._paths import Paths
from sigbsde.sampling._importance import Proposal
from sigbsde.solver._fitting import Trained, train_network
from sigbsde.solver._state import Fitted
from sigbsde.solver.training._net import SolverNet
from sigbsde.solving._clock import Clock
from sigbsde.solving._cross_entropy import towards_rare_payoffs
from sigbsde.solving._driver_drift import DriverDrift, along_the_driver
from sigbsde.solving._measurement import Measurement
from sigbsde.solving._sampler import Sampler
from sigbsde.solving._settings import Settings
from sigbsde.solving._steps import possible_orders
from sigbsde.solving._surface import SurfaceMeasurement

# The share of the tolerance that bias may take.
_BIAS_SHARE = 0.6
# Beyond this mean of ∫|∂f/∂z − θ|² dt, a few thousand paths miss those that carry the weight.
_MAX_MISS = 2.5
_ENOUGH_EPOCHS = 6
_INTERPOLATOR_COST, _CHEAP_ROUND = 6e6, 25e6
# A hedge that leaves more of g's spread than this gets up to two more rounds, of so many epochs.
_ROUGH_HEDGE, _HEDGE_EPOCHS = 0.15, 8


class Rounds:
    """`latest` is the newest network's measurement, and `pipeline` has its settings."""

    latest: Measurement
    drift: DriverDrift
    max_rounds = 14

    def __init__(
        self,
        template: Pipeline,
        sampler: Sampler,
        settings: Settings,
        tolerances: tuple[float, float],
        clock: Clock,
        report: Callable[["Rounds"], None],
    ) -> None:
        self.pipeline, self.sampler, self.clock, self.report = template, sampler, clock, report
        self.rtol, self.atol = tolerances
        self.settings, self.residuals = settings, list[tuple[int, float]]()
        grid = self._grid(settings)
        self.rare = self._rare(grid)
        proposed = replace(sampler, proposal=self.rare)
        is_free = "n_steps" not in settings.fixed
        self.orders = possible_orders(proposed, settings.n_steps) if is_free else ()

    @property
    def tolerance(self) -> Array:
        latest = self.latest
        return np.maximum(self.atol / latest.scales.scale + self.rtol * np.abs(latest.y0), 1e-30)

    @property
    def is_reliable(self) -> bool:
        return self.drift.miss < _MAX_MISS

    @property
    def doubt(self) -> str:
        """Why it is not reliable."""
        return "The driver is too steep in z for the paths to follow, so even that is in doubt."

    @property
    def is_met(self) -> bool:
        return self.is_reliable and bool((self.latest.budget.total <= self.tolerance).all())

    def run(self) -> None:
        self._train(self.settings)
        while (settings := self._for_the_hedge()) is not None:
            self._train(settings)
        while not self.is_met:
            left = self.clock.work_left() - _INTERPOLATOR_COST
            budget, tolerance = self.latest.budget, self.tolerance
            room = tolerance - budget.bias
            sampling = self.latest.cost_to_reach(room)
            settings = self._improved() if len(self.residuals) < self.max_rounds else None
            if settings is not None and self._must_train(sampling, settings):
                # Half of what is left stays for the paths that give Y0.
                n_epochs = min(
                    settings.n_epochs, settings.n_epochs * 0.55 * left / settings.round_cost
                )
                if n_epochs >= 0.5 * settings.n_epochs:
                    self._train(replace(settings, n_epochs=max(1, int(n_epochs))))
                    continue
            is_hopeless = sampling > left and self.clock.max_time is None
            if (
                left <= 0
                or is_hopeless
                or (budget.noise < budget.bias / 10).all() & (room < 0).any()
            ):
                return
            noise = np.maximum(room, tolerance / 10)
            self.clock.work += self.latest.sample_where_best(noise, left / 2)
            self.report(self)

    def finished(self, n_steps: int) -> tuple[SolverNet, Fitted]:
        """With a bridge that is trained as after so many steps of the main network."""
        trained = self.latest.trained
        return trained.net, trained.completed(self.latest.estimate(), n_steps, None)

    def _for_the_hedge(self) -> Settings | None:
        """Y0 can meet its tolerance long before Z is of any use."""
        residuals = [np.inf, *(residual for _, residual in self.residuals)]
        # Steering to a rare payoff widens its spread, and so flatters the residual. Nor does
        # the residual show the sensitivities to ranges, which settle later than Y0 too.
        is_telling = self.rare is None and not ranges_of(self.sampler.problem.forward)
        rough = _ROUGH_HEDGE if is_telling else 0
        is_gaining = rough < residuals[-1] < 0.9 * residuals[-2]
        if not is_gaining or len(self.residuals) > 2 or "n_epochs" in self.settings.fixed:
            return None
        settings = replace(self.settings, n_epochs=_HEDGE_EPOCHS)
        if settings == self.settings and self.is_reliable:
            settings = settings.with_more_segments() or settings
        is_affordable = settings.round_cost < 0.6 * self.clock.work_left()
        return settings if is_affordable else None

    def _must_train(self, sampling: float, settings: Settings) -> bool:
        budget = self.latest.budget
        # A bias that is measured on few paths is mostly their noise.
        sure = budget.bias - np.minimum(
            budget.segments + budget.steps + budget.fit + budget.coupling, budget.noise / 2
        )
        is_biased = (sure > _BIAS_SHARE * self.tolerance).any()
        return not self.is_reliable or bool(is_biased) or sampling > 2.5 * settings.round_cost

    def _improved(self) -> Settings | None:
        """The settings that would most lower the error, if any may change."""
        settings, budget = self.settings, self.latest.budget
        i = int(np.argmax(budget.total / self.tolerance))
        if not self.is_reliable and self.drift.next_miss < self.drift.miss / 2:
            return settings
        if self.latest.is_plain and budget.bias[i] < budget.noise[i] / 10:
            return None
        largest = max(budget.segments[i], budget.network[i], budget.noise[i] / 2)
        fit = np.broadcast_to(budget.fit, budget.noise.shape)[i]
        if fit > max(largest, budget.steps[i]):
            return settings.with_more_training()
        if budget.steps[i] > max(largest, self.tolerance[i] / 4):
            return settings.with_more_steps()
        training, segments = settings.with_more_training(), settings.with_more_segments()
        # Bias falls at least as fast as the segments' length, so go most of the way at once.
        excess = (budget.segments[i] + budget.network[i]) / (_BIAS_SHARE * self.tolerance[i])
        leap = segments and segments.with_more_segments()
        leap = leap and (leap.with_more_training() or leap)
        if self.is_reliable and excess > 4 and leap and leap.round_cost < _CHEAP_ROUND:
            return leap
        # Training helps until it stops lowering the residual. What is left then is the segments'.
        recent = [residual for n, residual in self.residuals[-2:] if n == settings.n_segments]
        has_stalled = len(recent) == 2 and recent[1] > 0.8 * recent[0]
        is_trained = settings.n_epochs >= _ENOUGH_EPOCHS and budget.network[i] == largest
        if has_stalled or is_trained or budget.segments[i] == largest:
            return segments or training
        return training or segments

    def _train(self, settings: Settings) -> None:
        is_first = not self.residuals
        proposal = self.rare if is_first else self.drift.proposal
        if proposal is not None:
            proposal = proposal.on(self._grid(settings).node_times)
        self.rare = self.rare and self.rare.on(self._grid(settings).node_times)
        sampler = replace(self.sampler, proposal=proposal)
        pipeline = clone(self.pipeline).set_params(
            sig__n_segments=settings.n_segments, bsde__max_epochs=settings.n_epochs
        )
        paths = self._training_paths(sampler, settings)
        transformer, solver = pipeline[0].fit(paths), clone(pipeline[-1])
        solver.set_params(
            verbose=False, callbacks=[*(solver.callbacks or ()), self.clock.deadline(0.7)]
        )
        previous = None
        if not is_first:
            if self._is_like_the_last(proposal):
                previous = self.latest.trained.net, self.latest.trained.design
            del self.latest  # Its paths take memory.
        trained = train_network(
            solver, *sampler.read(paths, transformer, has_interior=True), previous
        )
        self.pipeline, self.settings = pipeline, settings
        self.latest = self._measure(trained, transformer, sampler, settings)
        self.drift = self._driver_drift(trained, proposal)
        self.residuals.append((settings.n_segments, trained.residuals[-1]))
        spent = sum(stream.n * stream.cost for stream in self.latest.streams.values())
        self.clock.work += settings.round_cost + spent
        self.report(self)

    def _training_paths(self, sampler: Sampler, settings: Settings) -> Paths:
        return sampler.paths(settings.n_training_paths, settings.n_steps)

    def _is_like_the_last(self, proposal: Proposal | None) -> bool:
        """A network whose scales came from other paths than the next is better begun anew."""
        return proposal is None or self.latest.sampler.proposal is not None

    def _measure(
        self,
        trained: Trained,
        transformer: SignatureTransformer,
        sampler: Sampler,
        settings: Settings,
    ) -> Measurement:
        arguments = trained, transformer, sampler, settings, self.orders
        if ranges_of(sampler.problem.forward):
            return SurfaceMeasurement(*arguments)
        latest = Measurement(*arguments)
        if self.rare is None or trained.design.bsde.dates or trained.data.features.exits:
            return latest
        plain = Measurement(*arguments, True)
        return plain if (plain.budget.total / latest.budget.total).prod() < 1 else latest

    def _rare(self, grid: Grid) -> Proposal | None:
        return towards_rare_payoffs(self.sampler, grid)

    def _driver_drift(self, trained: Trained, proposal: Proposal | None) -> DriverDrift:
        return along_the_driver(trained, proposal, self.rare)

    def _grid(self, settings: Settings) -> Grid:
        times = np.linspace(0, self.sampler.problem.horizon, settings.n_steps + 1)
        return Grid(times, settings.n_segments)
