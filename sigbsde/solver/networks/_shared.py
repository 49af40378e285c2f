"""The default network for three or more states, which share weights."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import linear

from sigbsde.solver._tensors import add_constants, float_tensor
from sigbsde.solver.networks._lstm import LSTMNetwork
from sigbsde.solver.networks._shape import Shape

# The soft maxima's inverse temperatures, the ranks read at each end, and the learned combinations.
# More of each tells the states apart better, in a wider network. Saved weights fix them.
_SHARPNESS = (0.8, 1.8, 4.0)
_N_RANKS, _N_LEARNED = 3, 6


class SharedNetwork(nn.Module):
    """The LSTM network, with weights shared between exchangeable states.

    A dense layer would learn a best-of payoff once for each state. Here the LSTM reads symmetric
    summaries: the highest and lowest levels, soft maxima and a few learned combinations. The
    coefficients of the states' own noises are a mix of profiles across the states: the soft
    maxima's weights, the ranks, the levels, a learned linear map of them, and learned vectors.
    """

    columns: Tensor
    others: Tensor
    placing: Tensor
    gain: Tensor
    offset: Tensor
    extremes: Tensor
    widths: Tensor
    drifts: Tensor
    slopes: Tensor
    head_starts: Tensor
    gains: Tensor

    def __init__(
        self,
        shape: Shape,
        generator: torch.Generator,
        lstm_size: int,
        hidden_layer_sizes: Sequence[int],
    ) -> None:
        super().__init__()
        exchangeable, axial, times = shape.exchangeable, shape.axial, shape.node_times
        assert exchangeable is not None
        p, left = len(exchangeable.columns), (times[-1] - times) / (times[-1] - times[0])
        self.n_ranks, n_learned = min(_N_RANKS, p // 2), min(p, _N_LEARNED)
        sides = np.repeat([1.0, -1.0], len(_SHARPNESS))
        others = np.setdiff1d(np.arange(shape.n_x), exchangeable.columns)
        dense = np.setdiff1d(np.arange(shape.n_outputs), axial)
        placing = np.argsort(np.concatenate([dense, axial.ravel()]))
        for name, index in {
            "columns": exchangeable.columns,
            "others": others,
            "placing": placing,
        }.items():
            self.register_buffer(name, torch.tensor(index), persistent=False)
        typical = np.sqrt(np.mean(exchangeable.spreads**2))
        widths = typical * np.sqrt(left + 0.1 / len(times))[:, None, None]
        sharpness = np.tile(_SHARPNESS, 2)[:, None]
        # A state that moves more is likelier to come from behind.
        reach = math.sqrt(math.log(p)) * (exchangeable.spreads / typical - 1)
        add_constants(
            self,
            gain=exchangeable.gain,
            offset=exchangeable.offset,
            extremes=exchangeable.extremes[:, None],
            widths=widths,
            slopes=sharpness * sides[:, None] / widths,
            head_starts=sharpness * reach,
            drifts=left[:, None] * exchangeable.drifts,
        )

        self.tuning = nn.Parameter(torch.zeros(3 * p))
        self.sizes = nn.Parameter(float_tensor(np.log(exchangeable.spreads / typical)))
        bases = torch.eye(p)
        if p > n_learned:
            bases = torch.randn(n_learned, p, generator=generator) / math.sqrt(p)
            bases[0] = p**-0.5
        self.reading, self.writing = nn.Parameter(bases.clone()), nn.Parameter(bases.clone())
        self.mixing = nn.Parameter(torch.zeros(p, p))

        self.n_dense, self.n_blocks = len(dense), len(axial)
        # Every weight moves at the same rate, and the wide profiles would pass on the most noise.
        gains = np.array([0.6, 0.2, 0.15 / math.sqrt(p), 0.15]) * math.sqrt(p)
        gains = np.repeat(gains, [len(sides), 2 * self.n_ranks, 2, n_learned])
        add_constants(self, gains=np.tile(gains * max(1, 3 / math.sqrt(p)), len(axial)))
        n_x = len(others) + n_learned + 2 + 2 * len(sides) + 4 * self.n_ranks - 2
        inner = Shape(times, n_x, shape.n_terms, len(dense) + len(self.gains))
        self.core = LSTMNetwork(inner, generator, lstm_size, hidden_layer_sizes)

    def recall(self, state: Tensor, signature: Tensor) -> Tensor:
        return self.core.recall(self._read(state)[0], signature)

    def recall_next(
        self, state: Tensor, ended: Tensor, node: int, carry: Any
    ) -> tuple[Tensor, Any]:
        summaries = self._read(state, slice(node, node + 1))[0]
        return self.core.recall_next(summaries, ended, node, carry)

    def forward(self, state: Tensor, signature: Tensor) -> Tensor:
        summaries, soft, ranked, own, mixed = self._read(state)
        outputs = self.core(summaries, signature)
        mixes = (outputs[..., self.n_dense :] * self.gains).unflatten(2, (self.n_blocks, -1))
        widths = [soft.shape[2], ranked.shape[2], 1, 1, len(self.writing)]
        by_soft, by_rank, by_own, by_mixed, by_learned = mixes.split(widths, dim=3)
        shared = (by_soft @ soft).add_(by_learned @ self.writing)
        shared = shared.addcmul(by_own, own[:, :, None]).addcmul_(by_mixed, mixed[:, :, None])
        shared = shared.scatter_add_(3, ranked[:, :, None].expand_as(by_rank), by_rank)
        parts = [outputs[..., : self.n_dense], (shared * self.sizes.exp()).flatten(2)]
        return torch.cat(parts, dim=2).index_select(2, self.placing)

    def _read(self, state: Tensor, nodes: slice = slice(None)) -> tuple[Tensor, ...]:
        own = state.index_select(2, self.columns)
        p = own.shape[2]
        stretch, shift, radial = self.tuning.view(3, p) * 0.3
        ahead = torch.addcmul(
            self.drifts[nodes] + self.offset + shift, own, self.gain * stretch.exp()
        )

        top, leaders = ahead.topk(self.n_ranks, dim=2)
        bottom, laggards = ahead.topk(self.n_ranks, dim=2, largest=False)
        ranks = torch.stack([top, bottom], dim=2)
        gaps = (ranks.diff(dim=3).abs() / self.widths[nodes]).tanh() * 2 - 1
        with torch.no_grad():  # Their gradients would double the time, for little.
            soft = torch.addcmul(self.head_starts, ahead[:, :, None], self.slopes[nodes]).softmax(
                dim=3
            )
            means = (ahead[:, :, None] @ soft.mT)[:, :, 0].unflatten(2, (2, -1)) - ranks[..., :1]
            crowds = torch.linalg.vector_norm(soft, dim=3) * 4 - 2

        mixed = linear(own, self.mixing) / math.sqrt(p)
        squares = (linear(own.square(), radial.exp()[None]) / p + 1).sqrt() * 2 - 3
        summaries = [
            state.index_select(2, self.others),
            linear(own, self.reading),
            squares,
            (own * mixed).mean(dim=2, keepdim=True),
            (ranks - self.extremes).flatten(2),
            gaps.flatten(2),
            means.flatten(2),
            crowds,
        ]
        return torch.cat(summaries, dim=2), soft, torch.cat([leaders, laggards], 2), own, mixed + 1
