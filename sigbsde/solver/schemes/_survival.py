"""How much of each segment a contract lives through, before it is knocked out."""

from typing import NamedTuple

import torch
from torch import Tensor

from sigbsde.solver._batches import Batch


class Survival(NamedTuple):
    """Where knock-outs fall. The last axis has a column for each equation, or one for all.

    ended : whether the exit has come by each node, (n, n_nodes, 1 or k).
    exits : whether it comes in each segment.
    lived : the share of each segment before the exit.
    """

    ended: Tensor
    exits: Tensor
    lived: Tensor

    def stopped(self, whole: Tensor, part: Tensor) -> Tensor:
        """Return `part` (n, 1 or k, width) in the exit's segment, and `whole` in the others."""
        return torch.where(self.exits[..., None], part[:, None], whole)


def survival_of(batch: Batch) -> Survival | None:
    if batch.noise is None or (stopped := batch.noise.stopped) is None:
        return None
    nodes = torch.arange(batch.noise.increment.shape[1] + 1, device=stopped.segment.device)
    ended = nodes[:, None] > stopped.segment[:, None]
    exits = ended[:, 1:] & ~ended[:, :-1]
    return Survival(ended, exits, torch.where(exits, stopped.lived[:, None], ~ended[:, 1:]))
