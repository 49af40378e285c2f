"""What passes from the transformer to the solver."""

from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from sigbsde._public import Facade, record_of
from sigbsde._types import Array
from sigbsde.contract._grid import Grid
from sigbsde.features._extraction import Extraction
from sigbsde.features._features import Features
from sigbsde.features._segmented_paths import SegmentedPaths
from sigbsde.paths._selection import row_selector
from sigbsde.paths._sources import Recipe

# With more simulated paths than this, or about so many values in their features, those are computed
# on demand. A fit then holds the paths that it trains on, and reads the rest in blocks.
MOST_HELD, _MOST_VALUES = 300_000, 2 * 10**8
# The paths that are read at once even then, for checks. More catches more, and delays the fit.
N_CHECKED = 256


class Segments(Facade[Features | SegmentedPaths]):
    """The signatures of the segments of `Paths`, with all else that the solver needs.

    `SignatureTransformer` makes it. It selects paths as `Paths` does, and ``np.asarray`` gives
    the plain matrix of shape (n_paths, n_segments * n_terms), with NaN for the segments that a
    running contract has not finished.
    """

    def __init__(self, features: Features | SegmentedPaths) -> None:
        self._record = features

    @property
    def _sizes(self) -> tuple[int, ...]:
        if isinstance(held := self._record, SegmentedPaths):
            return len(held.paths), held.segmentation.grid.n_segments, held.segmentation.terms.size
        return held.signature.shape

    @property
    def shape(self) -> tuple[int, int]:
        """(n_paths, n_segments * n_terms)."""
        n_paths, n_segments, n_terms = self._sizes
        return n_paths, n_segments * n_terms

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, key: Any) -> "Segments":
        chosen = self._record.take(row_selector(key))
        return segments_of(chosen) if isinstance(chosen, SegmentedPaths) else Segments(chosen)

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Array:
        features = features_of(self)
        signatures, n_reached = features.signature, features.n_reached
        if n_reached <= signatures.shape[1]:
            signatures = signatures.copy()
            signatures[:, n_reached - 1 :] = np.nan
        return np.array(signatures.reshape(self.shape), dtype=dtype, copy=copy)

    def __repr__(self) -> str:
        n_paths, n_segments, n_terms = self._sizes
        return f"Segments(n_paths={n_paths}, n_segments={n_segments}, n_terms={n_terms})"

    def __getstate__(self) -> dict[str, Any]:
        return {"_record": features_of(self)}


def segments_of(segmented: SegmentedPaths) -> Segments:
    """Compute the features, or defer that for a large simulation, which a fit reads in blocks."""
    selection = segmented.selection
    # Rows that the user has picked may be sorted, so the first would not stand for the rest.
    is_fresh = isinstance(selection.source, Recipe) and isinstance(selection.rows, range)
    is_large = len(selection) > min(MOST_HELD, _MOST_VALUES / values_a_path(Segments(segmented)))
    waits = is_fresh and not selection.given and is_large
    return Segments(segmented if waits else Extraction(segmented).features())


def features_of(segments: Segments) -> Features:
    """Return the features. Deferred ones are not kept, or a look at them would change a fit."""
    held = record_of(segments)
    return Extraction(held).features() if isinstance(held, SegmentedPaths) else held


def first_features(segments: Segments) -> Features:
    """Return the features, or those of the first few paths if they are deferred."""
    if isinstance(held := record_of(segments), SegmentedPaths):
        return Extraction(held.take(slice(N_CHECKED))).features(0, has_interior=False)
    return held


def recut(segments: Segments, grid: Grid) -> Segments:
    """Return the same paths, cut at the nodes of `grid`."""
    held = record_of(segments)
    if (segmented := held if isinstance(held, SegmentedPaths) else held.segmented) is None:
        raise ValueError(
            "The solver needs other nodes than these Segments have, and they were pickled without "
            "their paths. Use pipeline_for(problem), whose transformer knows the contract's dates."
        )
    return segments_of(segmented.on(grid))


def is_deferred(segments: Segments) -> bool:
    return isinstance(record_of(segments), SegmentedPaths)


def block_of(segments: Segments, rows: Array, *, is_refined: bool, has_interior: bool) -> Features:
    """Return the features of some `rows`. If they are deferred, only those are computed."""
    if not isinstance(held := record_of(segments), SegmentedPaths):
        return held.take(rows)
    extraction = Extraction(held.take(rows))
    return extraction.features(None if is_refined else 0, has_interior=has_interior)


def values_a_path(segments: Segments) -> int:
    """Return about how many values a path's features have."""
    (_, n_terms), held = segments.shape, record_of(segments)
    if isinstance(held, SegmentedPaths):
        grid, width = held.segmentation.grid, held.paths.shape[2] + held.selection.source.n_brownian
    else:
        grid, width = held.grid, held.layout.n_states + held.n_brownian
    return n_terms + 3 * grid.n_segments * width
