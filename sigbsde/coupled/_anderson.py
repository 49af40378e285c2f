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
    def _secants(self) -> Array:
        """The matrix that takes a row for each round to the latest differences between rounds."""
        return np.diff(np.eye(len(self.images)), axis=0)[-_MEMORY:]

    def add(self, iterate: Array, image: Array) -> None:
        self.iterates.append(iterate)
        self.images.append(image)

    def weights(self, units: Array, noise: float) -> Array:
        """Return the next iterate as a combination of all the images.

        Values are divided by their `units`, in which an image has this root mean square `noise`.
        """
        residuals = _rows(np.subtract(self.images, self.iterates) / units)
        changes = self._secants @ residuals
        gram = changes @ changes.T
        ridge = np.diag(_ROUGHNESS**2 * gram.diagonal() + 2 * noise**2 + 1e-30)
        weights = -np.linalg.solve(gram + ridge, changes @ residuals[-1]) @ self._secants
        weights[-1] += 1
        return weights

    def amplification(self, units: Array) -> float:
        """Return how many times its residual an iterate may be off, as the larger secants show."""
        iterates, images = (_rows(np.array(v) / units) for v in (self.iterates, self.images))
        residuals = images - iterates
        moves, changes = (np.linalg.norm(self._secants @ v, axis=1) for v in (iterates, residuals))
        is_large = moves > 3 * np.linalg.norm(residuals[-1])
        return float(np.max(moves[is_large] / (changes[is_large] + 1e-30), initial=1))


def _rows(values: Array) -> Array:
    """Return a row for each round, whose norm is its root mean square."""
    return values.reshape(len(values), -1) / np.sqrt(values[0].size)
