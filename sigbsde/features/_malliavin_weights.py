"""Malliavin weights: sums over the first segment whose product with a claim has Z0 for its mean.

If ξ = ∫Z dW, then E[ξ ΔW_j] / Δt_j is the mean of Z over step j. Alone, the first step's is too
noisy. So a curve is fitted through all the first segment's, which is a fixed weighted sum of them.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from sigbsde._records import Rows
from sigbsde._types import Array
from sigbsde.contract._grid import Grid
from sigbsde.features._noise import FinePaths

# The most that the curve's freedom may multiply the noise of Z's plain mean over the segment.
_MAX_NOISE = 10.0


@dataclass
class MalliavinWeights(Rows):
    """Sums over the first segment's steps, with the weights of `curve_weights`.

    in_step, at_start : of ΔW, (n, n_brownian), for the curve's first step and for its start.
    moves : of (x_s − x_0) Δt for the `integrated_columns`, with the weights for the start.
    """

    in_step: Any
    at_start: Any
    moves: Any

    @classmethod
    def of(cls, paths: FinePaths, weights: Array) -> Self:
        points = slice(paths.grid.nodes[1] + 1)
        steps = np.diff(paths.brownian[:, points], axis=1)
        in_step, at_start = np.einsum("wt,ntd->wnd", weights, steps)
        x = steps[..., :0] if paths.integrated is None else paths.integrated[:, : steps.shape[1]]
        shares = weights[1] * np.diff(paths.grid.times[points])
        return cls(in_step, at_start, np.einsum("t,ntf->nf", shares, x - x[:, :1]))


def curve_weights(grid: Grid, dates: Array) -> Array:
    """Return the weights of ΔW_j for the curve's first step and for its start, (2, n_steps).

    With u the time from 0 to 1, the curve has 1, u, √u and a step at each of the contract's dates,
    as far as the steps can tell them apart. Z moves as √u beside a running extreme. The shape that
    Simpson's rule for the driver leaves in those means is fitted too, and then left out.
    """
    times = grid.times[: grid.nodes[1] + 1]
    u = (times - times[0]) / grid.lengths[0]
    lengths = np.diff(u)
    line, root = (np.diff(u ** (p + 1)) / ((p + 1) * lengths) for p in (1, 0.5))
    simpson = 2 / 3 * (np.arange(len(lengths)) < grid.middles[0]) + line - 5 / 6
    passed = np.searchsorted(np.sort(dates), times[:-1] + grid.slack)
    shapes, in_step = [np.ones(len(lengths))], [1.0]
    for shape in (line, simpson, root, passed - passed[0]):
        wider = np.array([*shapes, shape])
        gram = (wider * lengths) @ wider.T
        if np.linalg.cond(gram) < 1e10 and np.linalg.inv(gram)[0, 0] <= _MAX_NOISE**2:
            shapes.append(shape)
            in_step.append(0.0 if shape is simpson else shape[0])
    basis = np.array(shapes)
    coefficients = np.linalg.solve((basis * lengths) @ basis.T, basis) / grid.lengths[0]
    return np.array([in_step @ coefficients, coefficients[0]])
