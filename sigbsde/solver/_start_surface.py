"""A Newton step for Y0 that varies with the starts and parameters.

The network shares its weights between all nodes, so its value at the first has a small, smooth
error. The step's draws have that error for their mean, and are regressed on Legendre polynomials.
"""

import itertools
import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy.linalg import solve_triangular

from sigbsde._types import Array

# Limits on the polynomial's size. A larger one follows the error more closely, and its noise too.
_MAX_DEGREE, _MAX_TERMS = 8, 130
# No path may decide more than this share of the fit at its own point, as one in a tail would,
# or one of too few.
_MAX_LEVERAGE = 0.1
# The polynomial is held constant beyond this multiple of the box, where it would grow fast. A
# degree above 2 needs this ratio of signal to noise in its top terms: more gives smoother
# sensitivities.
_MARGIN, _CLEAR = 1.05, 4.0


@dataclass(frozen=True, eq=False)
class Surface:
    """A Legendre series in x's `columns`: `powers` (n_terms, n_columns), `coefficients`."""

    columns: Array
    low: Array
    high: Array
    powers: Array
    coefficients: Array

    def basis(self, starts: Array) -> Array:
        unit = 2 * (starts[:, self.columns] - self.low) / (self.high - self.low) - 1
        values = legvander(unit.clip(-_MARGIN, _MARGIN), self.powers.max())
        basis = np.ones((len(starts), len(self.powers)))
        for column, powers in enumerate(self.powers.T):
            basis *= values[:, column, powers]
        return basis

    def __call__(self, starts: Array) -> Array:
        return self.basis(starts) @ self.coefficients


def fit_surface(starts: Array, columns: Array, draws: Array) -> Surface | None:
    """Regress the centred `draws` (n, k) on the starts. Return None if the paths are too few."""
    box = starts[:, columns].astype(np.float64)
    low, high = box.min(axis=0), box.max(axis=0)
    for degree in range(_MAX_DEGREE, 0, -1):
        if math.comb(len(columns) + degree, degree) > _MAX_TERMS:
            continue
        surface = Surface(columns, low, high, _powers(len(columns), degree), draws[:0])
        basis = surface.basis(starts)
        root = np.linalg.cholesky(basis.T @ basis + 1e-8 * len(box) * np.eye(basis.shape[1]))
        orthonormal = solve_triangular(root, basis.T, lower=True)
        squares, centred = orthonormal**2, draws - draws.mean(axis=0)
        found, noise = orthonormal @ centred, squares @ centred**2
        # The highest terms are the steepest, so their noise would spoil the sensitivities.
        clarity = (found**2 / (noise + 1e-300))[surface.powers.sum(axis=1) == degree].mean(axis=0)
        if squares.sum(axis=0).max() <= _MAX_LEVERAGE and (degree <= 2 or clarity.max() > _CLEAR):
            # Each term is shrunk by the share of it that noise would give.
            found *= np.maximum(1 - 2 * noise / (found**2 + 1e-300), 0)
            return replace(surface, coefficients=solve_triangular(root.T, found))
    return None


def _powers(d: int, degree: int) -> Array:
    """Return the exponents of all monomials in `d` variables, up to a total `degree`."""
    picks = (itertools.combinations_with_replacement(range(d), n) for n in range(degree + 1))
    return np.array([np.bincount(np.array(p, int), minlength=d) for p in itertools.chain(*picks)])
