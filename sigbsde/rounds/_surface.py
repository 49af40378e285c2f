"""The error of Y0 over the ranges of a model's starts and parameters.

There Y0 is the network's own value. Its error at a point is the mean of the Newton step's draws
there, so the product of two draws at one point has the squared error for its mean.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from sigbsde._types import Array
from sigbsde.engine._scouts import N_SCOUTS, beyond, far_out
from sigbsde.rounds._measurement import Measurement, Stream
from sigbsde.sampling._noise import Noise
from sigbsde.solver._start_surface import Surface
from sigbsde.solver._state import Estimate
from sigbsde.solver.error_bar._estimate import error_budget, start_surface
from sigbsde.statistics._figure import Figure
from sigbsde.statistics._running_moments import RunningMoments
from sigbsde.statistics._scrambles import N_SCRAMBLES

# Paths at each point, and the fewest points. More paths at a point measure its error better, and
# more points cover the ranges better.
_REPEATS, _LEAST_POINTS = 64, 200
# The share of a round's cost spent on first measuring its error. More is surer, and trains less.
_SHARE = 0.15


class SurfaceMeasurement(Measurement):
    """Y0 and the parts of its error are root mean squares over the ranges.

    tails : what scouts have found beyond the ordinary paths, on average over the ranges.
    """

    tails: Array | float = 0.0

    @cached_property
    def surface(self) -> Surface | None:
        return start_surface(self.statistics, self.trained.data)

    @cached_property
    def squares(self) -> RunningMoments:
        squares, settings = RunningMoments(), self.settings
        n_paths = min(_SHARE * settings.round_cost / settings.path_cost, settings.most_paths // 3)
        squares.add(self._at_points(max(_LEAST_POINTS, int(n_paths) // _REPEATS)))
        return squares

    @property
    def errors(self) -> tuple[Array, Array]:
        """The network's root mean square error, and its margin of sampling error."""
        square = np.maximum(self.squares.mean, 0)
        return np.sqrt(square), np.sqrt(square + self.squares.half_width) - np.sqrt(square)

    @property
    def budget(self) -> Figure:
        budget, (error, noise) = super().budget + Figure(self.tails), self.errors
        return replace(
            budget,
            noise=np.hypot(noise, self.side_noise),
            ranges=error + np.abs(self.tails),
            # A bias is measured, and taken off, as one number for all points.
            segments=budget.segments + np.abs(budget.value + self.statistics.date_gain) / 2,
        )

    @property
    def y0(self) -> Array:
        moments = self.statistics.moments
        spread = np.maximum(moments["value"].variance - moments["correction"].variance, 0)
        return np.sqrt(super().y0 ** 2 + spread)

    @property
    def streams(self) -> dict[str, Stream]:
        value = Stream(self.squares.n * _REPEATS, self.errors[1], self.settings.path_cost)
        return super().streams | {"value": value}

    def sample_towards(self, noise: Array, most_cost: float) -> bool:
        self.sample_where_best(noise, most_cost)
        return True

    def scout(self) -> None:
        seen, times = self.statistics.moments["correction"], self.grid.times

        def party(_: int) -> tuple[Array, Noise]:
            noise = self.sampler.noise(N_SCOUTS // N_SCRAMBLES, times)
            wide = replace(noise, is_wide=True, wide_jumps=self.sampler.wide_jumps)
            draws = self.statistics.draws(self._dataset(self.sampler.paths_on(wide, times), 0))
            return draws["correction"].T, wide

        small = self.budget.noise
        if (tails := far_out(lambda: beyond(party, seen, seen.n, small))) is not None:
            self.tails = tails * (np.abs(tails) > small)

    def sample(self, stream: str, n_paths: int) -> None:
        if stream == "value":
            self.squares.add(self._at_points(max(2, n_paths // _REPEATS)))
        else:
            super().sample(stream, n_paths)

    def estimate(self, shift: Array | float = 0.0) -> Estimate:
        error = self.scales.scale * self.budget.error
        parts = error_budget(self.budget, self.scales.scale, error)
        return replace(
            super().estimate(shift), y0_error=error, error_budget=parts, surface=self.surface
        )

    def _at_points(self, n_points: int) -> Array:
        paths = self.sampler.drawing(repeats=_REPEATS).paths(n_points * _REPEATS, self.grid.times)
        statistics, dataset = self.statistics, self._dataset(paths, 0)
        found = statistics.add(dataset)
        draws = found["value"] - found["start"]
        draws -= statistics.moments["correction"].mean + statistics.date_gain
        if self.surface is not None:
            draws -= self.surface(dataset.features.x[:, 0])
        draws = draws.reshape(n_points, _REPEATS, -1)
        return draws.mean(axis=1) ** 2 - draws.var(axis=1, ddof=1) / _REPEATS
