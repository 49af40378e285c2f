"""Y0 from one trained network, on as many fresh paths as are asked for."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from sklearn.pipeline import Pipeline

from sigbsde._types import Array
from sigbsde.contract._grid import Grid
from sigbsde.engine._clock import Clock
from sigbsde.engine._ladder import Ladder
from sigbsde.engine._sample import Sample
from sigbsde.features._transformer import SignatureTransformer
from sigbsde.paths._paths import Paths
from sigbsde.rounds._driver_drift import DriverDrift
from sigbsde.rounds._sampler import Sampler
from sigbsde.rounds._settings import N_FIRST, Settings
from sigbsde.rounds._steps import StepCorrection
from sigbsde.sampling._noise import Noise
from sigbsde.solver._assembly import build_scheme
from sigbsde.solver._batches import SegmentDataset
from sigbsde.solver._fitting import Trained
from sigbsde.solver._state import BSDE, Estimate, Scales
from sigbsde.solver._x_events import with_x_events
from sigbsde.solver.error_bar._estimate import estimate, value_at_start
from sigbsde.solver.error_bar._held_out import HeldOutStatistics
from sigbsde.solver.schemes._scheme import Scheme
from sigbsde.statistics._figure import Figure
from sigbsde.statistics._scrambles import N_SCRAMBLES

# The share of the room for noise that the measurements of bias may take.
_SIDE_SHARE = 0.6


class Stream(NamedTuple):
    """One kind of draws.

    n, width, cost : how many there are, the half-width (k,) that they leave, and the cost of one.
    add : draws about so many more.
    """

    n: int
    width: Array
    cost: float
    add: Callable[[int], object]


class Reader(NamedTuple):
    """All that it takes to turn paths into a trained scheme's input."""

    sampler: Sampler
    transformer: SignatureTransformer
    bsde: BSDE
    scales: Scales

    def dataset(self, paths: Paths, n_refined: int) -> SegmentDataset:
        features, y = self.sampler.read(paths, self.transformer, n_refined)
        features = with_x_events(features, self.bsde.x_events)
        return SegmentDataset(features, features.settled(y), self.scales)


class Measurement:
    """What fresh paths show of a round's network.

    Its streams are "value" for Y0, "gain" for the segments' bias, and "steps 0" on for the ladder.
    Their widths, like the `budget`, are shares of the spread of g.

    ladder : the grids that take Y0 to the limit for short steps, if those matter.
    is_limit : whether Y0 is such a limit, found here or elsewhere. Z0 then is too.
    pipeline : has the round's settings, and its fitted transformer.
    drift : where the driver would send the next round's paths.
    is_near : whether those will be much like this round's, so that its network can train on.
    doubt : why the error bar itself cannot be relied on, if so.
    remark : a doubt that no further round could remove.
    """

    drift: DriverDrift
    is_near = True
    doubt: str | None = None
    remark: str | None = None

    def __init__(
        self,
        trained: Trained,
        pipeline: Pipeline,
        sampler: Sampler,
        settings: Settings,
        ladder: Ladder | None,
        is_limit: bool,
        clock: Clock,
        n_first: int,
    ) -> None:
        self.trained, self.pipeline, self.sampler = trained, pipeline, sampler
        self.grid, first = trained.design.grid, trained.data.features.take(np.arange(1))
        self.first = replace(first, interior=None, subsegments=None)
        assert trained.data.features.segmented is not None
        self.paths = trained.data.features.segmented.paths
        self.settings, self.scales, self.clock = settings, trained.design.scales, clock
        self.statistics = HeldOutStatistics(self._scheme(self.grid), is_limit)
        self._add_refined(n_first)
        self.steps = None
        if ladder is not None:
            self.steps = StepCorrection(ladder, self._value_on, sampler, settings, clock)

    @property
    def reader(self) -> Reader:
        return Reader(self.sampler, self.pipeline[0], self.trained.design.bsde, self.scales)

    @property
    def budget(self) -> Figure:
        if self.steps is None:
            return self.statistics.budget()
        limit = self.steps.limit
        steps = Figure(limit.value, limit.noise, limit.stderr, steps=limit.bias)
        return self.statistics.budget() + steps

    @property
    def figure(self) -> Figure:
        """Y0, in the user's units."""
        return replace(self.budget, value=self.y0) * self.scales.scale

    @property
    def side_noise(self) -> Array:
        """That of all that is measured beside the value's own draws."""
        widths = [stream.width for stream in self._side_streams]
        return np.linalg.norm([0 * self.scales.scale, *widths], axis=0)

    @property
    def y0(self) -> Array:
        """Y0 over the spread of g."""
        mean = self.statistics.moments["value"].mean + self.budget.value
        after = self.scales.level + self.scales.scale * mean
        return value_at_start(self.first, after) / self.scales.scale

    @property
    def streams(self) -> dict[str, Stream]:
        moments, cost = self.statistics.moments, self.settings.path_cost
        value = moments["value"]
        streams = {"value": Stream(value.n, value.half_width, cost, self.add_values)}
        if gain := moments.get("gain"):
            cost += 3 * self.settings.network_cost
            streams["gain"] = Stream(gain.n, gain.half_width, cost, self._add_refined)
        if self.steps is not None:
            widths = self.steps.limit.widths
            for level, sample in enumerate(self.steps.samples):
                n, add = sample.sums.counts.sum(), partial(_grow, sample)
                streams[f"steps {level}"] = Stream(n, widths[level], sample.plan.cost, add)
        return streams

    @property
    def _side_streams(self) -> list[Stream]:
        return [stream for name, stream in self.streams.items() if name != "value"]

    @property
    def spent(self) -> float:
        return sum(stream.n * stream.cost for stream in self.streams.values())

    def cost_to_reach(self, noise: Array) -> float:
        """Return the work that is left until the half-widths are `noise`, if shared out at best."""
        after_one = sum(s.width * np.sqrt(s.n * s.cost) for s in self.streams.values())
        return float(np.max((after_one / np.maximum(noise, 1e-30)) ** 2)) - self.spent

    def error_after(self, work: float) -> Array:
        """Return the error bar that so much more work would leave, in the user's units."""
        budget, share = self.budget, self.spent / (self.spent + max(work, 0))
        return self.scales.scale * (budget.bias + budget.noise * np.sqrt(share))

    def sample_towards(self, noise: Array, most_cost: float) -> bool:
        """Sample the side streams, unless they leave enough room for a pricer's draws of Y0."""
        if (self.side_noise <= _SIDE_SHARE * noise).all():
            return False
        self.sample_where_best(noise, most_cost, self._side_streams)
        return True

    def shelve(self) -> None:
        """Free the training paths, which `restore` can make again."""
        self.trained = replace(self.trained, data=SegmentDataset(self.first, None, self.scales))

    def restore(self) -> None:
        features, y = self.sampler.read(self.paths, self.pipeline[0], has_interior=True)
        self.trained = replace(self.trained, data=self.trained.dataset_of(features, y))

    def sample_where_best(
        self, noise: Array, most_cost: float, among: Sequence[Stream] = ()
    ) -> None:
        """Add a chunk to the stream where work gains most, `among` some or of all."""
        streams = among or self.streams.values()
        best = max(streams, key=lambda s: np.max(s.width / noise) ** 2 / (s.n * s.cost))
        wanted = min(best.n, min(most_cost, self.cost_to_reach(noise) / 2) / best.cost)
        n_paths = int(min(max(wanted, N_FIRST / 2), self.settings.chunk_size))
        work = self.clock.work + n_paths * best.cost
        best.add(n_paths)
        self.clock.work = work  # Set and not added, since the ladder's samples count their own.

    def add_values(self, n_paths: int) -> None:
        n_paths = 2 ** max(int(math.log2(n_paths)), 8)  # Sobol points are even in powers of two.
        noise = self.sampler.noise(n_paths // N_SCRAMBLES, self.grid.times)
        paths = self.sampler.paths_on(noise, self.grid.times)
        self.statistics.add(self.reader.dataset(paths, 0), N_SCRAMBLES)

    def _add_refined(self, n_paths: int) -> None:
        paths = self.sampler.paths(n_paths, self.grid.times)
        self.statistics.add(self.reader.dataset(paths, n_paths))

    def estimate(self, shift: Array | float = 0.0) -> Estimate:
        """Return Y0 and Z0. A further `shift` of Y0 counts as a bias of Z0."""
        budget = self.budget + Figure(shift)
        return estimate(self.statistics, budget, self._at_the_start(), self.trained.design.bounds)

    def _value_on(self, noise: Noise, times: Array) -> Array:
        dataset = self.reader.dataset(self.sampler.paths_on(noise, times), 0)
        return self.statistics.draws(dataset, self._scheme(dataset.features.grid))["value"].T

    def _at_the_start(self) -> SegmentDataset:
        """Some paths from where Y0 is measured."""
        return self.trained.unseen

    def _scheme(self, grid: Grid) -> Scheme:
        trained = self.trained.net.module_
        scheme = build_scheme(replace(self.trained.design, grid=grid))
        scheme.load_state_dict(trained.state_dict())
        return scheme.to(trained.trend.device)


def _grow(sample: Sample, n_paths: int) -> None:
    """Add about so many paths, but no more than it has."""
    sample.grow(math.sqrt(1 + min(n_paths / sample.sums.counts.sum(), 1)))
