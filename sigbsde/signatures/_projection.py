"""Reducing many states to the few channels whose signature is taken."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np

from sigbsde._checks import as_real, check_finite
from sigbsde._types import Array


def channel_matrix(
    channels: Any, projection: Any, sample: Array, names: Sequence[str] | None
) -> Array | None:
    """Return the matrix (n_states, n_channels) to apply to the states, or None for them all."""
    if channels is None and projection is None:
        return None
    matrix = np.eye(sample.shape[2])
    if channels is not None:
        matrix = matrix[:, _positions(channels, sample.shape[2], names)]
    if projection is None:
        return matrix
    n_chosen = matrix.shape[1]
    if isinstance(projection, Integral):
        if not 1 <= int(projection) <= n_chosen:
            raise ValueError(f"projection={projection} must be between 1 and {n_chosen} channels.")
        steps = np.diff(sample, axis=1).reshape(-1, sample.shape[2]) @ matrix
        return matrix @ np.linalg.eigh(steps.T @ steps)[1][:, ::-1][:, : int(projection)]
    weights = as_real("projection", projection)
    if weights.ndim != 2 or len(weights) != n_chosen or not weights.size:
        raise ValueError(f"projection has shape {weights.shape}, expected ({n_chosen}, k).")
    check_finite("projection", weights)
    return matrix @ weights


def _positions(channels: Any, n_states: int, names: Sequence[str] | None) -> list[int]:
    known: dict[Any, int] = {i: i % n_states for i in range(-n_states, n_states)}
    known |= {name: i for i, name in enumerate(names or ())}
    wanted = [channels] if np.ndim(channels) == 0 else list(channels)
    if not wanted or any(isinstance(c, bool | np.bool_) or c not in known for c in wanted):
        raise ValueError(
            f"channels={channels!r} must list positions below {n_states}"
            + (f" or names from {list(names)}." if names else ".")
        )
    return [known[channel] for channel in wanted]
