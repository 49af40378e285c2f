"""Learning what the training paths are like, and finding the points and moves that are not.

Each limit lies where the tail of the training paths, continued as an exponential in the logarithm,
leaves a small chance. Markets are wilder than models, so moves get a fixed allowance too.
"""

import functools
import math
from dataclasses import replace

import numpy as np
from scipy.special import chdtri, polygamma

from sigbsde._types import Array
from sigbsde.features._features import Features, Layout
from sigbsde.solver._batches import sample_of
from sigbsde.solver._state import Fitted, MoveLimits, TrainingRange

# The chance that a path from the training law passes a limit of its moves. More would warn falsely.
_RARITY = 1e-8
# The same for the levels: beyond which value_at simulates on, and beyond which values are NaN.
TO_SIMULATE, TO_REFUSE = 1e-5, 1e-7
# Beside the start, this share of the first node's range still counts as inside.
_MARGIN = 0.02
# How many times its usual size a volatility may be: over one segment, and since the start. Tighter
# allowances, here and below, would catch a wrong model sooner, and warn of ordinary markets.
_MAX_BURST, _MAX_VOLATILITY, _MIN_VOLATILITY = 4.0, 2.2, 0.22
# How many standard deviations one move may be.
_MAX_JUMP = 9.0
# Too low a volatility is judged only from this many moves, since quotes can stand still for days.
_MIN_MOVES_FOR_CALM = 8
# Slack for the rounding of `MoveSizes`, whose logarithms are in float16.
_HALF_PRECISION = 0.05


def learn(features: Features) -> TrainingRange:
    """Return the training range of paths that are complete, and on the fitted grid."""
    x, layout, d = features.x, features.layout, features.layout.n_states
    sample = features.take(rows := sample_of(len(x), x[0].size + 2 * features.moves.usual[0].size))
    low, high = x.min(axis=0).astype(float), x.max(axis=0).astype(float)
    known = TrainingRange(low, high, len(x), _move_limits(sample))
    if d > 1:
        last = _coordinates(sample.x[:, -1], known, layout)[:, :d]
        spreads = np.where(last.std(axis=0) > 0, last.std(axis=0), 1)
        axes = np.linalg.eigh(np.cov((last / spreads).T))[1] / spreads[:, None]
        known = replace(known, axes=axes)
    chunks = (_coordinates(chunk, known, layout) for chunk in np.array_split(x, rows.step))
    lows, highs = zip(*((chunk.min(axis=0), chunk.max(axis=0)) for chunk in chunks), strict=True)
    ends = np.array([np.min(lows, 0), np.max(highs, 0)])
    sampled = _coordinates(sample.x, known, layout)
    lengths = np.array([_top(side * sampled)[1] for side in (-1, 1)])
    return replace(known, ends=ends, fading=lengths / (ends[1] - ends[0] + 1e-300))


def _coordinates(x: Array, known: TrainingRange, layout: Layout) -> Array:
    """Return x, and then its states along their principal axes, where correlated ones part.

    A column that has stayed positive is taken in logarithms, in which its tails are lighter.
    """
    x = x.astype(np.float64)
    x = np.where((known.low > 0).all(axis=0), np.log(np.maximum(x, 1e-300)), x)
    x = x[..., layout.market.without_jumps(x.shape[-1])]
    if known.axes is None:
        return x
    return np.concatenate([x, x[..., : len(known.axes)] @ known.axes], axis=-1)


def excess(fitted: Fitted, times: Array, x: Array, chance: float | None = None) -> Array:
    """Return how far `x` (n, m, n_x) lies beyond the training paths, in halves of their range.

    With a `chance`, the range is first widened along its tails, until a fresh path from the
    training law would leave it with that chance.
    """
    known, design, grid = fitted.training_range, fitted.design, fitted.design.grid
    x, d = _coordinates(x, known, design.layout), design.layout.n_states
    ends = known.ends
    if ends is None:  # An older solver knows only the range of x.
        ends = _coordinates(np.array([known.low, known.high]), known, design.layout)
    low, high = ends
    n_fades = max(math.log(2 * x.shape[2] / (chance * known.n_paths)), 1) if chance else 0
    limits = np.array([-low, high]) + known.fading * n_fades * (high - low) + 1e-6 * np.abs(high)
    # At the start the network has often seen one point alone, and knows little around it.
    limits[:, 0] += _MARGIN * (high[1] - low[1])
    # What does not diffuse may jump, as an indicator does, at a node where it never had.
    segments, follows = grid.locate(times)[1], np.zeros(x.shape[2], bool)
    follows[:d] = known.moves.diffuses if known.moves else True
    follows[len(follows) - d * (known.axes is not None) :] = follows[:d].all()
    around = np.maximum(limits[:, segments], limits[:, segments + 1])
    around = np.where(follows, around, limits.max(axis=1, keepdims=True))
    # Within the first segment the range opens as the root of the time, or at once if paths jump.
    early = np.minimum((times - grid.times[0]).clip(min=0) / grid.lengths[0], 1)[:, None]
    early = np.where(follows & (design.bsde.jumps is None), np.sqrt(early), np.sign(early))
    opening = limits[:, :1] + early * (around - limits[:, :1]).max(axis=0)
    lowest, highest = np.minimum(around, opening)
    beyond = np.maximum(-lowest - x, x - highest) / (around.mean(axis=0) + 1e-300)
    return beyond.max(axis=2).clip(min=0)


def beyond_doubt(fitted: Fitted, times: Array, x: Array, points: Array) -> str | None:
    """Say that these `points` have no values."""
    if not points.any():
        return None
    known, shown = fitted.training_range, fitted.design.layout.market.removed_from
    (path, i), grid = np.argwhere(points)[0], fitted.design.grid
    node = np.searchsorted(grid.node_times, times[i] - grid.slack)
    own, low, high = shown(x[path, i]), shown(known.low[node]), shown(known.high[node])
    j = np.argmax(np.maximum(low - own, own - high) / (high - low + 1e-6 * np.abs(high) + 1e-300))
    return (
        f"{points.any(axis=1).sum()} of {len(x)} paths lie far outside the range that the solver "
        f"was trained on: path {path} has {own[j]:.6g} in channel {j} at t = {times[i]:g}, where "
        f"training saw {low[j]:.6g} to {high[j]:.6g}. A network cannot value them there, so their "
        "values are NaN. Check the prices' scale, or train on paths that reach them. With a "
        "pipeline that was fitted to a problem's own paths, value_at simulates on from there."
    )


def usual_volatility(moves: MoveLimits, states: Array) -> Array:
    """Return |ΔX| / √Δt at these `states`, as a root mean square over the training paths."""
    size = np.exp(_running(moves.typical, moves.counts)[-1])
    return size * np.maximum(np.abs(states), moves.least_level) ** moves.power


def _top(values: Array) -> tuple[Array, Array]:
    """Return the largest along axis 0, and Hill's estimate of the length of their tail."""
    n_top = max(1, min(len(values) - 1, round(1.5 * math.sqrt(len(values)))))
    rows = np.moveaxis(values, 0, -1).copy()  # Selection is far faster along the last axis.
    rows.partition(-n_top - 1)
    top = np.moveaxis(rows[..., -n_top - 1 :], -1, 0)
    return top, (top[1:] - top[0]).mean(axis=0) * (1 + 1 / math.sqrt(n_top))


def _tail(values: Array) -> Array:
    """Return the level that is exceeded with the chance `_RARITY`."""
    top, slope = _top(values)
    limit = top[0] + slope * math.log((len(top) - 1) / len(values) / _RARITY)
    return np.maximum(limit, top.max(axis=0) + 2 * slope)


def _move_limits(sample: Features) -> MoveLimits:
    grid, states = sample.grid, sample.x[..., : sample.layout.n_states].astype(np.float64)
    logs, counts = sample.moves.usual.astype(np.float64), sample.moves.counts(grid)
    # A diffusion's moves have one size at any frequency. Smooth or rough states' moves do not.
    is_whole = (counts == np.diff(grid.nodes))[:, None]  # A dividend is no move.
    by_segment = np.mean(np.diff(states, axis=1) ** 2 / grid.lengths[:, None] * is_whole, (0, 1))
    ratio = by_segment / (np.mean(np.exp(2 * logs) * is_whole, axis=(0, 1)) + 1e-300)
    persistence = _persistence(np.diff(states, axis=1))
    diffuses = (ratio > 0.6) & (ratio < 1.6) & (np.abs(persistence) < 0.3)

    levels = _levels(states)
    least = np.maximum(np.quantile(levels, 0.01, axis=(0, 1)), 1e-300)
    heights = np.log(np.maximum(levels, least))
    heights -= heights.mean(axis=0)
    slope = (heights * logs).mean(axis=(0, 1)) / (heights.var(axis=(0, 1)) + 1e-12)
    power = np.where((states > 0).all(axis=(0, 1)), slope.clip(0, 1), 0)

    largest, usual, so_far = _sizes(sample, power, least)
    # At constant volatility, sizes are chi-distributed, with a light tail even without logarithms.
    is_steady = usual.var(axis=0).sum(axis=0) < 1.1 * polygamma(1, counts[counts > 0] / 2).sum() / 4

    def limit(logs: Array, allowance: Array) -> Array:
        tails = np.maximum(np.where(is_steady, np.log(_tail(np.exp(logs))), _tail(logs)), allowance)
        return np.where(diffuses, tails, tails.max(axis=0))

    typical = np.log(np.exp(2 * usual).mean(axis=0)) / 2
    typical_so_far = _running(typical, counts)
    return MoveLimits(
        power=power,
        least_level=least,
        diffuses=diffuses,
        counts=counts,
        typical=typical,
        largest=limit(largest, typical + math.log(_MAX_JUMP)),
        burst=limit(usual, typical + math.log(_MAX_BURST)),
        high=limit(so_far, typical_so_far + math.log(_MAX_VOLATILITY)),
        low=np.minimum(-_tail(-so_far), typical_so_far + math.log(_MIN_VOLATILITY)),
    )


def _persistence(moves: Array) -> Array:
    """Return each state's autocorrelation of moves at lag 1, which is near 1 if it is smooth."""
    moves = moves - moves.mean(axis=0)
    return (moves[:, 1:] * moves[:, :-1]).sum(axis=(0, 1)) / ((moves**2).sum(axis=(0, 1)) + 1e-300)


def _levels(states: Array) -> Array:
    return (np.abs(states[:, 1:]) + np.abs(states[:, :-1])) / 2


def _sizes(features: Features, power: Array, least: Array) -> tuple[Array, Array, Array]:
    """Return logarithms of each segment's largest move and volatility, and the latter so far."""
    levels = _levels(features.x[..., : len(power)].astype(np.float64))
    scale = power * np.log(np.maximum(levels, least))
    usual = features.moves.usual - scale
    so_far = _running(usual, features.moves.counts(features.grid))
    return features.moves.largest - scale, usual, so_far


def _running(logs: Array, counts: Array) -> Array:
    total = np.cumsum(np.exp(2 * logs) * counts[:, None], axis=-2) + 1e-300
    return np.log(total / np.maximum(counts.cumsum(), 1)[:, None]) / 2


def odd_moves(features: Features, limits: MoveLimits) -> str | None:
    """Say how many paths move unlike those of training, and how."""
    grid, moves = features.grid, features.moves
    counts, seen = moves.counts(grid), moves.times[grid.nodes]
    largest, usual, so_far = _sizes(features, limits.power, limits.least_level)
    gaps = np.diff(moves.times)
    is_coarser = bool(np.any(gaps > np.diff(grid.times) + 2 * grid.slack))
    judged = (counts > 0)[:, None] & (limits.diffuses | (not is_coarser))
    causes = []

    def add_cause(is_odd: Array, cause: str, example: str) -> None:
        paths = np.flatnonzero(is_odd.any(axis=(1, 2)))
        causes.append(
            f"{len(paths)} of {len(features)} paths have {cause} that the solver was trained on: "
            f"path {paths[0]} {example}."
        )

    jumps = judged & (largest > limits.largest + _HALF_PRECISION)
    if jumps.any():
        at = np.unravel_index(jumps.argmax(), jumps.shape)
        time = moves.times[grid.nodes[at[1]] + int(moves.where[at]) + 1]
        size = np.exp(largest[at] - limits.typical[at[1:]])
        example = f"moves by {size:.3g} standard deviations in channel {at[2]} at t = {time:g}"
        add_cause(jumps, "far larger moves than those", example)

    totals = counts.cumsum(), limits.counts.cumsum()
    bursts = usual > limits.burst + _widening(counts, limits.counts, _RARITY)
    wild = so_far > limits.high + _widening(*totals, _RARITY)
    calm = so_far < limits.low + _widening(*totals, 1 - _RARITY)
    calm &= (totals[0] >= _MIN_MOVES_FOR_CALM)[:, None]
    # One jump raises the volatility too, and is told once.
    odd = judged & (bursts | wild | calm) & ~jumps.any(axis=(1, 2), keepdims=True)
    if odd.any():
        at = np.unravel_index(odd.argmax(), odd.shape)
        excess = usual - limits.typical if bursts[at] else so_far - _running(limits.typical, counts)
        example = (
            f"has {np.exp(excess[at]):.2g} times the usual volatility in channel {at[2]} from "
            f"t = {seen[at[1] * bursts[at]]:g} to t = {seen[at[1] + 1]:g}"
        )
        add_cause(odd, "a volatility far from the one", example)
    if not causes:
        return None
    return (
        f"{' '.join(causes)} Their Y and Z are unreliable from then on. Check the prices' "
        "scale and unit of time, adjust them for splits, or train on a model closer to them."
    )


def _widening(observed: Array, fitted: Array, exceeded: float) -> Array:
    """Return how much a limit on log volatility widens when fewer moves are observed."""
    wide, narrow = (_spreads(tuple(n.tolist()), exceeded) for n in (observed, fitted))
    return np.log(wide / narrow)[:, None] / 2 + math.copysign(_HALF_PRECISION, 0.5 - exceeded)


@functools.lru_cache(1024)
def _spreads(counts: tuple[int, ...], exceeded: float) -> Array:
    n_moves = np.maximum(counts, 1)
    return chdtri(n_moves, exceeded) / n_moves
