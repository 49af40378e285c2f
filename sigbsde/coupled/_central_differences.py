"""First and second derivatives by central differences, from as few points as will do."""

import numpy as np

from sigbsde._types import Array


class CentralDifferences:
    """For bumps of these `sizes` in each state. Without `cross`, second derivatives are diagonal.

    bumps : (n_bumps, n_states), which are ±h_i e_i, and for each pair ±(h_i e_i + h_j e_j).
    """

    def __init__(self, sizes: Array, cross: bool) -> None:
        self.sizes, axes = sizes, np.diag(sizes)
        self.pairs = np.triu_indices(len(sizes) if cross else 0, 1)
        upward = np.vstack([axes, axes[self.pairs[0]] + axes[self.pairs[1]]])
        self.bumps = np.vstack([upward, -upward])

    def derivatives(self, changes: Array) -> tuple[Array, Array]:
        """Map the changes (..., n_bumps) under the bumps to (..., d) and (..., d, d)."""
        (up, down), d, (i, j) = np.split(changes, 2, axis=-1), len(self.sizes), self.pairs
        bends, second = up + down, np.zeros((*changes.shape[:-1], d, d))
        second[..., range(d), range(d)] = bends[..., :d] / self.sizes**2
        mixed = (bends[..., d:] - bends[..., i] - bends[..., j]) / (
            2 * self.sizes[i] * self.sizes[j]
        )
        second[..., i, j] = second[..., j, i] = mixed
        return (up - down)[..., :d] / (2 * self.sizes), second
