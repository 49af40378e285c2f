"""Taking the mean error at each node off the trained network's values.

The optimiser divides each gradient by its recent size, so rare large residuals count for too little
and V ends at the wrong level, by about a tenth of a per cent. Y0's own correction removes that at
time 0 alone.
"""

from dataclasses import replace

import numpy as np
import torch

from sigbsde.solver._batches import SegmentDataset
from sigbsde.solver._inference import batches
from sigbsde.solver._state import Scales
from sigbsde.solver.schemes._scheme import Scheme

# One path is read for so many that training drew. Fewer would be less noisy, and take longer.
_DRAWS_A_PATH = 24
# With fewer paths than this, their noise cannot be judged.
_LEAST_PATHS = 500


@torch.no_grad()
def levelled(scheme: Scheme, training: SegmentDataset, n_drawn: int) -> Scales:
    """Add the errors to the `scheme`'s trend, each shrunk by its noise. Return the new scales."""
    features, scales = training.features, training.scales
    rows = training.rows[:: max(1, len(training) * _DRAWS_A_PATH // max(n_drawn, 1))]
    if len(rows) < _LEAST_PATHS or features.payments.events or not scheme.is_corrected:
        return scales
    some = SegmentDataset(features, training.targets, scales, rows)
    errors = torch.cat([scheme.later(batch)[0][:, :-1] for batch in batches(scheme, some)]).cpu()
    mean, noise = errors.mean(dim=0), errors.var(dim=0) / len(errors)
    shifts = (mean * (1 - 4 * noise / mean.square()).clamp(min=0)).nan_to_num(0, 0, 0).numpy()
    trend = scales.trend + np.pad(shifts, [(0, 1), (0, 0)])
    scheme.trend.copy_(torch.from_numpy(trend))
    return replace(scales, trend=trend)
