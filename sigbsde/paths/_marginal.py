"""Some of the states of paths."""

from dataclasses import replace

from sigbsde._public import record_of
from sigbsde._types import Array
from sigbsde.paths._dynamics import Chunk, Dynamics
from sigbsde.paths._paths import Paths, paths_from
from sigbsde.paths._selection import Selection
from sigbsde.paths._sources import Recipe

# Each set of stocks adds its multiple of this to the seed, for its own touches of barriers.
_SEED = 2**42


class Marginal(Recipe):
    """The `columns` of simulated paths, which follow these `dynamics`. They have no W."""

    def __init__(self, whole: Recipe, dynamics: Dynamics, columns: list[int]) -> None:
        self.whole, self.columns = whole, columns
        super().__init__(
            dynamics, whole.times, whole.seed + _SEED * (1 + sum(2**c for c in columns))
        )
        self.n_brownian, self.chunk_size = 0, whole.chunk_size

    def _generate(self, rows: Array) -> Chunk:
        return Chunk(self.whole.read(rows).states[:, :, self.columns], None)


def with_columns(X: Paths, columns: list[int]) -> Paths:
    """Return these states alone, without names, dates or a contract.

    Simulated paths keep a model if they can, since it tells their touches of a barrier.
    """
    selection = Selection(record_of(X).source, record_of(X).rows)
    if columns == list(range(X.shape[2])):
        return paths_from(selection)
    source = selection.source
    if isinstance(source, Recipe) and (dynamics := source.dynamics.marginal(columns)):
        return paths_from(replace(selection, source=Marginal(source, dynamics, columns)))
    return Paths(X.states[:, :, columns], times=X.times)
