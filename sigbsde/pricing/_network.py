"""A network's Newton step from today on, for a nonlinear driver or a hard exercise rule.

The rounds of `solve` train it and measure its bias, on the contract's remainder. They stop where
only the value's noise is left, which the caller samples.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from sklearn.base import clone

from sigbsde._checks import NotFiniteError
from sigbsde._pipelines import MANY_STATES, pipeline_for
from sigbsde._types import Array
from sigbsde.contract._grid import Grid
from sigbsde.coupled._coupling import CoupledRounds
from sigbsde.engine._clock import Clock
from sigbsde.engine._figure import Tolerance
from sigbsde.engine._ladder import Ladder
from sigbsde.engine._position import Position
from sigbsde.engine._survey import Survey
from sigbsde.features._features import Features
from sigbsde.paths._paths import Paths
from sigbsde.pricing._estimator import Estimator
from sigbsde.pricing._given_solver import GivenSolver
from sigbsde.pricing._remainder import remainder_of
from sigbsde.sampling._importance import Proposal
from sigbsde.sampling._noise import Noise
from sigbsde.solver._fitting import Trained
from sigbsde.solver._torch_modes import own_modes
from sigbsde.solving._measurement import Measurement
from sigbsde.solving._rounds import Rounds
from sigbsde.solving._sampler import Sampler, seed_stream
from sigbsde.solving._settings import PIPELINE_DEFAULTS, first_settings

# The share of the room for noise that the measurements of bias may take.
_SIDE_SHARE = 0.6
# The share of the time left that training may take.
_TRAINING_SHARE = 0.7
# The first round's segments. With many states, where a batch is dear, it has only so many batches:
# a price alone often needs no more.
_FIRST_SEGMENTS, _WIDE_BATCHES = 4, 16


class Training(NamedTuple):
    """What a network is trained for.

    solver : the first round takes it as it is, if it fits the contract.
    spread : of the training paths' starts, so that the network holds at a bumped state too.
    is_brief : whether the first round has only `_WIDE_BATCHES`.
    """

    position: Position
    survey: Survey
    solver: GivenSolver | None
    spread: Array | None
    is_brief: bool = False


class _Rounds(Rounds):
    """Rounds for Y0 alone."""

    may_pilot = False

    def __init__(self, *args: Any, training: Training) -> None:
        self.training = training
        super().__init__(*args)
        self.n_first //= 1 + self.settings.is_wide

    @property
    def _has_ranges(self) -> bool:
        return False

    @property
    def _is_brief(self) -> bool:
        return self.training.is_brief and not self.residuals

    def _for_the_hedge(self) -> None:
        return None

    def _sample(self, noise: Array, most_cost: float) -> bool:
        if (_side_noise(self.latest) <= _SIDE_SHARE * noise).all():
            return False
        names = [name for name in self.latest.streams if name != "value"]
        self.latest.sample_where_best(noise, most_cost, names)
        return True

    def _training_paths(self, sampler: Sampler, n_paths: int, grid: Grid) -> Paths:
        if (spread := self.training.spread) is not None:
            own = sampler.problem.forward
            varied = own.started_at(
                lambda rng, n: own.starts(rng, n) + spread * rng.uniform(-1, 1, (n, len(spread)))
            )
            sampler = replace(sampler, problem=replace(sampler.problem, forward=varied))
        return super()._training_paths(sampler, n_paths // (1 + self._is_brief), grid)

    def _fit(self, solver: Any, features: Features, y: Array, previous: Any) -> Trained:
        if not self.residuals and self.training.solver is not None:
            given, observed = self.training.solver, self.training.position.observed
            if (previous := given.resumed(observed, solver, features, y)) is not None:
                solver = clone(solver).set_params(lr=1e-12, max_epochs=1, batches_per_epoch=1)
        if previous is None and self._is_brief:
            solver = clone(solver).set_params(batches_per_epoch=_WIDE_BATCHES)
        return super()._fit(solver, features, y, previous)

    def _rare(self, grid: Grid) -> Proposal | None:
        position = self.training.position
        if not (self.windows or position.events or len(self.training.survey.dates) > 2):
            grid = Grid(grid.node_times, np.arange(len(grid.nodes)))  # The steps change no payoff.
        return super()._rare(grid)


class _CoupledRounds(CoupledRounds, _Rounds):
    pass


def _side_noise(latest: Measurement) -> Array:
    """Return the noise of all that is measured beside the value's own draws."""
    widths = [stream.width for name, stream in latest.streams.items() if name != "value"]
    return np.linalg.norm([0 * latest.scales.scale, *widths], axis=0)


class Network(Estimator):
    """The Newton step of a network whose bias leaves room within the `tolerance`, if any does."""

    @own_modes()
    def __init__(self, training: Training, tolerance: Tolerance, clock: Clock, seed: int) -> None:
        try:
            latest = _measured(training, tolerance, clock, seed)
        except (FloatingPointError, NotFiniteError):
            if training.solver is None:
                raise
            # The solver was from too far a market to go on from.
            latest = _measured(training._replace(solver=None), tolerance, clock, seed)
        self.position, self.survey = training.position, training.survey
        # Its `shift` has the steps' correction, so it draws on its own grid alone.
        self.ladder, self.path_cost = Ladder((latest.grid.times,)), latest.settings.path_cost
        self.reader = latest.reader._replace(sampler=replace(latest.sampler, seeds=iter(())))
        self.statistics, self.doubt = latest.statistics, latest.doubt or latest.remark
        scale, budget = latest.scales.scale, latest.budget
        self.shift, self.noise = scale * budget.shift, scale * _side_noise(latest)
        self.of_steps = scale * (latest.steps.limit.value if latest.steps else 0.0)
        self.biases = {
            n: scale * budget.parts[n] for n in ("segments", "network", "steps", "coupling")
        }

    def cost(self, level: int) -> float:
        return self.path_cost

    def chunk_size(self, level: int) -> int:
        return 2**11

    @own_modes()
    def draws(self, level: int, noise: Noise, move: Any = 0.0) -> Array:
        scales = self.reader.scales
        paths = self.reader.sampler.paths_on(noise, self.ladder.rungs[0], move)
        values = self.statistics.clipped(self.reader.dataset(paths, 0))["value"]
        return (scales.level + scales.scale * values).T


def _measured(training: Training, tolerance: Tolerance, clock: Clock, seed: int) -> Measurement:
    position, survey, seeds = training.position, training.survey, seed_stream(seed)
    problem, contract = remainder_of(position, survey)
    times = None if position.grid is None else survey.dates
    y_shape, is_coupled = survey.y_shape, position.model.is_coupled
    sampler = Sampler(problem, contract, y_shape, seeds, start=position.today, fixed_times=times)
    params, sizes = dict(PIPELINE_DEFAULTS), dict[str, int]()
    if is_coupled:
        training = training._replace(solver=None)
    elif (given := training.solver) is not None:
        params |= given.params
        sizes = {"about": max(given.n_segments_after(position.today), _FIRST_SEGMENTS)}
    elif problem.forward.n_states > MANY_STATES:
        sizes = {"about": _FIRST_SEGMENTS, "n_epochs": 1}
        training = training._replace(is_brief=True)
    settings = first_settings(sampler, None if times is None else len(times) - 1, {}, **sizes)
    settings = settings.within(clock.max_time)
    template = pipeline_for(
        problem, **params, bsde__batch_size=settings.batch_size, bsde__random_state=next(seeds)
    )
    kind, clock = _CoupledRounds if is_coupled else _Rounds, clock.part(_TRAINING_SHARE)
    rounds = kind(
        template, sampler, settings, survey, tolerance, clock, lambda _: None, training=training
    )
    rounds.run()
    return rounds.latest
