"""From `Segments` to batches of standardised tensors, a whole batch at a time."""

import math
import time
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

# The values that are evaluated at a time. More is fewer calls, and more memory.
_EVALUATION_VALUES = 2**23
# Paths in a batch of up to so many segments. More gives less noisy gradients, and slower steps.
BATCH_SIZE, _SEGMENTS = 256, 25


@dataclass
class Batch(Rows):
    """Some paths, as float32 tensors.

    signature, state : the network's inputs, standardised. `state` is x and then the offers.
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
        self,
        features: Features,
        targets: Array | None,
        scales: Scales,
        rows: Array | None = None,
    ) -> None:
        self.features, self.targets, self.scales = features, targets, scales
        self.rows = np.arange(len(features)) if rows is None else rows
        self._signature_centre = torch.tensor(scales.signature_centre).float()
        self._signature_gain = torch.tensor(scales.signature_gain).float()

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
        self.dataset, self.size = dataset, max(16, _EVALUATION_VALUES // (x.shape[1] * node_values))

    def __len__(self) -> int:
        return math.ceil(len(self.dataset) / self.size)

    def __iter__(self) -> Iterator[tuple[Batch, Tensor]]:
        for first in range(0, len(self.dataset), self.size):
            yield self.dataset[first : first + self.size]


class Shuffled:
    """One epoch's training batches, from an endless sequence of shuffled passes over the rows.

    They depend on the seed and on the length of `history` alone, so a resumed fit sees the
    batches that it would have seen. Those of the first `n_halved` epochs are half as large.
    They stop once `time.monotonic` passes `end`.
    """

    def __init__(
        self,
        dataset: SegmentDataset,
        batch_size: int,
        n_batches: int,
        seed: int,
        history: list[Any],
        n_halved: int = 0,
        end: float = math.inf,
    ) -> None:
        self.end = end
        self.dataset, self.batch_size, self.n_halved = dataset, batch_size, n_halved
        self.n_batches, self.seed, self.history = n_batches, seed, history
        self._pass, self._order = -1, np.empty(0, dtype=np.intp)

    def __len__(self) -> int:
        return self.n_batches

    def __iter__(self) -> Iterator[tuple[Batch, Tensor]]:
        for positions in self._positions(max(len(self.history) - 1, 0)):
            yield self.dataset[positions]
            if time.monotonic() > self.end:
                return

    def _positions(self, epoch: int) -> Iterator[Array]:
        size = min(-(-self.batch_size // (1 + (epoch < self.n_halved))), len(self.dataset))
        for step in range(epoch * self.n_batches, (epoch + 1) * self.n_batches):
            number, position = divmod(step, len(self.dataset) // size)
            if number != self._pass:
                rng = np.random.default_rng([self.seed, number])
                self._pass, self._order = number, rng.permutation(len(self.dataset))
            yield self._order[position * size : (position + 1) * size]
