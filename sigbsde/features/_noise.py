"""What the solver needs of the Brownian path in each segment."""

from dataclasses import dataclass
from itertools import accumulate
from typing import Any

import numpy as np

from sigbsde._kernels import kernel
from sigbsde._records import Rows
from sigbsde._types import Array
from sigbsde.contract._grid import Grid
from sigbsde.contract._payments import Exits

# Beyond this many Brownian motions, the pairs are too many to be worth their memory.
_MAX_AREA_DIMENSION = 4
# The most pairs of a Brownian motion with a functional, and with a state, that get a term each.
# More would add more noise than they remove. Saved weights fix both numbers.
_MAX_FUNCTIONAL_PAIRS, _MAX_STATE_PAIRS = 16, 8


def area_pairs(n_brownian: int) -> list[tuple[int, int]]:
    dimension = n_brownian if n_brownian <= _MAX_AREA_DIMENSION else 0
    return [(j, k) for j in range(dimension) for k in range(j + 1, dimension)]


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
    x_integral : ∫(x_s − x_0) dW^j for each of the `integrated_columns`, and each j.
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


def noise_terms(grid: Grid, brownian: Array, integrated: Array | None = None) -> SegmentNoise:
    pairs = np.array(area_pairs(brownian.shape[2]), np.intp).reshape(-1, 2)
    weights = 1 / (np.diff(grid.times) * len(grid.tilts))
    tilt, variation, area = _sums(brownian, grid.nodes, grid.tilts, weights, pairs)
    at_nodes, lengths = np.take(brownian, grid.nodes, axis=1), grid.lengths[:, None]
    partial = np.take(brownian, grid.middles, axis=1) - at_nodes[:, :-1]
    increment, roots = np.diff(at_nodes, axis=1), np.sqrt(lengths)
    noise = SegmentNoise(increment / roots, partial / roots, tilt, area / lengths, variation)
    if integrated is not None:
        nodes = np.tile(grid.nodes, (len(brownian), 1))
        noise.x_integral = ito_sums(integrated, brownian, nodes[:, :-1], nodes[:, 1:]) / roots
    return noise


@kernel
def ito_sums(values: Array, brownian: Array, starts: Array, ends: Array) -> Array:
    """Return Σ (x − x_start) ΔW between points (n, m), as (n, m, width of x × n_brownian)."""
    d = brownian.shape[2]
    sums = np.empty((len(starts), starts.shape[1], values.shape[2] * d))
    for i, span, column, j in np.ndindex((*starts.shape, values.shape[2], d)):
        first, last = np.uintp(starts[i, span]), np.uintp(ends[i, span])
        total, start = 0.0, values[i, first, column]
        for step in range(first, last):
            move = brownian[i, step + np.uintp(1), j] - brownian[i, step, j]
            total += (values[i, step, column] - start) * move
        sums[i, span, column * d + j] = total
    return sums


@kernel
def _sums(
    brownian: Array, nodes: Array, tilts: Array, weights: Array, pairs: Array
) -> tuple[Array, Array, Array]:
    """Return Σ tilt ΔW by segment, Σ weight ΔW² over the path, and Lévy areas by segment."""
    n_paths, n_segments, d = len(brownian), len(nodes) - 1, brownian.shape[2]
    tilt, area = np.empty((n_paths, n_segments, d)), np.empty((n_paths, n_segments, len(pairs)))
    variation = np.zeros((n_paths, d))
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
        for pair in range(len(pairs)):
            a, b, swept = w[:, pairs[pair, 0]], w[:, pairs[pair, 1]], 0.0
            for step in range(len(leans)):
                swept += (a[step] - a[0]) * (b[step + 1] - b[step])
                swept -= (b[step] - b[0]) * (a[step + 1] - a[step])
            area[i, segment, pair] = swept
    return tilt, variation, area
