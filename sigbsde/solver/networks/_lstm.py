"""Networks: each maps the path so far to `n_outputs` numbers at every node.

They take `state` (n, n_nodes, n_x) and `signature` (n, n_nodes − 1, n_terms), both standardised.
"""

import math
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import linear, pad, silu

from sigbsde._types import Array
from sigbsde.solver._equation import float_tensor

_N_RADII = 2


class Architecture(NamedTuple):
    node_times: Array
    n_x: int
    n_terms: int
    n_outputs: int
    lstm_size: int
    hidden_layer_sizes: tuple[int, ...]


def _normal(generator: torch.Generator, *shape: int, deviation: float) -> nn.Parameter:
    return nn.Parameter(torch.randn(*shape, generator=generator) * deviation)


class LSTMNetwork(nn.Module):
    """An LSTM over the segments, and a head that also sees the present time and state."""

    clock: Tensor

    def __init__(self, shape: Architecture, generator: torch.Generator) -> None:
        super().__init__()
        times = shape.node_times
        left = (times[-1] - times) / (times[-1] - times[0])
        # Near maturity, values change on the scale of the root of the time left.
        clock = torch.stack([float_tensor(3 * left - 1.5), float_tensor(4 * left**0.5 - 2.5)], 1)
        self.register_buffer("clock", clock, persistent=False)
        # A few learned distances from the centre. With many states, the layers are too narrow to
        # build a sum of squares.
        self.radii = _normal(generator, _N_RADII, shape.n_x, deviation=0.1)
        n_present = 2 + shape.n_x + _N_RADII

        # Built on the meta device, or its own initialisation would draw from the global generator.
        self.lstm = nn.LSTM(
            n_present + shape.n_terms, shape.lstm_size, batch_first=True, device="meta"
        ).to_empty(device="cpu")
        with torch.no_grad():
            for parameter in self.lstm.parameters():
                parameter.uniform_(-1, 1, generator=generator).div_(math.sqrt(shape.lstm_size))
            inputs = self.lstm.get_parameter("weight_ih_l0")
            inputs.mul_(min(1, math.sqrt(16 / n_present)))
            inputs[:, n_present:] = 0  # The past comes in only as far as it proves useful.

        sizes = (shape.lstm_size + n_present, *shape.hidden_layer_sizes)
        self.weights = nn.ParameterList(
            _normal(generator, out, into, deviation=1 / math.sqrt(into))
            for into, out in pairwise(sizes)
        )
        if self.weights:
            with torch.no_grad():
                self.weights[0][:, shape.lstm_size :] *= math.sqrt(sizes[0] / n_present)
        self.biases = nn.ParameterList(_normal(generator, n, deviation=0.5) for n in sizes[1:])
        # A bias for each node lets the value jump in time, as it does at an exercise date.
        self.node_bias = nn.Parameter(torch.zeros(len(times), sum(sizes[1:2])))
        self.readout = nn.Parameter(torch.zeros(shape.n_outputs, sizes[-1]))
        self.readout_bias = nn.Parameter(torch.zeros(shape.n_outputs))
        self.direct = nn.Parameter(torch.zeros(shape.n_outputs, shape.n_x))
        self.gate = nn.Parameter(torch.zeros(shape.n_outputs, sizes[-1]))

    def forward(self, state: Tensor, signature: Tensor) -> Tensor:
        weights = self.radii.exp() / state.shape[2]
        radii = (linear(state.square(), weights) + 1).sqrt() * 2 - 3
        # Every weight moves at the same rate, so wide inputs are shrunk to keep their noise down.
        state, signature = state * state.shape[2] ** -0.25, signature * signature.shape[2] ** -0.5
        present = torch.cat([self.clock.expand(len(state), -1, -1), state, radii], dim=2)
        memory, _ = self.lstm(torch.cat([present, pad(signature, (0, 0, 1, 0))], dim=2))
        hidden = torch.cat([memory, present], dim=2)
        for depth, (weight, bias) in enumerate(zip(self.weights, self.biases, strict=True)):
            hidden = linear(hidden, weight, bias)
            hidden = silu(hidden + self.node_bias if depth == 0 else hidden)
        outputs = linear(hidden, self.readout, self.readout_bias)
        # A gated linear route from the state: hedges grow with prices, and with many states it is
        # the only route wide enough to carry them all.
        return torch.addcmul(
            outputs, linear(state, self.direct), 1 + linear(hidden, self.gate).tanh()
        )


class MLPNetwork(nn.Module):
    """A separate feed-forward network at every node, which sees the present state alone."""

    def __init__(self, shape: Architecture, generator: torch.Generator) -> None:
        super().__init__()
        n_nodes = len(shape.node_times)
        sizes = (shape.n_x, *shape.hidden_layer_sizes)
        self.weights = nn.ParameterList(
            _normal(generator, n_nodes, into, out, deviation=1 / math.sqrt(into))
            for into, out in pairwise(sizes)
        )
        self.weights.append(nn.Parameter(torch.zeros(n_nodes, sizes[-1], shape.n_outputs)))
        self.biases = nn.ParameterList(
            _normal(generator, n_nodes, 1, n, deviation=0.5) for n in sizes[1:]
        )
        self.biases.append(nn.Parameter(torch.zeros(n_nodes, 1, shape.n_outputs)))

    def forward(self, state: Tensor, signature: Tensor) -> Tensor:
        hidden = state.transpose(0, 1)
        for depth, (weight, bias) in enumerate(zip(self.weights, self.biases, strict=True)):
            hidden = torch.baddbmm(bias, hidden.relu() if depth else hidden, weight)
        return hidden.transpose(0, 1)


NETWORKS = {"lstm": LSTMNetwork, "mlp": MLPNetwork}
