"""How far a coupled problem's policy moves towards each new solution."""

import numpy as np

from sigbsde._types import Array

# The paths have settled once a new solution moves them by less than this share of their root mean
# square X − X_0. Less takes more rounds, and may fall below the networks' noise.
SETTLED = 0.05
# The smallest damped step, and the rounds without progress that count as failure. A smaller step or
# more patience copes with stronger coupling, and takes more rounds.
_LEAST_SHARE, _PATIENCE = 0.1, 5


def has_stalled(errors: list[float], patience: int, floor: float = 0.0) -> bool:
    """Return whether the last so many `errors` stay above the `floor`, and hardly beat the rest."""
    recent, earlier = errors[-patience:], errors[:-patience]
    return bool(earlier) and min(recent) > max(0.8 * min(earlier), floor)


class Damping:
    """Chooses the damping, from the gap between a round's policy and its solution.

    gaps : each round's, as a relative root mean square, in the worst column.
    share : how much of the newest solution goes into the next policy, by Aitken's secant rule.
    is_newton : whether a round is a Newton step. That overshoots once, and needs no damping while
        it gains. But a first step that would move the paths by more than their whole travel is cut
        towards half of that travel, or undoing its overshoot would take several rounds.
    """

    def __init__(self, is_newton: bool) -> None:
        self.is_newton = is_newton
        self.gaps: list[float] = []
        self.share, self.last = 1.0, np.empty(0)

    def add(self, change: Array, sizes: Array) -> None:
        """Record a round, from what its solution changes (n, n_nodes, width), and its `sizes`."""
        sizes = sizes + 1e-150
        gap = change / sizes
        self.gaps.append(float(np.sqrt(np.mean(gap**2, axis=(0, 1)).max())))
        if self.last.shape == gap.shape:
            last = self.last / sizes
            # Small gaps are mostly the networks' noise, so use the secant only if they oscillate.
            swings = np.sum(last * gap) < -0.8 * np.linalg.norm(last) * np.linalg.norm(gap)
            share = self.share * np.sum(last * (last - gap)) / (np.sum((last - gap) ** 2) + 1e-30)
            aim = float(share) if swings or self.gaps[-2] > 2 * SETTLED else 1.5 * self.share
            is_gaining = self.is_newton and self.gaps[-1] < 0.8 * self.gaps[-2]
            self.share = 1.0 if aim > 0.7 or is_gaining else max(aim, _LEAST_SHARE)
        elif self.is_newton and len(self.gaps) == 1 and self.gaps[0] > 1:
            self.share = max(0.5 / self.gaps[0], _LEAST_SHARE)
        self.last = change

    @property
    def reach(self) -> float:
        """The multiple of the newest solution's move that all later rounds may add up to."""
        pairs = zip(self.gaps, self.gaps[1:], strict=False)
        rates = [after / before for before, after in pairs if before > SETTLED]
        return max(1, self.share / (1 - min(float(np.median(rates or 0.5)), 0.8)))

    @property
    def has_failed(self) -> bool:
        return has_stalled(self.gaps, _PATIENCE, 2 * SETTLED)

    def __str__(self) -> str:
        moves = ", ".join(f"{gap:.0%}" for gap in self.gaps[-8:])
        return f"Round after round, the new solution differed from the last by {moves}."
