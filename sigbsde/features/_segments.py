"""What passes from the transformer to the solver."""

from collections.abc import Iterator
from typing import Any, Self

import numpy as np
from numpy.typing import DTypeLike

from sigbsde._public import Public
from sigbsde._types import Array
from sigbsde.features._extraction import Extraction
from sigbsde.features._features import Features
from sigbsde.paths._indexing import row_selector
from sigbsde.paths._sources import Recipe

MOST_HELD, _FIRST_BLOCK, _BLOCK = 300_000, 200_000, 10_000


class Segments(Public):
    """The signatures of the segments of `Paths`, with all else that the solver needs.

    `SignatureTransformer` makes it. It selects paths as `Paths` does, and ``np.asarray`` gives
    the plain matrix of shape (n_paths, n_segments * n_terms), with NaN for the segments that a
    running contract has not finished.
    """

    def __init__(self, features: Features | Extraction) -> None:
        self._held = features

    @property
    def _features(self) -> Features:
        if isinstance(self._held, Extraction):
            self._held = self._held.features()
        return self._held

    @property
    def _sizes(self) -> tuple[int, ...]:
        if isinstance(held := self._held, Extraction):
            return len(held.paths), held.grid.n_segments, held.terms.size
        return held.signature.shape

    @property
    def shape(self) -> tuple[int, int]:
        """(n_paths, n_segments * n_terms)."""
        n_paths, n_segments, n_terms = self._sizes
        return n_paths, n_segments * n_terms

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, key: Any) -> Self:
        return type(self)(self._features.take(row_selector(key, len(self))))

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Array:
        signatures, n_reached = self._features.signature, self._features.n_reached
        if n_reached <= signatures.shape[1]:
            signatures = signatures.copy()
            signatures[:, n_reached - 1 :] = np.nan
        return np.array(signatures.reshape(self.shape), dtype=dtype, copy=copy)

    def __repr__(self) -> str:
        n_paths, n_segments, n_terms = self._sizes
        return f"Segments(n_paths={n_paths}, n_segments={n_segments}, n_terms={n_terms})"

    def __getstate__(self) -> dict[str, Any]:
        return {"_held": self._features}


def segments_of(extraction: Extraction) -> Segments:
    """Those of very many simulated paths wait until they are read, as a fit does in blocks."""
    selection = extraction.selection
    # Rows that the user has picked may be sorted, so the first would not stand for the rest.
    is_fresh = isinstance(selection.source, Recipe) and isinstance(selection.rows, range)
    waits = is_fresh and not selection.given and len(selection) > MOST_HELD
    return Segments(extraction if waits else extraction.features())


def features_of(segments: Segments) -> Features:
    return segments._features  # noqa: SLF001


def in_blocks(segments: Segments, n_first: int) -> Iterator[Features]:
    """At least `n_first` paths, and then any that were waiting, with just what Y0 needs."""
    held, n_paths = segments._held, len(segments)  # noqa: SLF001
    if not isinstance(held, Extraction) or (n_first := max(n_first, _FIRST_BLOCK)) >= n_paths:
        yield features_of(segments)
        return
    yield held.of(slice(n_first)).features()
    for first in range(n_first, n_paths, _BLOCK):
        yield held.of(slice(first, first + _BLOCK)).features(0, has_interior=False)
