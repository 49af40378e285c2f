"""Pasts that have locked in an unusual amount. Few were trained on, so their errors are larger."""

from dataclasses import replace

import numpy as np

from sigbsde._types import Array
from sigbsde.features._features import Features
from sigbsde.solver._batches import sample_of
from sigbsde.solver._state import Fitted, UnusualPasts

# The share of the training paths beyond each end of the usual amounts. A bar for 95 % of the paths
# says nothing of fewer.
_TAIL = 0.05
# Of the spread of g: an amount that no known past came near may still be this far out.
_MARGIN = 0.02


def learn(features: Features, scale: Array) -> UnusualPasts:
    """Return what the training paths lock in. All of an unusual amount is in doubt, so far."""
    amounts = features.locked_in
    usual = np.quantile(amounts[sample_of(len(amounts), amounts[0].size)], [_TAIL, 1 - _TAIL], 0)
    known = UnusualPasts(usual, 0.0, np.ones_like(scale))
    ends, nodes = np.array([amounts.min(axis=0), amounts.max(axis=0)]), np.arange(amounts.shape[1])
    changes = np.abs(np.diff(amounts, axis=1)).max() / scale.mean()
    return replace(known, furthest=max(distances(known, scale, nodes, ends, ends).max(), changes))


def distances(known: UnusualPasts, scale: Array, nodes: Array, then: Array, now: Array) -> Array:
    """Return how unusual each past is, in spreads of g.

    That is how far its amounts lay beyond the usual `then`, at the last of the `nodes`, plus how
    far they have moved by `now`.
    """
    low, high = known.usual[:, nodes]
    beyond = np.maximum(low - then, then - high).clip(min=0) + np.abs(now - then)
    return beyond.max(axis=-1) / scale.mean()


def are_unseen(known: UnusualPasts, found: Array) -> Array:
    """Return which of these distances are twice as large as any that is known."""
    return found > 2 * known.furthest + _MARGIN


def unseen_past_doubt(fitted: Fitted, features: Features) -> str | None:
    """Say if some paths have locked in an amount at a node that training never came near."""
    known = fitted.errors.unusual_pasts if fitted.errors else None
    if known is None or not features.layout.n_locked_in:
        return None
    amounts = features.locked_in[:, : min(features.n_reached, features.grid.n_segments)]
    found = distances(
        known, fitted.design.scales.scale, np.arange(amounts.shape[1]), amounts, amounts
    )
    if not (n_unseen := are_unseen(known, found).any(axis=1).sum()):
        return None
    return (
        f"{n_unseen:,} path(s) have locked in an amount far from any that training met, so their "
        "values are extrapolated. value_at simulates on from such a past."
    )
