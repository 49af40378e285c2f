"""What the comparison theorem says of Y: its bounds, and a trust region for training.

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
from sigbsde.contract._regimes import repeated
from sigbsde.features._features import Features
from sigbsde.solver._batches import FEW_PATHS, SegmentDataset, as_tensor, sample_of
from sigbsde.solver._equation import Equation
from sigbsde.solver._scaling import ODE_STEPS
from sigbsde.solver._state import Bounds, Scales
from sigbsde.solver._tensors import float_tensor

# Fewer paths than this may share their least g by chance.
_MIN_TIES = 5
# At maturity, exercise that pays within this share of Y's spread of g ties with g, for rounding.
TIE = 1e-4
# The trust region is widened by this share. Less could clip the true Y; more restrains it less.
_TRUST_MARGIN = 0.02


@torch.no_grad()
def implied_bounds(features: Features, targets: Array, raw: Equation, scales: Scales) -> Bounds:
    """Return the bounds of Y, from `targets` (n, k) and the `raw` equation in user's units."""
    values = features.x[0].size + features.x.shape[1] * targets.shape[1] * features.n_noises
    rows = sample_of(len(features), values)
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
        rows = slice(i, None, k) if len(x) > FEW_PATHS * k else slice(None)
        at_floor, still = y[rows].clone(), z[rows].clone()
        at_floor[..., i], still[:, :, i] = base[i], 0
        try:
            holds[i] = (side * raw.drift(t, x[rows], side * at_floor, still)[..., i] >= 0).all()
        except NotFiniteError:
            holds[i] = False
    return holds


@torch.no_grad()
def trust_region(equation: Equation, data: SegmentDataset) -> torch.Tensor | None:
    """Return the least and greatest standardised Y, (2, k), or None if no comparison holds.

    A steep driver turns an error in Y or Z into a larger error in its target, and training runs
    away. So in training the driver sees Y between the solutions of two ODEs, from the least and the
    greatest payoff, and no larger Z than that allows. A network that has converged is inside.
    """
    if not equation.has_driver or data.y is None:
        return None
    batch = data[np.unique(np.linspace(0, len(data) - 1, FEW_PATHS).astype(int))][0]
    x, times, d = batch.x, equation.node_times, data.features.n_noises
    outcomes, events = data.y.reshape(len(data), -1), data.features.due().extremes()
    extremes = np.stack([outcomes.min(axis=0), outcomes.max(axis=0)])[:, None]
    for node in reversed(range(len(times) if events.events else 0)):
        due = events.at([node]).in_regimes()
        values = np.concatenate([extremes, due.value(repeated(extremes, due.n_regimes))])
        extremes = np.stack([values.min(axis=0), values.max(axis=0)])
    ends = as_tensor((extremes[:, 0] - data.scales.level) / data.scales.scale).to(x)
    z, path = x.new_zeros(len(x), 2, ends.shape[1], d), [ends]
    try:
        if equation.is_coupled(x[:16], d):
            return None
        for i in reversed(range(len(times) - 1)):
            for node in np.repeat([i + 1, i], ODE_STEPS):
                y = path[-1].expand(len(x), -1, -1)
                rates = equation.drift(times[[node, node]], x[:, [node, node]], y, z)
                rates = torch.stack([rates[:, 0].amin(dim=0), rates[:, 1].amax(dim=0)])
                path.append(path[-1] + rates * (times[i + 1] - times[i]) / (2 * ODE_STEPS))
    except NotFiniteError:
        return None
    low, high = torch.cat(path).aminmax(dim=0)
    margin = _TRUST_MARGIN * (high - low).clamp(min=1)
    return torch.stack([low - margin, high + margin])
