"""From `Segments` to batches of standardised tensors, a whole batch at a time."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from skorch.dataset import Dataset
from torch import Tensor

from sigbsde._records import Rows
from sigbsde._types import Array
from sigbsde.contract._payments import Payments
from sigbsde.contract._regimes import n_regimes_of
from sigbsde.features._features import Features
from sigbsde.features._noise import SegmentNoise
from sigbsde.solver._state import Scales

# The values that are worked on at a time. More is fewer calls, and more memory.
BLOCK_VALUES = 2**23
# A sample of the paths has about so many values, and at least so many paths. More would measure
# them better and catch rarer faults, and take longer.
_SAMPLE_VALUES, FEW_PATHS = 2**21, 256
# Paths in a batch of up to so many segments. More gives less noisy gradients, and slower steps.
BATCH_SIZE, _SEGMENTS = 256, 25


@dataclass
class Batch(Rows):
    """Some paths, as float32 tensors.

    signature, state : the network's inputs, standardised. `state` is x, the offers and the
        amounts that are locked in.
    x : the driver's, at the nodes.
    payments : what the events offer, discounted but not standardised.
    noise : None for paths without W, which serve only to predict.
    target : the standardised terminal value (n, k), if it is known.
    """

    signature: Tensor
    state: Tensor
    x: Tensor
    payments: Payments
    noise: SegmentNoise
    target: Any

    def __len__(self) -> int:
        return len(self.x)

    def to(self, device: Any) -> "Batch":
        return self if self.x.device == device else self.map(lambda values: values.to(device))


def as_tensor(array: Array) -> Tensor:
    tensor = torch.from_numpy(array)
    return tensor.float() if array.dtype.kind == "f" else tensor


def held_out_mask(n_paths: int, fraction: float) -> Array:
    """Return which paths are held out from training.

    Multiples of the golden ratio spread evenly over data that are sorted or periodic, and give a
    path the same role however many follow it, so a warm start never tests on a training path.
    """
    return (np.arange(1, n_paths + 1) * (math.sqrt(5) - 1) / 2) % 1 < fraction


def sample_of(n_paths: int, values_a_path: int) -> slice:
    """Return evenly spread rows, which are enough to measure or to check all the paths by."""
    return slice(None, None, max(1, n_paths // max(FEW_PATHS, _SAMPLE_VALUES // values_a_path)))


def squashed(terms: Tensor) -> Tensor:
    """Map s to s / (1 + |s| / 4) in place, or heavy-tailed terms would dominate the gradient."""
    return terms.mul_(terms.abs().mul_(0.25).add_(1).reciprocal_())


def paths_a_batch(batch_size: int | None, n_segments: int) -> int:
    """Return the batch size. Each segment is a sample, so many segments need fewer paths."""
    return batch_size or round(BATCH_SIZE * min(1, _SEGMENTS / n_segments) ** 0.7)


class SegmentDataset(Dataset):
    """Some rows of the features, with their targets if known. It copies only what is indexed.

    A batch is standardised. The targets beside it, for scoring callbacks, are the user's own.
    """

    def __init__(
        self, features: Features, targets: Array | None, scales: Scales, rows: Array | None = None
    ) -> None:
        self.features, self.targets, self.scales = features, targets, scales
        self.rows = np.arange(len(features)) if rows is None else rows
        self._signature_centre = torch.tensor(scales.signature_centre).float()
        self._signature_gain = torch.tensor(scales.signature_gain).float()

    def of_rows(self, rows: Array) -> "SegmentDataset":
        return SegmentDataset(self.features, self.targets, self.scales, rows)

    @property
    def X(self) -> "SegmentDataset":
        return self

    @property
    def y(self) -> Array | None:
        return None if self.targets is None else self.targets[self.rows]

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, positions: Any) -> tuple[Batch, Tensor]:
        rows, scales, features = self.rows[positions], self.scales, self.features
        x, targets = features.x[rows], np.empty(0) if self.targets is None else self.targets[rows]
        noise: Any = features.noise
        # Centred before it is rounded, which would lose the small moves of a large price.
        state = (x - scales.x_centre) * scales.x_gain
        if features.layout.n_offers:
            offers = (features.offers[rows] - scales.offer_centre) * scales.offer_gain
            state = np.concatenate([state, np.nan_to_num(offers)], axis=2)
        if len(scales.locked_in_gain):
            amounts = np.zeros((*x.shape[:2], len(scales.locked_in_gain)))
            if features.layout.n_locked_in:  # In a warm start, the new paths may show none.
                amounts = features.locked_in[rows] - scales.locked_in_centre
            state = np.concatenate([state, amounts * scales.locked_in_gain], axis=2)
        batch = Batch(
            signature=as_tensor(features.signature[rows]),
            state=as_tensor(state),
            x=as_tensor(x),
            payments=features.due(rows).map(as_tensor),
            noise=noise and noise.map(lambda values: as_tensor(np.take(values, rows, 0))),
            target=None,
        )
        squashed(batch.signature.sub_(self._signature_centre).mul_(self._signature_gain))
        if self.targets is not None:
            batch.target = as_tensor((targets.reshape(len(rows), -1) - scales.level) / scales.scale)
        # The driver reads what coupled paths followed, and the network does not.
        if (noise := batch.noise) is not None and noise.policy is not None:
            batch.x = torch.cat([batch.x, noise.policy], dim=2)
            noise.x_middle = torch.cat([noise.x_middle, noise.policy_middle], dim=2)
        return batch, torch.from_numpy(targets)


class Sweep:
    """Iterates over every row once, in order, in batches of a bounded size."""

    def __init__(self, dataset: SegmentDataset) -> None:
        x, signature = dataset.features.x, dataset.features.signature
        k = len(dataset.scales.level)
        n_regimes = n_regimes_of(dataset.features.payments.events)
        node_values = (
            200 + signature.shape[2] + k * (k + 20) * x.shape[2] + 40 * k * (n_regimes - 1)
        )
        self.dataset, self.size = dataset, max(16, BLOCK_VALUES // (x.shape[1] * node_values))

    def __iter__(self) -> Iterator[tuple[Batch, Tensor]]:
        for first in range(0, len(self.dataset), self.size):
            yield self.dataset[first : first + self.size]
