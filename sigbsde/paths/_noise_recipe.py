"""Paths from Sobol points, for the solver to read like any others."""

from typing import Any

import numpy as np

from sigbsde._types import Array
from sigbsde.paths._dynamics import Dynamics
from sigbsde.paths._running import sums_from_zero
from sigbsde.paths._sources import FIRST_JUMP_STREAM, Recipe, Sampling
from sigbsde.sampling._noise import Noise


class NoiseRecipe(Recipe):
    """Path i is driven by the i-th point of `noise`. `move` is added to the starts."""

    def __init__(
        self, dynamics: Dynamics, times: Array, noise: Noise, sampling: Sampling, move: Any
    ) -> None:
        self.noise, self.moves = noise, np.broadcast_to(move, (len(noise), dynamics.n_states))
        super().__init__(dynamics, times, 0, sampling)

    def draw(self, rows: Array) -> tuple[Array, Array]:
        noise, starts = self.noise.take(rows), self.dynamics.starts(self._generator(), len(rows))
        brownian = noise.brownian(self.times)
        if (proposal := self.sampling.proposal) is not None:
            steps = np.diff(brownian, axis=1)
            proposal.add_drift(self.times, steps, noise.uniforms(2, 1)[:, 0])
            brownian = sums_from_zero(steps)
        return starts + self.moves[rows], brownian

    def _first_path_ends(self) -> Array:
        """Return nothing to compare later, since these paths are read at once."""
        return np.empty(0)

    def _uniforms(self, stream: int, rows: Array, width: int) -> Array:
        noise, jump = self.noise.take(rows), stream - FIRST_JUMP_STREAM
        return noise.uniforms(stream, width) if jump < 0 else noise.jump(jump, width)
