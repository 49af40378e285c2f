"""Y0 from one trained network, on as many fresh paths as are asked for."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from sklearn.pipeline import Pipeline

from sigbsde._types import Array
from sigbsde.contract._grid import Grid
from sigbsde.engine._clock import Clock
from sigbsde.engine._ladder import Ladder
from sigbsde.features._transformer import SignatureTransformer
from sigbsde.paths._paths import Paths
from sigbsde.rounds._driver_drift import DriverDrift
from sigbsde.rounds._sampler import Sampler
from sigbsde.rounds._settings import Settings
from sigbsde.rounds._steps import StepCorrection
from sigbsde.sampling._noise import Noise
from sigbsde.solver._assembly import build_scheme
from sigbsde.solver._batches import SegmentDataset
from sigbsde.solver._fitting import Trained
from sigbsde.solver._state import BSDE, Estimate, Scales
from sigbsde.solver._x_events import dataset_of
from sigbsde.solver.error_bar._estimate import estimate, value_at_start
from sigbsde.solver.error_bar._held_out import HeldOutStatistics
from sigbsde.solver.schemes._scheme import Scheme
from sigbsde.statistics._figure import Figure
from sigbsde.statistics._scrambles import N_SCRAMBLES

# Paths for a first look at each stream. More would judge a round better, and delay the next.
N_FIRST = 2_000
# The share of the room for noise that the measurements of bias may take.
_SIDE_SHARE = 0.6


class Stream(NamedTuple):
    """How many draws of a kind there are, the half-width (k,) that they leave, and one's cost."""

    n: int
    width: Array
    cost: float


class Reader(NamedTuple):
    """All that it takes to turn paths into a trained scheme's input."""

    sampler: Sampler
    transformer: SignatureTransformer
    bsde: BSDE
    scales: Scales

    def dataset(self, paths: Paths, n_refined: int) -> SegmentDataset:
        features, y = self.sampler.read(paths, self.transformer, n_refined)
        return dataset_of(features, y, self.bsde, self.scales)


class Measurement:
    """Its streams are "value" for Y0, "gain" for the segments' bias, and "steps 0" on.

    Their widths, like the `budget`, are shares of the spread of g.

    ladder : the grids that take Y0 to the limit for short steps, if those matter.
    is_limit : whether Y0 is such a limit, found here or elsewhere. Z0 then is too.
    pipeline : has the round's settings, and its fitted transformer.
    drift : where the driver would send the next round's paths.
    doubt : why the error bar itself cannot be relied on, if so.
    remark : a doubt that no further round could remove.
    """

    drift: DriverDrift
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
        n_first: int = N_FIRST,
    ) -> None:
        self.trained, self.pipeline, self.sampler = trained, pipeline, sampler
        self.grid, first = trained.design.grid, trained.data.features.take(np.arange(1))
        self.first = replace(first, interior=None, subsegments=None)
        assert trained.data.features.segmented is not None
        self.paths = trained.data.features.segmented.paths
        self.settings, self.scales, self.clock = settings, trained.design.scales, clock
        self.statistics = HeldOutStatistics(self._scheme(self.grid), is_limit)
        self.sample("gain", n_first)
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
        widths = [stream.width for name, stream in self.streams.items() if name != "value"]
        return np.linalg.norm([0 * self.scales.scale, *widths], axis=0)

    @property
    def y0(self) -> Array:
        """Y0 over the spread of g."""
        mean = self.statistics.moments["value"].mean + self.budget.value
        after = self.scales.level + self.scales.scale * mean
        return value_at_start(self.first, after) / self.scales.scale

    @property
    def streams(self) -> dict[str, Stream]:
        moments, settings = self.statistics.moments, self.settings
        costs = {
            "value": settings.path_cost,
            "gain": settings.path_cost + 3 * settings.network_cost,
        }
        streams = {
            name: Stream(moments[name].n, moments[name].half_width, cost)
            for name, cost in costs.items()
            if name in moments
        }
        if self.steps is not None:
            for level, width in enumerate(self.steps.limit.widths):
                sample = self.steps.samples[level]
                streams[f"steps {level}"] = Stream(
                    sample.sums.counts.sum(), width, sample.plan.cost
                )
        return streams

    @property
    def spent(self) -> float:
        return sum(stream.n * stream.cost for stream in self.streams.values())

    @property
    def unit_noise(self) -> Array:
        """The noise after one unit of work, shared out at best. It falls as the work's root."""
        return np.sum([s.width * np.sqrt(s.n * s.cost) for s in self.streams.values()], axis=0)

    def cost_to_reach(self, noise: Array) -> float:
        """Return the work that is left until the half-widths are `noise`."""
        return float(np.max((self.unit_noise / np.maximum(noise, 1e-30)) ** 2)) - self.spent

    def error_after(self, work: float) -> Array:
        """Return the error bar that so much more work would leave, in the user's units."""
        budget, share = self.budget, self.spent / (self.spent + max(work, 0))
        return self.scales.scale * (budget.bias + budget.noise * np.sqrt(share))

    def sample_towards(self, noise: Array, most_cost: float) -> bool:
        """Sample the side streams, unless they leave enough room for a pricer's draws of Y0."""
        if (self.side_noise <= _SIDE_SHARE * noise).all():
            return False
        self.sample_where_best(noise, most_cost, [name for name in self.streams if name != "value"])
        return True

    def shelve(self) -> None:
        """Free the training paths, which `restore` can make again."""
        self.trained = replace(self.trained, data=SegmentDataset(self.first, None, self.scales))

    def restore(self) -> None:
        features, y = self.sampler.read(self.paths, self.pipeline[0], has_interior=True)
        self.trained = replace(self.trained, data=self.trained.dataset_of(features, y))

    def sample_where_best(self, noise: Array, most_cost: float, names: Sequence[str] = ()) -> None:
        """Add a chunk where work gains most, of all streams or those named."""
        streams = self.streams
        name = max(
            names or streams,
            key=lambda s: np.max(streams[s].width / noise) ** 2 / (streams[s].n * streams[s].cost),
        )
        stream = streams[name]
        wanted = min(stream.n, min(most_cost, self.cost_to_reach(noise) / 2) / stream.cost)
        n_paths = int(min(max(wanted, N_FIRST / 2), self.settings.most_paths // 6))
        if name == "value":  # Sobol points are even in powers of two.
            n_paths = 2 ** max(int(math.log2(n_paths)), 8)
        if name.startswith("steps"):  # Its sample counts its own work.
            assert self.steps is not None
            self.steps.samples[int(name[-1])].grow(math.sqrt(1 + min(n_paths / stream.n, 1)))
        else:
            self.sample(name, n_paths)
            self.clock.work += n_paths * stream.cost

    def sample(self, stream: str, n_paths: int) -> None:
        if stream == "value":
            noise = self.sampler.noise(n_paths // N_SCRAMBLES, self.grid.times)
            self.statistics.add(
                self._dataset(self.sampler.paths_on(noise, self.grid.times), 0), N_SCRAMBLES
            )
            return
        self.statistics.add(self._dataset(self.sampler.paths(n_paths, self.grid.times), n_paths))

    def estimate(self, shift: Array | float = 0.0) -> Estimate:
        """Return Y0 and Z0. A further `shift` of Y0 counts as a bias of Z0."""
        budget = self.budget + Figure(shift)
        return estimate(self.statistics, budget, self._at_the_start(), self.trained.design.bounds)

    def _value_on(self, noise: Noise, times: Array) -> Array:
        dataset = self._dataset(self.sampler.paths_on(noise, times), 0)
        return self.statistics.draws(dataset, self._scheme(dataset.features.grid))["value"].T

    def _at_the_start(self) -> SegmentDataset:
        """Some paths from where Y0 is measured."""
        unseen = self.trained.unseen
        return SegmentDataset(unseen.features, unseen.targets, self.scales, unseen.rows)

    def _scheme(self, grid: Grid) -> Scheme:
        trained = self.trained.net.module_
        scheme = build_scheme(replace(self.trained.design, grid=grid))
        scheme.load_state_dict(trained.state_dict())
        return scheme.to(trained.trend.device)

    def _dataset(self, paths: Paths, n_refined: int) -> SegmentDataset:
        return self.reader.dataset(paths, n_refined)
