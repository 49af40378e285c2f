"""Y0 under a policy, and what following the newest solution instead would change."""

from abc import ABC, abstractmethod
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from sigbsde._types import Array
from sigbsde.coupled._following import Following
from sigbsde.coupled._learned_policy import Learned
from sigbsde.rounds._measurement import Measurement, Stream
from sigbsde.rounds._sampler import Sampler
from sigbsde.solver._batches import SegmentDataset
from sigbsde.statistics._figure import Figure
from sigbsde.statistics._running_moments import RunningMoments


def model_in(sampler: Sampler) -> Following:
    assert isinstance(sampler.problem.forward, Following)
    return sampler.problem.forward


def changed(sampler: Sampler, **attributes: Any) -> Sampler:
    """Return the sampler with other values for these attributes of its model."""
    forward = model_in(sampler).but(**attributes)
    return replace(sampler, problem=replace(sampler.problem, forward=forward))


class PolicyMeasurement(Measurement, ABC):
    """`policy` is the round's own solution, which the paths did not follow.

    reach : the multiple of Y0's move that all later rounds may add up to.
    feedback : Y steers the paths, so a step bias in Y moves them and comes back. This is the share
        that does. A comparison of grids under one policy cannot see it.
    floor : the move expected from the round before, in case this one is small by chance.
    of_mean : what the errors of a mean field add to the budget.
    """

    policy: Learned
    reach, feedback = 1.0, 1.0
    floor: Array | float = 0.0
    of_mean = Figure()

    @cached_property
    def moves(self) -> RunningMoments:
        """Draws of Y0's move."""
        return RunningMoments()

    @abstractmethod
    def compare(self, n_paths: int, seed: int) -> tuple[Array, Array]:
        """Sample Y0's move. Return a gap for `Damping`, and the sizes that it is relative to."""

    @property
    def budget(self) -> Figure:
        budget = super().budget + self.of_mean
        if self.steps is not None:
            limit = self.steps.limit
            corrected = np.sqrt(np.maximum(limit.value**2 - limit.stderr**2, 0))
            budget += Figure(steps=self.feedback * corrected)
        return budget

    def _at_the_start(self) -> SegmentDataset:
        return self._dataset(self.sampler.paths(8, self.grid.times), 0)


class PathwiseMeasurement(PolicyMeasurement):
    """Runs the same W under the policy and under the newest solution."""

    @property
    def budget(self) -> Figure:
        move = np.maximum(self.moves.significant, self.floor)
        return super().budget + Figure(noise=self.moves.half_width, coupling=move) * self.reach

    @property
    def streams(self) -> dict[str, Stream]:
        width, cost = self.reach * self.moves.half_width, 2 * self.settings.path_cost
        return super().streams | {"coupling": Stream(self.moves.n, width, cost)}

    def sample(self, stream: str, n_paths: int) -> None:
        if stream == "coupling":
            self.compare(n_paths, next(self.sampler.seeds))
        else:
            super().sample(stream, n_paths)

    def compare(self, n_paths: int, seed: int) -> tuple[Array, Array]:
        """The gap is that of the states at the nodes, relative to their travel X − X_0."""
        values, travels = [], []
        for sampler in (self.sampler, changed(self.sampler, policy=self.policy)):
            paths = sampler.paths(n_paths, self.grid.times, seed)
            dataset = self._dataset(paths, 0)
            values.append(self.statistics.draws(dataset)["value"])
            states = dataset.features.x[..., : self.settings.n_states].astype(np.float64)
            travels.append(states - states[:, :1])
        self.moves.add(values[1] - values[0])
        return travels[1] - travels[0], np.sqrt(np.mean(np.square(travels), axis=(0, 1, 2)))
