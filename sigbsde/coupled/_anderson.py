"""Anderson's acceleration of a fixed point m = F(m), for an F that is only known roughly."""

import numpy as np

from sigbsde._types import Array

# The secants that are kept. More suits a linear F, and forgets the rough early rounds later.
_MEMORY = 8
# Each secant is trusted up to this share of itself. Less converges faster where F is exact.
_ROUGHNESS = 0.05


class Anderson:
    """Works on iterates that are linear in their coefficients, and are compared by some values.

    iterates, images : the values of each m, and of its F(m).
    """

    def __init__(self) -> None:
        self.iterates: list[Array] = []
        self.images: list[Array] = []

    @property
    def _ends(self) -> Array:
        """The rounds at which the secants end."""
        return np.arange(1, len(self.images))[-_MEMORY:]

    def add(self, iterate: Array, image: Array) -> None:
        self.iterates.append(iterate)
        self.images.append(image)

    def weights(self, units: Array, noise: float) -> Array:
        """Return the next iterate as a combination of all the images.

        Values are divided by their `units`, in which an image has this root mean square `noise`.
        """
        weights, ends = np.zeros(len(self.images)), self._ends
        weights[-1] = 1
        if len(ends):
            residuals = self._flat(np.subtract(self.images, self.iterates), units)
            changes = residuals[ends] - residuals[ends - 1]
            gram = changes @ changes.T
            ridge = np.diag(_ROUGHNESS**2 * gram.diagonal() + 2 * noise**2 + 1e-30)
            shares = np.linalg.solve(gram + ridge, changes @ residuals[-1])
            weights[ends] -= shares
            weights[ends - 1] += shares
        return weights

    def amplification(self, units: Array) -> float:
        """Return how many times its residual an iterate may be off, as the larger secants show."""
        iterates, images = (self._flat(np.array(v), units) for v in (self.iterates, self.images))
        ends, residuals = self._ends, images - iterates
        moves, changes = (
            np.linalg.norm(v[ends] - v[ends - 1], axis=1) for v in (iterates, residuals)
        )
        is_large = moves > 3 * np.linalg.norm(residuals[-1])
        return float(np.max(moves[is_large] / (changes[is_large] + 1e-30), initial=1))

    def _flat(self, values: Array, units: Array) -> Array:
        """Return a row for each round, whose norm is its root mean square."""
        return (values / units).reshape(len(values), -1) / np.sqrt(values[0].size)
