"""Paths together with the fitted transformer that reads them, so that they can be read again."""

import pickle
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

from sigbsde._public import record_of
from sigbsde._types import Array, Verbose
from sigbsde.contract._contract import Contract
from sigbsde.contract._grid import Grid
from sigbsde.features._alignment import Alignment, match_parameters
from sigbsde.features._paths_at_times import PathsAtTimes
from sigbsde.features._segmentation import Segmentation
from sigbsde.paths._paths import Paths, paths_from
from sigbsde.paths._ranges import Parameters, rows_of
from sigbsde.paths._selection import Selection
from sigbsde.paths._sources import Arrays, Recipe


@dataclass(frozen=True, eq=False)
class SegmentedPaths:
    """Paths, with the fitted `segmentation` and the settings of the transformer that reads them."""

    paths: Paths
    segmentation: Segmentation
    backend: Any  # The name of a back end, or a torch device.
    n_jobs: int | None
    verbose: Verbose

    @property
    def selection(self) -> Selection:
        return record_of(self.paths)

    @cached_property
    def alignment(self) -> Alignment:
        fitted = self.segmentation
        n_common = (fitted.contract.coupling or {}).get("n_common", 0)
        advice = f"as {n_common} more channel(s) that start at zero, as sigbsde.simulate does."
        if fitted.n_states - n_common <= self.paths.shape[2] < fitted.n_states:
            raise ValueError(f"The mean depends on the common noise. Append its path, {advice}")
        alignment = Alignment(self.paths, fitted.grid, fitted.n_states, fitted.names)
        if n_common and isinstance(source := self.selection.source, Arrays):
            starts = alignment.at(source.states[:, :1], source.times[:1])
            if starts[..., -n_common:].any():
                raise ValueError(f"The common noise does not start at zero. Give its path {advice}")
        return alignment

    @cached_property
    def parameters(self) -> Parameters:
        return match_parameters(self.selection.parameters(), self.segmentation.ranges)

    def take(self, selector: slice | Array) -> Self:
        return replace(self, paths=self.paths[selector])

    def of_recipe(self, recipe: Recipe, rows: range | Array) -> Self:
        """Return other paths, to be read in the same way."""
        return replace(self, paths=paths_from(Selection(recipe, rows)), verbose=False)

    def on(self, grid: Grid) -> Self:
        return replace(self, segmentation=replace(self.segmentation, grid=grid))

    def frozen(self, parameters: Parameters) -> Self:
        """Return a copy with these parameters, safe from changes to the user's arrays."""
        selection = replace(self.selection.frozen(), given=parameters)
        return replace(self, paths=paths_from(selection, (), self.paths.names), verbose=False)

    def at(self, times: Array, most: int) -> Iterator[tuple[slice, PathsAtTimes]]:
        """Yield the paths at `times`, in chunks of `most` paths at the most."""
        source = self.selection.source
        length = max(len(source.times), len(self.segmentation.grid.times))
        size = max(1, min(most, source.chunk_size * len(source.times) // length))
        for first in range(0, len(self.selection), size):
            rows = slice(first, first + size)
            observed = self.selection.take(rows).gather("states")
            parameters = rows_of(self.parameters, rows)
            yield rows, PathsAtTimes(self.segmentation, self.alignment, observed, times, parameters)

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle simulated paths, and others as None, to keep users' arrays out of caches."""
        settings = self.backend, self.n_jobs, self.verbose
        if isinstance(self.selection.source, Recipe):
            with suppress(TypeError, ValueError, pickle.PicklingError):  # A model may hold a lock.
                bare = replace(self.selection, contract=Contract())
                paths = paths_from(bare, (), self.paths.names)
                return _unpickled, (pickle.dumps((paths, self.segmentation.saved())), *settings)
        return type(None), ()


def _unpickled(pickled: bytes, *settings: Any) -> SegmentedPaths:
    paths, segmentation = pickle.loads(pickled)
    return SegmentedPaths(paths, Segmentation.loaded(segmentation), *settings)
