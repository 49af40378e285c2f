"""The mean of a mean-field model under a policy, from paths that interact through it.

At each step, `mean_of` is regressed across the paths on the common noise so far, and the fitted
values drive the next step. Four paths share each common path: two draws of the other noise, and
their mirror images. The mirrors cancel all that is linear in that noise, and the two draws show
what the regression misses.
"""

from typing import NamedTuple

import numpy as np

from sigbsde._types import Array
from sigbsde.coupled._conditional_mean import ConditionalMean, legendre_integrals
from sigbsde.coupled._following_mean import FollowingMean
from sigbsde.sampling._noise import Noise

# The ridge, relative to a product's variance. In the first steps some products coincide.
_RIDGE = 1e-4


class Averaged(NamedTuple):
    """What the particles show.

    levels : the plain means at each time, (n_times, m).
    noise : about twice the standard error of those, (m,), from the four quarters of the points.
    spread, miss : root mean squares (m,), of `mean_of` and of its true mean about the `mean`.
    """

    mean: ConditionalMean
    levels: Array
    noise: Array
    spread: Array
    miss: Array


def particle_noise(model: FollowingMean, times: Array, n_groups: int, seed: int) -> Array:
    """Return W for four times so many paths, from Sobol points."""
    n_own = model.n_brownian - model.mean.n_common
    drawn = Noise.on_bridge(times, model.n_brownian + n_own, seed, n_groups).brownian(times)
    common, *own = np.split(drawn, [model.mean.n_common, model.n_brownian], axis=2)
    return np.concatenate([np.dstack([side * w, common]) for w in own for side in (1, -1)])


def averaged(model: FollowingMean, times: Array, brownian: Array) -> Averaged:
    """Return the mean among the paths of `particle_noise`."""
    products, n_common, n_groups = model.mean.products, model.mean.n_common, len(brownian) // 4
    common = brownian[:n_groups, :, model.n_brownian - n_common :]
    factors = legendre_integrals(times, common, products.max() + 1)
    degrees, rows = np.count_nonzero(products, axis=1), list[tuple[Array, ...]]()

    def averager(i: int, values: Array) -> Array:
        sizes = np.sqrt(times[max(i, 1)]) ** degrees
        terms = factors[i, products].prod(axis=1).T / sizes
        pairs = values.reshape(2, 2, n_groups, -1).mean(axis=1)
        gram = terms.T @ terms + np.diag(_RIDGE * n_groups * (degrees > 0))
        coefficients = np.linalg.solve(gram, terms.T @ pairs.mean(axis=0))
        fitted = terms @ coefficients
        squared_miss = (pairs - fitted).prod(axis=0).mean(axis=0)
        quarters = (pairs.mean(axis=0) - fitted).reshape(4, n_groups // 4, -1).mean(axis=1)
        moments = values.mean(axis=0), values.var(axis=0), quarters.var(axis=0, ddof=1)
        rows.append((coefficients / sizes[:, None], *moments, squared_miss))
        return np.tile(fitted, (4, 1))

    model = model.but(averager=averager, is_recorded=False)
    model.evolve(times, model.starts(np.random.default_rng(0), len(brownian)), brownian, None, {})  # type: ignore[arg-type]
    # A walk that finds its shortcuts wrong runs again, so the last rows count.
    coefficients, means, variances, noises, misses = map(
        np.array, zip(*rows[-len(times) :], strict=True)
    )
    coefficients[0, 1:] = coefficients[1, 1:]  # At the start they are all zero, and say nothing.
    spread = np.sqrt(variances.mean(axis=0) + means.var(axis=0))
    miss = np.sqrt(misses.mean(axis=0).clip(0)) * bool(n_common)
    mean = ConditionalMean(n_common, products, times, coefficients)
    return Averaged(
        mean,
        means,
        np.sqrt(noises.mean(axis=0)),
        np.maximum(spread, 1e-6 * np.abs(means).max(axis=0) + 1e-30),
        miss,
    )
