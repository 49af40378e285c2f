"""Fresh paths of a problem, as the solver reads them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from sigbsde._fbsde import FBSDE, problem_paths, terminal_values
from sigbsde._types import Array
from sigbsde.contract._contract import Contract
from sigbsde.contract._grid import Grid
from sigbsde.contract._schedule import points_of, time_grid
from sigbsde.features._extraction import Extraction
from sigbsde.features._features import Features
from sigbsde.features._transformer import SignatureTransformer, segmented_paths
from sigbsde.paths._noise_recipe import NoiseRecipe
from sigbsde.paths._paths import Paths
from sigbsde.paths._sources import PLAIN, Recipe, Sampling
from sigbsde.sampling._noise import Noise
from sigbsde.statistics._scrambles import N_SCRAMBLES


@dataclass(frozen=True, eq=False)
class Sampler:
    """Simulates fresh paths, each batch from the next seed. `y_shape` is that of one path's g.

    start : the time at which they begin.
    fixed_times : the one grid that they may have, if any.
    spread : how far each state of a training path may start from the model's start.
    wide_jumps : as a wide `Noise` has them.
    """

    problem: FBSDE
    contract: Contract
    y_shape: tuple[int, ...]
    seeds: Iterator[int]
    sampling: Sampling = PLAIN
    keeps_policy: bool = False
    start: float = 0.0
    fixed_times: Array | None = None
    spread: Array | None = None
    wide_jumps: tuple[int, int] = (0, 0)

    def drawing(self, **changes: Any) -> Self:
        """Return a sampler with these fields of its `Sampling` changed."""
        return replace(self, sampling=replace(self.sampling, **changes))

    def grid(self, n_steps: int, n_segments: int) -> Grid:
        if (times := self.fixed_times) is None:
            times = time_grid(self.problem.horizon, n_steps, self.contract.dates, self.start)
        return self.contract.grid_on(times, n_segments)

    def paths(self, n_paths: int, times: Array, seed: int | None = None) -> Paths:
        seed = next(self.seeds) if seed is None else seed
        recipe = Recipe(self.problem.forward, times, seed, self.sampling)
        return problem_paths(self.problem, self.contract, recipe, n_paths)

    def for_training(self) -> Self:
        if (spread := self.spread) is None:
            return self
        own = self.problem.forward
        varied = own.started_at(
            lambda rng, n: own.starts(rng, n) + spread * rng.uniform(-1, 1, (n, len(spread)))
        )
        return replace(self, problem=replace(self.problem, forward=varied))

    def noise(self, size: int, times: Array) -> Noise:
        """Return `size` Sobol points from each of some fresh scrambles, on a Brownian bridge."""
        n_brownian = self.problem.forward.n_brownian
        return Noise.on_bridge(times, n_brownian, next(self.seeds), size, N_SCRAMBLES)

    def paths_on(self, noise: Noise, times: Array, move: Any = 0.0) -> Paths:
        """Return a path for each point of the `noise`, with its start moved by `move`."""
        recipe = NoiseRecipe(self.problem.forward, times, noise, self.sampling, move)
        return problem_paths(self.problem, self.contract, recipe, len(noise))

    def read(
        self,
        paths: Paths,
        transformer: SignatureTransformer,
        n_refined: int = 0,
        *,
        has_interior: bool = False,
    ) -> tuple[Features, Array]:
        """Return the features at the fitted nodes of the paths' own grid, and g."""
        segmented = replace(segmented_paths(transformer, paths), verbose=False)
        nodes = points_of(paths.times, segmented.segmentation.grid.node_times)
        extraction = Extraction(
            segmented.on(Grid(paths.times, nodes)), keeps_policy=self.keeps_policy
        )
        features = extraction.features(n_refined, has_interior=has_interior)
        if features.payoff is None:  # g has failed, or is too large to be kept with the paths.
            return features, terminal_values(self.problem, paths, transformer.n_jobs, False)
        return features, features.payoff.reshape(len(paths), *self.y_shape)


def seed_stream(seed: int) -> Iterator[int]:
    rng = np.random.default_rng(seed)
    while True:
        yield int(rng.integers(2**62))
