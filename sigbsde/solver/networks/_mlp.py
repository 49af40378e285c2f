"""The network of Han, Jentzen and E, kept as a baseline."""

import math
from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn

from sigbsde.solver.networks._shape import Shape, normal


class MLPNetwork(nn.Module):
    """A separate feed-forward network at every node, which sees the present state alone."""

    def __init__(
        self, shape: Shape, generator: torch.Generator, hidden_layer_sizes: Sequence[int]
    ) -> None:
        super().__init__()
        n_nodes = len(shape.node_times)
        sizes = (shape.n_x, *hidden_layer_sizes)
        self.weights = nn.ParameterList(
            normal(generator, n_nodes, into, out, deviation=1 / math.sqrt(into))
            for into, out in pairwise(sizes)
        )
        self.weights.append(nn.Parameter(torch.zeros(n_nodes, sizes[-1], shape.n_outputs)))
        self.biases = nn.ParameterList(
            normal(generator, n_nodes, 1, n, deviation=0.5) for n in sizes[1:]
        )
        self.biases.append(nn.Parameter(torch.zeros(n_nodes, 1, shape.n_outputs)))

    def forward(self, state: Tensor, signature: Tensor) -> Tensor:
        hidden = state.transpose(0, 1)
        for depth, (weight, bias) in enumerate(zip(self.weights, self.biases, strict=True)):
            hidden = torch.baddbmm(bias, hidden.relu() if depth else hidden, weight)
        return hidden.transpose(0, 1)
