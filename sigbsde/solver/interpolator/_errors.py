"""Measuring the error of the later values, on paths that training did not see.

Each future of a past gives a draw of the value's error there: the sum of the residuals that follow.
The product of two futures' draws has the squared error for its mean, whatever the networks have
missed of the past. Without a model, a past has one future. The square of its draw is then the
squared error plus the noise that no hedge removes, which is an upper bound.
"""

import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import nnls
from scipy.special import ndtri

from sigbsde._types import Array
from sigbsde.contract._schedule import nearest_points
from sigbsde.features._extraction import Extraction
from sigbsde.features._features import Features
from sigbsde.features._segmented_paths import SegmentedPaths
from sigbsde.paths._branches import Branches
from sigbsde.paths._sources import Recipe
from sigbsde.solver._batches import SegmentDataset
from sigbsde.solver._inference import batches
from sigbsde.solver._lifecycle import Lifecycle
from sigbsde.solver._state import Fitted, UnusualPasts, ValueErrors
from sigbsde.solver.interpolator import _unusual_pasts
from sigbsde.solver.interpolator._evaluation import Evaluation
from sigbsde.solver.schemes._scheme import Scheme

# One path is measured for so many that training drew, up to the fit's own number and to the most.
_DRAWS_A_PATH, _MOST_PATHS = 4, 2**16
# The most pasts of each kind. More would meet more of the states, with fewer futures each.
_N_PASTS = 256
# More futures tell a smaller error from the noise. So a past has so many for each unit of the
# residuals' spread, within these limits, even if that doubles the paths.
_FUTURES_A_SPREAD, _FEWEST_FUTURES, _MOST_FUTURES = 700, 8, 180
# So many pasts are scanned for unusual ones, and up to so many of those are measured.
_N_SCANNED, _N_UNUSUAL = 4096, 64
# The held-out paths that show that spread, and stand in where there is no model.
_N_HELD_OUT = 512
# The values in the paths that are read at a time.
_BLOCK_VALUES = 2**23
# The times at which the errors' size is kept.
_N_KNOTS = 9
# Added to the fit's seed, which a user may have simulated with too.
_SEED = 2**40

DatasetOf = Callable[[Features], SegmentDataset]


class _Squares(NamedTuple):
    """A row for each past.

    times, is_between : when it ends, and whether that is between two nodes.
    squares : (n, k), with the squared error for their mean, or NaN if the contract has ended.
    traits : what that may grow with, as `Evaluation.traits` gives them.
    """

    times: Array
    is_between: Array
    squares: Array
    traits: Array


def measure_errors(
    scheme: Scheme,
    fitted: Fitted,
    unseen: SegmentDataset,
    read: DatasetOf,
    bias: Array,
    n_drawn: int,
    end: float,
) -> ValueErrors:
    """Return the errors, given the `bias` of Y0. `read` adds its targets to further paths.

    `n_drawn` is how many paths training has drawn. After the time `end`, the upper bound stands.
    """
    design, segmented = fitted.design, unseen.features.segmented
    held_out, unusual = _of_held_out(scheme, fitted, unseen), None
    if unseen.features.layout.n_locked_in:
        unusual = _unusual_pasts.learn(unseen.features, design.scales.scale)
    if segmented is None or not has_model(fitted, segmented) or time.monotonic() > end:
        return replace(_fitted_to(held_out, design.grid.node_times, bias), unusual_pasts=unusual)
    n_paths = np.clip(min(n_drawn // _DRAWS_A_PATH, len(unseen.features)), 2**8, _MOST_PATHS) // 2
    for_noise = _FUTURES_A_SPREAD * np.nan_to_num(held_out[0].squares).mean(axis=0).max() ** 0.5
    n_futures = int(max(n_paths / _N_PASTS, min(for_noise, _MOST_FUTURES), _FEWEST_FUTURES))
    n_futures = min(n_futures, int(2 * n_paths**0.5))
    n_pasts = max(n_paths // n_futures, int(n_paths**0.5))
    parts = squared_errors(scheme, fitted, segmented, read, (n_pasts, n_futures), design.seed)
    if unusual is not None and time.monotonic() < end:
        unusual = _with_its_slope(unusual, scheme, fitted, segmented, read, n_futures)
    return replace(_fitted_to(parts, design.grid.node_times, bias), unusual_pasts=unusual)


def has_model(fitted: Fitted, segmented: SegmentedPaths) -> bool:
    """Return whether further paths like these can be simulated, and their payoff is known."""
    return isinstance(segmented.selection.source, Recipe) and fitted.design.knows_payoff


def squared_errors(
    scheme: Scheme,
    fitted: Fitted,
    segmented: SegmentedPaths,
    read: DatasetOf,
    sizes: tuple[int, int],
    seed: int,
) -> list[_Squares]:
    """Measure so many fresh pasts with so many futures each, at the nodes and again between."""
    assert isinstance(segmented.selection.source, Recipe)
    model, (n_pasts, n_futures), parts = segmented.selection.source.dynamics, sizes, []
    for is_between in (False, True) if fitted.interpolation else (False,):
        times, ends = _ends_of_pasts(fitted, n_pasts, is_between)
        source = Branches(model, times, seed + _SEED + 2 * is_between, ends, n_futures)
        for pasts, features in _blocks(fitted, segmented, source, np.arange(n_pasts)):
            parts.append(_of_branches(scheme, fitted, read(features), source, pasts))
    return parts


def _with_its_slope(
    known: UnusualPasts,
    scheme: Scheme,
    fitted: Fitted,
    segmented: SegmentedPaths,
    read: DatasetOf,
    n_futures: int,
) -> UnusualPasts:
    """Measure some of many fresh pasts, each with a chance in proportion to its distance."""
    assert isinstance(segmented.selection.source, Recipe)
    times, ends = _ends_of_pasts(fitted, _N_SCANNED, fitted.interpolation is not None)
    model, seed = segmented.selection.source.dynamics, fitted.design.seed + _SEED + 4
    scanned, source = (Branches(model, times, seed, ends, size) for size in (1, n_futures))
    blocks = _blocks(fitted, segmented, scanned, np.arange(_N_SCANNED))
    far = np.concatenate([_distances(known, fitted, f, times[ends[pasts]]) for pasts, f in blocks])
    shares = (np.arange(_N_UNUSUAL) + 0.5) / _N_UNUSUAL
    chosen = np.unique(far.cumsum().searchsorted(shares * far.sum()))
    squares = np.concatenate(
        [
            _of_branches(scheme, fitted, read(features), source, pasts).squares
            for pasts, features in _blocks(fitted, segmented, source, chosen)
        ]
    )
    shapes = far[chosen, None] ** 2 * ~np.isnan(squares)
    slope = _upper_ratio(np.nan_to_num(squares), shapes, (shapes > 0)[None])[0]
    return UnusualPasts(known.usual, far.max(), np.where(shapes.any(axis=0), slope, known.slope))


def _distances(known: UnusualPasts, fitted: Fitted, features: Features, ends: Array) -> Array:
    """Return that of each path, at its own one of the times `ends`."""
    segmented = features.segmented
    assert segmented is not None
    rows, (points, nodes) = np.arange(len(features)), features.grid.locate(ends)
    now = then = features.locked_in[rows, nodes]
    if segmented.segmentation.locks_in_between_nodes:
        states = segmented.alignment.states(segmented.paths.states)
        own = segmented.segmentation.locked_in(states, segmented.parameters)
        now = own.at_points(rows, nodes[:, None], points[:, None])[:, 0]
    return _unusual_pasts.distances(known, fitted.design.scales.scale, nodes, then, now)


def _blocks(
    fitted: Fitted, segmented: SegmentedPaths, source: Branches, pasts: Array
) -> Iterator[tuple[Array, Features]]:
    """Yield the `pasts` in groups that fit in memory, with the features of all their futures."""
    design = fitted.design
    a_segment = 50 + len(design.scales.signature_centre) + 5 * design.layout.n_x
    size = max(_BLOCK_VALUES // (a_segment * design.grid.n_segments * source.size), 1)
    for some in np.split(pasts, range(size, len(pasts), size)):
        paths = segmented.of_recipe(
            source, (some[:, None] * source.size + range(source.size)).ravel()
        )
        extraction = Extraction(paths, keeps_policy=source.dynamics.is_coupled)
        yield some, extraction.features(0, has_interior=False)


def _ends_of_pasts(fitted: Fitted, n_pasts: int, is_between: bool) -> tuple[Array, Array]:
    """Return a grid, and the points at which the pasts end. Four pasts in a row end together."""
    grid = fitted.design.grid
    times = grid.times
    has_own_bar = fitted.estimate.y0 is not None and grid.n_segments > 1  # Time 0 has Y0's.
    points = grid.nodes[int(has_own_bar) : -1]
    if is_between:  # A segment of one step gets a point in its middle.
        middles = (grid.node_times[:-1] + grid.lengths / 2)[np.diff(grid.nodes) == 1]
        times = np.union1d(times, middles)
        points = np.flatnonzero(~np.isin(times, grid.node_times))
    shares = (np.arange(n_pasts) // 4 + 0.5) / np.ceil(n_pasts / 4)
    return times, points[nearest_points(times[points], _crowded(grid.node_times, shares))]


def _crowded(nodes: Array, shares: Array) -> Array:
    """Map even shares to times that crowd towards maturity, where the errors vary most."""
    return nodes[0] + np.ptp(nodes) * (1 - (1 - shares) ** 1.5)


@torch.no_grad()
def later_draws(scheme: Scheme, data: SegmentDataset) -> list[Array]:
    parts = [scheme.later(batch) for batch in batches(scheme, data)]
    return [torch.cat(part).cpu().double().numpy() for part in zip(*parts, strict=True)]


def _of_held_out(scheme: Scheme, fitted: Fitted, unseen: SegmentDataset) -> list[_Squares]:
    """Return upper bounds at the nodes, and the same plus the interpolator's gap for between."""
    rows, nodes = unseen.rows[:_N_HELD_OUT], fitted.design.grid.node_times
    some = SegmentDataset(unseen.features, unseen.targets, unseen.scales, rows)
    times = np.tile(nodes, len(rows))
    squares = np.square(later_draws(scheme, some)[0])
    if (stopped := unseen.features.stopped) is not None:  # Their zeros would dilute the others.
        squares = np.where(stopped.exits.times[rows, None] > nodes[:, None], squares, np.nan)
    squares = squares.reshape(len(times), -1)
    flat = np.zeros((len(times), 3, squares.shape[1]))
    flat[:, 0] = 1
    gap = fitted.interpolation.gap if fitted.interpolation else 0.0
    return [
        _Squares(times, np.full(len(times), is_between), squares + is_between * gap**2, flat)
        for is_between in (False, True)
    ]


def _of_branches(
    scheme: Scheme, fitted: Fitted, data: SegmentDataset, source: Branches, groups: Array
) -> _Squares:
    """Return the squares of the `source`'s pasts `groups`, whose futures are the `data`."""
    features, grid, scales = data.features, fitted.design.grid, fitted.design.scales
    points, pasts = source.points[groups], np.arange(len(groups))
    times, which = np.unique(ends := source.times[points], return_inverse=True)
    one_of_each = features.take(slice(None, None, source.size))
    found = Evaluation(Lifecycle(scheme, fitted, replace(one_of_each, exits=None)), times)
    segments, is_between = grid.locate(ends)[1], found.is_between[which]

    def at(values: Array, nodes: Array) -> Array:
        """Return (n_pasts, n_futures, ·), from each past's own entry of `nodes`."""
        return values.reshape(len(groups), source.size, *values.shape[1:])[pasts, :, nodes]

    errors, before, drifts = later_draws(scheme, data)
    errors[:, 0] -= fitted.estimate.shifts(features.x[:, 0])
    draws = at(errors, segments)
    controls = np.zeros_like(draws)
    if is_between.any():  # One more residual, from there to the next node, hedged by Z alone.
        brownian, lengths = source.past_brownian(groups), grid.lengths[segments, None, None]
        last_nodes = nearest_points(source.times, grid.node_times[segments])
        so_far = brownian[pasts, points] - brownian[pasts, last_nodes]
        moves = at(features.driving.increment, segments) * np.sqrt(lengths) - so_far[:, None]
        z = (found.z * found.discounts[..., None])[pasts, which, :, : moves.shape[2]]
        left = (grid.node_times[segments + 1] - ends)[:, None, None] / lengths
        hedged = (found.waiting[0, pasts, which] - scales.level)[:, None] + moves @ z.mT
        later = at(before, segments + 1) + left * at(drifts, segments) - hedged / scales.scale
        draws = np.where(is_between[:, None, None], later, draws)
        if features.stopped is None:  # What Z leaves goes with the square of its gains.
            variances = np.square(z).sum(axis=2)[:, None] * left * lengths
            controls = np.square(moves @ z.mT) - variances
    counts = ~found.outcome.ends[pasts, which][:, None] & np.ones(draws.shape, bool)
    if (stopped := features.stopped) is not None:  # It may touch a barrier before the paths part.
        counts &= stopped.exits.times.reshape(len(groups), source.size, -1) > ends[:, None, None]
    squares = _squared_means(draws, controls, counts)
    return _Squares(ends, is_between, squares, found.traits()[pasts, which])


def _squared_means(draws: Array, controls: Array, counts: Array) -> Array:
    """Estimate the square of the draws' true mean along axis 1, or give NaN if too few count.

    That is their mean's square less its variance, after regression on `controls` of mean zero.
    """
    n = np.where(2 * counts.sum(axis=1) > draws.shape[1], counts.sum(axis=1), np.nan)
    mean, offset = ((values * counts).sum(axis=1) / n for values in (draws, controls))
    draws, controls = (draws - mean[:, None]) * counts, (controls - offset[:, None]) * counts
    spread = np.square(controls).sum(axis=1) + 1e-300
    slope = (draws * controls).sum(axis=1) / spread
    noise = np.square(draws - slope[:, None] * controls).sum(axis=1) / (n - 1 - (slope != 0))
    return (mean - slope * offset) ** 2 - noise * (1 / n + offset**2 / spread)


def _fitted_to(parts: list[_Squares], nodes: Array, bias: Array) -> ValueErrors:
    """Fit squares ≈ size(time) × shape(traits), at the nodes and between them."""
    times, is_between, squares, traits = map(np.concatenate, zip(*parts, strict=True))
    is_known, squares = ~np.isnan(squares), np.nan_to_num(squares)
    # An interval for 95 % of the paths need not hold the one past in 200 that is furthest off.
    squares = np.minimum(squares, np.quantile(squares, 0.995, axis=0, method="higher"))
    usual = np.nan_to_num(traits).mean(axis=0) + 1e-300
    traits = np.nan_to_num(traits) / usual
    mix = np.transpose([nnls(traits[..., j], own)[0] for j, own in enumerate(squares.T)])
    # Two thirds of the shape stay flat, since a few hundred pasts tell it only roughly.
    mix = mix / (mix.sum(axis=0) + 1e-300) / 3
    mix[0] += 1 - mix.sum(axis=0)
    shapes = (traits * mix).sum(axis=1)
    knots = _crowded(nodes, np.linspace(0, 1, _N_KNOTS))
    distances = np.interp(times, knots, np.arange(_N_KNOTS)) - np.arange(_N_KNOTS)[:, None]
    nearness = np.exp(-(distances**2) / 2)[..., None] * is_known
    # The pasts of the other kind count only where there is none of this one.
    kinds = [(is_between == kind)[:, None] + 1e-9 for kind in (False, True)]
    sizes = [_upper_ratio(squares, shapes, nearness * kind) for kind in kinds]
    return ValueErrors(knots, np.array(sizes), mix / usual, bias)


def _upper_ratio(squares: Array, shapes: Array, weights: Array) -> Array:
    """Return the upper 95 % limit of mean(squares) / mean(shapes), for each row of `weights`."""
    total = (weights * shapes).sum(axis=1) + 1e-300
    ratio = (weights * squares).sum(axis=1) / total
    spread = np.linalg.norm(weights * (squares - ratio[:, None] * shapes), axis=1) / total
    # A few squares understate their own spread, which is at least that of a normal's square.
    least = ratio * 2**0.5 * np.linalg.norm(weights * shapes, axis=1) / total
    return ratio.clip(min=0) + ndtri(0.95) * np.maximum(spread, least)
