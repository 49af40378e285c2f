"""What the solver needs of the Brownian path in each segment."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import accumulate, combinations
from typing import Any

import numpy as np

from sigbsde._kernels import kernel
from sigbsde._records import Rows
from sigbsde._types import Array
from sigbsde.contract._grid import Grid
from sigbsde.contract._payments import Exits
from sigbsde.features._jump_sums import JumpSums
from sigbsde.features._locked_in import LockedIn
from sigbsde.paths._functionals import gather_points

# Beyond this many Brownian motions, the pairs are too many to be worth their memory.
_MAX_AREA_DIMENSION = 4
# The most pairs of a Brownian motion with a functional, and with a state, that get a term each.
# More would add more noise than they remove. Saved weights fix both numbers.
_MAX_FUNCTIONAL_PAIRS, _MAX_STATE_PAIRS = 16, 8


def area_pairs(n_brownian: int) -> list[tuple[int, int]]:
    return list(combinations(range(n_brownian), 2)) if n_brownian <= _MAX_AREA_DIMENSION else []


@dataclass
class StoppedNoise(Rows):
    """The segment in which each path is knocked out, with its noise stopped there.

    Arrays are (n, 1 or k, ...), with a column for each of a book's barriers.

    segment : its number; −1 for an exit at the start, and n_segments if there is none.
    lived : the share of it before the exit.
    increment, tilt, area, jump, x_integral : as in `SegmentNoise`.
    clock : the stopped increment's variance, its covariance with the tilt, and the tilt's variance.
    exits : those that training uses, with touches between the grid's points, and discounted.
    """

    segment: Any
    lived: Any
    increment: Any
    tilt: Any
    area: Any
    clock: Any
    exits: Exits
    jump: Any = None
    x_integral: Any = None


@dataclass
class SegmentNoise(Rows):
    """Each segment's noise, with time rescaled to [0, 1]. Most arrays are (n, n_segments, ·).

    increment : ΔW, a standard normal.
    partial : the increment up to the segment's middle point.
    tilt : ∫(s − centre) dW, a standard normal that is independent of ΔW.
    area : ∫ W^j dW^k − W^k dW^j for each pair, with a variance near 1.
    variation : the mean of ΔW² / Δt over the whole path's steps, which should be near 1.
    x_middle : x at the middle point.
    x_integral : ∫(x_s − x_0) dW^j for each of the `integrated_columns`, and each j. If the states
        are among them, the same with (x_s − x_0)² follows.
    jump, jump_partial : the moves of the `JumpSums`, over the segment and up to its middle.
    likelihood : under importance sampling of W, each segment's ratio dP/dQ.
    policy, policy_middle : the guess that a coupled model followed, at the nodes and middles.
    gains : the discounted gains of a hedge by that guess, which are a control variate for Y.
    """

    increment: Any
    partial: Any
    tilt: Any
    area: Any
    variation: Any
    x_middle: Any = None
    jump: Any = None
    jump_partial: Any = None
    likelihood: Any = None
    policy: Any = None
    policy_middle: Any = None
    gains: Any = None
    stopped: StoppedNoise | None = None
    x_integral: Any = None


@dataclass
class FinePaths:
    """A chunk of paths with their noise, at every point of the `grid`. Arrays are (n, n_times, ·).

    x : the columns of x, in parts. The first part is the states.
    past_channels : maps states to the channels whose time integrals the interpolator reads.
    integrated : the `integrated_columns` of x, if there are any.
    policy : the Y and Z that a coupled model followed.
    gains : the discounted gains so far of that policy's hedge.
    stops : the point at which a knock-out stops each path, or n_times, (n, 1 or k).
    locked_in : what their pasts lock in, if that can change between the nodes.
    """

    grid: Grid
    x: list[Array]
    past_channels: Callable[[Array], Array]
    brownian: Array
    integrated: Array | None
    jumps: JumpSums | None = None
    policy: Array | None = None
    gains: Array | None = None
    stops: Array | None = None
    locked_in: LockedIn | None = None

    @property
    def degree(self) -> int:
        """The highest power of the `integrated` columns' moves that gets a term."""
        return 1 + (0 in integrated_columns(self.x[0].shape[2], 0, self.brownian.shape[2]))

    def by_segment(self) -> SegmentNoise:
        grid = self.grid
        noise = noise_terms(grid, self.brownian, self.integrated, self.degree)
        noise.x_middle = gather_points(self.x, grid.middles)
        if self.jumps is not None:
            noise.jump, noise.jump_partial = self.jumps.moves(grid)
        if self.policy is not None:
            noise.policy = self.policy[:, grid.nodes]
            noise.policy_middle = self.policy[:, grid.middles]
        if self.gains is not None:
            noise.gains = np.diff(self.gains[:, grid.nodes], axis=1)
        return noise

    def stopped(self, exits: Exits) -> StoppedNoise:
        """Return the noise of each exit's segment up to the `stops`, which end the exits' steps."""
        grid, stops, jumps, n_times = self.grid, self.stops, self.jumps, len(self.grid.times)
        assert stops is not None
        segments = np.searchsorted(grid.nodes, stops) - 1
        rows, columns = np.nonzero((stops > 0) & (stops < n_times))
        at, stop, each = segments[rows, columns], stops[rows, columns], np.arange(len(rows))

        def placed(values: Array) -> Array:
            result = np.zeros((*stops.shape, *values.shape[1:]), np.float32)
            result[rows, columns] = values
            return result

        frozen = self.brownian[rows[:, None], np.minimum(np.arange(n_times), stop[:, None])]
        integrated = None if self.integrated is None else self.integrated[rows]
        terms, start = noise_terms(grid, frozen, integrated, self.degree), grid.nodes[at]
        weights = np.repeat(grid.lengths, np.diff(grid.nodes)) ** -0.5
        rates = np.column_stack([weights**2, weights * grid.tilts, grid.tilts**2])
        clock = np.pad((rates * np.diff(grid.times)[:, None]).cumsum(axis=0), [(1, 0), (0, 0)])
        return StoppedNoise(
            segment=segments.astype(np.float32),
            lived=placed((exits.times[rows, columns] - grid.node_times[at]) / grid.lengths[at]),
            increment=placed(terms.increment[each, at]),
            tilt=placed(terms.tilt[each, at]),
            area=placed(terms.area[each, at]),
            clock=placed(clock[stop] - clock[start]),
            exits=exits,
            jump=jumps and placed(jumps.whole(rows, stop) - jumps.whole(rows, start)),
            x_integral=None if integrated is None else placed(terms.x_integral[each, at]),
        )


def integrated_columns(n_states: int, n_functionals: int, n_brownian: int) -> range:
    """Return which of the states and then the functionals get the terms ∫(x_s − x_0) dW.

    With one Brownian motion, polynomials in W follow the states well enough.
    """
    with_states = n_brownian > 1 and n_states * n_brownian <= _MAX_STATE_PAIRS
    with_functionals = n_functionals * n_brownian <= _MAX_FUNCTIONAL_PAIRS
    return range(0 if with_states else n_states, n_states + n_functionals * with_functionals)


def integrated_values(columns: list[Array], n_brownian: int) -> Array | None:
    """Return the `integrated_columns` of the states and functionals, or None if there are none."""
    widths = [column.shape[2] for column in columns]
    chosen = integrated_columns(widths[0], sum(widths[1:]), n_brownian)
    firsts = accumulate(widths, initial=0)
    if not (parts := [c for c, first in zip(columns, firsts, strict=False) if first in chosen]):
        return None
    values = np.asarray(np.concatenate(parts, axis=2) if len(parts) > 1 else parts[0], np.float64)
    # A functional may be undefined between the nodes. Any stand-in keeps the terms' zero mean.
    return values if np.isfinite(values.sum()) else np.nan_to_num(values, posinf=0, neginf=0)


def noise_terms(
    grid: Grid, brownian: Array, integrated: Array | None = None, degree: int = 1
) -> SegmentNoise:
    """Return the terms that W gives, with ∫(x_s − x_0) dW for any `integrated` columns of x."""
    weights = 1 / (np.diff(grid.times) * len(grid.tilts))
    tilt, variation = _tilts_and_variation(brownian, grid.nodes, grid.tilts, weights)
    at_nodes, roots = np.take(brownian, grid.nodes, axis=1), np.sqrt(grid.lengths)[:, None]
    partial = np.take(brownian, grid.middles, axis=1) - at_nodes[:, :-1]
    nodes, d = np.tile(grid.nodes, (len(brownian), 1)), brownian.shape[2]
    area = tilt[..., :0]
    if pairs := area_pairs(d):
        j, k = np.transpose(pairs)
        sums = ito_sums(brownian, brownian, nodes[:, :-1], nodes[:, 1:], 1)
        area = (sums[..., j * d + k] - sums[..., k * d + j]) / grid.lengths[:, None]
    noise = SegmentNoise(np.diff(at_nodes, axis=1) / roots, partial / roots, tilt, area, variation)
    if integrated is not None:
        arguments = integrated, brownian, nodes[:, :-1], nodes[:, 1:]
        noise.x_integral = np.dstack([ito_sums(*arguments, p + 1) for p in range(degree)]) / roots
    return noise


@kernel
def ito_sums(values: Array, brownian: Array, starts: Array, ends: Array, power: int) -> Array:
    """Return Σ (x − x_start)^power ΔW between points (n, m), as (n, m, x's width × n_brownian)."""
    d = brownian.shape[2]
    sums = np.empty((len(starts), starts.shape[1], values.shape[2] * d))
    for i, span, column, j in np.ndindex((*starts.shape, values.shape[2], d)):
        first, last = np.uintp(starts[i, span]), np.uintp(ends[i, span])
        total, start = 0.0, values[i, first, column]
        for step in range(first, last):
            move = brownian[i, step + np.uintp(1), j] - brownian[i, step, j]
            gap = values[i, step, column] - start
            total += (gap if power == 1 else gap * gap) * move
        sums[i, span, column * d + j] = total
    return sums


@kernel
def _tilts_and_variation(
    brownian: Array, nodes: Array, tilts: Array, weights: Array
) -> tuple[Array, Array]:
    """Return Σ tilt ΔW over each segment, and Σ weight ΔW² over the whole path."""
    n_paths, n_segments, d = len(brownian), len(nodes) - 1, brownian.shape[2]
    tilt, variation = np.empty((n_paths, n_segments, d)), np.zeros((n_paths, d))
    for i, segment in np.ndindex((n_paths, n_segments)):
        first, last = nodes[segment], nodes[segment + 1]
        w, leans, shares = brownian[i, first : last + 1], tilts[first:last], weights[first:last]
        for j in range(d):
            linear = square = 0.0
            for step in range(len(leans)):
                move = w[step + 1, j] - w[step, j]
                linear, square = linear + move * leans[step], square + move * move * shares[step]
            tilt[i, segment, j] = linear
            variation[i, j] += square
    return tilt, variation
