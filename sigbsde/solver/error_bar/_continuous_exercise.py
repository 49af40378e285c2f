"""What exercise at any time adds at later nodes, and the bias that its gain leaves in Y0.

`schemes/_exercise.py` gives the draws, and the theory.
"""

import itertools
from dataclasses import replace

import numpy as np
import torch

from sigbsde._types import Array
from sigbsde.features._features import Features
from sigbsde.solver._batches import SegmentDataset
from sigbsde.solver._inference import batches
from sigbsde.solver._state import BSDE
from sigbsde.solver._x_events import with_x_events
from sigbsde.solver.schemes._chaos import ChaosScheme
from sigbsde.solver.schemes._exercise import gain_draws
from sigbsde.solver.schemes._survival import survival_of
from sigbsde.solver.schemes._variants import STRIDES, open_nodes

# The bias left (`_LEFT`), interpolated in the gap between the two estimates (`_APART`), both as
# shares of the first. The gap is a third at a jump in the obstacle, where the loss falls only as
# √Δt. Even with no gap some is left, since an error in the rule's boundary moves both.
_APART, _LEFT = (-1.0, -0.1, 0.15, 0.3), (1.0, 0.2, 0.2, 3.0)
# The least share of a game's gain that stays in the bar, for when the gap is lost in its noise.
_GAME_LEFT = 0.025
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
    """Return whether the value is sure to meet the obstacle smoothly.

    It does if the obstacle is the contract's only event and is convex, which rules out a jump or a
    cap. That is tested halfway between pairs of paths.
    """
    if features.contract.path_events or bsde.payoff_jumps:
        return False
    x, amounts = features.x.astype(np.float64), features.payments.amounts[:, :, -1]
    try:
        halfway = with_x_events(replace(features, x=(x + x[::-1]) / 2), bsde.x_events)
    except Exception:  # The obstacle need not be defined where no path goes.
        return False
    excess = halfway.payments.amounts[:, :, -1] - (amounts + amounts[::-1]) / 2
    return bool((excess <= 1e-5 * np.abs(amounts).max()).all())


def game_bias(gain: Array, gap: Array, has_trigger: bool) -> Array:
    """Return the bias that may remain after adding the `gain`.

    A trigger may lie nearer to the payoff's kink than any variant resolves. The extrapolation is
    then not relied on, and the bar reaches back to the value at the nodes.
    """
    return np.maximum(np.abs(gap), (1 if has_trigger else _GAME_LEFT) * np.abs(gain))


def date_bias(gain: Array, gap: Array, *, is_smooth: bool) -> Array:
    """Return the bias that may remain after adding the mean `gain`, given the mean `gap`.

    On a dozen dates, a smooth obstacle leaves as wide a gap as one with a small jump does. So a
    positive gap is read as a sign of a jump only where one has not been ruled out.
    """
    first = np.abs(gain - gap)
    apart = (np.minimum(gap, 0) if is_smooth else gap) / (first + 1e-30)
    return np.maximum(first * np.interp(apart, _APART, _LEFT), 1.5 * np.abs(gap))
