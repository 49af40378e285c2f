"""Z0 and its error bar, from paths that were not trained on.

Y0's correction c is what the network's martingale leaves. Its covariance with W's first steps is
therefore the error of the network's Z0, as its mean is that of the network's Y0.
"""

from collections import defaultdict

import numpy as np
import torch

from sigbsde._types import Array
from sigbsde.contract._schedule import points_of
from sigbsde.features._features import Features
from sigbsde.solver._batches import SegmentDataset
from sigbsde.solver._inference import batches
from sigbsde.solver.schemes._scheme import Scheme
from sigbsde.statistics._differences import BIAS_SCALE

# The fewest paths on which a bias is judged. More would notice a smaller one, and take longer.
N_JUDGED = 500
# The paths that show whether g reads the grid, and the values that show whether its mean does.
_FIRST_TRIED, _TRIED_VALUES = 32, 2**19


class _Products:
    """The mean (k, d) of products of draws (n, k) and (n, d), which are never formed."""

    def __init__(self) -> None:
        self.n, self.sums, self.squares = 0, np.zeros(()), np.zeros(())

    def add(self, left: Array, right: Array) -> None:
        self.n, self.sums = self.n + len(left), self.sums + left.T @ right
        self.squares = self.squares + (left**2).T @ right**2

    @property
    def mean(self) -> Array:
        return self.sums / self.n

    @property
    def variance(self) -> Array:
        """That of the mean."""
        return np.maximum(self.squares / self.n - self.mean**2, 0) / self.n

    @property
    def shrunk(self) -> Array:
        """The mean, less the share of it that noise would give."""
        noise, size = (v.sum(axis=1, keepdims=True) for v in (self.variance, self.mean**2))
        return self.mean * np.maximum(1 - noise / (size + 1e-300), 0)


class FirstHedge:
    """Sums for Z0, to which paths can be added at any time.

    is_limit : whether Z0 is that of the first instant, for a contract in continuous time, and not
        that of the grid's first step. If None, the first paths' payoff decides.
    """

    def __init__(self, scheme: Scheme, is_limit: bool | None = None) -> None:
        self.scheme, self.is_limit, self.is_guess = scheme, is_limit, is_limit is None
        self.sums = defaultdict[str, _Products](_Products)

    def add(self, dataset: SegmentDataset, correction: Array, first: Array) -> None:
        """Add paths, given their `correction` and the `first` segment's share of it."""
        features, rows = dataset.features, dataset.rows
        if (weights := features.z0_weights) is None or np.ptp(features.x[:, 0], axis=0).any():
            return
        if self.is_limit is None:
            self.is_limit = _is_continuous(features)
        noise, weights, ones = features.driving, weights.take(rows), np.ones((len(rows), 1))
        # Times a draw, these have the means of its Z at the curve's start, and over the segment.
        for_start = weights.at_start if self.is_limit else weights.in_step
        for_mean = noise.increment[rows, 0] / np.sqrt(features.grid.lengths[0])
        likelihood = ones if noise.likelihood is None else noise.likelihood[rows, :1]
        # The later segments have most of the noise, and depend little on the path within the first.
        pairs = {
            "first": (first, for_start),
            "later, mean": (correction - first, for_mean),
            "later, rest": (correction - first, for_start - for_mean),
            "whole": (correction, for_start),
            "within a step": (correction, weights.at_start - weights.in_step),
            "y0": (correction, ones),
            "moves of x": (likelihood, weights.moves),
        }
        for name, pair in pairs.items():
            self.sums[name].add(*pair)

    def result(self, data: SegmentDataset, bias: Array) -> tuple[Array, Array] | None:
        """Return Z0 and its error, (k, n_brownian). `bias` (k,) is Y0's, with its corrections."""
        if not (sums := self.sums):
            return None
        in_step, half_a_step_earlier, at_start = self._of_network(data)
        parts = sum(sums[name].shrunk for name in ("first", "later, mean", "later, rest"))
        error = 2 * np.sqrt(sums["whole"].variance) + np.abs(sums["whole"].mean - parts)
        error += bias[:, None] / (BIAS_SCALE * np.sqrt(data.features.grid.lengths.sum()))
        if self.is_limit:
            # An average over the grid may pass for one in continuous time.
            return at_start + parts, error + np.abs(in_step - half_a_step_earlier) * self.is_guess
        if 1 not in points_of(data.features.grid.times, data.features.contract.dates):
            # The first step is the simulation's and not the contract's, so either may be meant.
            error += np.abs(at_start - in_step + sums["within a step"].shrunk)
        return in_step + parts, error

    @torch.no_grad()
    def _of_network(self, data: SegmentDataset) -> Array:
        """Return the network's Z at three points, (3, k, n_brownian).

        They are the first step's centre, time 0, and time 0 with x moved to where the curve through
        its later moves starts. The weights Γ put ∂f/∂z times Y0's error into the covariances, so
        that is taken off each.
        """
        scheme, features, equation = self.scheme, data.features, self.scheme.equation
        one = SegmentDataset(features, data.targets, data.scales, data.rows[:1])
        run, moves = scheme.run(next(batches(scheme, one))), self.sums["moves of x"].mean[0]
        x = run.batch.x[:, :-1, None].repeat(1, 1, 3, 1)
        x[:, :, 2, features.layout.integrated(features.n_brownian)] += x.new_tensor(moves)
        u, parts = x.new_zeros(x.shape[1], 3), x.new_zeros(*x.shape[:2], 2, features.n_noises)
        u[0, 0] = np.diff(features.grid.times[:2]).item() / 2 / features.grid.lengths[0]
        inside = scheme.inside(run, u, x, parts)
        point = run.batch.x[:1, :1], run.continuation[:1, :1], inside[:1, :1, 0]
        by_z = equation.jacobians(equation.node_times[:1], *point)[1][0, 0].cpu().numpy()
        z = inside[:, 0].cpu().double().numpy()
        if equation.bsde.n_regimes > 1:  # A right may be used at time 0.
            z[0] = np.where(run.transitions.uses[0, 0, :, None].cpu().numpy(), z[1], z[0])
        z = z[0] - np.einsum("abd,b->ad", by_z, self.sums["y0"].mean[:, 0])
        return z[..., : features.n_brownian]


def _is_continuous(features: Features) -> bool:
    """Return whether g on every second point is the mean of g on all, given those points.

    It then stands for a payoff in continuous time, as a bridged minimum does. A g that is just the
    same on both does not count.
    """
    segmented, grid, dates = features.segmented, features.grid, features.contract.dates
    is_dated = ((dates > grid.node_times[0]) & (dates < grid.node_times[1] - grid.slack)).any()
    if (
        segmented is None
        or features.payoff is None
        or segmented.alignment.points is not None
        or is_dated
    ):
        return False
    kept, n_values = grid.thinned(dates, 2), len(grid.times) * features.layout.n_states
    for n_paths in (_FIRST_TRIED, max(_TRIED_VALUES // n_values, N_JUDGED)):
        some = segmented.take(slice(n_paths))
        states = some.alignment.states(some.paths.states)[:, kept]
        try:
            coarse = some.segmentation.payoff(grid.times[kept], states, some.parameters)
        except Exception:  # It was written for this grid alone.
            return False
        gaps = coarse - features.payoff[: len(coarse)]
        if not np.abs(gaps).max() > 1e-9 * np.abs(coarse).max():
            return False
    # The gaps must have no mean, and no covariance with what the fewer points show.
    shown = np.column_stack(
        [coarse.mean(axis=1), states[:, -1].mean(axis=1), states.mean(axis=(1, 2))]
    )
    tests = (
        gaps[..., None] * np.column_stack([np.ones(len(gaps)), shown - shown.mean(axis=0)])[:, None]
    )
    return bool((np.abs(tests.mean(axis=0)) <= 4 * tests.std(axis=0) / len(gaps) ** 0.5).all())
