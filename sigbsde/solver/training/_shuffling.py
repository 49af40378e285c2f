"""The training batches, from an endless sequence of shuffled passes over the rows."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import torch
from skorch.dataset import Dataset

from sigbsde._types import Array


class Shuffled:
    """Batches depend on the seed and the step alone, so a resumed fit sees what it would have seen.

    The `dataset` maps positions to a record of tensors and any targets. On the CPU each batch is
    made when it is due. Another device gets all the rows once, and each pass's order.
    """

    def __init__(self, dataset: Dataset, seed: int, device: Any) -> None:
        self.dataset, self.seed, self.device = dataset, seed, torch.device(device)
        self.resident: Any = None
        if self.device.type != "cpu":
            rows, self.targets = dataset[np.arange(len(dataset))]
            self.resident = rows.to(self.device)

    def batches(self, steps: Iterable[int], size: int) -> Iterator[tuple[Any, Any]]:
        n_rows, last_pass = len(self.dataset), None
        size = min(size, n_rows)
        for step in steps:
            n_passes, position = divmod(step, n_rows // size)
            if n_passes != last_pass:
                order = np.random.default_rng([self.seed, n_passes]).permutation(n_rows)
                there, last_pass = torch.from_numpy(order).to(self.device), n_passes
            rows = slice(position * size, (position + 1) * size)
            yield self._batch(order[rows], there[rows])

    def _batch(self, positions: Array, there: torch.Tensor) -> tuple[Any, Any]:
        if self.resident is None:
            return self.dataset[positions]
        targets = None if self.targets is None else self.targets[positions]
        return self.resident.map(lambda values: values.index_select(0, there)), targets
