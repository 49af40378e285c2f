"""What passes from the transformer to the solver."""

from typing import Any, Self

import numpy as np
from numpy.typing import DTypeLike

from sigbsde._types import Array
from sigbsde.paths._indexing import row_selector
from sigbsde.signatures._grid import Grid


class Segments:
    """The signatures of the segments of `Paths`, with all else that the solver needs.

    `SignatureTransformer` makes it. It selects paths as `Paths` does, and ``np.asarray`` gives
    the plain matrix of shape (n_paths, n_segments * n_terms), with NaN for the segments that a
    running contract has not finished.
    """

    def __init__(
        self, fields: dict[str, Array], grid: Grid, layout: dict[str, Any], n_reached: int
    ) -> None:
        # A row a path: "signature", "x" at the nodes and, if W is known, "x_middle" and the
        # terms of noise_terms.
        self._fields = fields
        self._grid = grid
        # What the columns mean, as plain values that a fitted solver keeps and compares.
        self._layout = layout
        self._n_reached = n_reached

    @property
    def shape(self) -> tuple[int, int]:
        """(n_paths, n_segments * n_terms)."""
        n_paths, n_segments, n_terms = self._fields["signature"].shape
        return n_paths, n_segments * n_terms

    @property
    def _n_brownian(self) -> int:
        return self._fields["increment"].shape[2] if "increment" in self._fields else 0

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, key: Any) -> Self:
        selector = row_selector(key, len(self))
        fields = {name: values[selector] for name, values in self._fields.items()}
        return type(self)(fields, self._grid, self._layout, self._n_reached)

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Array:
        signatures = self._fields["signature"]
        if self._n_reached <= self._grid.n_segments:
            signatures = signatures.copy()
            signatures[:, self._n_reached - 1 :] = np.nan
        return np.array(signatures.reshape(self.shape), dtype=dtype, copy=copy)

    def __repr__(self) -> str:
        n_paths, n_segments, n_terms = self._fields["signature"].shape
        return f"Segments(n_paths={n_paths}, n_segments={n_segments}, n_terms={n_terms})"
