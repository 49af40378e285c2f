"""One more chaos step, from any time t to the next node.

With V the next node's value, the network's value B and coefficients are fitted to

    V + ∫f ds = B + (the expansion of ∫Z dW from t to the node).

It reads the main network's memory at the last node, the integrals of the path, and the present
state. Delta and gamma are B's derivatives in that state.
"""

import math
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import linear, pad, silu, softplus

from sigbsde._types import Array
from sigbsde.contract._grid import Grid
from sigbsde.solver._batches import Batch
from sigbsde.solver._state import Design, Interpolation, Scales
from sigbsde.solver._tensors import add_constants
from sigbsde.solver.networks._shape import normal
from sigbsde.solver.schemes._expansion import Expansion
from sigbsde.solver.schemes._scheme import Scheme

# The expansion's terms. More leave less noise in the target, with more outputs to learn.
_TERMS = (
    "increment",
    "tilt",
    "hermite2",
    "hermite3",
    "hermite4",
    "product",
    "axis_square",
    "jump",
    "jump_cross",
    "x_integral",
)
# Wider layers fit better, and evaluate more slowly. Saved weights fix these sizes and the terms.
_LAYERS = (64, 64)
_N_CLOCKS, _N_RADII = 5, 2
# The scales of the memory and the path integrals. More learns the past faster, and its noise too.
_MEMORY_GAIN, _PAST_GAIN = 0.15, 0.3
# The scale of the highest and lowest states. More finds a jump in them sooner, and is noisier.
_RANK_GAIN = 4.0


class Inputs(NamedTuple):
    """The interpolator's standardised inputs, with a row for each path and time."""

    clock: Tensor
    state: Tensor
    memory: Tensor


class Interpolator(nn.Module):
    """Version 1. Saved weights are tied to it, so improve it as a new entry in `INTERPOLATORS`."""

    #: Whether its values are shifted to start each segment from the main network's.
    is_anchored = False
    is_sharp: Tensor

    def __init__(self, design: Design, n_memory: int) -> None:
        super().__init__()
        generator = torch.Generator().manual_seed(design.seed % 2**63)
        self.design, n_x = design, design.layout.n_x
        self.k = design.bsde.n_regimes * design.bsde.n_equations
        unit = Grid(np.linspace(0, 1, 257), np.array([0, 256]))
        self.expansion = Expansion(
            _TERMS,
            unit,
            design.n_brownian,
            generator,
            None,
            design.bsde.n_basis,
            1.0,
            design.integrated,
        ).requires_grad_(False)
        n_outputs = self.k * (1 + self.expansion.n_terms)

        self.radii = normal(generator, _N_RADII, n_x, deviation=0.1) if n_x > 4 else None
        n_present = _N_CLOCKS + n_x + _N_RADII * (n_x > 4) + self.n_summaries
        first = torch.randn(_LAYERS[0], n_present, generator=generator) / math.sqrt(n_present)
        self.first = nn.Parameter(pad(first, (0, n_memory)))
        # A last column of each weight is its bias, which saves the optimiser half of its work.
        self.weights = nn.ParameterList(
            normal(generator, out, into + 1, deviation=into**-0.5)
            for into, out in pairwise(_LAYERS)
        )
        self.readout = nn.Parameter(torch.zeros(n_outputs, _LAYERS[-1] + 1 + n_x))
        self.widening = nn.Parameter(torch.zeros(n_x))
        add_constants(self, is_sharp=np.arange(_LAYERS[0]) % 2)

    def inputs(
        self,
        units: Interpolation,
        times: Array,
        segments: Array,
        x: Array,
        past: Array,
        memory: Array,
    ) -> Inputs:
        design, nodes = self.design, self.design.grid.node_times
        horizon, ends = nodes[-1] - nodes[0], np.union1d(design.bsde.kinks, len(nodes) - 1)
        left = np.maximum(nodes[-1] - times, 0) / horizon
        to_event = nodes[ends[np.searchsorted(ends, segments, side="right")].astype(int)] - times
        through = (times - nodes[segments]) / design.grid.lengths[segments]
        root = np.sqrt(np.maximum(to_event, 0) / horizon + 1e-3)
        clock = [root, 3 * left - 1.5, 4 * root - 2.5, _MEMORY_GAIN * through, np.ones_like(left)]

        past = (past - units.past_rate * spans(nodes, times, segments, past)) * units.past_gain
        past *= _PAST_GAIN * max(1, past.shape[1] / 4) ** -0.5
        arrays = (
            np.stack(clock, axis=1),
            (x - design.scales.x_centre) * design.scales.x_gain,
            np.hstack([_MEMORY_GAIN * memory, past]),
        )
        return Inputs(*(torch.from_numpy(array).to(self.first) for array in arrays))

    def forward(self, clock: Tensor, state: Tensor, memory: Tensor) -> tuple[Tensor, Tensor]:
        """Return the value (n, k), less the trend, and the coefficients (n, 1, k, n_terms).

        With several rights, they have a block of rows for each regime.
        """
        outputs = self._outputs(*self._hidden(clock, state, memory)).unflatten(1, (self.k, -1))
        if (n_regimes := self.design.bsde.n_regimes) > 1:
            # As in the main network, each group of outputs is what one more right adds.
            gains = outputs.unflatten(1, (n_regimes, -1)).transpose(0, 1) / math.sqrt(n_regimes)
            outputs = gains.flip(0).cumsum(dim=0).flip(0).flatten(0, 1)
        return outputs[..., 0], outputs[:, None, :, 1:]

    def led_by_value(self, clock: Tensor, state: Tensor, memory: Tensor) -> tuple[Tensor, Tensor]:
        """Return what `forward` does for one regime, with the hidden layers trained by the value.

        Z jumps where a volatility switches with gamma's sign. Units that learned that jump would
        put ripples in the value's gamma, just where its sign decides the switch.
        """
        hidden, narrow = self._hidden(clock, state, memory)
        value = self._outputs(hidden, narrow, slice(None, None, 1 + self.expansion.n_terms))
        outputs = self._outputs(hidden.detach(), narrow).unflatten(1, (self.k, -1))
        return value, outputs[:, None, :, 1:]

    def values(self, clock: Tensor, states: Tensor, memory: Tensor) -> Tensor:
        """Return the value alone, (b, n, k), at b `states` for each row. It serves one regime."""
        clock, memory = (part.repeat(len(states), 1) for part in (clock, memory))
        hidden = self._hidden(clock, states.flatten(0, 1), memory)
        rows = slice(None, None, 1 + self.expansion.n_terms)
        return self._outputs(*hidden, rows).unflatten(0, states.shape[:2])

    def _hidden(self, clock: Tensor, state: Tensor, memory: Tensor) -> tuple[Tensor, Tensor]:
        """Return the last layer, and the state as the linear route reads it."""
        narrow, ones = state * min(1, (state.shape[1] / 2) ** -0.25), clock[:, -1:]
        present = [clock, narrow, *self._summaries(state)]
        if self.radii is not None:  # The layers are too narrow to build a sum of many squares.
            squares = linear(state.square(), self.radii.exp() / state.shape[1])
            present.append((squares + 1).sqrt() * 2 - 3)
        # Diffusion rounds a payoff's kink over the root of the time left, so half of the units
        # bend over that width, times a volatility that is learned from the state.
        volatility = (softplus(1 + 3 * narrow @ self.widening)[:, None] / 1.3 + 0.01).sqrt()
        width = 1 + self.is_sharp * (clock[:, :1] * volatility - 1)
        hidden = silu(linear(torch.cat([*present, memory], dim=1), self.first) / width) * width
        for weight in self.weights:
            hidden = silu(linear(torch.cat([hidden, ones], dim=1), weight) / width) * width
        return torch.cat([hidden, ones], dim=1), narrow

    @property
    def n_summaries(self) -> int:
        return 0

    def _summaries(self, state: Tensor) -> list[Tensor]:
        return []

    def _outputs(self, hidden: Tensor, state: Tensor, rows: slice = slice(None)) -> Tensor:
        return linear(torch.cat([hidden, state], dim=1), self.readout[rows])

    def z(self, coefficients: Tensor) -> Tensor:
        """Return Z at the present time, (n, k, n_noises)."""
        at_start = self.expansion.at_start(coefficients * self.expansion.sizes)
        return at_start[:, 0] / math.sqrt(self.design.grid.lengths.sum())

    def trend(self, times: Array, segments: Array) -> Array:
        """Return the first guess of Y, (m, k). It runs straight through each segment."""
        grid, scales = self.design.grid, self.design.scales
        through = ((times - grid.node_times[segments]) / grid.lengths[segments])[:, None]
        first, last = scales.trend[segments], (scales.trend + scales.flows)[segments + 1]
        return first + through * (last - first)


class GatedInterpolator(Interpolator):
    """Version 2, which gates the linear route: with many states, only it carries them all."""

    def __init__(self, design: Design, n_memory: int) -> None:
        super().__init__(design, n_memory)
        gate = torch.zeros(len(self.readout), _LAYERS[-1] + 1)
        self.gate = nn.Parameter(gate) if self.radii is not None else None

    def _outputs(self, hidden: Tensor, state: Tensor, rows: slice = slice(None)) -> Tensor:
        if self.gate is None:
            return super()._outputs(hidden, state, rows)
        dense, direct = self.readout[rows].split([hidden.shape[1], state.shape[1]], dim=1)
        gates = 1 + linear(hidden, self.gate[rows]).tanh()
        return torch.addcmul(linear(hidden, dense), linear(state, direct), gates)


class RankedInterpolator(GatedInterpolator):
    """Version 3, for contracts with dates. It is anchored, so Y drops by just what is paid.

    It also reads the highest and the lowest of three or more states. Notes on the worst of several
    stocks jump at levels of that, which dense layers find slowly.
    """

    is_anchored = True

    @property
    def n_summaries(self) -> int:
        return 0 if self.design.exchangeable is None else 2

    @cached_property
    @torch.inference_mode(False)  # A later call may need a gradient.
    def _ranking(self) -> list[Tensor]:
        """The ranked states' columns and units, with the device and precision of the first call."""
        if (shared := self.design.exchangeable) is None:
            return []
        units = map(self.first.new_tensor, (shared.gain, shared.offset, shared.extremes))
        return [torch.tensor(shared.columns).to(self.first.device), *units]

    def _summaries(self, state: Tensor) -> list[Tensor]:
        if not self._ranking:
            return []
        columns, gain, offset, centres = self._ranking
        levels = torch.addcmul(offset, state[:, columns], gain)
        return [_RANK_GAIN * (torch.stack([levels.amax(1), levels.amin(1)], dim=1) - centres)]


class TimedInterpolator(GatedInterpolator):
    """Version 4, for many states. Its linear route also carries them times the time left.

    A gate scales all of an output's weights alike, and links between states fade at their own pace.
    """

    def __init__(self, design: Design, n_memory: int) -> None:
        super().__init__(design, n_memory)
        self.readout = nn.Parameter(pad(self.readout.detach(), (0, design.layout.n_x)))

    def _hidden(self, clock: Tensor, state: Tensor, memory: Tensor) -> tuple[Tensor, Tensor]:
        hidden, narrow = super()._hidden(clock, state, memory)
        return hidden, torch.cat([narrow, narrow * clock[:, 1:2] / 2], dim=1)


class LockedInInterpolator(RankedInterpolator):
    """Version 5. Its linear route also carries the amounts that are locked in."""

    def __init__(self, design: Design, n_memory: int) -> None:
        super().__init__(design, n_memory)
        self.readout = nn.Parameter(pad(self.readout.detach(), (0, design.layout.n_locked_in)))

    def _hidden(self, clock: Tensor, state: Tensor, memory: Tensor) -> tuple[Tensor, Tensor]:
        hidden, narrow = super()._hidden(clock, state, memory)
        return hidden, torch.cat([narrow, memory[:, : self.design.layout.n_locked_in]], dim=1)


def version_for(design: Design, reads_fixings: bool) -> int:
    """Return the entry of `INTERPOLATORS` that a new fit takes."""
    if design.layout.n_locked_in:
        return 5
    return 3 if reads_fixings else 4 if design.layout.n_x > 4 else 2


def memory_of(scheme: Scheme, batch: Batch, design: Design, reads_fixings: bool) -> Tensor:
    """Return what the interpolator knows of the past at each node, (n, n_nodes, width)."""
    layout = design.layout
    state, locked_in = batch.state.split([layout.n_x + layout.n_offers, layout.n_locked_in], dim=2)
    memory = torch.cat([locked_in / _MEMORY_GAIN, scheme.memory(batch)], dim=2)
    if not reads_fixings:
        return memory
    dates = np.union1d(0, design.bsde.kinks).astype(int)
    last = dates[np.searchsorted(dates, np.arange(memory.shape[1]), side="right") - 1]
    fixings = state[:, last][..., np.r_[: layout.n_states, layout.n_x : state.shape[2]]]
    # A payment often depends on the states and amounts of the last date, so these count as the
    # present does.
    return torch.cat([memory, fixings / _MEMORY_GAIN], dim=2)


def with_locked_in(memory: Array, amounts: Array, scales: Scales) -> Array:
    """Return a `memory` of the last node with the `amounts` that are locked in by now."""
    own = (amounts - scales.locked_in_centre) * scales.locked_in_gain / _MEMORY_GAIN
    return np.concatenate([own.astype(memory.dtype), memory[..., own.shape[-1] :]], axis=-1)


def spans(nodes: Array, times: Array, segments: Array, past: Array) -> Array:
    """Return the length of time over which each column of `past` is an integral."""
    elapsed = np.stack([times - nodes[0], times - nodes[segments]], axis=1)
    return np.repeat(elapsed, past.shape[1] // 2, axis=1)


# A saved callable that holds coupled paths names these classes too, through the paths' policy.
INTERPOLATORS = {
    1: Interpolator,
    2: GatedInterpolator,
    3: RankedInterpolator,
    4: TimedInterpolator,
    5: LockedInInterpolator,
}


def load_interpolator(design: Design, interpolation: Interpolation) -> Interpolator:
    if interpolation.version not in INTERPOLATORS:
        raise ValueError("This solver's values between the nodes need a newer sigbsde.")
    interpolator = INTERPOLATORS[interpolation.version](design, interpolation.n_memory)
    interpolator.load_state_dict(
        {name: torch.tensor(w) for name, w in interpolation.weights.items()}
    )
    return interpolator
