"""Fresh paths of a problem, as the solver reads them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from sigbsde._types import Array
from sigbsde.contract._grid import Grid
from sigbsde.features._extraction import Extraction
from sigbsde.features._features import Features
from sigbsde.features._transformer import SignatureTransformer, segmentation_of
from sigbsde.paths._paths import Paths, paths_from, selection_of
from sigbsde.paths._sources import Variation
from sigbsde.problems._fbsde import FBSDE, problem_paths, terminal_values
from sigbsde.sampling._importance import Proposal


@dataclass(frozen=True, eq=False)
class Sampler:
    """`y_shape` is that of one path's terminal value."""

    problem: FBSDE
    y_shape: tuple[int, ...]
    seeds: Iterator[int]
    proposal: Proposal | None = None
    keeps_policy: bool = False

    def paths(self, n_paths: int, n_steps: int, repeats: int = 1) -> Paths:
        paths = problem_paths(self.problem, n_paths, n_steps, next(self.seeds))
        return varied(paths, Variation(proposal=self.proposal, repeats=repeats))

    def read(
        self,
        paths: Paths,
        transformer: SignatureTransformer,
        n_refined: int = 0,
        *,
        has_interior: bool = False,
    ) -> tuple[Features, Array]:
        """The features on the paths' own grid, and what is paid on each."""
        segmentation = segmentation_of(transformer)
        segmentation = replace(segmentation, grid=Grid(paths.times, segmentation.grid.n_segments))
        extraction = Extraction(
            paths,
            segmentation,
            transformer.backend,
            transformer.n_jobs,
            False,
            keeps_policy=self.keeps_policy,
        )
        features = extraction.features(n_refined, has_interior=has_interior)
        if features.payoff is None:  # g has failed, or is too large to be kept with the paths.
            payoff = terminal_values(self.problem, paths, transformer.n_jobs, False)
            return features, features.settled(payoff)
        return features, features.settled(features.payoff.reshape(len(paths), *self.y_shape))


def varied(paths: Paths, variation: Variation) -> Paths:
    selection = selection_of(paths).varied(variation)
    assert selection is not None
    return paths_from(selection, paths.functionals, paths.names)


def seed_stream(seed: int) -> Iterator[int]:
    rng = np.random.default_rng(seed)
    while True:
        yield int(rng.integers(2**62))
