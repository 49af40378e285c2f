"""Policies that need no network: a constant one to start from, and a mixture for damping."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from sigbsde._types import Array
from sigbsde.coupled._following import Derivatives, Policy, Walk

# A mixture drops its lightest and oldest policies beyond these. Each one kept slows every step.
_LEAST_WEIGHT, _MOST_PARTS = 0.02, 8


class Constant(NamedTuple):
    """The same Y, Z, delta and gamma everywhere. Each is flat."""

    y: Array
    z: Array
    delta: Array
    gamma: Array

    def along(self, times: Array, states: Array, derivatives: Derivatives) -> Walk:
        guess = np.concatenate(self[: 2 + derivatives.delta + derivatives.gamma])
        return _ConstantWalk(np.tile(guess, (len(states), 1)))


class _ConstantWalk(NamedTuple):
    guess: Array

    def __call__(self, i: int) -> Array:
        return self.guess.copy()

    def was_right(self) -> bool:
        return True


@dataclass(frozen=True, eq=False)
class Mixture:
    parts: tuple[tuple[float, Policy], ...]

    def towards(self, policy: Policy, share: float) -> Self:
        """Return (1 − share) × this + share × `policy`, without the oldest and lightest parts."""
        parts = [(weight * (1 - share), part) for weight, part in self.parts] + [(share, policy)]
        parts = [pair for pair in parts[-_MOST_PARTS:] if pair[0] >= _LEAST_WEIGHT]
        total = sum(weight for weight, _ in parts)
        return type(self)(tuple((weight / total, part) for weight, part in parts))

    def along(self, times: Array, states: Array, derivatives: Derivatives) -> Walk:
        walks = [(weight, part.along(times, states, derivatives)) for weight, part in self.parts]
        return _MixedWalk(walks) if len(walks) > 1 else walks[0][1]


class _MixedWalk(NamedTuple):
    parts: list[tuple[float, Walk]]

    def __call__(self, i: int) -> Array:
        first, *others = (weight * walk(i) for weight, walk in self.parts)
        return sum(others, first)

    def was_right(self) -> bool:
        return not [walk for _, walk in self.parts if not walk.was_right()]  # Each must find out.
