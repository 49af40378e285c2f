"""All the randomness of some paths, from Sobol points. Several contracts may run on it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.special import ndtr

from sigbsde._types import Array
from sigbsde.sampling._construction import Construction
from sigbsde.sampling._sobol import MAX_DIMENSIONS, Points

# Up to this many states or Brownian motions are treated one by one. More are treated as a whole.
FEW_DIMENSIONS = 8
# Wide paths have W at one time up to this many times as spread: along the diagonal, along one of a
# few axes, or less so in all directions. More reaches rarer events, and wastes more paths.
WIDEST = 3.0
# That time is the end for half of them. For the rest, the way there is halved up to so often.
_N_HALVINGS = 7
# How many powers of ten a jump's tails reach. More would find rarer events, and each less often.
_DECADES = 10
# The most jumps of a path whose marks are scouted. With more, each would be scouted too seldom.
MOST_SCOUTED = 64


@dataclass(frozen=True, eq=False)
class Noise:
    """W, the jumps' uniforms and any other draws, for each of the `points`.

    is_wide : whether W at one time and one jump lie far in their tails, as `weights` undo.
    wide_jumps : among how many first jumps that one is, and the uniforms that each of them takes.
    given : W itself, if it has been altered.
    device : where W is made, as tensors, or None for NumPy. The jumps' uniforms stay on the host.
    """

    points: Points
    construction: Construction
    is_wide: bool = False
    wide_jumps: tuple[int, int] = (0, 0)
    given: Array | None = None
    device: Any = None

    @classmethod
    def on_bridge(
        cls, times: Array, n_brownian: int, seed: int, size: int, n_scrambles: int = 1
    ) -> Self:
        """Return the first `size` points of each scramble, on a Brownian bridge over `times`."""
        points = Points.of(seed, range(n_scrambles), range(size))
        return cls(points, Construction.bridge(times, n_brownian))

    def __len__(self) -> int:
        return len(self.points.positions)

    def take(self, rows: Array) -> Self:
        given = None if self.given is None else self.given[rows]
        return replace(self, points=self.points.take(rows), given=given)

    @cached_property
    def first(self) -> Array:
        """The normal of each point's first coordinate."""
        return self.points.normals(0, 1)[0]

    def with_first(self, normals: Array | float) -> "Noise":
        """Return it with other normals in that coordinate."""
        paths = self._paths + (normals - self.first)[:, None, None] * self.construction.first_shape
        return replace(self, given=paths)

    def brownian(self, times: Array) -> Array:
        """Return W at `times`, which are among the construction's, (n, n_times, n_brownian)."""
        own, paths = self.construction.times, self._paths
        if len(times) == len(own):
            return paths
        return np.take(paths, np.searchsorted((own[1:] + own[:-1]) / 2, times), axis=1)

    def jump(self, number: int, width: int) -> Array:
        """Return the uniforms of each path's jump of that `number`, (n, width)."""
        if self.is_wide and number < self.wide_jumps[0]:
            return self._first_jumps[0][:, number, :width].copy()
        first = self.construction.n_dimensions + number * width
        return ndtr(self.points.normals(first, width)).T

    def signs(self, width: int) -> Array:
        """Return evenly spread signs (width, n), independent of all else."""
        return np.sign(self._further(2, width))

    def uniforms(self, stream: int, width: int) -> Array:
        """Return pseudo-random uniforms (n, width), independent of all else."""
        points = self.points._replace(seed=self.points.seed + 1 + stream)
        return ndtr(points.normals(MAX_DIMENSIONS, width)).T

    @property
    def weights(self) -> Array:
        """The likelihood ratio dP/dQ of each wide path."""
        (points, shares), (stretches, chances) = self._widened, self._stretches
        times = self.construction.times
        normals = self._paths[:, points] / np.sqrt(times[points] - times[0])[:, None]
        logs = [
            (np.square(normals) - np.square(normals @ np.linalg.inv(stretch))).sum(axis=2) / 2
            - np.linalg.slogdet(stretch)[1]
            for stretch in stretches
        ]
        with np.errstate(over="ignore"):  # Then the weight is zero.
            weights = 1 / (chances @ np.exp(logs).dot(shares))
        return weights * self._first_jumps[1] if self.wide_jumps[0] else weights

    def _further(self, stream: int, width: int) -> Array:
        points = self.points._replace(seed=self.points.seed + stream)
        return points.normals(self.construction.n_dimensions, width)

    @cached_property
    def _widened(self) -> tuple[Array, Array]:
        """The points at which W may be spread, and the share of the paths for each."""
        times = self.construction.times - self.construction.times[0]
        points = np.unique(np.searchsorted(times, times[-1] / 2 ** np.arange(_N_HALVINGS + 1)))
        shares = np.append(np.ones(len(points) - 1), max(len(points) - 1, 1))
        return points, shares / shares.sum()

    @cached_property
    def _stretches(self) -> tuple[Array, Array]:
        """The matrices by which W may be multiplied there, and the share of the paths for each."""
        d = self.construction.n_brownian
        # Each coordinate multiplies the weights' second moment by s² / √(2s² − 1).
        moment, unit = 4 ** (1 / d), np.eye(d)
        spread = min(WIDEST, np.sqrt(moment**2 + moment * np.sqrt(moment**2 - 1)))
        axes = unit if 1 < d <= FEW_DIMENSIONS else unit[:0]
        along = [unit + (WIDEST - 1) * np.outer(e, e) for e in (np.full(d, d**-0.5), *axes)]
        shares = np.r_[1, 1, np.full(len(axes), 1 / d)]
        return np.array([spread * unit, *along]), shares / shares.sum()

    @cached_property
    def _first_jumps(self) -> tuple[Array, Array]:
        plain = replace(self, is_wide=False).jump(0, int(np.prod(self.wide_jumps)))
        uniforms, weights = _with_tails(plain, self.uniforms(0, 3))
        return uniforms.reshape(-1, *self.wide_jumps), weights

    @cached_property
    def _paths(self) -> Array:
        if self.given is not None:
            return self.given
        if self.device is not None:
            from sigbsde.tensors._array import TensorArray  # It imports torch.

            like = TensorArray.of([], self.device)
            if self.is_wide or str(self.device) == "cpu":
                return np.asarray(replace(self, device=None)._paths, like=like)  # noqa: SLF001
            return self.construction.paths(
                self.points.normals(0, self.construction.n_dimensions, like)
            )
        paths = self.construction.paths(self.points.normals(0, self.construction.n_dimensions))
        if self.is_wide:
            (points, shares), times = self._widened, self.construction.times
            (stretches, chances), picks = self._stretches, ndtr(self._further(4, 2))
            chosen = points[np.searchsorted(shares.cumsum()[:-1], picks[0])]
            kinds = np.searchsorted(chances.cumsum()[:-1], picks[1])
            ramps = np.minimum((times - times[0]) / (times[chosen, None] - times[0]), 1)
            there = paths[np.arange(len(paths)), chosen]
            added = (there @ stretches)[kinds, np.arange(len(paths))] - there
            paths += ramps[..., None] * added[:, None]
        return paths


def _with_tails(uniforms: Array, choices: Array) -> tuple[Array, Array]:
    """Return `uniforms` (n, width) with tails redrawn, and each path's likelihood ratio dP/dQ.

    Each jump takes a uniform for the wait before it, and one for each mark. On half of the paths,
    one of those is drawn anew, log-uniformly near 0 or near 1. So a jump comes however low its
    intensity, or a mark lies far in its tail, and no path's weight exceeds 2.

    `choices` (n, 3) are independent uniforms.
    """
    rows, result = np.flatnonzero(choices[:, 0] < 0.5), uniforms.copy()
    columns = (choices[rows, 1] * uniforms.shape[1]).astype(int)
    tail = 10 ** (-_DECADES * choices[rows, 2])
    result[rows, columns] = np.where(choices[rows, 0] < 0.25, tail, 1 - tail)
    sides = np.stack([result, 1 - result])
    density = (sides > 10.0**-_DECADES / 2) / (sides.clip(min=1e-300) * _DECADES * np.log(10))
    return result, 2 / (1 + density.mean(axis=(0, 2)))
