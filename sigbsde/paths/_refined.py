"""Simulated paths with more points, on a Brownian bridge through the ones that they have."""

import numpy as np
from scipy.interpolate import make_interp_spline

from sigbsde._types import Array
from sigbsde.contract._schedule import nearest_points
from sigbsde.paths._sources import Recipe

# Added to the paths' seed for the noise between their points.
_SEED = 2**41


class Refined(Recipe):
    """The paths of `coarse` at `times`, which hold its own. They keep their starts and jumps."""

    def __init__(self, coarse: Recipe, times: Array) -> None:
        self.coarse = coarse
        super().__init__(coarse.dynamics, times, coarse.seed + _SEED, coarse.sampling)

    def draw(self, rows: Array) -> tuple[Array, Array]:
        (starts, known), free = self.coarse.draw(rows), super().draw(rows)[1]
        gaps = known - np.take(free, nearest_points(self.times, self.coarse.times), axis=1)
        return starts, free + make_interp_spline(self.coarse.times, gaps, 1, axis=1)(self.times)

    def _uniforms(self, stream: int, rows: Array, width: int) -> Array:
        return self.coarse._uniforms(stream, rows, width)  # noqa: SLF001
