"""What the solver needs of the Brownian path in each segment."""

import numpy as np

from sigbsde._types import Array
from sigbsde.signatures._grid import Grid

# Beyond this many Brownian motions, the pairs are too many to be worth their memory.
_MAX_AREA_DIMENSION = 4


def area_pairs(n_brownian: int) -> list[tuple[int, int]]:
    dimension = n_brownian if n_brownian <= _MAX_AREA_DIMENSION else 0
    return [(j, k) for j in range(dimension) for k in range(j + 1, dimension)]


def noise_terms(grid: Grid, brownian: Array) -> dict[str, Array]:
    """Summarise W, with each segment rescaled to unit length.

    increment : ΔW, a standard normal.
    partial : the increment up to the segment's middle point.
    tilt : ∫(s − centre) dW, a standard normal that is independent of ΔW.
    area : ∫ W^j dW^k − W^k dW^j for each pair, with a variance near 1.
    variation : the mean of ΔW² / Δt over the whole path's steps, which should be near 1.
    """
    starts, roots = grid.nodes[:-1], np.sqrt(grid.lengths)
    by_channel = np.ascontiguousarray(brownian.transpose(0, 2, 1))
    steps = np.diff(by_channel)
    at_start = by_channel[:, :, starts]
    increment = by_channel[:, :, grid.nodes[1:]] - at_start

    pairs = area_pairs(brownian.shape[2])
    area = np.empty((len(brownian), len(pairs), grid.n_segments))
    for position, (j, k) in enumerate(pairs):
        swept = by_channel[:, j, :-1] * steps[:, k] - by_channel[:, k, :-1] * steps[:, j]
        shift = at_start[:, j] * increment[:, k] - at_start[:, k] * increment[:, j]
        area[:, position] = (np.add.reduceat(swept, starts, axis=1) - shift) / grid.lengths

    terms = {
        "increment": increment / roots,
        "partial": (by_channel[:, :, grid.middles] - at_start) / roots,
        "tilt": np.add.reduceat(steps * grid.tilts, starts, axis=2),
        "area": area,
    }
    weights = 1 / (np.diff(grid.times) * steps.shape[2])
    variation = np.einsum("ndt,t->nd", np.square(steps, out=steps), weights)
    return {name: term.swapaxes(1, 2) for name, term in terms.items()} | {"variation": variation}
