"""Importance sampling with the drift ∂f/∂z, which takes paths to where the weights Γ are large."""

from typing import NamedTuple

import numpy as np

from sigbsde._types import Array
from sigbsde.rounds._cross_entropy import ORDINARY_SHARE
from sigbsde.sampling._importance import Proposal
from sigbsde.solver._batches import SegmentDataset
from sigbsde.solver._fitting import Trained
from sigbsde.solver._inference import z_slopes

# Paths on which the drift is regressed. More would fit it better, and take longer.
_N_PATHS = 3_000
# With ∫|∂f/∂z|² dt below this, the weights vary too little to be worth it.
_WORTHWHILE = 0.4


class DriverDrift(NamedTuple):
    """The next proposal, and E∫|∂f/∂z − θ|² dt for the drift θ of the last one and of this."""

    proposal: Proposal | None
    miss: float
    next_miss: float


def along_the_driver(trained: Trained, last: Proposal | None, rare: Proposal | None) -> DriverDrift:
    """Return a proposal with ∂f/∂z regressed on W for its drift, mixed with the laws of `rare`.

    `last` is the proposal that drew the training paths.
    """
    data, grid = trained.data, trained.design.grid
    rows = np.arange(min(len(data), _N_PATHS))
    if not trained.net.module_.equation.has_driver:
        return DriverDrift(rare, 0.0, 0.0)
    slopes = z_slopes(trained.net.module_, SegmentDataset(data.features, None, data.scales, rows))
    increments = data.features.driving.increment[rows].astype(np.float64)
    moves = increments * np.sqrt(grid.lengths)[:, None]
    positions = moves.cumsum(axis=1) - moves

    weights, means = np.ones(len(rows)), 0.0
    if last is not None:
        # Weight each path by the chance that it was drawn with a drift, where Γ is large.
        ratios = data.features.driving.likelihood[rows].astype(np.float64).prod(axis=1)
        weights = np.maximum(1 - last.shares[0] * ratios, 1e-3)
        if last.feedback is not None:
            means = last.shifts[-1] + np.einsum("nsd,sde->nse", positions, last.feedback)

    def miss(means: Array | float) -> float:
        return float(np.average(((slopes - means) ** 2).sum(axis=(1, 2)), weights=weights))

    if miss(0.0) < _WORTHWHILE:
        return DriverDrift(rare, miss(means), miss(0.0))
    fits = [_regress(positions[:, i], slopes[:, i], weights) for i in range(grid.n_segments)]
    shifts, feedback = map(np.stack, zip(*fits, strict=True))
    left = miss(shifts + np.einsum("nsd,sde->nse", positions, feedback))
    shares = np.array([ORDINARY_SHARE, 1 - ORDINARY_SHARE])
    laws = shifts[None]
    if rare is not None:
        shares = np.concatenate([shares[:1], rare.shares[1:] / 2, shares[1:] / 2])
        laws = np.concatenate([rare.shifts, laws])
    return DriverDrift(Proposal(grid.node_times, shares, laws, feedback), miss(means), left)


def _regress(positions: Array, slopes: Array, weights: Array) -> tuple[Array, Array]:
    centre, mean = (np.average(values, axis=0, weights=weights) for values in (positions, slopes))
    weighted = (positions - centre) * weights[:, None]
    gram = weighted.T @ (positions - centre)
    ridge = (1e-3 * np.trace(gram) / len(gram) + 1e-12) * np.eye(len(gram))
    feedback = np.linalg.solve(gram + ridge, weighted.T @ (slopes - mean))
    return mean - centre @ feedback, feedback
