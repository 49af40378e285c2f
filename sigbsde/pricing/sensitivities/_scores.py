"""Derivatives by likelihood ratios, for payments that jump under a lognormal model.

The paths stay as they are, and each is weighted by its score: the derivative of the logarithm of
its density. With the log returns m + A ξ √Δt of a step, that step adds

    ξ · A⁻¹ m′ / √Δt + ξ · A⁻¹ A′ ξ − trace(A⁻¹ A′).

So one valuation serves every entry.
"""

from dataclasses import dataclass

import numpy as np

from sigbsde._checks import MISFITS
from sigbsde._types import Array
from sigbsde.engine._seasoned import SeasonedProblem
from sigbsde.pricing._monte_carlo import MonteCarlo
from sigbsde.pricing.sensitivities._continuity import Continuity
from sigbsde.pricing.sensitivities._slopes import Entry, Neighbourhood, Slopes
from sigbsde.sampling._noise import Noise
from sigbsde.statistics._differences import NUDGE

# With more normals a path, the scores have too much noise.
_MOST_NORMALS = 512
# The most products that one argument's scores take on a path, and how many take a microsecond.
_MOST_PRODUCTS, _PRODUCTS_A_MICROSECOND = 2**22, 2e4


@dataclass(frozen=True, eq=False)
class _Scores:
    """`of_means` and `of_loadings` are A⁻¹ m′ / √Δt and A⁻¹ A′, with a flat row for each entry.

    centre : is taken off the payments, (k,).
    """

    estimator: MonteCarlo
    of_means: Array
    of_loadings: Array
    centre: Array

    def draws(self, level: int, noise: Noise) -> Array:
        flows = self.estimator.flows(0, noise)
        times, n = flows.times, len(noise)
        # Steps after the contract's end would add only noise.
        end = np.full(n, np.inf) if flows.exits is None else flows.exits.times.max(axis=1)
        is_lived = times[:-1] < end[:, None]
        normals = (
            np.diff(flows.chunk.brownian, axis=1) * (is_lived / np.sqrt(np.diff(times)))[..., None]
        )
        squares = normals.swapaxes(1, 2) @ normals
        squares = squares - is_lived.sum(axis=1)[:, None, None] * np.eye(normals.shape[2])
        scores = (
            self.of_means @ normals.reshape(n, -1).T + self.of_loadings @ squares.reshape(n, -1).T
        )
        draws = scores[:, None] * (flows.value() - self.centre).T
        return draws * noise.weights if noise.is_wide else draws


def by_scores(
    around: Neighbourhood, entries: list[Entry], centre: Array, work: float, continuity: Continuity
) -> Slopes | None:
    """Return samples for those `entries` that change the paths' law and nothing else, if any do."""
    plain, arguments = around.plain, around.arguments
    seasoned, times, d = plain.seasoned, plain.ladder.rungs[0], plain.seasoned.model.n_states
    is_bridged = any(event.is_continuous for event in seasoned.events)  # That reads the volatility.
    if is_bridged or len(plain.ladder) > 1:
        return None
    if d * (len(times) - 1) > _MOST_NORMALS or (law := _law(seasoned, times)) is None:
        return None
    if np.linalg.cond(law[1]) > 1 / NUDGE:  # The paths have no density.
        return None
    has_short_rate = seasoned.terms.market.has_short_rate or callable(plain.rate)
    left_out = [
        arguments.discount,
        *[arguments.state] * (plain.survey.reads_start or has_short_rate),
        *(a for a in arguments.items if len(a.entries) * d**2 > _MOST_PRODUCTS),
        *filter(continuity.changes_payments, arguments.items),
    ]
    inverse, rows = np.linalg.inv(law[1]), {}
    for entry in (entry for entry in entries if entry.argument not in left_out):
        size = NUDGE * around.scale(entry)
        try:
            nudged = _law(arguments.seasoned(seasoned, entry.change(size)), times)
        except MISFITS:
            continue
        assert nudged is not None
        means, loadings = ((new - old) / size for new, old in zip(nudged, law, strict=True))
        rows[entry] = means @ inverse.T / np.sqrt(np.diff(times))[:, None], inverse @ loadings
    if not rows:
        return None
    of_means, of_loadings = (
        np.reshape(part, (len(rows), -1)) for part in zip(*rows.values(), strict=True)
    )
    scores = _Scores(plain, of_means, of_loadings, centre)
    n_values = 1.5 + of_loadings.size / _PRODUCTS_A_MICROSECOND / plain.cost(0)
    return Slopes(around, list(rows), plain, scores.draws, n_values, work)


def _law(seasoned: SeasonedProblem, times: Array) -> tuple[Array, Array] | None:
    """Return m and A. The first step's m holds the logarithms of today's prices too."""
    law = seasoned.model.log_returns(times)
    if law is None or not (seasoned.state > 0).all():
        return None
    return law[0] + np.eye(len(times) - 1, 1) * np.log(seasoned.state), law[1]
