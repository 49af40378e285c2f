"""Train, measure, and spend where the error is largest."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.pipeline import Pipeline

from sigbsde._checks import NotFiniteError
from sigbsde._public import record_of
from sigbsde._types import Array
from sigbsde.contract._grid import Grid
from sigbsde.features._features import Features
from sigbsde.paths._paths import Paths
from sigbsde.sampling._importance import Proposal
from sigbsde.solver._fitting import Trained, train_network
from sigbsde.solver._state import Fitted
from sigbsde.solving._clock import Clock
from sigbsde.solving._cross_entropy import towards_rare_payoffs
from sigbsde.solving._driver_drift import DriverDrift, along_the_driver
from sigbsde.solving._measurement import N_FIRST, Measurement
from sigbsde.solving._sampler import Sampler
from sigbsde.solving._settings import Settings
from sigbsde.solving._steps import possible_orders
from sigbsde.solving._surface import SurfaceMeasurement

# The share of the tolerance that bias may take.
_BIAS_SHARE = 0.6
# Beyond this mean of ∫|∂f/∂z − θ|² dt, a few thousand paths miss those that carry the weight.
_MAX_MISS = 2.5
# After so many epochs, more segments lower the network's error sooner than more training does.
_ENOUGH_EPOCHS = 6
# The work that is kept back for the interpolator, which is about what it takes.
_INTERPOLATOR_COST = 6e6
# An earlier round is taken back if its error is below this share of the latest's. Nearer to 1,
# the choice would follow their noise.
_CLEARLY_BETTER = 0.8
# A hedge that leaves more of g's spread than this gets up to two more rounds, of so many epochs.
_ROUGH_HEDGE, _HEDGE_EPOCHS = 0.15, 8
# A tolerance above this first tries a pilot run of so many epochs, which stands if its hedge leaves
# at most this share of g's spread. More would spare time more often, and leave rougher hedges.
_LOOSE_RTOL, _PILOT_EPOCHS, _PILOT_HEDGE = 1e-3, 2, 0.06
# The epochs for a contract with payments whose hedge is rough, as where they jump. That noise needs
# many paths, and fewer epochs leave later values rough too. Beyond so many segments, the epochs
# fall in proportion, which bounds the time and the memory.
_NOISY_EPOCHS, _NOISY_SEGMENTS = 22, 16


class Rounds:
    """Trains networks in rounds, and measures Y0 with each.

    latest : the measurement in use, which is the newest unless an earlier one proved better.
    best : the best of the earlier ones that can be relied on.
    settings, residuals : the newest round's sizes, and each round's segments and residual.
    limit : what kept it from the accuracy, as a warning says it.
    """

    latest: Measurement
    best: Measurement | None = None
    max_rounds = 14
    kept_back = _INTERPOLATOR_COST
    n_first = N_FIRST
    may_pilot = True
    limit = "with any settings that it may choose"

    def __init__(
        self,
        template: Pipeline,
        sampler: Sampler,
        settings: Settings,
        tolerances: tuple[float, float],
        clock: Clock,
        report: Callable[["Rounds"], None],
    ) -> None:
        self.template, self.sampler, self.clock, self.report = template, sampler, clock, report
        self.rtol, self.atol = tolerances
        self.settings, self.residuals = settings, list[tuple[int, float]]()
        grid = sampler.grid(settings.n_steps, settings.n_segments)
        self.rare = self._rare(grid)
        is_free = "n_steps" not in settings.fixed
        self.orders = possible_orders(sampler.drawing(proposal=self.rare), grid) if is_free else ()
        if is_free and not self.orders and sampler.problem.fixings is not None:
            # Steps between the fixings would change no payment, and a few a segment serve Z.
            times = sampler.grid(4 * settings.n_segments, 1).times
            self.settings = replace(settings, n_steps=min(settings.n_steps, len(times) - 1))

    @property
    def tolerance(self) -> Array:
        latest = self.latest
        return np.maximum(self.atol / latest.scales.scale + self.rtol * np.abs(latest.y0), 1e-30)

    @property
    def is_reliable(self) -> bool:
        return self.latest.doubt is None

    @property
    def is_met(self) -> bool:
        return self.is_reliable and bool((self.latest.budget.total <= self.tolerance).all())

    @property
    def _has_ranges(self) -> bool:
        return bool(record_of(self.sampler.problem.forward).ranges)

    @property
    def _wants_pilot(self) -> bool:
        """Whether a rough answer is asked for, to a problem that may be as easy as a call."""
        problem, settings = self.sampler.problem, self.settings
        dynamics, events = record_of(problem.forward), self.sampler.contract.events
        is_hard = any((events, self.rare, dynamics.ranges, dynamics.jumps))
        is_free = self.may_pilot and "n_epochs" not in settings.fixed and self.template[-1].tol > 0
        return self.rtol > _LOOSE_RTOL and is_free and not is_hard and settings.n_states == 1

    def run(self) -> None:
        if self._wants_pilot:
            self._round(replace(self.settings, n_epochs=_PILOT_EPOCHS), self._pilot)
        if not self.residuals:
            self._train(self.settings)
        while (settings := self._for_the_hedge()) is not None:
            self._train_on(settings)
        while (not self.is_met and self._spend()) or self.latest.send_scouts():
            self.report(self)

    def finished(self, n_steps: int) -> tuple[Fitted, list[str]]:
        """Return the fit and any doubt, with an interpolator as after so many steps of training."""
        return self.latest.trained.completed(self.latest.estimate(), n_steps, None, self.clock.end)

    def _spend(self) -> bool:
        """Train another round or sample more paths. Return False if neither can help."""
        left = self.clock.work_left() - self.kept_back
        budget, tolerance = self.latest.budget, self.tolerance
        room = tolerance - budget.bias
        sampling = self.latest.cost_to_reach(room)
        settings = self._improved() if len(self.residuals) < self.max_rounds else None
        wants_training = settings is not None and self._must_train(sampling, settings)
        if settings is not None and wants_training:
            # About half of what is left stays for the paths that give Y0.
            share = min(1, 0.55 * left / settings.round_cost)
            if share >= 0.5:
                self._train_on(replace(settings, n_epochs=max(1, int(share * settings.n_epochs))))
                return True
        if self.best is not None and self._is_better(self.best, min(left, sampling)):
            self._go_back()
            return True
        is_biased = (budget.noise < budget.bias / 10).all() and (room < 0).any()
        is_too_dear = left <= 0 or (sampling > left and self.clock.max_time is None)
        if is_biased or is_too_dear:
            if wants_training or (room > 0).all() or (left <= 0 and not is_biased):
                self.limit = self.clock.limit
            return False
        return self._sample(np.maximum(room, tolerance / 10), left / 2)

    def _sample(self, noise: Array, most_cost: float) -> bool:
        self.clock.work += self.latest.sample_where_best(noise, most_cost)
        return True

    def _is_better(self, earlier: Measurement, work: float) -> bool:
        """Return whether an earlier round would clearly end with the smaller error."""
        errors = earlier.error_after(work) / (self.latest.error_after(work) + 1e-300)
        return not self.is_reliable or bool((errors < _CLEARLY_BETTER).all())

    def _go_back(self) -> None:
        assert self.best is not None
        self.latest, self.best = self.best, None
        self.latest.restore()

    def _train_on(self, settings: Settings) -> None:
        """Train another round, and keep the best so far in case this one is worse or diverges."""
        latest = self.latest
        if self.is_reliable and not (self.best and self._is_better(self.best, settings.round_cost)):
            self.best = latest
        latest.shelve()
        try:
            self._train(settings)
        except (FloatingPointError, NotFiniteError) as error:
            self._recover(error)

    def _recover(self, error: Exception) -> None:
        if self.best is None:
            raise error
        self.max_rounds = 0
        self._go_back()

    def _for_the_hedge(self) -> Settings | None:
        """Return settings for a round that only the hedge needs: Y0 is right long before Z is."""
        residuals = [np.inf, *(residual for _, residual in self.residuals)]
        if "n_epochs" in self.settings.fixed:
            return None
        if self.sampler.contract.has_payments:
            # The residual says little here: payments flatter it, and those that jump keep it up.
            most = min(_NOISY_EPOCHS, _NOISY_SEGMENTS * _NOISY_EPOCHS // self.settings.n_segments)
            n_epochs = max(_HEDGE_EPOCHS, most * (residuals[-1] > _ROUGH_HEDGE))
            return (
                self._affordable(replace(self.settings, n_epochs=n_epochs))
                if len(residuals) == 2
                else None
            )
        # Sampling a rare payoff widens its spread, and so flatters the residual. Nor does
        # the residual show the sensitivities to ranges, which settle later than Y0 too.
        is_telling = self.rare is None and not self._has_ranges
        rough = _ROUGH_HEDGE if is_telling else 0
        is_gaining = rough < residuals[-1] < 0.9 * residuals[-2]
        is_last = len(self.residuals) > min(2, self.max_rounds)
        if not is_gaining or is_last:
            return None
        settings = replace(self.settings, n_epochs=_HEDGE_EPOCHS)
        if settings == self.settings and self.is_reliable:
            settings = settings.with_more_segments() or settings
        return self._affordable(settings)

    def _affordable(self, settings: Settings) -> Settings | None:
        return settings if settings.round_cost < 0.6 * self.clock.work_left() else None

    def _must_train(self, sampling: float, settings: Settings) -> bool:
        budget = self.latest.budget
        # A bias that is measured on few paths is mostly their noise.
        sure = budget.bias - np.minimum(
            budget.segments + budget.steps + budget.ranges + budget.coupling, budget.noise / 2
        )
        is_biased = (sure > _BIAS_SHARE * self.tolerance).any()
        return not self.is_reliable or bool(is_biased) or sampling > 2.5 * settings.round_cost

    def _improved(self) -> Settings | None:
        """Return the settings that would most lower the error, if any may change."""
        settings, budget = self.settings, self.latest.budget
        i = int(np.argmax(budget.total / self.tolerance))
        if not self.is_reliable and self.latest.drift.next_miss < self.latest.drift.miss / 2:
            return settings
        if self.latest.is_plain and budget.bias[i] < budget.noise[i] / 10:
            return None
        largest = max(budget.segments[i], budget.network[i], budget.noise[i] / 2)
        if budget.parts["ranges"][i] > max(largest, budget.steps[i]):
            return settings.with_more_training()
        if budget.steps[i] > max(largest, self.tolerance[i] / 4):
            return settings.with_more_steps()
        training, segments = settings.with_more_training(), settings.with_more_segments()
        # Training helps until it stops lowering the residual. What is left then is the segments'.
        recent = [residual for n, residual in self.residuals[-2:] if n == settings.n_segments]
        has_stalled = len(recent) == 2 and recent[1] > 0.8 * recent[0]
        is_trained = settings.n_epochs >= _ENOUGH_EPOCHS and budget.network[i] == largest
        # A game's noise too falls with shorter segments, since less is left to extrapolate.
        if (
            has_stalled
            or is_trained
            or budget.segments[i] == largest
            or self.sampler.contract.is_game
        ):
            return segments or training
        return training or segments

    def _train(self, settings: Settings) -> None:
        self._round(settings, self._fit)

    def _round(self, settings: Settings, fit: Callable[..., Trained | None]) -> None:
        """Simulate, `fit` and measure. If that gives no network, nothing is changed."""
        is_first = not self.residuals
        grid = self.sampler.grid(settings.n_steps, settings.n_segments)
        proposal = self.rare if is_first else self.latest.drift.proposal
        proposal, self.rare = (p and p.on(grid.node_times) for p in (proposal, self.rare))
        sampler = self.sampler.drawing(proposal=proposal)
        pipeline = clone(self.template).set_params(
            sig__n_segments=settings.n_segments, bsde__max_epochs=settings.n_epochs
        )
        paths = self._training_paths(sampler, settings.n_training_paths, grid)
        transformer, solver = pipeline[0].fit(paths), clone(pipeline[-1]).set_params(verbose=False)
        (features, y), previous = sampler.read(paths, transformer, has_interior=True), None
        has_same_inputs = not is_first and features.layout == self.latest.trained.design.layout
        if has_same_inputs and self._is_like_the_last(proposal):
            previous = self.latest.trained.net, self.latest.trained.design
        if (trained := fit(solver, features, y, previous)) is None:
            return
        latest = self._measure(trained, pipeline, sampler, settings)
        latest.drift = self._driver_drift(trained, proposal)
        latest.doubt = self._doubt(latest)
        self.latest, self.settings = latest, settings
        self.residuals.append((settings.n_segments, trained.residuals[-1]))
        self.clock.work += settings.round_cost + latest.spent
        self.report(self)

    def _fit(self, solver: Any, features: Features, y: Array, previous: Any) -> Trained:
        return train_network(solver, features, y, previous, self.clock.deadline(0.7))

    def _pilot(self, solver: Any, features: Features, y: Array, previous: None) -> Trained | None:
        trained = train_network(solver, features, y, None, self.clock.deadline(0.7), is_pilot=True)
        return trained if trained.residuals[-1] <= _PILOT_HEDGE else None

    def _training_paths(self, sampler: Sampler, n_paths: int, grid: Grid) -> Paths:
        return sampler.paths(n_paths, grid.times)

    def _is_like_the_last(self, proposal: Proposal | None) -> bool:
        """Return whether the next paths are like the last, so that their network can train on."""
        return proposal is None or self.latest.sampler.sampling.proposal is not None

    def _measure(
        self, trained: Trained, pipeline: Pipeline, sampler: Sampler, settings: Settings
    ) -> Measurement:
        arguments = trained, pipeline, sampler, settings, self.orders
        if self._has_ranges:
            return SurfaceMeasurement(*arguments)
        latest = Measurement(*arguments, n_first=self.n_first)
        if self.rare is None or trained.design.bsde.decisions:
            return latest
        plain = Measurement(*arguments, is_plain=True)
        return plain if (plain.budget.total / latest.budget.total).prod() < 1 else latest

    def _doubt(self, latest: Measurement) -> str | None:
        if latest.drift.miss < _MAX_MISS:
            return None
        return "The driver is too steep in z for the paths to follow, so even that is in doubt."

    def _rare(self, grid: Grid) -> Proposal | None:
        return towards_rare_payoffs(self.sampler, grid)

    def _driver_drift(self, trained: Trained, proposal: Proposal | None) -> DriverDrift:
        return along_the_driver(trained, proposal, self.rare)
