"""From exercise at the nodes to exercise at any time.

Where the value meets the obstacle smoothly, a rule that is best for dates Δt apart loses c Δt
against exercise at any time. Acting on every m-th of those dates alone, the same rule loses

    c Δt m (1 + 4β² (1 − 1/√m)²),    β = −ζ(½) / √(2π),

since the state overshoots the rule's boundary by β√(m Δt) on average, with a variance of m Δt / 4.
So the paths that give Y0 also give c Δt, once for each m.

An issuer often acts at a kink of its payoff, which the value does not meet smoothly. The loss is
then c √Δt, and that of a thinned rule follows no general law. So a game is solved three times,
with the best rule for each m, and extrapolated from m = 1 and 2. Doing the same from m = 2 and 4
leaves twice the error, so the gap between the two measures it.
"""

import itertools

import numpy as np
import torch

from sigbsde._types import Array
from sigbsde.solver._batches import SegmentDataset
from sigbsde.solver._inference import batches
from sigbsde.solver._state import BSDE
from sigbsde.solver.schemes._chaos import ChaosScheme
from sigbsde.solver.schemes._variants import EXTRA_LOSSES, STRIDES, open_nodes, root_steps

# The bias left (`_LEFT`), interpolated in the gap between the two estimates (`_APART`), both as
# shares of the first. The gap is a third at a jump in the obstacle, where the loss falls only as
# √Δt. Even with no gap some is left, since an error in the rule's boundary moves both.
_APART, _LEFT = (-1.0, -0.1, 0.15, 0.3), (1.0, 0.2, 0.2, 3.0)
# The least share of a game's gain that stays in the bar, for when the gap is lost in its noise.
_GAME_LEFT = 0.025
# The knots of the gain at each later node, and the most paths that it is measured on.
_N_KNOTS, _MOST_PATHS = 16, 8_000


def date_draws(losses: Array) -> dict[str, Array]:
    """Return draws of Y0's gain c Δt and of its two estimates' gap, from `losses` (n, k, 2)."""
    near, far = np.moveaxis(losses / EXTRA_LOSSES, 2, 0)
    return {"dates": 2 * near - far, "dates_gap": near - far}


def game_draws(losses: Array, bsde: BSDE, node_times: Array) -> dict[str, Array]:
    """Return the same for a game, from its three variants' `losses` (n, k, 2)."""
    fine, middle, coarse = root_steps(bsde, node_times)
    near, far = np.moveaxis(losses, 2, 0)
    gain = near * fine / (middle - fine)
    return {"dates": gain, "dates_gap": gain + near - (far - near) * middle / (coarse - middle)}


@torch.no_grad()
def exercise_gain(scheme: ChaosScheme, data: SegmentDataset) -> Array:
    """Return a `Design`'s table: the same gain from every node on, as it varies with the value.

    It is the mean within quantiles of the value, on paths that go on. Deeper in the region of
    exercise it stays as at the boundary, which moves the rule towards that of exercise at any time.
    """
    bsde, times = scheme.equation.bsde, data.features.grid.node_times
    some = SegmentDataset(data.features, data.targets, data.scales, data.rows[:_MOST_PATHS])
    parts = zip(*map(scheme.gains, batches(scheme, some)), strict=True)
    values, goes_on, gains = (torch.cat(part).cpu().numpy() for part in parts)
    limit = np.zeros((2, *values.shape[1:], _N_KNOTS))
    is_open = open_nodes(bsde, len(times) - 1, STRIDES[0])
    # Time 0 has Y0's own gain, and maturity none. A closed node takes the gain of a neighbour.
    for node, j in itertools.product(range(1, len(times) - 1), range(values.shape[2])):
        at = node if is_open[node] else node - 1 if node > 1 else 2
        if len(rows := np.flatnonzero(goes_on[:, at, j])) >= _N_KNOTS:
            for i, own in enumerate(np.array_split(rows[values[rows, at, j].argsort()], _N_KNOTS)):
                limit[:, node, j, i] = values[own, at, j].mean(), gains[own, at, j].mean()
    limit[1] = limit[1].clip(min=None if bsde.is_game else 0)
    return limit


def game_bias(gain: Array, gap: Array, has_trigger: bool) -> Array:
    """Return the bias that may remain after adding the `gain`.

    A trigger may lie nearer to the payoff's kink than any variant resolves. The extrapolation is
    then not relied on, and the bar reaches back to the value at the nodes.
    """
    return np.maximum(np.abs(gap), (1 if has_trigger else _GAME_LEFT) * np.abs(gain))


def date_bias(gain: Array, gap: Array) -> Array:
    """Return the bias that may remain after adding the mean `gain`, given the mean `gap`."""
    first = np.abs(gain - gap)
    return np.maximum(first * np.interp(gap / (first + 1e-30), _APART, _LEFT), np.abs(gap) / 2)
