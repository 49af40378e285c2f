"""Least squares for a value and its martingale over one segment, on ridge splines.

With v a few variables at the segment's start and h_j Hermite polynomials of its ΔW, the target is
fitted by φ(v) · β_0 + Σ_j h_j φ(v) · β_j. The first term is the continuation value. The rest has a
mean of zero whatever the β are, so taking it off removes noise and adds no bias.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import linalg
from scipy.special import ndtr

from sigbsde._types import Array
from sigbsde.sampling._noise import FEW_DIMENSIONS

# Knots lie evenly between these normal scores. Beyond them, too few paths would fit a piece.
_REACH = 2.5
# The terms are orthogonal on average, so conjugate gradients need only a few steps.
_N_ITERATIONS = 4
# Paths for each coefficient. With fewer, the martingale would add more noise than it takes off.
_PATHS_A_COEFFICIENT = 16


def hermite_terms(moves: Array) -> Array:
    """Return 1 and orthonormal polynomials of standard normal `moves` (d, n), the lowest first."""
    d, squares = len(moves), moves * moves
    terms = [np.ones_like(moves[:1]), moves]
    if d <= FEW_DIMENSIONS:
        terms.append((squares - 1) * 2**-0.5)
    if d <= 2:
        terms += [moves[:-1] * moves[1:], moves * (squares - 3) * 6**-0.5]
    if d == 1:
        terms.append(((squares - 6) * squares + 3) * 24**-0.5)
    return np.concatenate(terms)


@dataclass(frozen=True, eq=False)
class Splines:
    """The basis φ: 1, the variables, and max(a · v − b, 0)² along axes and along pairs of them.

    low, high : the variables are held within the range that was fitted.
    centre, gain : standardise them. They are zero for one that does not vary, or is a repeat.
    """

    low: Array
    high: Array
    centre: Array
    gain: Array
    directions: Array
    knots: Array

    @classmethod
    def placed(cls, variables: Array, n_knots: int, rng: np.random.Generator) -> Self:
        """Return a basis whose knots are quantiles of the `variables` (n_variables, n)."""
        sample = variables[:, :2048]
        centre, spread = sample.mean(axis=1, keepdims=True), sample.std(axis=1, keepdims=True)
        varies = spread > 1e-6 * np.abs(centre) + 1e-30
        # A variable that repeats an earlier one would make a pair of them pure rounding.
        standard = (sample - centre) * varies / (spread + ~varies)
        correlations = np.tril(standard @ standard.T, -1) / sample.shape[1]
        varies &= np.abs(correlations).max(axis=1, keepdims=True) < 1 - 1e-9
        gain, axes = varies / (spread + ~varies), np.eye(len(variables))[varies[:, 0]]
        n_knots *= bool(len(axes))
        on_axes = n_knots if len(axes) < 2 else 2 * n_knots // 3
        order = np.arange(on_axes)
        directions = axes[order % max(len(axes), 1)]
        levels = (order + 0.5) / max(on_axes, 1)
        if on_axes < n_knots:
            first = rng.integers(len(axes), size=n_knots - on_axes)
            second = (first + rng.integers(1, len(axes), size=len(first))) % len(axes)
            pairs = axes[first] + rng.choice([-1, 1], (len(first), 1)) * axes[second]
            directions = np.vstack([directions, pairs])
            levels = np.append(levels, rng.uniform(0.2, 0.8, len(pairs)))
        # Each piece faces its nearer tail, which keeps the basis well conditioned.
        directions = directions * np.where(levels < 0.5, -1, 1)[:, None]
        ranked = np.sort(directions @ ((sample - centre) * gain), axis=1)
        places = ndtr(np.abs(2 * levels - 1) * _REACH) * (ranked.shape[1] - 1)
        knots = np.take_along_axis(ranked, places.astype(int)[:, None], axis=1)
        low, high = variables.min(axis=1, keepdims=True), variables.max(axis=1, keepdims=True)
        return cls(
            *(part.astype(np.float32) for part in (low, high, centre, gain, directions, knots))
        )

    def __call__(self, variables: Array) -> Array:
        """Return φ, (n_functions, n), in float32."""
        n_variables, n = variables.shape
        basis = np.empty((1 + n_variables + len(self.knots), n), np.float32)
        basis[0], scaled, pieces = 1, basis[1 : 1 + n_variables], basis[1 + n_variables :]
        np.multiply(variables.clip(self.low, self.high) - self.centre, self.gain, out=scaled)
        if n_variables == 1:
            np.multiply(self.directions, scaled, out=pieces)
        else:
            np.matmul(self.directions, scaled, out=pieces)
        pieces -= self.knots
        np.square(np.maximum(pieces, 0, out=pieces), out=pieces)
        return basis


def parts_of(coefficients: Array, basis: Array, terms: Array) -> tuple[Array, Array]:
    """Return the value and the martingale, each (n_targets, n)."""
    n_targets, n_terms, size = coefficients.shape
    parts = (coefficients.reshape(-1, size) @ basis).reshape(n_targets, n_terms, -1)
    return parts[:, 0], np.einsum("otn,tn->on", parts[:, 1:], terms[1:n_terms])


def local_fit(basis: Array, targets: Array) -> Array:
    """Return β, (n_targets, n_functions), on as many functions as the paths allow.

    It is shrunk by the share that noise would explain, as James and Stein do.
    """
    n_used = min(basis.shape[1] // _PATHS_A_COEFFICIENT, len(basis))
    used, coefficients = basis[:n_used].astype(np.float64), np.zeros((len(targets), len(basis)))
    if n_used:
        products = targets @ used.T
        own = products @ _inverse_gram(used)
        explained = np.sum(own * products)
        by_noise = n_used * (np.sum(targets**2) - explained) / basis.shape[1]
        coefficients[:, :n_used] = own * max(1 - by_noise / (explained + 1e-300), 0)
    return coefficients.astype(np.float32)


def _inverse_gram(basis: Array) -> Array:
    gram = basis @ basis.T
    sizes = np.outer(*[np.sqrt(np.diag(gram)) + 1e-30] * 2)
    return linalg.pinvh(gram / sizes, atol=1e-8) / sizes


def fitted(basis: Array, terms: Array, targets: Array, weights: Array) -> Array:
    """Return β, (n_targets, n_terms, n_functions), for `targets` and their `weights` of 0 or 1."""
    counted = basis * weights.any(axis=0)
    terms = terms[: max(1, int(counted[0].sum()) // (_PATHS_A_COEFFICIENT * len(basis)))]
    inverse = _inverse_gram(counted := counted.astype(np.float64))

    def slopes(residuals: Array) -> Array:
        products = (residuals * weights)[:, None] * terms
        return (products.reshape(-1, len(basis.T)) @ basis.T).reshape(*products.shape[:2], -1)

    def dot(first: Array, second: Array) -> Array:
        return (first * second).reshape(len(first), -1).sum(axis=1)[:, None, None] + 1e-300

    coefficients = np.zeros((len(targets), len(terms), len(basis)))
    coefficients[:, 0] = (targets * weights) @ counted.T @ inverse
    residuals = (targets - coefficients[:, 0] @ counted).astype(np.float32)
    way, earlier = 0 * coefficients, np.array(np.inf)
    for _ in range(_N_ITERATIONS * (len(terms) > 1)):
        gradient = slopes(residuals).astype(np.float64)
        step = gradient @ inverse
        size = dot(gradient, step)
        way, earlier = step + size / earlier * way, size
        change = np.add(*parts_of(way.astype(np.float32), basis, terms)) * weights
        length = dot(change.astype(np.float64), residuals) / dot(change.astype(np.float64), change)
        coefficients += length * way
        residuals -= length[:, 0] * change
    return coefficients.astype(np.float32)
