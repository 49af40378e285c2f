"""Train, measure, and spend where the error is largest."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.pipeline import Pipeline

from sigbsde._checks import NotFiniteError
from sigbsde._types import Array
from sigbsde.contract._grid import Grid
from sigbsde.engine._clock import Clock
from sigbsde.engine._figure import Figure, Tolerance
from sigbsde.engine._ladder import Ladder
from sigbsde.engine._loop import estimate
from sigbsde.engine._survey import Survey
from sigbsde.features._features import Features
from sigbsde.paths._paths import Paths
from sigbsde.sampling._importance import Proposal
from sigbsde.solver._fitting import Trained, train_network
from sigbsde.solver._state import Fitted
from sigbsde.solving._cross_entropy import towards_rare_payoffs
from sigbsde.solving._driver_drift import DriverDrift, along_the_driver
from sigbsde.solving._measurement import N_FIRST, Measurement
from sigbsde.solving._sampler import Sampler
from sigbsde.solving._settings import Settings
from sigbsde.solving._steps import ladder_around
from sigbsde.solving._surface import SurfaceMeasurement

# The share of the tolerance that bias may take.
_BIAS_SHARE = 0.6
# Beyond this mean of ∫|∂f/∂z − θ|² dt, a few thousand paths miss those that carry the weight.
_MAX_MISS = 2.5
# After so many epochs, more segments lower the network's error sooner than more training does.
_ENOUGH_EPOCHS = 6
# The share of the time left that one round may train for.
_TRAINING_SHARE = 0.6
# Where Y0 needs no paths through the network, Z0 gets this share of a round's work.
_Z0_SHARE = 0.2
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
    windows : where the paths' steps matter.
    lacks_time : whether a round was wanted and could not be afforded.
    """

    latest: Measurement
    best: Measurement | None = None
    max_rounds = 14
    n_first = N_FIRST
    may_pilot = True
    measures_steps, lacks_time = True, False

    def __init__(
        self,
        template: Pipeline,
        sampler: Sampler,
        settings: Settings,
        survey: Survey,
        aim: Tolerance,
        clock: Clock,
        report: Callable[["Rounds"], None],
    ) -> None:
        self.template, self.sampler, self.clock, self.report = template, sampler, clock, report
        self.aim, self.windows, self.orders = aim, survey.ladder.windows, survey.orders
        self.settings, self.residuals = settings, list[tuple[int, float]]()
        grid = sampler.grid(settings.n_steps, settings.n_segments)
        self.rare = self._rare(grid)
        if (
            "n_steps" not in settings.fixed
            and not self.windows
            and sampler.problem.fixings is not None
        ):
            # Steps between the fixings would change no payment, and a few a segment serve Z.
            times = sampler.grid(4 * settings.n_segments, 1).times
            self.settings = replace(settings, n_steps=min(settings.n_steps, len(times) - 1))

    @property
    def figure(self) -> Figure:
        scale, parts = self.latest.scales.scale, self.latest.budget.parts
        return Figure(scale * self.latest.y0, {name: scale * part for name, part in parts.items()})

    @property
    def tolerance(self) -> Array:
        """Over the spread of g, as a `Budget` is."""
        scale = self.latest.scales.scale
        return np.maximum(self.aim.of(scale * self.latest.y0) / scale, 1e-30)

    @property
    def is_reliable(self) -> bool:
        return self.latest.doubt is None

    @property
    def _has_ranges(self) -> bool:
        return bool(self.sampler.problem.forward.ranges)

    @property
    def _wants_pilot(self) -> bool:
        """Whether a rough answer is asked for, to a problem that may be as easy as a call."""
        problem, settings = self.sampler.problem, self.settings
        dynamics, events = problem.forward, self.sampler.contract.events
        is_hard = any((events, self.rare, dynamics.ranges, dynamics.jumps))
        is_free = self.may_pilot and "n_epochs" not in settings.fixed and self.template[-1].tol > 0
        return self.aim.rtol > _LOOSE_RTOL and is_free and not is_hard and settings.n_states == 1

    def run(self) -> str | None:
        """Train and sample until Y0 is accurate. Return what kept it from that, if so."""
        self._train_for_the_hedge()
        limit = estimate(self, self.aim, self.clock)
        return self.clock.limit if limit and self.lacks_time else limit

    def run_for_the_hedge(self) -> None:
        """Train for the later values alone, where Y0 is found without the network."""
        self.measures_steps = False
        self._train_for_the_hedge()
        if self.best is not None and self._is_better(self.best, 0):
            self._go_back()
        latest = self.latest
        work = min(_Z0_SHARE * latest.settings.round_cost, self.clock.work_left())
        n_paths = min(work / latest.settings.path_cost, latest.settings.most_paths // 6)
        if n_paths > N_FIRST:
            latest.sample("value", 2 ** int(np.log2(n_paths)))
        if self.clock.time_left > 0:
            self.scout()

    def _train_for_the_hedge(self) -> None:
        if self._wants_pilot:
            self._round(replace(self.settings, n_epochs=_PILOT_EPOCHS), self._pilot)
        if not self.residuals:
            self._train(self.settings)
        while (settings := self._for_the_hedge()) is not None:
            self._train_on(settings)

    def finished(self, n_steps: int, end: float) -> tuple[Fitted, list[str]]:
        """Return the fit and any doubt, with an interpolator as after so many steps of training."""
        return self.latest.trained.completed(self.latest.estimate(), n_steps, None, end)

    def cost_to_reach(self, noise: Array) -> float:
        return self.latest.cost_to_reach(noise / self.latest.scales.scale)

    def refine(self, sampling: float) -> bool:
        """Train another round, or go back to a better one."""
        left = self.clock.work_left()
        sampling = sampling if (self.latest.budget.bias < self.tolerance).all() else np.inf
        settings = self._improved() if len(self.residuals) < self.max_rounds else None
        if settings is not None and self._must_train(sampling, settings):
            # About half of what is left stays for the paths that give Y0.
            share = min(1, 0.55 * left / settings.round_cost)
            if not (lacks_time := share < 0.5):
                self._train_on(replace(settings, n_epochs=max(1, int(share * settings.n_epochs))))
                return True
            self.lacks_time = lacks_time
        if self.best is not None and self._is_better(self.best, min(left, sampling)):
            self._go_back()
            return True
        return False

    def sample(self, noise: Array) -> bool:
        return self._sample(noise / self.latest.scales.scale, self.clock.work_left() / 2)

    def scout(self) -> bool:
        return self.latest.send_scouts()

    def _sample(self, noise: Array, most_cost: float) -> bool:
        self.latest.sample_where_best(np.maximum(noise, self.tolerance / 10), most_cost)
        self.report(self)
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
        self.clock.work += settings.round_cost + self.n_first * settings.path_cost
        self.report(self)

    def _fit(self, solver: Any, features: Features, y: Array, previous: Any) -> Trained:
        return train_network(solver, features, y, previous, self.clock.part(_TRAINING_SHARE).end)

    def _pilot(self, solver: Any, features: Features, y: Array, previous: None) -> Trained | None:
        end = self.clock.part(_TRAINING_SHARE).end
        trained = train_network(solver, features, y, None, end, is_pilot=True)
        return trained if trained.residuals[-1] <= _PILOT_HEDGE else None

    def _training_paths(self, sampler: Sampler, n_paths: int, grid: Grid) -> Paths:
        return sampler.paths(n_paths, grid.times)

    def _is_like_the_last(self, proposal: Proposal | None) -> bool:
        """Return whether the next paths are like the last, so that their network can train on."""
        return proposal is None or self.latest.sampler.sampling.proposal is not None

    def _measure(
        self, trained: Trained, pipeline: Pipeline, sampler: Sampler, settings: Settings
    ) -> Measurement:
        kind = SurfaceMeasurement if self._has_ranges else Measurement
        ladder = self._ladder(trained.design.grid) if self.measures_steps else None
        arguments = trained, pipeline, sampler, settings, ladder, bool(self.windows)
        return kind(*arguments, self.clock, int(self.n_first * settings.share**0.5))

    def _ladder(self, grid: Grid) -> Ladder | None:
        return ladder_around(grid, self.sampler.contract.dates, self.windows, self.orders)

    def _doubt(self, latest: Measurement) -> str | None:
        if latest.drift.miss < _MAX_MISS:
            return None
        return "The driver is too steep in z for the paths to follow, so even that is in doubt."

    def _rare(self, grid: Grid) -> Proposal | None:
        return towards_rare_payoffs(self.sampler, grid, self.settings.share)

    def _driver_drift(self, trained: Trained, proposal: Proposal | None) -> DriverDrift:
        return along_the_driver(trained, proposal, self.rare)
