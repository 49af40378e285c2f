"""The default network."""

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import linear, pad, silu

from sigbsde.solver.networks._shape import Shape, clock, normal

# Learned weighted norms of the state, as inputs. Saved weights fix their number.
_N_RADII = 2


@torch.no_grad()
def _start_long_memories(lstm: nn.LSTM, n_nodes: int) -> None:
    """Have half of the units start with memories of a quarter to four times the contract's life.

    A unit that starts by forgetting half at each node is slow to learn an average (Tallec and
    Ollivier, 2018). The biases are those of the input gates, and then of the forget gates.
    """
    size, biases = lstm.hidden_size, lstm.get_parameter("bias_ih_l0")
    logs = (torch.linspace(0.25, 4, size // 2) * n_nodes).log()
    biases[: len(logs)] -= logs.clamp(max=2)
    biases[size : size + len(logs)] += logs


@torch.no_grad()
def _new_lstm(shape: Shape, n_present: int, size: int, generator: torch.Generator) -> nn.LSTM:
    # Built on the meta device, or its own initialisation would draw from the global generator.
    lstm = nn.LSTM(n_present + shape.n_terms, size, batch_first=True, device="meta")
    for name, blank in list(lstm.named_parameters()):  # `to_empty` would import SymPy.
        draws = torch.empty(blank.shape).uniform_(-1, 1, generator=generator)
        setattr(lstm, name, nn.Parameter(draws / math.sqrt(size)))
    inputs = lstm.get_parameter("weight_ih_l0")
    inputs.mul_(min(1, math.sqrt(16 / n_present)))
    inputs[:, n_present:] = 0  # The past comes in only as far as it proves useful.
    _start_long_memories(lstm, len(shape.node_times))
    return lstm


class LSTMNetwork(nn.Module):
    """An LSTM over the segments, and a head that also sees the present time and state.

    With an `lstm_size` of zero it is the head alone.
    """

    clock: Tensor
    #: Whether training leaves the LSTM as `silence` made it.
    stays_silent = False

    def __init__(
        self,
        shape: Shape,
        generator: torch.Generator,
        lstm_size: int,
        hidden_layer_sizes: Sequence[int],
    ) -> None:
        super().__init__()
        times = shape.node_times
        self.register_buffer("clock", clock(times), persistent=False)
        # A few learned distances from the centre. With many states, the layers are too narrow to
        # build a sum of squares.
        self.radii = normal(generator, _N_RADII, shape.n_x, deviation=0.1)
        n_present = 2 + shape.n_x + _N_RADII

        self.lstm = _new_lstm(shape, n_present, lstm_size, generator) if lstm_size else None

        sizes = (lstm_size + n_present, *hidden_layer_sizes)
        self.weights = nn.ParameterList(
            normal(generator, out, into, deviation=1 / math.sqrt(into))
            for into, out in pairwise(sizes)
        )
        if self.weights:
            with torch.no_grad():
                self.weights[0][:, lstm_size:] *= math.sqrt(sizes[0] / n_present)
        self.biases = nn.ParameterList(normal(generator, n, deviation=0.5) for n in sizes[1:])
        # A bias for each node lets the value jump in time, as it does at an exercise date.
        self.node_bias = nn.Parameter(torch.zeros(len(times), sum(sizes[1:2])))
        self.readout = nn.Parameter(torch.zeros(shape.n_outputs, sizes[-1]))
        self.readout_bias = nn.Parameter(torch.zeros(shape.n_outputs))
        self.direct = nn.Parameter(torch.zeros(shape.n_outputs, shape.n_x))
        self.gate = nn.Parameter(torch.zeros(shape.n_outputs, sizes[-1]))

    @property
    def lstm_size(self) -> int:
        return self.lstm.hidden_size if self.lstm else 0

    @torch.no_grad()
    def silence(self) -> None:
        """Make the memory zero. The LSTM is then skipped, except to train it."""
        for rows in self._candidates():
            rows.zero_()

    def _candidates(self) -> Iterator[Tensor]:
        """Yield the weights and biases of what the cells take in, the third of the four gates."""
        size, parameters = self.lstm_size, self.lstm.parameters() if self.lstm else ()
        return (parameter[2 * size : 3 * size] for parameter in parameters)

    def _is_skipped(self) -> bool:
        is_learning = self.training and not self.stays_silent and self.lstm_size > 0
        return not is_learning and not any(
            rows.is_meta or rows.any() for rows in self._candidates()
        )

    def recall(self, state: Tensor, signature: Tensor) -> Tensor:
        return self._memory(self._present(state)[0], pad(signature, (0, 0, 1, 0)))[0]

    def recall_next(
        self, state: Tensor, ended: Tensor, node: int, carry: Any
    ) -> tuple[Tensor, Any]:
        return self._memory(self._present(state, slice(node, node + 1))[0], ended, carry)

    def _present(self, state: Tensor, nodes: slice = slice(None)) -> tuple[Tensor, Tensor]:
        """Return the inputs at `nodes` that are not of the past, and the state among them."""
        weights = self.radii.exp() / state.shape[2]
        radii = (linear(state.square(), weights) + 1).sqrt() * 2 - 3
        # Every weight moves at the same rate, so wide inputs are shrunk to keep their noise down.
        state = state * state.shape[2] ** -0.25
        return torch.cat([self.clock[nodes].expand(len(state), -1, -1), state, radii], dim=2), state

    def _memory(self, present: Tensor, signature: Tensor, carry: Any = None) -> tuple[Tensor, Any]:
        """Run the LSTM. `signature` is that of the segment before each node."""
        if self.lstm is None or self._is_skipped():
            return present.new_zeros(*present.shape[:2], self.lstm_size), carry
        return self.lstm(torch.cat([present, signature * signature.shape[2] ** -0.5], dim=2), carry)

    def forward(self, state: Tensor, signature: Tensor) -> Tensor:
        present, state = self._present(state)
        weights, size = [*self.weights], self.lstm_size
        if weights and self._is_skipped():
            hidden, weights[0] = present, weights[0][:, size:]
        else:
            hidden = torch.cat([self._memory(present, pad(signature, (0, 0, 1, 0)))[0], present], 2)
        for depth, (weight, bias) in enumerate(zip(weights, self.biases, strict=True)):
            hidden = linear(hidden, weight).add_(bias if depth else bias + self.node_bias)
            hidden = silu(hidden, inplace=not hidden.requires_grad)
        outputs = linear(hidden, self.readout, self.readout_bias)
        # A gated linear route from the state: hedges grow with prices, and with many states it is
        # the only route wide enough to carry them all.
        return torch.addcmul(
            outputs, linear(state, self.direct), 1 + linear(hidden, self.gate).tanh()
        )
