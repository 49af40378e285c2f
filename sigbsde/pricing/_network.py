"""A network's Newton step from today on, for a nonlinear driver or a hard exercise rule.

The rounds of `solve` train it and measure its bias, on the contract's remainder. They stop where
only the value's noise is left, which the caller samples.
"""

import copy
import math
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.pipeline import Pipeline

from sigbsde._pipelines import pipeline_for
from sigbsde._public import record_of
from sigbsde._types import Array
from sigbsde.contract._grid import Grid
from sigbsde.features._features import Features
from sigbsde.models._coupled import Following
from sigbsde.paths._paths import Paths
from sigbsde.pricing._dependence import Dependence
from sigbsde.pricing._estimator import Estimator
from sigbsde.pricing._given_solver import GivenSolver
from sigbsde.pricing._position import Position
from sigbsde.pricing._remainder import remainder_of
from sigbsde.pricing._sample import Resources
from sigbsde.sampling._importance import Proposal
from sigbsde.sampling._noise import Noise
from sigbsde.solver._fitting import Trained, train_network
from sigbsde.solver._torch_modes import own_modes
from sigbsde.solving._clock import Clock
from sigbsde.solving._coupling import CoupledRounds
from sigbsde.solving._measurement import Measurement
from sigbsde.solving._rounds import Rounds
from sigbsde.solving._sampler import Sampler, seed_stream
from sigbsde.solving._settings import first_settings

# The share of the room for noise that the measurements of bias may take.
_SIDE_SHARE = 0.6
# The share of the time left that training may take.
_TRAINING_SHARE = 0.7
# The batches of the first round, which is often the only one that a price needs.
_FIRST_BATCHES = 20


class _Rounds(Rounds):
    """Rounds for Y0 alone.

    spread : of the training paths' starts, so that the network holds at a bumped state too.
    given : a solver that the first round takes as it is, if it fits the contract.
    """

    kept_back = 0.0

    def __init__(
        self, *args: Any, position: Position, spread: Array | None, given: GivenSolver | None
    ) -> None:
        self.position, self.spread, self.given = position, spread, given
        super().__init__(*args)

    def _for_the_hedge(self) -> None:
        return None

    def _sample(self, noise: Array, most_cost: float) -> bool:
        names = [name for name in self.latest.streams if name != "value"]
        if (side_noise(self.latest) <= _SIDE_SHARE * noise).all():
            return False
        self.clock.work += self.latest.sample_where_best(noise, most_cost, names)
        return True

    def _training_paths(self, sampler: Sampler, n_paths: int, grid: Grid) -> Paths:
        if (spread := self.spread) is not None:
            varied, starts = (
                copy.copy(sampler.problem.forward),
                record_of(sampler.problem.forward).starts,
            )
            varied.x0 = lambda rng, n: (
                starts(rng, n) + spread * rng.uniform(-1, 1, (n, len(spread)))
            )
            sampler = replace(sampler, problem=replace(sampler.problem, forward=varied))
        return super()._training_paths(sampler, n_paths, grid)

    def _fit(self, solver: Any, features: Features, y: Array, previous: Any) -> Trained:
        if self.residuals or isinstance(self, CoupledRounds):
            return super()._fit(solver, features, y, previous)
        previous = self.given and self.given.resumed(self.position.observed, solver, features, y)
        if previous is None:
            return super()._fit(
                clone(solver).set_params(batches_per_epoch=_FIRST_BATCHES), features, y, None
            )
        idle = clone(solver).set_params(lr=1e-12, max_epochs=1, batches_per_epoch=1)
        return train_network(idle, features, y, previous)

    def _rare(self, grid: Grid) -> Proposal | None:
        if (
            self.position.dynamics.is_exact
            and not self.position.reads_grid
            and not self.position.events
        ):
            grid = Grid(grid.node_times, np.arange(len(grid.nodes)))  # The steps change no payoff.
        return super()._rare(grid)

    @property
    def _has_ranges(self) -> bool:
        return False


class _CoupledRounds(CoupledRounds, _Rounds):
    pass


def side_noise(latest: Measurement) -> Array:
    """Return the noise of all that is measured beside the value's own draws."""
    widths = [stream.width for name, stream in latest.streams.items() if name != "value"]
    return np.linalg.norm([0 * latest.scales.scale, *widths], axis=0)


class Network(Estimator):
    chunk_size = 2**11

    @own_modes()
    def __init__(
        self,
        position: Position,
        solver: Any,
        tolerances: tuple[float, float],
        spread: Array | None,
        resources: Resources,
        seed: int,
    ) -> None:
        (problem, contract), seeds = remainder_of(position), seed_stream(seed)
        is_coupled, times = isinstance(problem.forward, Following), position.future_grid
        given = None if solver is None or is_coupled else GivenSolver(solver)
        sampler = Sampler(
            problem,
            contract,
            Dependence(position).y_shape,
            seeds,
            start=position.today,
            fixed_times=times,
        )
        settings = first_settings(
            sampler, None if times is None else len(times) - 1, {}, *_first_sizes(position, given)
        )
        template: Pipeline = pipeline_for(
            problem,
            sig__problem=None,
            bsde__validation_fraction=0.1,
            bsde__verbose=False,
            **given.params if given else {},
        )
        template.set_params(bsde__batch_size=settings.batch_size, bsde__random_state=next(seeds))
        clock = Clock(
            None if math.isinf(resources.end) else max(_TRAINING_SHARE * resources.time_left, 1e-3)
        )
        rounds = (_CoupledRounds if is_coupled else _Rounds)(
            template,
            sampler,
            settings,
            tolerances,
            clock,
            lambda _: None,
            position=position,
            spread=spread,
            given=given,
        )
        rounds.run()

        latest, scale = rounds.latest, rounds.latest.scales.scale
        self.position, self.times, self.cost = (
            position,
            latest.grid.times,
            latest.settings.path_cost,
        )
        self.reader, self.statistics, self.doubt = latest.reader, latest.statistics, latest.doubt
        self.reader = self.reader._replace(sampler=replace(self.reader.sampler, seeds=iter(())))
        self.shift, self.noise = scale * latest.budget.shift, scale * side_noise(latest)
        parts = latest.budget.parts
        self.biases = {
            name: scale * parts[name] for name in ("segments", "network", "steps", "coupling")
        }

    @own_modes()
    def draws(self, noise: Noise, move: Any = 0.0) -> Array:
        scales, paths = self.reader.scales, self.reader.sampler.paths_on(noise, self.times, move)
        values = self.statistics.clipped(self.reader.dataset(paths, 0))["value"]
        return (scales.level + scales.scale * values).T[None]


def _first_sizes(position: Position, given: GivenSolver | None) -> tuple[int, int]:
    """Return the first round's segments and epochs. A price alone often needs very few."""
    if isinstance(position.problem.forward, Following):
        return 10, 3
    return 4 if given is None else max(given.n_segments_after(position.today), 3), 1
