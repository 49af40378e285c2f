"""Y0 from one trained network, on as many fresh paths as are asked for."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from torch import Tensor, nn

from sigbsde._types import Array
from sigbsde.contract._grid import Grid
from sigbsde.features._transformer import SignatureTransformer
from sigbsde.paths._paths import Paths
from sigbsde.solver._assembly import build_scheme
from sigbsde.solver._batches import SegmentDataset
from sigbsde.solver._fitting import Trained
from sigbsde.solver._inference import evaluate
from sigbsde.solver._state import Estimate
from sigbsde.solver.estimation._estimate import estimate
from sigbsde.solver.estimation._held_out import Budget, HeldOutStatistics
from sigbsde.solver.schemes._scheme import Scheme
from sigbsde.solving._sampler import Sampler
from sigbsde.solving._settings import Settings
from sigbsde.solving._steps import StepBias, ladder

_N_FIRST = 2_000


class Stream(NamedTuple):
    """How many draws of a kind there are, the half-width (k,) that they leave, and one's cost."""

    n: int
    width: Array
    cost: float


class _Silent(nn.Module):
    def __init__(self, n_outputs: int) -> None:
        super().__init__()
        self.n_outputs = n_outputs

    def forward(self, state: Tensor, signature: Tensor) -> Tensor:
        return state.new_zeros(*state.shape[:2], self.n_outputs)


class Measurement:
    """There are three streams: "value" for Y0, "gain" for the segments' bias, and "steps".

    With `is_plain` the network is left out, and Y0 is weighted Monte Carlo from Y = Z = 0. That
    is better where Y0 is so small that the network's errors would drown it.
    """

    def __init__(
        self,
        trained: Trained,
        transformer: SignatureTransformer,
        sampler: Sampler,
        settings: Settings,
        orders: tuple[float, ...],
        is_plain: bool = False,
        n_first: int = _N_FIRST,
    ) -> None:
        self.trained, self.transformer, self.sampler = trained, transformer, sampler
        self.settings, self.scales, self.is_plain = settings, trained.design.scales, is_plain
        if is_plain:
            scales = self.scales
            self.scales = replace(scales, level=0 * scales.level, trend=0 * scales.trend)
        self.statistics, self.steps = (
            HeldOutStatistics(self._scheme(trained.design.grid)),
            StepBias(orders),
        )
        self.sample("gain", n_first)
        if orders:
            self.sample("steps", n_first)

    @property
    def budget(self) -> Budget:
        return self.steps.added_to(self.statistics.budget())

    @property
    def y0(self) -> Array:
        """In standardised units, but from zero."""
        mean = self.statistics.moments["value"].mean + self.budget.shift
        return self.scales.level / self.scales.scale + mean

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
        if (change := self.steps.change).n:
            cost = 1.75 * settings.simulation_cost + 3 * settings.network_cost
            width = self.steps.extrapolation()[0] * change.half_width
            streams["steps"] = Stream(change.n, width, cost)
        return streams

    def cost_to_reach(self, noise: Array) -> float:
        """The work left until the half-widths are `noise`, with the paths shared out at best."""
        streams = self.streams.values()
        roots = sum(stream.width * np.sqrt(stream.n * stream.cost) for stream in streams)
        spent = sum(stream.n * stream.cost for stream in streams)
        return float(np.max((roots / np.maximum(noise, 1e-30)) ** 2)) - spent

    def sample_where_best(self, noise: Array, most_cost: float) -> float:
        """Add a chunk to the stream in which work gains most, and return its cost."""
        streams = self.streams
        name = max(
            streams,
            key=lambda s: np.max(streams[s].width / noise) ** 2 / (streams[s].n * streams[s].cost),
        )
        stream = streams[name]
        wanted = min(stream.n, min(most_cost, self.cost_to_reach(noise) / 2) / stream.cost)
        n_paths = int(min(max(wanted, _N_FIRST / 2), self.settings.most_paths // 6))
        self.sample(name, n_paths)
        return n_paths * stream.cost

    def sample(self, stream: str, n_paths: int) -> None:
        n_steps = self.settings.n_steps
        if stream != "steps":
            paths = self.sampler.paths(n_paths, n_steps)
            self.statistics.add(self._dataset(paths, n_paths * (stream == "gain")))
            return
        values = []
        for paths in ladder(self.sampler, n_paths, n_steps):
            dataset = self._dataset(paths, 0)
            scheme = self._scheme(dataset.features.grid)
            values.append(self.statistics.draws(dataset, scheme)["value"])
        self.steps.add(*values)

    def estimate(self) -> Estimate:
        design, unseen = self.trained.design, self.trained.unseen
        result = estimate(self.statistics, self.budget, self._at_the_start(), design.bounds)
        if not self.is_plain:
            return result
        start = evaluate(self.trained.net.module_, unseen)["start"].mean(axis=0)
        shift = (result.y0 - design.scales.level) / design.scales.scale - start
        return replace(result, start_shift=shift)

    def _at_the_start(self) -> SegmentDataset:
        """Some paths from where Y0 is measured."""
        unseen = self.trained.unseen
        return SegmentDataset(unseen.features, unseen.targets, self.scales, unseen.rows)

    def _scheme(self, grid: Grid) -> Scheme:
        trained = self.trained.net.module_
        scheme = build_scheme(replace(self.trained.design, grid=grid, scales=self.scales))
        scheme.load_state_dict(trained.state_dict())
        if self.is_plain:
            scheme.network = _Silent(scheme.k * (1 + trained.expansion.n_terms))
        return scheme.to(trained.trend.device)

    def _dataset(self, paths: Paths, n_refined: int) -> SegmentDataset:
        return SegmentDataset(*self.sampler.read(paths, self.transformer, n_refined), self.scales)
