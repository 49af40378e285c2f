"""How far a coupled problem's policy moves towards each new solution.

A round's *gap* is how much its solution would change the paths that it was trained on, as a share
of their root mean square X − X_0.
"""

from functools import reduce
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from sigbsde._types import Array
from sigbsde.coupled._following import Derivatives, Policy, Walk
from sigbsde.rounds._rounds import CLEARLY_BETTER

# Below the first gap the paths have settled. Less takes more rounds, and may fall below the
# networks' noise. Above the second, the last round's network is of no use on the next paths.
SETTLED, FAR = 0.05, 0.5
UNSETTLED = 2 * SETTLED
# An iteration gains while each gap is below this share of the last. Beyond that it is mostly noise.
_GAINING = 0.6
# The smallest damped step, and the rounds without progress that count as failure. A smaller step or
# more patience copes with stronger coupling, and takes more rounds.
_LEAST_SHARE, PATIENCE = 0.1, 7
# A mixture drops its policies below this weight, since each one kept slows every step.
_LEAST_WEIGHT = 0.02


def is_gaining(gaps: list[float]) -> bool:
    return len(gaps) > 1 and gaps[-1] < _GAINING * gaps[-2]


class _Mixture(NamedTuple):
    """The policy that is a weighted mean of others."""

    parts: list[tuple[float, Policy]]

    def along(self, times: Array, states: Array, derivatives: Derivatives) -> Walk:
        walks = [(weight, part.along(times, states, derivatives)) for weight, part in self.parts]
        return lambda i: reduce(np.add, (weight * walk(i) for weight, walk in walks))


class Damping:
    """Mixes each round's solution into the policy, starting from the `first`.

    gaps : each round's, in the worst column.
    share : how much of the newest solution goes into the next policy, by Aitken's secant rule.
    """

    def __init__(self, first: Policy) -> None:
        self.parts, self.gaps = [(1.0, first)], list[float]()
        self.share, self.last = 1.0, np.empty(0)

    def add(self, change: Array, sizes: Array, is_newton: bool) -> None:
        """Record a round, from what its solution changes (n, n_nodes, width), and its `sizes`.

        A round that `is_newton`'s step overshoots once, and needs no damping while it gains. But a
        first step that would move the paths by more than their whole travel is cut to half of that
        travel, or undoing its overshoot would take several rounds.
        """
        sizes = sizes + 1e-150
        gap = change / sizes
        self.gaps.append(float(np.sqrt(np.mean(gap**2, axis=(0, 1)).max())))
        if self.last.shape == gap.shape:
            last = self.last / sizes
            # Small gaps are mostly the networks' noise, so use the secant only if they oscillate.
            swings = np.sum(last * gap) < -0.8 * np.linalg.norm(last) * np.linalg.norm(gap)
            share = self.share * np.sum(last * (last - gap)) / (np.sum((last - gap) ** 2) + 1e-30)
            aim = float(share) if swings or self.gaps[-2] > UNSETTLED else 1.5 * self.share
            has_gained = is_newton and self.gaps[-1] < CLEARLY_BETTER * self.gaps[-2]
            self.share = 1.0 if aim > 0.7 or has_gained else max(aim, _LEAST_SHARE)
        elif is_newton and len(self.gaps) == 1 and self.gaps[0] > 1:
            self.share = max(0.5 / self.gaps[0], _LEAST_SHARE)
        self.last = change

    def towards(self, solution: Policy) -> Policy:
        """Return the next policy: (1 − share) × the last + share × the newest `solution`."""
        parts = [(weight * (1 - self.share), part) for weight, part in self.parts]
        parts = [pair for pair in [*parts, (self.share, solution)] if pair[0] >= _LEAST_WEIGHT]
        total = sum(weight for weight, _ in parts)
        self.parts = [(weight / total, part) for weight, part in parts]
        return _Mixture(self.parts) if len(parts) > 1 else solution

    @property
    def reach(self) -> float:
        """The multiple of the newest solution's move that all later rounds may add up to."""
        rates = [after / before for before, after in pairwise(self.gaps) if before > SETTLED]
        return max(1, self.share / (1 - min(float(np.median(rates or 0.5)), CLEARLY_BETTER)))

    def __str__(self) -> str:
        moves = ", ".join(f"{gap:.0%}" for gap in self.gaps[-8:])
        return f"Round after round, the new solution differed from the last by {moves}."
