"""A short run on half batches before the long one, which ends training if the problem is easy.

Without exercise and under a linear driver, a rougher network costs variance and no bias. There the
long run gains less than the paths that its time would buy. It is meant for values that depend on
the present alone, so it leaves out the LSTM, which is nearly half of a step's time.
"""

from dataclasses import replace

import numpy as np
import torch
from torch import nn

from sigbsde.solver._batches import BATCH_SIZE, SegmentDataset
from sigbsde.solver._inference import batches
from sigbsde.solver.networks._lstm import LSTMNetwork
from sigbsde.solver.schemes._scheme import Scheme

# The pilot run's share of the epochs, and the fewest worth running. A longer one is enough more
# often, and saves less when it is.
_SHARE, _LEAST_EPOCHS = 0.25, 5
# With fewer segments the long run is cheap, and the values between the nodes need it.
_LEAST_SEGMENTS = 16
# The residual, as a share of g's spread, that ends training. More saves time, for a rougher hedge.
_GOOD_RESIDUAL = 0.025


def pilot_epochs(scheme: Scheme, data: SegmentDataset, n_epochs: int, n_batches: int) -> int:
    """Return the pilot run's epochs, or 0. More paths than it can use ask for the best hedge."""
    n_pilot, features = round(_SHARE * n_epochs), data.features
    if (
        n_pilot < _LEAST_EPOCHS
        or features.grid.n_segments < _LEAST_SEGMENTS
        or len(data) > n_pilot * n_batches * BATCH_SIZE
        or scheme.equation.has_decisions
        or np.ptp(features.x[:, 0], axis=0).any()  # Then Y0 is the network's own value.
    ):
        return 0
    return n_pilot * scheme.equation.is_linear(data[:64][0].x, features.n_noises)


def lstms_of(scheme: nn.Module) -> list[LSTMNetwork]:
    return [module for module in scheme.modules() if isinstance(module, LSTMNetwork)]


@torch.no_grad()
def is_enough(scheme: Scheme, unseen: SegmentDataset) -> bool:
    """Return whether the hedge leaves little of g's spread, even with the signatures zeroed.

    Dependence on the signatures takes far longer to learn than dependence on the state.
    """
    residuals = [
        scheme(replace(batch, signature=0 * batch.signature)).residual
        for batch in batches(scheme, unseen)
    ]
    return bool(torch.cat(residuals).std(dim=0).max() < _GOOD_RESIDUAL)
