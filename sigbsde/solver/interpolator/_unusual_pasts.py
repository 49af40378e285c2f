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
    amounts = features.locked_in[sample_of(len(features), features.locked_in[0].size)]
    usual = np.quantile(amounts, [_TAIL, 1 - _TAIL], axis=0)
    known = UnusualPasts(usual, 0.0, np.ones_like(scale))
    ends = np.array([features.locked_in.min(axis=0), features.locked_in.max(axis=0)])
    return replace(known, furthest=float(_beyond(known, ends, scale).max()))


def distances(fitted: Fitted, known: UnusualPasts, features: Features, times: Array) -> Array:
    """Return how far each past lies beyond the usual amounts, in spreads of g, (n, m)."""
    nodes = features.grid.node_times.searchsorted(times + features.grid.slack) - 1
    return _beyond(known, features.locked_in, fitted.design.scales.scale)[:, nodes]


def are_unseen(fitted: Fitted, features: Features, times: Array) -> Array | bool:
    """Return which pasts lie twice as far out as any that is known."""
    if fitted.errors is None or (known := fitted.errors.unusual_pasts) is None:
        return False
    return distances(fitted, known, features, times) > 2 * known.furthest + _MARGIN


def _beyond(known: UnusualPasts, amounts: Array, scale: Array) -> Array:
    low, high = known.usual
    return np.maximum(low - amounts, amounts - high).max(axis=2, initial=0) / scale.mean()
