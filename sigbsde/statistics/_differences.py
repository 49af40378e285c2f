"""Delta and gamma by differences on common random numbers, with the bumps' own bias.

Each state is bumped by ±h, ±2h and ±3h. The inner five values give derivatives of fourth order. The
fifth and sixth differences bound their bias, with constants that hold even where gamma jumps, as
it does at a lookback's low or at the boundary of exercise.

Cross gammas come from bumping all states at once, each by a random sign s. The second difference
is then Σ Γ_ij s_i s_j h_i h_j, so four more values serve all the pairs.
"""

from collections.abc import Callable, Sequence
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from sigbsde._types import Array

# A bias of the value is taken to vary over this share of a state's move up to maturity, and so
# to bias its derivatives too.
BIAS_SCALE = 0.5
_MULTIPLES = (-3, -2, -1, 1, 2, 3)
# The weights of the changes at those multiples: for delta, gamma and the two higher differences.
_WEIGHTS = np.array([
    np.array([0, 1, -8, 8, -1, 0]) / 12,
    np.array([0, -1, 16, 16, -1, 0]) / 12,
    np.array([-1, 4, -5, 5, -4, 1]) / 2,
    np.array([1, -6, 15, 15, -6, 1]),
])  # fmt: skip

# A change that is small enough for a derivative without noise, as a share of an entry's scale.
NUDGE = 1e-6


class Greeks(NamedTuple):
    """Arrays whose last axes are (n_states,) and (n_states, n_states)."""

    delta: Array
    gamma: Array

    @classmethod
    def of(cls, stacked: Array) -> "Greeks":
        return cls(stacked[..., 0, :], stacked[..., 1:, :])

    def stacked(self) -> Array:
        """Return delta as a first row above gamma."""
        return np.concatenate([self.delta[..., None, :], self.gamma], axis=-2)

    def plus(self, other: "Greeks") -> "Greeks":
        return Greeks(self.delta + other.delta, self.gamma + other.gamma)

    def by_label(self, names: Sequence[str]) -> dict[str, Array]:
        """Return each distinct entry under its label in a frame, given the states' `names`."""
        suffixes = [f"_{name}" for name in names] if len(names) > 1 else [""]
        entries = {f"delta{suffix}": self.delta[..., i] for i, suffix in enumerate(suffixes)}
        n_bent = 0 if self.gamma is None else len(suffixes)
        for i, j in combinations_with_replacement(range(n_bent), 2):
            entries[f"gamma{suffixes[i]}{suffixes[j]}"] = self.gamma[..., i, j]
        return entries


class Stencil(NamedTuple):
    """The bump h of each state, and the `centre`, which is off today's state only at a boundary."""

    sizes: Array
    centre: Array

    @property
    def n_values(self) -> int:
        return 1 + 6 * len(self.sizes) + 4 * (len(self.sizes) > 1)

    def draws(self, value: Callable[[Array], Array], signs: Array) -> Array:
        """Return the differences (..., n_differences, n), which `greeks` and `bias` read.

        `value` maps a move of the state, for all paths or for each, to draws (..., n).
        `signs` is (n_states, n).
        """
        middle, (first, second) = value(self.centre), np.triu_indices(len(self.sizes), 1)
        changes = np.array(
            [[value(self.centre + m * h) - middle for h in np.diag(self.sizes)] for m in _MULTIPLES]
        )
        parts = list(np.einsum("wm,m...->w...", _WEIGHTS, changes))
        if len(first):
            near, far = (
                sum(value(self.centre + s * m * signs.T * self.sizes) - middle for s in (-1, 1))
                - (changes[3 - m] + changes[2 + m]).sum(axis=0)
                for m in (1, 2)
            )
            pairs = (signs[first] * signs[second]).reshape(len(first), *[1] * (middle.ndim - 1), -1)
            parts += [pairs * (16 * near - far) / 24, pairs * (4 * near - far) / 24]
        return np.moveaxis(np.concatenate(parts), 0, -2)

    def greeks(self, differences: Array) -> Greeks:
        """Map differences (..., n_differences), or their errors, to delta and gamma."""
        slopes, bends, _, _, cross, _ = self._split(differences)
        return self._scaled(slopes, bends, cross)

    def slopes(self, differences: Array) -> Array:
        """Return the first differences among them, (..., n_states)."""
        return self._split(differences)[0]

    def bias(self, sizes: Array) -> Greeks:
        """Return the bias, given the `sizes` of the mean differences."""
        _, bends, fifth, sixth, _, cross = self._split(sizes)
        of_delta = fifth / 3 + sixth / 10 + bends * np.abs(self.centre) / self.sizes
        return self._scaled(of_delta, fifth + sixth / 3, cross / 2)

    def _split(self, differences: Array) -> list[Array]:
        n = len(self.sizes)
        return np.split(differences, [n, 2 * n, 3 * n, 4 * n, 4 * n + n * (n - 1) // 2], axis=-1)

    def _scaled(self, slopes: Array, bends: Array, cross: Array) -> Greeks:
        first, second = np.triu_indices(len(self.sizes), 1)
        gamma = bends[..., None] * np.eye(len(self.sizes))
        gamma[..., first, second] = gamma[..., second, first] = cross
        return Greeks(slopes / self.sizes, gamma / np.outer(self.sizes, self.sizes))


def beyond_the_slopes(
    values: Callable[[float], Array], unbumped: Array, bump: float, n_pieces: int = 1
) -> tuple[Array, Array]:
    """Return each path's slope, and the part of its mean slope over a `bump` that is a jump's.

    Without a jump, that mean lies between the slopes at the two ends, even across a kink.
    """
    shares, nudge = np.linspace(0, bump, n_pieces + 1)[1:], NUDGE * np.sign(bump)
    ends = np.array([unbumped] + [values(share) for share in shares])
    inside = np.array([values(share - nudge) for share in shares])
    first = (values(nudge) - unbumped) / nudge
    slopes = np.concatenate([[first], (ends[1:] - inside) / nudge])
    least, most = np.sort([slopes[:-1], slopes[1:]], axis=0)
    means = np.diff(ends, axis=0) / shares[0]
    return first, np.abs(means - means.clip(least, most)).mean(axis=0)


def derivatives(function: Callable[[Array], Array], sizes: Array) -> Greeks:
    """Differentiate a `function` without noise, which maps moves (n, n_states) to (n, k).

    Differences are taken upwards and downwards, and the side that bends less is kept, so that a
    kink nearby leaves no trace.
    """
    bumps, middle, slopes, bends = np.diag(sizes), function(0 * sizes[None]), [], []
    for sign in (1, -1):
        single = function(side := sign * bumps)
        rows = [function(side + side[i]) - single - single[i] + middle for i in range(len(side))]
        bends.append(np.transpose(rows) / np.outer(sizes, sizes))
        own = bends[-1].diagonal(0, 1, 2)
        slopes.append(sign * ((single - middle).T / sizes - own * sizes / 2))
    up, down = (np.abs(each.diagonal(0, 1, 2)) * sizes**2 for each in bends)
    lean = np.sign(down - up) * (np.abs(down - up) > 1e-13 * np.abs(middle).T)
    delta = (slopes[0] + slopes[1] + lean * (slopes[0] - slopes[1])) / 2
    gamma = np.median([*bends, 0 * bends[0]], axis=0)
    is_rounding = np.abs(gamma) * np.outer(sizes, sizes) < 1e-13 * np.abs(middle).T[..., None]
    return Greeks(delta, gamma * ~is_rounding)
