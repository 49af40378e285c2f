"""What a network is built from.

A network maps `state` (n, n_nodes, n_x) and `signature` (n, n_nodes − 1, n_terms), both
standardised, to (n, n_nodes, n_outputs), using at each node only what is known by then. If it has
a method `recall` of the same arguments, values between the nodes read that as its memory. With
`recall_next` too, a coupled simulation gets that memory a node at a time.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from sigbsde._types import Array
from sigbsde.solver._state import ExchangeableStates
from sigbsde.solver._tensors import float_tensor


class Shape(NamedTuple):
    """A network's sizes. Each row of `axial` indexes one term's output for each shared state."""

    node_times: Array
    n_x: int
    n_terms: int
    n_outputs: int
    exchangeable: ExchangeableStates | None = None
    axial: Array = np.empty((0, 0), dtype=int)


def clock(times: Array) -> Tensor:
    """Return the time left and its square root, both standardised, (n_times, 2)."""
    left = (times[-1] - times) / (times[-1] - times[0])
    # Near maturity, values change on the scale of the root of the time left.
    return torch.stack([float_tensor(3 * left - 1.5), float_tensor(4 * left**0.5 - 2.5)], 1)


def normal(generator: torch.Generator, *shape: int, deviation: float) -> nn.Parameter:
    return nn.Parameter(torch.randn(*shape, generator=generator) * deviation)
