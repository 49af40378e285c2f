"""What the comparison theorem says of Y.

If g ≥ c, f(t, x, c, 0) ≥ 0 and no event takes c lower, then Y ≥ c; and likewise from above. Only a
sample of g is known, and fresh paths pass its least value, so c is that value only if many paths
share it, and else zero.
"""

import operator
from functools import partial

import numpy as np
import torch

from sigbsde._checks import NotFiniteError
from sigbsde._types import Array
from sigbsde.contract._payments import Payments
from sigbsde.features._features import Features
from sigbsde.solver._equation import Equation
from sigbsde.solver._state import Bounds, Scales
from sigbsde.solver._tensors import float_tensor

# The values on which the driver is tested. More would catch a rarer breach, and take longer.
_SAMPLE_VALUES = 2**21
# Fewer paths than this may share their least g by chance.
_MIN_TIES = 5
# At maturity, exercise that pays within this share of Y's spread of g ties with g, for rounding.
TIE = 1e-4


@torch.no_grad()
def implied_bounds(features: Features, targets: Array, raw: Equation, scales: Scales) -> Bounds:
    """Return the bounds of Y, from `targets` (n, k) and the `raw` equation in user's units."""
    values = features.x[0].size + features.x.shape[1] * targets.shape[1] * features.n_noises
    rows = slice(None, None, max(1, len(features) // max(256, _SAMPLE_VALUES // values)))
    sample = features.take(rows)
    events = features.due().extremes()
    floor, ceiling = (
        side * _floor(side, side * targets, events, sample, raw, scales) for side in (1, -1)
    )
    at_maturity = sample.payments.scaled(sample.discounts()).at([-1])
    last = at_maturity.settle(targets[rows, None] - TIE * scales.scale).exercised[:, 0]
    last &= raw.bsde.parties == ("holder",) and raw.bsde.n_regimes == 1
    is_out = sample.stopped is not None and sample.stopped.exits.times < np.inf
    return Bounds(floor, ceiling, bool(last.any() and (last | is_out).all()))


def _events_keep(side: int, floor: Array, events: Payments) -> Array:
    """Return whether side × Y stays at or above `floor` through each event, if it starts there."""
    keeps = np.ones(len(floor), bool)
    for event in events.events:
        alone = events.without(partial(operator.is_not, event)).in_regimes()
        level = side * floor + np.zeros((*alone.is_due.shape[:2], 1))
        keeps &= (side * alone.value(level) >= floor).all(axis=(0, 1))
    return keeps


def _floor(
    side: int, outcomes: Array, events: Payments, sample: Features, raw: Equation, scales: Scales
) -> Array:
    """Return the floor of side × Y, given the `outcomes` side × g."""
    least = outcomes.min(axis=0)
    is_shared = (outcomes == least).sum(axis=0) >= max(_MIN_TIES, 1e-3 * len(outcomes))
    floor = np.full(len(least), -np.inf)
    for level, applies in ((np.zeros_like(least), least >= 0), (least, is_shared)):
        applies = applies & (level > floor) & _events_keep(side, level, events)
        # Each equation's bound assumes those of the others, so one that fails may undo another.
        while applies.any():
            assumed = np.where(applies, level, floor)
            holds = applies & _holds_up(side, assumed, sample, raw, scales)
            if np.array_equal(holds, applies):
                floor = assumed
                break
            applies = holds
    return floor


def _holds_up(side: int, floor: Array, sample: Features, raw: Equation, scales: Scales) -> Array:
    """Return whether side × f ≥ 0 at each equation's floor, whatever the others' Y and Z."""
    grid, k, bounded = sample.grid, len(floor), np.isfinite(floor)
    t = float_tensor(np.concatenate([grid.node_times, grid.times[grid.middles]]))
    x = float_tensor(np.concatenate([sample.x, sample.driving.x_middle], axis=1))
    # The other equations are drawn near their floors and far from them, with any Z.
    generator = torch.Generator().manual_seed(0)
    draws = torch.randn(*x.shape[:2], k, 2 + sample.n_noises, generator=generator)
    sizes = float_tensor(scales.scale) * (2 * draws[..., 0]).exp().clamp(max=10)
    base = float_tensor(np.where(bounded, floor, side * scales.level))
    y = base + sizes * torch.where(torch.from_numpy(bounded), draws[..., 1].abs(), draws[..., 1])
    z = sizes[..., None] * draws[..., 2:]
    holds = bounded.copy()
    for i in np.flatnonzero(bounded):
        rows = slice(i, None, k) if len(x) > 256 * k else slice(None)
        at_floor, still = y[rows].clone(), z[rows].clone()
        at_floor[..., i], still[:, :, i] = base[i], 0
        try:
            holds[i] = (side * raw.drift(t, x[rows], side * at_floor, still)[..., i] >= 0).all()
        except NotFiniteError:
            holds[i] = False
    return holds
