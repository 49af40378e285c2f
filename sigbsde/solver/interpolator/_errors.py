"""Measuring the error of the later values, on paths that training did not see.

Each future of a past gives a draw of the value's error there: the sum of the residuals that follow.
The product of two futures' draws has the squared error for its mean, whatever the networks have
missed of the past. Without a model, a past has one future. The square of its draw is then the
squared error plus the noise that no hedge removes, which is an upper bound.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import nnls

from sigbsde._types import Array
from sigbsde.contract._schedule import nearest_points
from sigbsde.features._extraction import Extraction
from sigbsde.features._features import Features
from sigbsde.paths._branches import Branches
from sigbsde.paths._sources import Recipe
from sigbsde.solver._batches import SegmentDataset
from sigbsde.solver._course import Course
from sigbsde.solver._inference import batches
from sigbsde.solver._state import Fitted, ValueErrors
from sigbsde.solver.interpolator._evaluation import Evaluation
from sigbsde.solver.schemes._scheme import Scheme

# One path is measured for so many that training drew, up to the fit's own number and to the most.
_DRAWS_A_PATH, _MOST_PATHS = 3, 2**16
# A past has so many futures for each unit of the residuals' spread, and at least so many. More tell
# a small error from that noise, and leave fewer pasts.
_FUTURES_A_SPREAD, _FEWEST = 700, 8
# The held-out paths that show that spread.
_N_HELD_OUT = 512
# The values in the paths that are read at a time.
_BLOCK_VALUES = 2**23
# The times at which the errors' size is kept.
_N_KNOTS = 9
# Added to the fit's seed, which a user may have simulated with too.
_SEED = 2**40

Reader = Callable[[Features], SegmentDataset]


class _Squares(NamedTuple):
    """A row for each past. `squares` (n, k) have the squared error for their mean, or are NaN."""

    times: Array
    is_between: Array
    squares: Array
    traits: Array


def measure_errors(
    scheme: Scheme, fitted: Fitted, unseen: SegmentDataset, read: Reader, bias: Array, n_drawn: int
) -> ValueErrors:
    """Return the errors, given the `bias` of Y0. `read` adds its targets to further paths.

    `n_drawn` is how many paths training has drawn.
    """
    design, origin = fitted.design, unseen.features.origin
    held_out = _of_held_out(scheme, fitted, unseen)
    if origin is None or not isinstance(origin.selection.source, Recipe) or not design.knows_payoff:
        gap = fitted.interpolation.gap if fitted.interpolation else 0.0
        between = held_out._replace(
            is_between=~held_out.is_between, squares=held_out.squares + gap**2
        )
        return _fitted_to([held_out, between], design.grid.node_times, bias)
    grid, model, parts = design.grid, origin.selection.source.dynamics, []
    n_paths = np.clip(min(n_drawn // _DRAWS_A_PATH, len(unseen.features)), 2**8, _MOST_PATHS) // 2
    width = grid.n_segments * (50 + len(design.scales.signature_centre) + 5 * design.layout.n_x)
    for is_between in (False, True)[: 1 + bool(fitted.interpolation)]:
        # Up to the next node only Z hedges. That leaves about half a segment's share.
        noise = np.hypot(
            held_out.squares.mean(axis=0).max() ** 0.5, is_between / grid.n_segments / 2
        )
        n_futures = int(np.clip(_FUTURES_A_SPREAD * noise, _FEWEST, max(n_paths**0.5, _FEWEST)))
        times, points = _ends_of_pasts(fitted, n_paths // n_futures, is_between)
        source = Branches(model, times, design.seed + _SEED + 2 * is_between, points, n_futures)
        size = max(_BLOCK_VALUES // (width * n_futures), 1)
        for groups in np.split(np.arange(len(points)), range(size, len(points), size)):
            rows = range(groups[0] * n_futures, (groups[-1] + 1) * n_futures)
            extraction = Extraction(origin.of_recipe(source, rows), keeps_policy=model.is_coupled)
            data = read(extraction.features(0, has_interior=False))
            parts.append(_of_branches(scheme, fitted, data, source, groups))
    return _fitted_to(parts, grid.node_times, bias)


def _ends_of_pasts(fitted: Fitted, n_pasts: int, is_between: bool) -> tuple[Array, Array]:
    """Return a grid, and the points at which the pasts end. More come late, where errors vary."""
    grid, shares = fitted.design.grid, (np.arange(n_pasts) + 0.5) / n_pasts
    times = grid.times
    points = grid.nodes[int(fitted.estimate.y0 is not None and grid.n_segments > 1) : -1]
    if is_between:  # A segment of one step gets a point in its middle.
        middles = (grid.node_times[:-1] + grid.lengths / 2)[np.diff(grid.nodes) == 1]
        times = np.union1d(times, middles)
        points = np.flatnonzero(~np.isin(times, grid.node_times))
    return times, points[nearest_points(times[points], _crowded(grid.node_times, shares))]


def _crowded(nodes: Array, shares: Array) -> Array:
    return nodes[0] + np.ptp(nodes) * (1 - (1 - shares) ** 1.5)


@torch.no_grad()
def _later(scheme: Scheme, data: SegmentDataset) -> list[Array]:
    parts = [[scheme.variants.first(v) for v in scheme.later(b)] for b in batches(scheme, data)]
    return [torch.cat(part).cpu().double().numpy() for part in zip(*parts, strict=True)]


def _of_held_out(scheme: Scheme, fitted: Fitted, unseen: SegmentDataset) -> _Squares:
    rows, times = unseen.rows[:_N_HELD_OUT], fitted.design.grid.node_times
    some = SegmentDataset(unseen.features, unseen.targets, unseen.scales, rows)
    squares = np.square(_later(scheme, some)[0]).reshape(len(rows) * len(times), -1)
    is_between, traits = (
        np.zeros(len(squares), bool),
        np.eye(1, 3)[..., None] + 0 * squares[:, None],
    )
    return _Squares(np.tile(times, len(rows)), is_between, squares, traits)


def _of_branches(
    scheme: Scheme, fitted: Fitted, data: SegmentDataset, source: Branches, groups: Array
) -> _Squares:
    features, grid, scales = data.features, fitted.design.grid, fitted.design.scales
    points, pasts = source.points[groups], np.arange(len(groups))
    times, which = np.unique(ends := source.times[points], return_inverse=True)
    first = features.take(slice(None, None, source.size))
    found = Evaluation(Course(scheme, fitted, replace(first, exits=None)), times)
    segments, is_between = grid.locate(ends)[1], found.is_between[which]

    def at(values: Array, nodes: Array) -> Array:
        """Return (n_pasts, n_futures, ·), from each past's own entry of `nodes`."""
        return values.reshape(len(groups), source.size, *values.shape[1:])[pasts, :, nodes]

    errors, before, drifts = _later(scheme, data)
    errors[:, 0] -= fitted.estimate.shifts(features.x[:, 0])
    draws = at(errors, segments)
    if is_between.any():
        brownian, lengths = source.past_brownian(groups), grid.lengths[segments, None, None]
        so_far = (
            brownian[pasts, points]
            - brownian[pasts, nearest_points(source.times, grid.node_times[segments])]
        )
        moves = at(features.driving.increment, segments) * np.sqrt(lengths) - so_far[:, None]
        z = (found.z * found.discounts[..., None])[pasts, which, :, : moves.shape[2]]
        left = (grid.node_times[segments + 1] - ends)[:, None, None] / lengths
        own = (found.waiting[0, pasts, which] - scales.level)[:, None] + moves @ z.mT
        later = at(before, segments + 1) + left * at(drifts, segments) - own / scales.scale
        draws = np.where(is_between[:, None, None], later, draws)
    # A future that has touched a barrier before the paths part is none.
    counts = ~found.outcome.ends[pasts, which][:, None] & np.ones(draws.shape, bool)
    if (stopped := features.stopped) is not None:
        exits = stopped.exits.times.reshape(len(groups), source.size, -1)
        counts &= exits > ends[:, None, None]
    draws, n = draws * counts, counts.sum(axis=1)
    products = draws.sum(axis=1) ** 2 - np.square(draws).sum(axis=1)
    squares = products / np.where(2 * n > source.size, n * (n - 1), np.nan)
    return _Squares(ends, is_between, squares, found.traits()[pasts, which])


def _fitted_to(parts: list[_Squares], nodes: Array, bias: Array) -> ValueErrors:
    """Fit squares ≈ size(time) × shape(traits). Each size is the upper end of its own interval."""
    times, is_between, squares, traits = map(np.concatenate, zip(*parts, strict=True))
    is_known, squares = ~np.isnan(squares), np.nan_to_num(squares)
    usual = np.nan_to_num(traits).mean(axis=0) + 1e-300
    traits = np.nan_to_num(traits) / usual
    mix = np.transpose([nnls(traits[..., j], own)[0] for j, own in enumerate(squares.T)])
    # Most of the shape stays flat, since a few hundred pasts tell it only roughly.
    mix = mix / (mix.sum(axis=0) + 1e-300) / 3
    mix[0] += 1 - mix.sum(axis=0)
    shapes = (traits * mix).sum(axis=1)
    knots = _crowded(nodes, np.linspace(0, 1, _N_KNOTS))
    place, sizes = np.interp(times, knots, np.arange(_N_KNOTS)), []
    for kind in (False, True):
        distances = np.abs(place - np.c_[:_N_KNOTS])[..., None]
        weights = np.exp(-(distances**2) / 2) * is_known * ((is_between == kind) + 1e-9)[:, None]
        total = (weights * shapes).sum(axis=1) + 1e-300
        mean = (weights * squares).sum(axis=1) / total
        spread = np.linalg.norm(weights * (squares - mean[:, None] * shapes), axis=1) / total
        # A few squares understate their own spread, which is at least that of a normal's square.
        least = mean * 2**0.5 * np.linalg.norm(weights * shapes, axis=1) / total
        sizes.append(mean.clip(min=0) + 2 * np.maximum(spread, least))
    return ValueErrors(knots, np.array(sizes), mix / usual, bias)
