"""Importance sampling of a rare payoff, with drifts of W from the cross-entropy method."""

from dataclasses import replace
from functools import cached_property, partial

import numpy as np
from sklearn.cluster import KMeans

from sigbsde._fbsde import terminal_values
from sigbsde._public import record_of
from sigbsde._types import Array
from sigbsde.contract._grid import Grid
from sigbsde.engine._scouts import far_out
from sigbsde.features._transformer import SignatureTransformer
from sigbsde.paths._dynamics import Chunk
from sigbsde.paths._paths import Paths
from sigbsde.rounds._sampler import Sampler, seed_stream
from sigbsde.sampling._importance import Proposal
from sigbsde.statistics._scrambles import N_SCRAMBLES

# The share of paths that get no drift. It bounds the likelihood ratio, and keeps the network right
# along ordinary paths.
ORDINARY_SHARE = 0.3
# The size of each pilot sample, and their number. More would place the drifts better, slowly.
_N_PATHS, _N_ROUNDS = 2**13, 3
# A payoff is rare if its second moment is this many times its squared mean size. Less, here and
# below, would try importance sampling on more problems, at the cost of pilot samples.
_RARE = 30
# Its tail is hidden if wide paths show this many times the variance that ordinary paths show.
_HIDDEN = 5
# With fewer paying paths than this, too few to fit a drift to, the search starts from wide ones.
_MIN_HITS = 20


def towards_rare_payoffs(sampler: Sampler, grid: Grid, share: float = 1.0) -> Proposal | None:
    """Return a proposal for a rare payoff, or None if it is not rare or no drift helps much.

    The pilots get that `share` of their usual paths.
    """
    sample = partial(_PilotSample, grid=grid, n_paths=2 ** int(np.log2(share * _N_PATHS)))
    proposal, best, pilot = None, None, sample(sampler, None)
    typical = np.median(pilot.payoffs, axis=0)
    sizes = np.abs(pilot.payoffs - typical)
    variance = np.mean(sizes**2, axis=0)
    is_common = (variance < _RARE * sizes.mean(axis=0) ** 2).all()
    if is_common or np.count_nonzero(sizes, axis=0).min() < _MIN_HITS:
        # With their own seed, wide paths that find nothing leave no trace in the answer.
        wide = far_out(lambda: sample(replace(sampler, seeds=seed_stream(0)), None, is_wide=True))
        pilot = wide or pilot
        found = np.mean((pilot.payoffs - typical) ** 2 * pilot.ratios[:, None], axis=0)
        if is_common and (found <= _HIDDEN * variance).all():
            return None
    for attempt in range(_N_ROUNDS):
        if attempt:
            pilot = sample(sampler, proposal)
        sizes = np.abs(pilot.payoffs - typical)
        means = (sizes * pilot.ratios[:, None]).mean(axis=0)
        if not means.any():
            break
        sizes = np.linalg.norm(sizes[:, means > 0] / means[means > 0], axis=1)
        options = [pilot.fitted(sizes, n_laws) for n_laws in (1, 2, 4)]
        moments = [pilot.second_moment(sizes, option) * 1.1**i for i, option in enumerate(options)]
        proposal = options[int(np.argmin(moments))]
        best = proposal if min(moments) < pilot.second_moment(sizes, None) / 3 else None
    return best


def _shapes(grid: Grid) -> Array:
    """Return a constant and a linear drift in time, as orthonormal shifts (2, n_segments)."""
    centres = (grid.node_times[1:] + grid.node_times[:-1]) / 2
    columns = np.sqrt(grid.lengths)[:, None] * np.vander(centres, 2, increasing=True)
    return np.linalg.qr(columns)[0].T


def _all_that_is_paid(sampler: Sampler, paths: Paths, grid: Grid) -> Array:
    """Return what each path pays in all (n, k), with decisions made in hindsight."""
    if not sampler.contract.path_events:
        return terminal_values(sampler.problem, paths, None, False).reshape(len(paths), -1)
    transformer = SignatureTransformer(1, grid.n_segments, channels=[0]).fit(paths)
    features, last = sampler.read(paths, transformer)
    payments, paid = features.due(), features.settled(last).reshape(len(paths), 1, -1)
    for node in reversed(range(grid.n_segments + 1)):
        paid = payments.at([node]).value(paid)
    return paid[:, 0]


class _PilotSample:
    """Paths under one proposal: their payoffs, W's increments and likelihood ratios."""

    def __init__(
        self,
        sampler: Sampler,
        proposal: Proposal | None,
        grid: Grid,
        n_paths: int,
        is_wide: bool = False,
    ) -> None:
        noise = replace(sampler.noise(n_paths // N_SCRAMBLES, grid.times), is_wide=is_wide)
        paths = sampler.drawing(proposal=proposal).paths_on(noise, grid.times)
        self.grid, self.weights = grid, noise.weights if is_wide else 1.0
        self.payoffs = _all_that_is_paid(sampler, paths, grid)
        self.selection, self.proposal = record_of(paths), proposal

    @cached_property
    def increments(self) -> Array:
        grid = self.grid
        values = np.empty((len(self.payoffs), grid.n_segments, self.selection.source.n_brownian))

        def store(positions: Array, chunk: Chunk) -> None:
            values[positions] = np.diff(chunk.brownian[:, grid.nodes], axis=1)

        self.selection.visit(store)
        return values / np.sqrt(grid.lengths)[:, None]

    @cached_property
    def ratios(self) -> Array:
        return self.weights * self._ratios(self.proposal)

    def second_moment(self, sizes: Array, proposal: Proposal | None) -> float:
        """Return the second moment of the weighted payoff, were paths drawn under `proposal`."""
        return float(np.mean(sizes**2 * self.ratios * self._ratios(proposal)))

    def fitted(self, sizes: Array, n_laws: int) -> Proposal:
        """Return a proposal with a law for each cluster of paying paths, drifting to its mean."""
        weights, shapes = sizes * self.ratios, _shapes(self.grid)
        points = (shapes @ self.increments[weights > 0]).reshape(np.count_nonzero(weights), -1)
        weights = weights[weights > 0] / weights.sum()
        clusters = KMeans(min(n_laws, len(points)), n_init=2, random_state=0)
        labels = clusters.fit_predict(points, sample_weight=weights)
        masses = np.bincount(labels, weights)
        # James and Stein's shrinkage, or in many dimensions the means would be mostly noise.
        noise = max(points.shape[1] - 2, 0) * np.bincount(labels, weights**2) / masses**2
        centres = clusters.cluster_centers_
        centres = centres * np.maximum(1 - noise / (centres**2).sum(axis=1), 0)[:, None]
        shifts = shapes.T @ centres.reshape(len(centres), len(shapes), -1)
        shares = (1 - ORDINARY_SHARE) * (masses + 1 / len(masses)) / 2
        return Proposal(self.grid.node_times, np.append(ORDINARY_SHARE, shares), shifts, None)

    def _ratios(self, proposal: Proposal | None) -> Array:
        if proposal is None:
            return np.ones(len(self.payoffs))
        return np.exp(proposal.log_likelihood(self.increments)[:, -1])
