"""Selecting paths, as scikit-learn's splitters do."""

from typing import Any

import numpy as np

from sigbsde._types import Array


def row_selector(key: Any, n_paths: int) -> slice | Array:
    """Read `key` as a slice or as an array of positions on the first axis."""
    if isinstance(key, tuple):
        if not key or not all(k is Ellipsis or _is_everything(k) for k in key[1:]):
            raise IndexError("Only whole paths can be selected. Index np.asarray(...) for more.")
        key = key[0]
    if isinstance(key, slice):
        return key
    positions = np.atleast_1d(key)
    if positions.ndim != 1 or (positions.size and positions.dtype.kind not in "iub"):
        raise IndexError("Select paths with an integer, a slice, a mask or an array of integers.")
    if positions.dtype.kind == "b":
        if len(positions) != n_paths:
            raise IndexError(f"The mask has length {len(positions)}, for {n_paths} paths.")
        return np.flatnonzero(positions)
    positions = positions.astype(np.intp)
    if ((positions < -n_paths) | (positions >= n_paths)).any():
        raise IndexError(f"A path index is out of range for {n_paths} paths.")
    return np.where(positions < 0, positions + n_paths, positions)


def _is_everything(key: Any) -> bool:
    return isinstance(key, slice) and key == slice(None)
