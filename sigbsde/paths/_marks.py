"""The law of a jump's marks: its draws, a quadrature, and an orthonormal basis of functions."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.polynomial.hermite_e import hermevander
from scipy import stats
from scipy.special import ndtr, ndtri, softmax

from sigbsde._types import Array

# The quadrature takes a discrete law's own atoms, and a product grid, up to these sizes. A larger
# grid gives way to no more Sobol points. More is more exact, and widens the driver's input.
_MAX_ATOMS, _MAX_GRID = 32, 150
# For one, two and more components: each one's polynomial degree, and its quadrature nodes. More
# resolves U better, with more coefficients to learn.
_SIZES = (7, 20), (4, 12), (2, 12)
# In normal scores: the points that orthonormalise the basis, the scale and the end of its
# squashing, and the quadrature's reach. Wider resolves rarer marks, and lets outliers weigh more.
_N_FINE, _BOUND, _EDGE, _REACH = 16_001, 3.0, 3.3, 4.7
# Quantiles stay this far inside (0, 1) to be finite. A discrete law's atoms must fit in memory.
_TAIL, _MAX_SUPPORT = 1e-13, 10**6


def _polynomials(scores: Array, degree: int) -> Array:
    """Return Hermite polynomials of the squashed scores, bounded so that exp(U) stays tame."""
    return hermevander(_BOUND * np.tanh(scores.clip(-_EDGE, _EDGE) / _BOUND), degree)


def _normal_quadrature(reach: float, size: int) -> tuple[Array, Array]:
    """Return evenly spaced scores within ±`reach`, and their weights under the normal law."""
    scores = np.linspace(-reach, reach, size)
    return scores, softmax(-(scores**2) / 2)


class _Component:
    """One component of the mark e, with an orthonormal basis in its normal score Φ⁻¹(F(e))."""

    def __init__(self, law: Any, degree: int, n_nodes: int) -> None:
        family = getattr(law, "dist", law)
        if not isinstance(family, stats.rv_continuous | stats.rv_discrete):
            raise TypeError(
                f"marks must be a distribution such as scipy.stats.norm(0, 1), or a list of "
                f"independent ones, got {law!r}."
            )
        self.law, self.is_discrete = law, isinstance(family, stats.rv_discrete)
        if not np.isfinite(ends := law.ppf([_TAIL, 1 - _TAIL])).all():
            raise ValueError("The law of the marks has no quantiles. Check its parameters.")
        scores, self.weights = _normal_quadrature(_REACH, n_nodes)
        self.nodes = law.ppf(ndtr(scores))
        scores, weights = _normal_quadrature(8, _N_FINE)
        if self.is_discrete:
            if ends[1] - ends[0] > _MAX_SUPPORT and not hasattr(family, "xk"):
                raise ValueError("The marks take too many values. Give them a continuous law.")
            atoms = family.xk if hasattr(family, "xk") else np.arange(ends[0], ends[1] + 1)
            atoms = atoms[law.pmf(atoms) > 0]
            scores, weights = self.scores(atoms), law.pmf(atoms)
            degree = min(degree, len(set(scores[weights > 1e-4].clip(-_EDGE, _EDGE))) - 1)
            if len(atoms) <= _MAX_ATOMS:
                self.nodes, self.weights = atoms.astype(float), weights
        polynomials = _polynomials(scores, degree)
        gram = polynomials.T @ (polynomials * weights[:, None])
        self.degree, self.mixing = degree, np.linalg.inv(np.linalg.cholesky(gram)).T[:, 1:]

    def scores(self, marks: Array) -> Array:
        """Return the normal scores Φ⁻¹(F(marks)), with NaN for a mark that the law rules out."""
        below = self.law.cdf(marks)
        if self.is_discrete:
            below = below - (density := self.law.pmf(marks)) / 2
        else:
            density = self.law.pdf(marks)
        return np.where(density > 0, ndtri(below.clip(_TAIL, 1 - _TAIL)), np.nan)

    def basis(self, marks: Array) -> Array:
        return _polynomials(self.scores(marks), self.degree) @ self.mixing


class Marks:
    """The law of marks (n, n_components) whose components, if any, are independent."""

    def __init__(self, laws: Any) -> None:
        listed = [] if laws is None else laws if isinstance(laws, Sequence) else [laws]
        self.components = [_Component(law, *_SIZES[min(len(listed), 3) - 1]) for law in listed]
        self.n_basis = 1 + sum(component.degree for component in self.components)

    def __len__(self) -> int:
        return len(self.components)

    def from_uniforms(self, uniforms: Array) -> Array:
        marks = np.empty(uniforms.shape)
        for j, component in enumerate(self.components):
            marks[:, j] = component.law.ppf(uniforms[:, j].clip(_TAIL, 1 - _TAIL))
        return marks

    def basis(self, marks: Array) -> Array:
        """Return the orthonormal basis (n, n_basis). The first is 1, so the rest have mean 0."""
        parts = [c.basis(column) for c, column in zip(self.components, marks.T, strict=True)]
        if any(np.isnan(part).any() for part in parts):
            row = np.isnan(np.hstack(parts)).any(axis=1).argmax()
            raise ValueError(
                f"A jump has the mark {marks[row].squeeze()}, which its law rules out."
            )
        return np.hstack([np.ones((len(marks), 1)), *parts])

    @cached_property
    def quadrature(self) -> tuple[Array, Array]:
        """Marks and their probabilities: a product grid, or Sobol points if that is too large."""
        sizes = [len(component.nodes) for component in self.components]
        if math.prod(sizes) > _MAX_GRID:
            half = stats.qmc.Sobol(len(self), seed=0).random_base2(int(math.log2(_MAX_GRID / 2)))
            marks = self.from_uniforms(np.vstack([half, 1 - half]))
            return marks, np.full(len(marks), 1 / len(marks))
        marks, weights = np.empty((math.prod(sizes), len(self))), np.ones(math.prod(sizes))
        for j, picks in enumerate(np.indices(sizes).reshape(len(self), len(weights))):
            marks[:, j] = self.components[j].nodes[picks]
            weights *= self.components[j].weights[picks]
        return marks, weights
