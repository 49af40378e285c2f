"""What passes from the transformer to the solver."""

from typing import Any, Self

import numpy as np
from numpy.typing import DTypeLike

from sigbsde._public import Public
from sigbsde._types import Array
from sigbsde.paths._indexing import row_selector
from sigbsde.signatures._features import Features


class Segments(Public):
    """The signatures of the segments of `Paths`, with all else that the solver needs.

    `SignatureTransformer` makes it. It selects paths as `Paths` does, and ``np.asarray`` gives
    the plain matrix of shape (n_paths, n_segments * n_terms), with NaN for the segments that a
    running contract has not finished.
    """

    def __init__(self, features: Features) -> None:
        self._features = features

    @property
    def shape(self) -> tuple[int, int]:
        """(n_paths, n_segments * n_terms)."""
        n_paths, n_segments, n_terms = self._features.signature.shape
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
        n_paths, n_segments, n_terms = self._features.signature.shape
        return f"Segments(n_paths={n_paths}, n_segments={n_segments}, n_terms={n_terms})"


def features_of(segments: Segments) -> Features:
    return segments._features  # noqa: SLF001
