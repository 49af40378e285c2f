"""From the sums of draws to values and changes, with the parts of their errors."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, NamedTuple, Self

import numpy as np

from sigbsde._types import Array
from sigbsde.engine._multilevel import Level, Limit, weights_given
from sigbsde.engine._survey import Survey
from sigbsde.engine._today import Today
from sigbsde.pricing._estimator import Estimator
from sigbsde.sampling._noise import Noise
from sigbsde.statistics._figure import ROUNDING, Figure
from sigbsde.statistics._scrambles import Sums


class Scenario(NamedTuple):
    """The problem or one of its bumps: today's events, and an estimator for each way to go on."""

    today: Today
    survey: Survey
    estimators: list[Estimator]


@dataclass(frozen=True, eq=False)
class Scenarios:
    """The problem and then its bumps, on common random numbers. Each contract has `k` columns.

    Its methods take the `sums` of each level's sample.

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
        members = [
            s._replace(estimators=[better(e) or e for e in s.estimators]) for s in self.members
        ]
        changed = replace(self, members=members)
        return None if changed.estimators == self.estimators else changed

    def draws(self, level: int, noise: Noise) -> Array:
        """Return (n_rows, k, n): rows for the estimators, and then their gaps to the first."""
        draws, centre = self.unweighted(level, noise), 0.0 if level else self.centre
        return centre + noise.weights * (draws - centre) if noise.is_wide else draws

    def unweighted(self, level: int, noise: Noise) -> Array:
        """An estimator whose ladder ends below this level has no change there."""
        own = [
            e.draws(level, noise) if level < len(e.ladder) else np.zeros((self.k, len(noise)))
            for e in self.estimators
        ]
        return np.stack([*own, *(other - own[0] for other in own[1:])])

    def widths(self, sums: list[Sums]) -> Array:
        """Return each level's share of the noise in the problem's own value, (n_levels, k)."""
        rows = self._rows(0) or range(len(self.estimators))
        return np.max([self._limit(sums, {row: np.ones(self.k)}).widths for row in rows], axis=0)

    def after(self, sums: list[Sums], number: int) -> list[Figure]:
        """Return a scenario's values just after today's events."""
        today, rows = self.members[number].today, self._rows(number)
        if rows:
            return [self._combined(sums, {row: np.ones(self.k)}) for row in rows]
        return [Figure(today.terminal().ravel() if today.is_maturity else np.zeros(self.k))]

    def readings(self, sums: list[Sums]) -> tuple[Array, Array, Array]:
        """Return the problem's own values `after` today's events, and both ends of their bars."""
        figures = self.after(sums, 0)
        after, errors = np.array([f.value for f in figures]), np.array([f.error for f in figures])
        errors[1:] *= -1  # Using one of several rights turns on the difference of two values.
        return after, after - errors, after + errors

    def value(self, sums: list[Sums], number: int = 0) -> Figure:
        """Return a scenario's value. A decision today drops the error of what it turns down."""
        today, figures = self.members[number].today, self.after(sums, number)
        if not today.events and not today.has_expired:
            return figures[0]
        after, errors = (
            np.array([getattr(f, name) for f in figures]) for name in ("value", "error")
        )
        low, value, high = (today.value(after + side * errors) for side in (-1, 0, 1))
        parts = {n: np.max([figure.parts[n] for figure in figures], 0) for n in figures[0].parts}
        worst = Figure(value, stderr=reduce(np.maximum, (f.stderr for f in figures)), **parts)
        share = np.maximum(high - value, value - low) / (worst.error + 1e-300)
        return replace(worst * share, value=value)

    def is_random(self, sums: list[Sums]) -> Array:
        """Return which of the problem's contracts go on after today."""
        after = np.array([figure.value for figure in self.after(sums, 0)])
        today, _, estimators = self.members[0]
        return today.settle(after)[1].sum(axis=0) * len(estimators) > 0

    def change(self, sums: list[Sums], number: int) -> tuple[Array, Array]:
        """Return a bump's value less the problem's, and the error of that."""
        change, undecided, weights = self._change(sums, number)
        return change, undecided + (self._combined(sums, weights).error if weights else 0)

    def change_noise(self, sums: list[Sums], number: int) -> tuple[Array, Array]:
        """Return each level's share of a change's noise, (n_levels, k), and that noise in all."""
        limit = self._limit(sums, self._change(sums, number)[2] or {0: np.zeros(self.k)})
        return limit.widths, limit.noise

    def _change(self, sums: list[Sums], number: int) -> tuple[Array, Array, dict[int, Array]]:
        """Return the change, the error of a close decision today, and each estimator's weight."""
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
        return change, undecided, weights

    def _rows(self, number: int) -> range:
        first = sum(len(scenario.estimators) for scenario in self.members[:number])
        return range(first, first + len(self.members[number].estimators))

    def _combined(self, sums: list[Sums], shares: dict[int, Array]) -> Figure:
        """Return the sum of some estimators' values, each times its share."""
        limit = self._limit(sums, shares)
        varies = np.any(
            [own.grain[row] * share != 0 for own in sums for row, share in shares.items()], axis=0
        )
        rounding = ROUNDING * np.abs(limit.value) * varies
        own = Figure(limit.value, limit.noise, limit.stderr, steps=limit.bias, rounding=rounding)
        return sum((self.estimators[row].correction * share for row, share in shares.items()), own)

    def _limit(self, sums: list[Sums], shares: dict[int, Array]) -> Limit:
        """Return the limit for short steps of some estimators' sum, each times its share.

        A difference from the first estimator has the grain of its own row, which is far finer.
        """
        estimators, rows, levels = self.estimators, list(shares), []
        every = np.zeros((len(sums), 2, len(rows), self.k))
        for i, (row, share) in enumerate(shares.items()):
            ladder = estimators[row].ladder
            changes = [own.means[:, row] for own in sums[1 : len(ladder)]]
            every[: len(ladder), :, i] = weights_given(ladder, changes) * share
        for own, weights in zip(sums, every, strict=True):
            limit, gap = (weights[:, None] * own.means[:, rows]).sum(axis=2)
            grain = (np.abs(weights[0]) * own.grain[rows]).sum(axis=0)
            if len(rows) == 2 and 0 in rows:
                of_gap = np.abs(weights[0, 0]) * own.grain[len(estimators) - 1 + max(rows)]
                grain = np.where(weights[0].sum(axis=0) == 0, np.minimum(of_gap, grain), grain)
            levels.append(Level(limit, gap, grain))
        return Limit.of(levels)
