"""Variants of one contract that are solved side by side, on the same paths.

With several rights, there is one for each regime. A game has three, in which exercise at any time
is open at every node, every second and every fourth, to extrapolate from. Any other contract has
one. Each is a block of rows, and the first is the contract itself.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from sigbsde._types import Array
from sigbsde.contract._grid import Grid
from sigbsde.contract._payments import Settlement
from sigbsde.contract._regimes import onward, repeated
from sigbsde.solver._batches import Batch
from sigbsde.solver._state import BSDE
from sigbsde.solver._tensors import add_constants

# Exercise at any time is extrapolated from the loss of acting only at every so many nodes.
STRIDES = (2, 4)
# The size of a game's coarser variants' own outputs. Less makes them share more of the network's
# error, which then cancels, and learn their differences more slowly.
_OWN_SHARE = 0.3


def open_nodes(bsde: BSDE, n_segments: int, stride: int) -> Array:
    """Return which nodes keep exercise at any time: every `stride`-th, and those beside a jump."""
    is_open = (n_segments - np.arange(n_segments + 1)) % stride == 0
    is_open[[0, *bsde.payoff_jumps]] = True
    return is_open


class Variants(nn.Module):
    """Turns the network's outputs and a batch into blocks of rows.

    mixing : the share of each group of outputs in each variant. A regime's value is the sum of what
        each right that is left adds, since decisions turn on that.
    """

    mixing: Tensor
    is_open: Tensor

    def __init__(self, bsde: BSDE, grid: Grid) -> None:
        super().__init__()
        self.is_game, strides = bsde.is_game, (1, *STRIDES)
        self.n = len(strides) if self.is_game else bsde.n_regimes
        mixing = np.triu(np.ones((self.n, self.n))) / np.sqrt(self.n)
        if self.is_game:
            mixing = np.tril(np.ones((self.n, self.n))) * np.r_[1, [_OWN_SHARE] * len(STRIDES)]
        is_open = np.array([open_nodes(bsde, grid.n_segments, stride) for stride in strides])
        add_constants(self, mixing=mixing, is_open=is_open)
        #: In proportion to the mean root of the time between dates, for each variant of a game.
        self.root_steps = [float(np.sum(np.diff(grid.node_times[kept]) ** 1.5)) for kept in is_open]

    def outputs(self, outputs: Tensor) -> Tensor:
        """Map (n, ..., n_variants × width) to (n_variants × n, ..., width)."""
        if self.n == 1:
            return outputs
        groups = outputs.unflatten(-1, (self.n, -1))
        return torch.einsum("vg,n...gw->vn...w", self.mixing, groups).flatten(0, 1)

    def batch(self, batch: Batch) -> Batch:
        if self.n == 1:
            return batch
        rows = batch.map(lambda values: repeated(values, self.n))
        if not self.is_game:
            return replace(rows, payments=replace(rows.payments, n_regimes=self.n))
        is_open = self.is_open.bool().repeat_interleave(len(batch), dim=0)[..., None]
        for j, event in enumerate(rows.payments.events):
            if event.is_decision and event.is_continuous:
                rows.payments.is_due[:, :, j] &= is_open
        return rows

    def first(self, values: Tensor) -> Tensor:
        return values[: len(values) // self.n]

    def limit(self, values: Tensor, finer: int = 0) -> Tensor:
        """Extrapolate a game's `values` to exercise at any time, from one variant and the next."""
        own, coarser = values.chunk(self.n)[finer : finer + 2]
        step, longer = self.root_steps[finer : finer + 2]
        return own + (own - coarser) * step / (longer - step)


class Transitions:
    """Where each row's contract goes at the nodes: on, on in the next regime, or to its end.

    stops, uses : (n_rows, n_nodes, k), as in a `Settlement`.
    """

    def __init__(self, settled: Settlement, n_regimes: int = 1) -> None:
        self.stops, self.uses, self.n_regimes = settled.ends, settled.uses, n_regimes
        self.choices = settled.choices

    def back(self, node: int | slice, later: Tensor) -> Tensor:
        """Carry what depends on the future from just after a `node` to just before it."""
        return onward(later, self.uses[:, node], self.n_regimes) * ~self.stops[:, node]

    @cached_property
    def alive(self) -> Tensor:
        """Whether a contract that starts with all its rights is in each row in each segment.

        An end at time 0 does not count, since Y0 applies that node's events afterwards.
        """
        if self.n_regimes == 1:
            return self.stops[:, :-1].cumsum(dim=1) == self.stops[:, :1]
        n_paths, path = len(self.stops) // self.n_regimes, []
        here = torch.zeros_like(self.stops[:, 0])
        here[:n_paths] = True
        for node in range(self.stops.shape[1] - 1):
            here, uses = here & ~self.stops[:, node] if node else here, self.uses[:, node]
            path.append(here := (here & ~uses) | pad((here & uses)[:-n_paths], (0, 0, n_paths, 0)))
        return torch.stack(path, dim=1)

    def by_path(self, values: Tensor) -> Tensor:
        """Add up, over the regimes, rows that are zero wherever they are not `alive`."""
        return values.unflatten(0, (self.n_regimes, -1)).sum(dim=0)

    def faded_sums(self, residuals: Tensor, fading: float) -> Tensor:
        """Return e with e_i = r_i + fading × back(e_{i+1}), by a scan of log₂ n passes."""

        def ahead(values: Tensor, lag: int) -> Tensor:
            later = pad(values[:, lag:], (0, 0, 0, lag))
            return later if rows is None else later.gather(0, rows)

        rows, links, lag = None, pad(fading * ~self.stops[:, 1:-1], (0, 0, 0, 1)), 1
        if self.n_regimes > 1:  # The row that each is in, `lag` segments on.
            own = torch.arange(len(residuals), device=residuals.device)[:, None, None]
            rows = own + len(own) // self.n_regimes * self.uses[:, 1:]
        while lag < residuals.shape[1]:
            residuals = torch.addcmul(residuals, links, ahead(residuals, lag))
            links, rows = links * ahead(links, lag), rows if rows is None else ahead(rows, lag)
            lag *= 2
        return residuals
