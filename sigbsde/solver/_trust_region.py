"""A trust region for the Y and Z that the driver sees in training.

A steep driver turns an error in Y or Z into a larger error in its target, and training runs away.
By the comparison theorem Y lies between the solutions of two ODEs, from the least and the greatest
payoff, and its moves bound Z. A network that has converged is inside, and Y0 never uses the region.
"""

import numpy as np
import torch

from sigbsde._checks import NotFiniteError
from sigbsde.contract._regimes import repeated
from sigbsde.solver._batches import SegmentDataset, as_tensor
from sigbsde.solver._equation import Equation

# Paths on which the driver's extremes are taken, and the ODEs' steps a segment. More is surer, and
# slower.
_N_PATHS, _ODE_STEPS = 256, 8
# The region is widened by this share. Less could clip the true Y; more restrains training less.
_MARGIN = 0.02


@torch.no_grad()
def trust_region(equation: Equation, data: SegmentDataset) -> torch.Tensor | None:
    """Return the least and greatest standardised Y, (2, k), or None if no comparison holds."""
    if not equation.has_driver or data.y is None:
        return None
    batch = data[np.unique(np.linspace(0, len(data) - 1, _N_PATHS).astype(int))][0]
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
            for node in np.repeat([i + 1, i], _ODE_STEPS // 2):
                y = path[-1].expand(len(x), -1, -1)
                rates = equation.drift(times[[node, node]], x[:, [node, node]], y, z)
                rates = torch.stack([rates[:, 0].amin(dim=0), rates[:, 1].amax(dim=0)])
                path.append(path[-1] + rates * (times[i + 1] - times[i]) / _ODE_STEPS)
    except NotFiniteError:
        return None
    low, high = torch.cat(path).aminmax(dim=0)
    margin = _MARGIN * (high - low).clamp(min=1)
    return torch.stack([low - margin, high + margin])
