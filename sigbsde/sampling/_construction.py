"""From normals to Brownian paths, with most of the variance in the first few.

Sobol points are most even in their first coordinates. A Brownian bridge spends those on the end of
the path, then its middle, and so on. A rotation of the leading ones gives principal components,
which suit averages and baskets.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from sigbsde._arrays import fast_route_of
from sigbsde._kernels import kernel
from sigbsde._types import Array

# The bridge's points that are rotated. Each costs a multiplication a value, and more gain little.
_MAX_ROTATED = 64


@dataclass(frozen=True, eq=False)
class Construction:
    """A map from standard normals to W on `times`. It is a bridge, unless it has rotations.

    points : for each level of the bridge, the point that it sets and those to its left and right.
    weights : of the left point, the right point and the level's normal.
    in_time, across : rotations of the leading levels, and of the Brownian motions.
    """

    times: Array
    n_brownian: int
    points: Array
    weights: Array
    in_time: Array | None = None
    across: Array | None = None

    @classmethod
    def bridge(cls, times: Array, n_brownian: int) -> Self:
        """Each point is the nearest to the middle of its span. The most uncertain come first."""
        last, borders = len(times) - 1, (times[1:] + times[:-1]) / 2
        points, sizes = [np.array([[last, 0, 0]])], [np.array([np.inf])]
        left, right, size = np.array([0]), np.array([last]), sizes[0]
        while (is_open := right - left > 1).any():
            left, right = left[is_open], right[is_open]
            early, late = times[left], times[right]
            middle = np.searchsorted(borders, (early + late) / 2).clip(left + 1, right - 1)
            variance = (times[middle] - early) * (late - times[middle]) / (late - early)
            size = np.minimum(size[is_open], variance)  # No point may come before its span's ends.
            points.append(np.column_stack([middle, left, right]))
            sizes.append(size)
            left, right, size = np.append(left, middle), np.append(middle, right), np.tile(size, 2)
        ordered = np.vstack(points)[np.argsort(-np.concatenate(sizes), kind="stable")]
        now, early, late = times[ordered[1:]].T
        share = (now - early) / (late - early)
        weights = np.column_stack([1 - share, share, np.sqrt(share * (late - now))])
        first = [0, 0, np.sqrt(times[-1] - times[0])]
        return cls(times, n_brownian, ordered, np.vstack([first, weights]))

    @property
    def n_dimensions(self) -> int:
        return len(self.points) * self.n_brownian

    @cached_property
    def first_shape(self) -> Array:
        """The path that the first normal alone gives, (n_times, n_brownian)."""
        return self.paths(np.eye(self.n_dimensions, 1))[0]

    def principal(self, loadings: Array | None) -> Self:
        """Return it on principal components: in time, and of states with these `loadings` on W."""
        n_rotated = min(len(self.points), _MAX_ROTATED)
        shapes = _bridged(self.points, self.weights, np.eye(len(self.points), n_rotated)[:, None])
        in_time = np.linalg.svd(shapes[..., 0].T, full_matrices=False)[2].T
        if loadings is None:
            return replace(self, in_time=in_time)
        sizes = np.linalg.norm(loadings, axis=1, keepdims=True) + 1e-300
        return replace(self, in_time=in_time, across=np.linalg.svd(loadings / sizes)[2].T)

    def paths(self, normals: Array) -> Array:
        """Return W, (n, n_times, n_brownian), from `normals` (n_dimensions, n), which it spoils."""
        levels = normals.reshape(len(self.points), self.n_brownian, -1)
        if self.in_time is not None and (n_rotated := len(self.in_time)) > 1:
            leading = levels[:n_rotated].reshape(n_rotated, -1)
            leading[:] = self.in_time @ leading
        if self.across is not None:
            levels = self.across @ levels
        return _bridged(self.points, self.weights, levels)


def _by_depth(points: Array, weights: Array, normals: Array) -> Array:
    """Set at once all the points whose neighbours are known."""
    paths = np.zeros((len(points) + 1, *normals.shape[1:]), like=normals)
    is_known = np.arange(len(paths)) == 0
    while not is_known.all():
        levels = np.flatnonzero(is_known[points[:, 1:]].all(axis=1) & ~is_known[points[:, 0]])
        (new, left, right), shares = points[levels].T, weights[levels].T[..., None, None]
        paths[new] = (
            shares[0] * paths[left] + shares[1] * paths[right] + shares[2] * normals[levels]
        )
        is_known[new] = True
    return np.moveaxis(paths, 2, 0)


@fast_route_of(_by_depth)
@kernel
def _bridged(points: Array, weights: Array, normals: Array) -> Array:
    n_levels, n_brownian, n_paths = normals.shape
    paths = np.empty((n_paths, (n_levels + 1) * n_brownian))
    tile = np.zeros((n_levels + 1, n_brownian, 32))  # So many paths at a time stay in the cache.
    flat = tile.reshape(-1, 32)
    for first in range(0, n_paths, 32):
        width = min(32, n_paths - first)
        for level in range(n_levels):
            of_left, of_right, size = weights[level, 0], weights[level, 1], weights[level, 2]
            for j in range(n_brownian):
                new, own = tile[points[level, 0], j], normals[level, j, first : first + width]
                left, right = tile[points[level, 1], j], tile[points[level, 2], j]
                for i in range(width):
                    new[i] = of_left * left[i] + of_right * right[i] + size * own[i]
        for i in range(width):
            path = paths[first + i]
            for j in range(len(flat)):
                path[j] = flat[j, i]
    return paths.reshape(n_paths, n_levels + 1, n_brownian)
