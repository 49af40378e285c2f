"""Train, measure, and spend where the error is largest."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from sklearn.base import clone
from sklearn.pipeline import Pipeline

from sigbsde._checks import NotFiniteError
from sigbsde._types import Array
from sigbsde.contract._grid import Grid
from sigbsde.engine._clock import Clock
from sigbsde.engine._ladder import Ladder
from sigbsde.engine._loop import estimate
from sigbsde.engine._survey import Survey
from sigbsde.features._transformer import segmentation_of
from sigbsde.paths._paths import Paths
from sigbsde.rounds._cross_entropy import towards_rare_payoffs
from sigbsde.rounds._driver_drift import DriverDrift, along_the_driver
from sigbsde.rounds._measurement import N_FIRST, Measurement
from sigbsde.rounds._sampler import Sampler
from sigbsde.rounds._settings import Settings
from sigbsde.rounds._steps import ladder_around
from sigbsde.rounds._surface import SurfaceMeasurement
from sigbsde.sampling._importance import Proposal
from sigbsde.solver._fitting import Trained, train_network
from sigbsde.solver._state import Fitted
from sigbsde.solver.error_bar._estimate import unseen_bias
from sigbsde.statistics._figure import Figure, Tolerance

# The share of the tolerance that bias may take.
_BIAS_SHARE = 0.6
# Beyond this mean of ∫|∂f/∂z − θ|² dt, a few thousand paths miss those that carry the weight.
_MAX_MISS = 2.5
# After so many epochs, more segments lower the network's error sooner than more training does.
_ENOUGH_EPOCHS = 6
# The share of the time left that one round may train for.
_TRAINING_SHARE = 0.6
# An earlier round is taken back if its error is below this share of the latest's. Nearer to 1,
# the choice would follow their noise.
_CLEARLY_BETTER = 0.8

# Takes the arguments of `train_network`.
Fit = Callable[..., Trained | None]


class Rounds:
    """Trains networks in rounds, until their bias leaves room within the tolerance.

    latest : the measurement in use, which is the newest unless an earlier one proved better.
    best : the best of the earlier ones that can be relied on.
    settings, residuals : the newest round's sizes, and each round's segments and residual.
    windows : where the paths' steps matter.
    measures_steps : whether their bias is measured, as it must be if Y0 rests on the network.
    lacks_time : whether a round was wanted and could not be afforded.
    """

    latest: Measurement
    best: Measurement | None = None
    max_rounds = 14
    measures_steps, lacks_time = True, False

    def __init__(
        self,
        template: Pipeline,
        sampler: Sampler,
        settings: Settings,
        survey: Survey,
        aim: Tolerance,
        clock: Clock,
        report: Callable[["Rounds"], None] = lambda _: None,
    ) -> None:
        self.template, self.clock, self.report, self.aim = template, clock, report, aim
        self.sampler = replace(sampler, wide_jumps=survey.probes.wide_jumps)
        self.windows, self.orders = survey.ladder.windows, survey.orders
        self.settings, self.residuals = settings, list[tuple[int, float]]()
        grid = sampler.grid(settings.n_steps, settings.n_segments)
        if not (self.windows or sampler.contract.events or len(survey.dates) > 2):
            grid = Grid(grid.node_times, np.arange(len(grid.nodes)))  # The steps change no payoff.
        self.rare = self._rare(grid)
        is_free = "n_steps" not in settings.fixed
        if is_free and not self.windows and sampler.problem.fixings is not None:
            # Steps between the fixings would change no payment, and a few a segment serve Z.
            times = sampler.grid(4 * settings.n_segments, 1).times
            self.settings = replace(settings, n_steps=min(settings.n_steps, len(times) - 1))

    @property
    def figure(self) -> Figure:
        return self.latest.figure

    @property
    def tolerance(self) -> Array:
        """Over the spread of g, as a measurement's budget is."""
        scale = self.latest.scales.scale
        return np.maximum(self.aim.of(scale * self.latest.y0) / scale, 1e-30)

    @property
    def is_reliable(self) -> bool:
        return self.latest.doubt is None

    @property
    def has_ranges(self) -> bool:
        ranges = self.sampler.problem.forward.ranges
        return bool(ranges.starts) or any(low < high for low, high in ranges.parameters.values())

    def run(self) -> str | None:
        """Train and measure while that lowers the error. Return what kept it too large, if so."""
        if not self.residuals:
            self.train(self.settings)
        limit = estimate(self, self.aim, self.clock)
        room = self.aim.of(self.figure.value) - self.figure.bias
        while not (limit or self.has_ranges) and self.clock.time_left > 0 and self.sample(room):
            pass
        return self.clock.limit if limit and self.lacks_time else limit

    def finished(self, n_steps: int, end: float) -> tuple[Fitted, list[str]]:
        """Return the fit and any doubt, with an interpolator as after so many steps of training."""
        latest = self.latest
        return latest.trained.completed(
            latest.estimate(), unseen_bias(latest.budget), n_steps, None, end
        )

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
                self.train_on(replace(settings, n_epochs=max(1, int(share * settings.n_epochs))))
                return True
            self.lacks_time = lacks_time
        return self.go_back_if_better(min(left, sampling))

    def sample(self, noise: Array) -> bool:
        noise = np.maximum(noise / self.latest.scales.scale, self.tolerance / 10)
        has_sampled = self.latest.sample_towards(noise, self.clock.work_left() / 2)
        self.report(self)
        return has_sampled

    def scout(self) -> bool:
        return False  # That is done once, after the last round.

    def go_back_if_better(self, work: float) -> bool:
        """Take an earlier round back, if it would have the smaller error after so much work."""
        if is_better := self.best is not None and self._is_better(self.best, work):
            self._go_back()
        return is_better

    def _is_better(self, earlier: Measurement, work: float) -> bool:
        """Return whether an earlier round would clearly end with the smaller error."""
        errors = earlier.error_after(work) / (self.latest.error_after(work) + 1e-300)
        return not self.is_reliable or bool((errors < _CLEARLY_BETTER).all())

    def _go_back(self) -> None:
        assert self.best is not None
        self.latest, self.best = self.best, None
        self.latest.restore()

    def train_on(self, settings: Settings) -> None:
        """`train` another round, and keep the best so far in case this one is worse or diverges."""
        latest = self.latest
        if self.is_reliable and not (self.best and self._is_better(self.best, settings.round_cost)):
            self.best = latest
        latest.shelve()
        try:
            self.train(settings)
        except (FloatingPointError, NotFiniteError) as error:
            self._recover(error)

    def _recover(self, error: Exception) -> None:
        if self.best is None:
            raise error
        self.max_rounds = 0
        self._go_back()

    def _must_train(self, sampling: float, settings: Settings) -> bool:
        budget, side = self.latest.budget, self.latest.side_noise
        # A bias that is measured on few paths is mostly their noise.
        measured = budget.segments + budget.steps + budget.ranges + budget.coupling
        sure = budget.bias - np.minimum(measured, np.maximum(budget.noise / 2, side))
        is_biased = (sure > _BIAS_SHARE * self.tolerance).any()
        room = self.tolerance - budget.bias + np.minimum(measured, side)
        # Sampling that is out of reach at the bias as it shows would never be begun.
        is_out_of_reach = self.clock.work_left() < sampling < np.inf
        if not (self.has_ranges or is_out_of_reach) and (room > 0).all():
            sampling = self.latest.cost_to_reach(room)
        return not self.is_reliable or bool(is_biased) or sampling > 2.5 * settings.round_cost

    def _improved(self) -> Settings | None:
        """Return the settings that would most lower the error, if any may change."""
        settings, budget = self.settings, self.latest.budget
        i = int(np.argmax(budget.error / self.tolerance))
        parts = {name: part[i] for name, part in budget.parts.items()}
        if not self.is_reliable and self.latest.drift.next_miss < self.latest.drift.miss / 2:
            return settings
        largest = max(parts["segments"], parts["network"], parts["noise"] / 2)
        if parts["ranges"] > max(largest, parts["steps"]):
            return settings.with_more_training()
        if parts["steps"] > max(largest, self.tolerance[i] / 4, self.latest.side_noise[i]):
            return settings.with_more_steps()
        training, segments = settings.with_more_training(), settings.with_more_segments()
        # Training helps until it stops lowering the residual. What is left then is the segments'.
        recent = [residual for n, residual in self.residuals[-2:] if n == settings.n_segments]
        has_stalled = len(recent) == 2 and recent[1] > 0.8 * recent[0]
        # A game's noise too falls with shorter segments, since less is left to extrapolate.
        needs_segments = has_stalled or self.sampler.contract.is_game
        if needs_segments and not segments and parts["segments"] > parts["network"]:
            return None
        # With few states, each of the two soon meets a floor that the other sets.
        is_biased = parts["network"] > _BIAS_SHARE * self.tolerance[i]
        if is_biased and training and segments and not settings.has_many_states:
            return training.with_more_segments()
        is_trained = settings.n_epochs >= _ENOUGH_EPOCHS and parts["network"] == largest
        if needs_segments or is_trained or parts["segments"] == largest:
            return segments or training
        return training or segments

    def train(self, settings: Settings, fit: Fit | None = None) -> None:
        """Simulate, `fit` and measure. If that gives no network, nothing is changed."""
        is_first = not self.residuals
        grid = self.sampler.grid(settings.n_steps, settings.n_segments)
        proposal = self.rare if is_first else self.latest.drift.proposal
        proposal, self.rare = (p and p.on(grid.node_times) for p in (proposal, self.rare))
        sampler = self.sampler.drawing(proposal=proposal)
        pipeline = clone(self.template).set_params(
            sig__n_segments=settings.n_segments,
            bsde__max_epochs=settings.n_epochs,
            bsde__batches_per_epoch=settings.batches_per_epoch,
        )
        paths = self._training_paths(sampler, settings.n_training_paths, grid)
        transformer, solver = pipeline[0].fit(paths), clone(pipeline[-1]).set_params(verbose=False)
        # Later rounds train on, so their inputs must keep their meaning.
        scenarios = segmentation_of(transformer).contract.scenarios
        self.sampler = replace(
            self.sampler, contract=replace(self.sampler.contract, scenarios=scenarios)
        )
        (features, y), previous = sampler.read(paths, transformer, has_interior=True), None
        has_same_inputs = not is_first and features.layout == self.latest.trained.design.layout
        if has_same_inputs and self._is_like_the_last(proposal):
            previous = self.latest.trained.net, self.latest.trained.design
        end = self.clock.part(_TRAINING_SHARE).end
        if (trained := (fit or train_network)(solver, features, y, previous, end)) is None:
            return
        latest = self._measure(trained, pipeline, sampler, settings)
        latest.drift = self._driver_drift(trained, proposal)
        latest.doubt = self._doubt(latest)
        self.latest, self.settings = latest, replace(settings, n_terms=features.signature.shape[2])
        self.residuals.append((settings.n_segments, trained.residuals[-1]))
        self.clock.work += settings.round_cost + N_FIRST * settings.path_cost
        self.report(self)

    def _training_paths(self, sampler: Sampler, n_paths: int, grid: Grid) -> Paths:
        return sampler.for_training().paths(n_paths, grid.times)

    def _is_like_the_last(self, proposal: Proposal | None) -> bool:
        """Return whether the next paths are like the last, so that their network can train on."""
        return proposal is None or self.latest.sampler.sampling.proposal is not None

    def _measure(
        self, trained: Trained, pipeline: Pipeline, sampler: Sampler, settings: Settings
    ) -> Measurement:
        kind = SurfaceMeasurement if self.has_ranges else Measurement
        ladder = self._ladder(trained.design.grid) if self.measures_steps else None
        arguments = trained, pipeline, sampler, settings, ladder, bool(self.windows)
        return kind(*arguments, self.clock, int(N_FIRST * settings.share**0.5))

    def _ladder(self, grid: Grid) -> Ladder | None:
        return ladder_around(grid, self.sampler.contract.dates, self.windows, self.orders)

    def _doubt(self, latest: Measurement) -> str | None:
        if latest.drift.miss < _MAX_MISS:
            return None
        return "The driver is too steep in z for the paths to follow, so the error bar is in doubt."

    def _rare(self, grid: Grid) -> Proposal | None:
        return towards_rare_payoffs(self.sampler, grid, self.settings.share)

    def _driver_drift(self, trained: Trained, proposal: Proposal | None) -> DriverDrift:
        return along_the_driver(trained, proposal, self.rare)
