"""Lists of series of different lengths. Each lies on its own even grid over [0, 1]."""

from typing import Any

import numpy as np

from sigbsde._checks import as_real, check_finite
from sigbsde._types import Array
from sigbsde.contract._schedule import choose_nodes
from sigbsde.features._segmentation import Segmentation


def is_ragged(X: Any, n_points: int | None = None) -> bool:
    """Return whether `X` lists series whose lengths differ, or are not `n_points` as arrays."""
    is_list = isinstance(X, list | tuple) or (
        isinstance(X, np.ndarray) and X.dtype == object and X.ndim == 1
    )
    if not is_list or not len(X) or not all(np.ndim(series) for series in X):
        return False
    lengths = {len(series) for series in X}
    return len(lengths) > 1 or (hasattr(X[0], "shape") and n_points not in (None, *lengths))


def by_length(X: Any) -> dict[tuple[int, ...], Array]:
    """Map the positions of the series of each length to their array, (n, n_points, n_states)."""
    arrays = [as_real(f"X[{i}]", series).astype(np.float64) for i, series in enumerate(X)]
    arrays = [array[:, None] if array.ndim == 1 else array for array in arrays]
    positions: dict[int, list[int]] = {}
    for i, array in enumerate(arrays):
        if array.ndim != 2 or array.shape[1] != arrays[0].shape[-1]:
            raise ValueError(
                f"X[{i}] has shape {array.shape}, and X[0] has {arrays[0].shape}. Each series is "
                "(n_points[, n_states]), with the same states."
            )
        check_finite(f"X[{i}]", array)
        positions.setdefault(len(array), []).append(i)
    return {tuple(own): np.stack([arrays[i] for i in own]) for own in positions.values()}


def signatures_of_series(fitted: Segmentation, X: Any, backend: str) -> Array:
    """Return the matrix (n_series, n_segments * n_terms)."""
    n_segments = fitted.grid.n_segments
    result = np.empty((len(X), n_segments, fitted.terms.size))
    for positions, states in by_length(X).items():
        _, n_points, n_states = states.shape
        if n_points <= n_segments or n_states != fitted.n_states:
            raise ValueError(
                f"X[{positions[0]}] has {n_points} points of {n_states} states. It needs more "
                f"points than the {n_segments} segments, and {fitted.n_states} states."
            )
        times = np.linspace(0, 1, n_points)
        nodes = choose_nodes(times, n_segments, np.empty(0))
        result[list(positions)] = fitted.signatures(times, states, nodes, backend)
    check_finite("The signature", result)
    return result.reshape(len(X), -1)
