"""The paths that some features came from, for what lies between their nodes."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from sigbsde._types import Array
from sigbsde.features._alignment import Alignment
from sigbsde.features._paths_at_times import PathsAtTimes
from sigbsde.features._segmentation import Segmentation
from sigbsde.paths._selection import Selection
from sigbsde.paths._sources import Arrays

_CHUNK_VALUES = 2**21


@dataclass(frozen=True, eq=False)
class Origin:
    selection: Selection
    segmentation: Segmentation
    alignment: Alignment

    def take(self, selector: slice | Array) -> Self:
        return replace(self, selection=self.selection.take(selector))

    def paths(self, times: Array, most: int) -> Iterator[tuple[slice, PathsAtTimes]]:
        """The paths at `times`, in chunks of `most` paths at the most."""
        source = self.selection.source
        length = max(len(source.times), len(self.segmentation.grid.times))
        size = max(1, min(most, _CHUNK_VALUES // (length * source.n_states)))
        for first in range(0, len(self.selection), size):
            rows = slice(first, first + size)
            chunk = self.selection.take(rows)
            if len(chunk) == 1 and isinstance(source, Arrays):
                observed = source.read(chunk.numbers()).states
            else:
                observed = chunk.gather(lambda states, _: states, source.n_states, np.float64)
            yield (
                rows,
                PathsAtTimes(self.segmentation, self.alignment, observed, times, chunk.given),
            )

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickles as None: caches and workers are sent features so as not to be sent paths."""
        return type(None), ()
