"""What exercise at any time adds at later nodes, and the bias that its gain leaves in Y0.

`schemes/_exercise.py` gives the draws, and the theory.
"""

import itertools

import numpy as np
import torch

from sigbsde._types import Array
from sigbsde.features._features import Features
from sigbsde.paths._ranges import from_columns
from sigbsde.payments._rights import Rights
from sigbsde.solver._batches import SegmentDataset
from sigbsde.solver._inference import batches
from sigbsde.solver._state import BSDE
from sigbsde.solver._torch_modes import own_modes
from sigbsde.solver.schemes._chaos import ChaosScheme
from sigbsde.solver.schemes._exercise import extra_loss, gain_draws
from sigbsde.solver.schemes._survival import survival_of
from sigbsde.solver.schemes._variants import STRIDES, open_nodes

# The knots of the gain at each later node, and the most paths that it is measured on.
_N_KNOTS, _MOST_PATHS = 16, 8_000


@torch.no_grad()
def exercise_gain(scheme: ChaosScheme, data: SegmentDataset) -> Array:
    """Return a `Design`'s table: the gain from every node on, as it varies with the value.

    It is the mean within quantiles of the value, on paths that go on. Deeper in the region of
    exercise it stays as at the boundary, which moves the rule towards that of exercise at any time.
    """
    bsde, n_segments, parts = scheme.equation.bsde, data.features.grid.n_segments, []
    some = SegmentDataset(data.features, data.targets, data.scales, data.rows[:_MOST_PATHS])
    for batch in batches(scheme, some):
        run = scheme.run(batch)
        ends = run.transitions.stops
        if (survival := survival_of(run.batch)) is not None:
            ends = ends | survival.ended
        draws = run.after, ~ends, gain_draws(scheme, run, scheme.adjoint(run))
        parts.append([part[: len(batch)].cpu().numpy() for part in draws])
    values, goes_on, gains = map(np.concatenate, zip(*parts, strict=True))
    table = np.zeros((2, *values.shape[1:], _N_KNOTS))
    is_open = open_nodes(bsde, n_segments, STRIDES[0])
    # Time 0 has Y0's own gain, and maturity none. A closed node takes the gain of a neighbour.
    for node, j in itertools.product(range(1, n_segments), range(values.shape[2])):
        at = node if is_open[node] else node - 1 if node > 1 else 2
        if len(rows := np.flatnonzero(goes_on[:, at, j])) >= _N_KNOTS:
            for i, own in enumerate(np.array_split(rows[values[rows, at, j].argsort()], _N_KNOTS)):
                table[:, node, j, i] = values[own, at, j].mean(), gains[own, at, j].mean()
    table[1] = table[1].clip(min=None if bsde.is_game else 0)
    return table


def is_smooth(features: Features, bsde: BSDE) -> bool:
    """Return whether the loss of the nodes is sure to fall as Δt.

    That needs a payoff with no concave kink, and two steps or more between the rarest dates.
    """
    layout, times = features.layout, features.grid.node_times
    x = layout.market.removed_from(features.x).astype(np.float64)
    parameters, events = from_columns(layout.parameters, x[:, 0]), features.contract.path_events
    rights = Rights.of((*events, *bsde.x_events), times, x[..., : layout.n_states], parameters)
    with own_modes():
        return len(times) > 2 * STRIDES[-1] and not rights.has_concave_kink(x)


def game_bias(gain: Array, gap: Array, has_trigger: bool) -> Array:
    """Return the bias that may remain after adding the `gain`, given the size of the `gap`.

    A trigger may lie nearer to the payoff's kink than any variant resolves. The extrapolation is
    then not relied on, and the bar reaches back to the value at the nodes.
    """
    return np.maximum(gap, has_trigger * np.abs(gain))


def date_bias(gain: Array, gap: Array, *, is_smooth: bool) -> Array:
    """Return the bias that may remain after adding the mean `gain`, given the mean `gap`.

    Where the fit is smooth, the overshoot's term holds only for the best boundary, so its share of
    the gain stays in the bar. Elsewhere the nodes may lose c √Δt, and the bar spans twice that.
    """
    first, stride = np.abs(gain - gap), STRIDES[0]
    if is_smooth:
        return np.hypot(gap, first * (1 - (stride - 1) / extra_loss(stride)))
    return np.abs(2 * first * extra_loss(stride) / (stride**0.5 - 1) - gain) + np.abs(gap)
