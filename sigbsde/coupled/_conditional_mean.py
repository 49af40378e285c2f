"""A conditional mean given the common noise B, as a function of its signature (Min and Hu, 2021).

The terms ∫_0^t s^j dB of the signature of (t, B) are combined into

    G_j = ∫_0^t P_j(2s/t − 1) dB,    with Legendre's P_j,

which are independent and have the variance t. The mean at t is a polynomial in them. G_j counts as
j + 1 towards a product's order, since it is of that order in the signature, and by the shuffle
identity so is the product. Saved solvers name the fields of `ConditionalMean`.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import count
from typing import Self

import numpy as np
from scipy.special import comb

from sigbsde._kernels import kernel
from sigbsde._types import Array
from sigbsde.paths._running import continued, sums_from_zero

# A product's factors, which `_polynomials` fixes, and a limit on the number of products. More
# follows a mean further from linear, with more noise from the regression.
_MOST_FACTORS, _MOST_PRODUCTS = 4, 60
# The factors that are held at a time. More is fewer calls, and more memory.
_BLOCK_VALUES = 2**20


def products_for(n_common: int) -> Array:
    """Return each product's factors, as columns of `legendre_integrals`, padded with zeros."""

    def within(order: int, first: int, n_factors: int) -> Iterator[tuple[int, ...]]:
        yield (0,) * n_factors
        for column in range(first, order * n_common + 1) if n_factors else ():
            own = 1 + (column - 1) // n_common
            yield from ((column, *rest) for rest in within(order - own, column, n_factors - 1))

    for order in count(1) if n_common else ():
        if len(list(within(order + 1, 1, _MOST_FACTORS))) > _MOST_PRODUCTS:
            # With many noises that order is low, and a linear mean needs a long memory most.
            linear = [(column,) + (0,) * (_MOST_FACTORS - 1) for column in range(4 * n_common + 1)]
            return np.array(sorted({*within(order, 1, _MOST_FACTORS), *linear}))
    return np.zeros((1, _MOST_FACTORS), int)


def legendre_integrals(times: Array, common: Array, n_columns: int) -> Array:
    """Return 1, each noise's G_0, each one's G_1 and so on, as (n_times, n_columns, n).

    Paths are taken to be linear between their points.
    """
    n, n_times, n_common = common.shape
    if not n_common:
        return np.ones((n_times, 1, n))
    powers = np.arange(-(-(n_columns - 1) // n_common))
    means = np.diff(times[:, None] ** (powers + 1) / (powers + 1), axis=0) / np.diff(times)[:, None]
    steps = np.diff(common, axis=1)[:, :, None] * means[..., None]
    terms = sums_from_zero(steps.reshape(n, n_times - 1, len(powers) * n_common))
    terms = continued(terms, lambda old, new: old + (new[:, 2] - new[:, 1]))
    j, k = powers[:, None], powers
    legendre = np.sqrt(2 * k + 1) * (-1.0) ** (j + k) * comb(k, j) * comb(k + j, j)
    weights = np.kron(
        legendre / np.where(times > 0, times, 1)[:, None, None] ** j, np.eye(n_common)
    )
    result = np.ones((n_times, 1 + terms.shape[2], n))
    result[:, 1:] = weights.mT @ np.ascontiguousarray(terms.transpose(1, 2, 0))
    return result


@kernel
def _polynomials(factors: Array, products: Array, coefficients: Array) -> Array:
    """Return the sums of `coefficients` times `products` of `factors`, (n_times, m, n)."""
    result = np.zeros((len(factors), coefficients.shape[2], factors.shape[2]))
    for t in range(len(factors)):
        for j in range(len(products)):
            a, b = factors[t, products[j, 0]], factors[t, products[j, 1]]
            c, d = factors[t, products[j, 2]], factors[t, products[j, 3]]
            for m in range(coefficients.shape[2]):
                sums, coefficient = result[t, m], coefficients[t, j, m]
                for i in range(len(sums)):
                    sums[i] += coefficient * a[i] * b[i] * c[i] * d[i]
    return result


@dataclass(frozen=True, eq=False)
class ConditionalMean:
    """A functional of paths whose last `n_common` states are the common noise.

    coefficients : (n_times, n_products, m), linear between the `times`.
    """

    n_common: int
    products: Array
    times: Array
    coefficients: Array

    def on(self, times: Array) -> Self:
        places = np.interp(times, self.times, np.arange(len(self.times)))
        before = np.minimum(places.astype(int), len(self.times) - 2)
        first, last = self.coefficients[before], self.coefficients[before + 1]
        coefficients = first + (places - before)[:, None, None] * (last - first)
        return replace(self, times=times, coefficients=coefficients)

    def __call__(self, times: Array, states: Array) -> Array:
        coefficients = self.on(times).coefficients
        if not self.n_common:
            return np.tile(coefficients[:, 0], (len(states), 1, 1))
        common, n_columns = states[..., -self.n_common :], self.products.max() + 1
        n_blocks = 1
        if len(times) > 3:  # A stepwise call has three points, and its sums go on from the last.
            n_blocks = min(1 + len(common) * len(times) * n_columns // _BLOCK_VALUES, len(common))
        blocks = [
            _polynomials(legendre_integrals(times, some, n_columns), self.products, coefficients)
            for some in np.array_split(common, max(n_blocks, 1))
        ]
        return np.concatenate(blocks, axis=2).transpose(2, 0, 1)
