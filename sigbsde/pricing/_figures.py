"""From the sums of draws to values and changes, with the parts of their errors."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from sigbsde._types import Array
from sigbsde.estimation._extrapolation import extrapolated
from sigbsde.estimation._scrambles import Sums, half_width
from sigbsde.pricing._estimator import Estimator
from sigbsde.pricing._today import Today
from sigbsde.sampling._noise import Noise

PARTS = ("noise", "steps", "segments", "network", "coupling", "rounding")
# The least error of a random figure, as a share of its size, from the table of normal quantiles.
_ROUNDING = 1e-9


class Figure(NamedTuple):
    """A number for each contract, (k,), and the `PARTS` of its error."""

    value: Array
    parts: dict[str, Array]

    @classmethod
    def exact(cls, value: Array) -> "Figure":
        return cls(value, dict.fromkeys(PARTS, np.zeros_like(value)))

    @property
    def error(self) -> Array:
        return np.sum(list(self.parts.values()), axis=0)

    @property
    def bias(self) -> Array:
        return self.error - self.parts["noise"]


class Scenario(NamedTuple):
    """The problem or one of its bumps: today's events, and an estimator for each way to go on."""

    today: Today
    estimators: list[Estimator]


@dataclass(frozen=True, eq=False)
class Scenarios:
    """The problem and then its bumps, on common random numbers. Each contract has `k` columns.

    centre : what wide paths' draws are measured from, before they are weighted.
    """

    members: list[Scenario]
    k: int
    centre: Any = 0.0

    @property
    def estimators(self) -> list[Estimator]:
        return [estimator for scenario in self.members for estimator in scenario.estimators]

    def improved(self, better: Callable[[Estimator], Estimator | None]) -> Self | None:
        """Return them with each estimator that has a `better` one replaced, or None if none has."""
        members = [Scenario(s.today, [better(e) or e for e in s.estimators]) for s in self.members]
        changed = replace(self, members=members)
        return None if changed.estimators == self.estimators else changed

    def draws(self, noise: Noise) -> Array:
        """Return (n_grids, n_rows, k, n): rows for the estimators, then their gaps to the first."""
        draws = self.unweighted(noise)
        return self.centre + noise.weights * (draws - self.centre) if noise.is_wide else draws

    def unweighted(self, noise: Noise) -> Array:
        own = [estimator.draws(noise) for estimator in self.estimators]
        if len(own) == 1:
            return own[0][:, None]
        return np.stack(np.broadcast_arrays(*own, *(other - own[0] for other in own[1:])), axis=1)

    def after(self, sums: Sums | None, number: int) -> list[Figure]:
        """Return a scenario's values just after today's events."""
        today, rows = self.members[number].today, self._rows(number)
        if rows:
            return [self._combined(sums, {row: np.ones(self.k)}) for row in rows]
        return [Figure.exact(today.terminal().ravel() if today.is_maturity else np.zeros(self.k))]

    def value(self, sums: Sums | None, number: int = 0) -> Figure:
        """Return a scenario's value. A decision today drops the error of what it turns down."""
        today, figures = self.members[number].today, self.after(sums, number)
        if not today.events and not today.has_expired:
            return figures[0]
        after, errors = (
            np.array([getattr(f, name) for f in figures]) for name in ("value", "error")
        )
        low, value, high = (today.value(after + side * errors) for side in (-1, 0, 1))
        parts = {name: np.max([figure.parts[name] for figure in figures], axis=0) for name in PARTS}
        share = np.maximum(high - value, value - low) / (Figure(value, parts).error + 1e-300)
        return Figure(value, {name: share * part for name, part in parts.items()})

    def is_random(self, sums: Sums) -> Array:
        """Return which of the problem's contracts go on after today."""
        after = np.array([figure.value for figure in self.after(sums, 0)])
        today, estimators = self.members[0]
        return today.settle(after)[1].sum(axis=0) * len(estimators) > 0

    def change(self, sums: Sums | None, number: int) -> tuple[Array, Array]:
        """Return a bump's value less the problem's, and the error of that."""
        weights, change, undecided = dict[int, Array](), np.zeros(self.k), np.zeros(self.k)
        for scenario, sign in ((0, -1), (number, 1)):
            figures, own = self.after(sums, scenario), self.value(sums, scenario)
            after = np.array([figure.value for figure in figures])
            shares = self.members[scenario].today.settle(after)[1]
            weights |= dict(zip(self._rows(scenario), sign * shares, strict=False))
            chosen = sum(
                share * figure.error for share, figure in zip(shares, figures, strict=True)
            )
            change = change + sign * own.value
            undecided = undecided + np.maximum(own.error - chosen, 0)
        return change, undecided + (self._combined(sums, weights).error if weights else 0)

    def _rows(self, number: int) -> range:
        first = sum(len(scenario.estimators) for scenario in self.members[:number])
        return range(first, first + len(self.members[number].estimators))

    def _combined(self, sums: Sums | None, weights: dict[int, Array]) -> Figure:
        """Return the sum of some estimators' values, each times its weight."""
        assert sums is not None
        estimators, means, grains = self.estimators, sums.means, sums.grain[-1]
        total = np.sum([weight * means[:, :, row] for row, weight in weights.items()], axis=0)
        limits, steps = extrapolated(
            total, max((estimators[row].orders for row in weights), key=len)
        )
        grain = sum(np.abs(weight) * grains[row] for row, weight in weights.items())
        if len(weights) == 2 and 0 in weights:
            gap = grains[len(estimators) - 1 + max(weights)]
            grain = np.where(sum(weights.values()) == 0, np.minimum(gap, grain), grain)
        value, parts = limits.mean(axis=0), dict.fromkeys(PARTS, np.zeros(self.k))
        parts |= {
            "noise": half_width(limits, grain) * (grain > 0),
            "rounding": _ROUNDING * np.abs(value) * (grain > 0),
        }
        for row, weight in weights.items():
            estimator = estimators[row]
            value = value + weight * estimator.shift
            parts["noise"] = np.hypot(parts["noise"], weight * estimator.noise)
            parts |= {
                n: np.maximum(parts[n], np.abs(weight) * b) for n, b in estimator.biases.items()
            }
        return Figure(value, parts | {"steps": parts["steps"] + steps})
