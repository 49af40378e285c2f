"""A fit as a policy: its solution between the nodes, along paths that are still being simulated."""

from typing import Any

import numpy as np
import torch

from sigbsde._types import Array
from sigbsde.coupled._central_differences import CentralDifferences
from sigbsde.coupled._following import Derivatives, Walk
from sigbsde.coupled._stepwise import Stepwise
from sigbsde.features._segmentation import Segmentation
from sigbsde.solver._batches import squashed
from sigbsde.solver._state import Design, Interpolation
from sigbsde.solver._tensors import float_tensor
from sigbsde.solver._torch_modes import own_modes
from sigbsde.solver.interpolator._network import Inputs, load_interpolator
from sigbsde.solver.schemes._scheme import Scheme

# Inputs are clipped at this many standard deviations, or extrapolation could make paths explode.
_FARTHEST = 8.0
# The bump for the functionals' slopes, as a share of a state's spread. They run in float64.
_SLOPE_BUMP = 1e-4
# The same for gamma, which is about one step's move. Less would show float32's rounding.
_GAMMA_BUMP = 0.05
# The rows that the interpolator takes at a time. More is fewer calls, and leaves the cache.
_BLOCK_ROWS = 4_096


class Learned:
    """Gives what `value_at` does.

    needs_whole_paths : whether its functionals have proved wrong when taken step by step.
    """

    needs_whole_paths = False

    def __init__(
        self,
        segmentation: Segmentation,
        scheme: Scheme,
        design: Design,
        interpolation: Interpolation,
    ) -> None:
        self.segmentation = segmentation
        self.scheme = scheme.eval()
        self.design = design
        self.interpolation = interpolation
        self.interpolator = load_interpolator(design, interpolation).requires_grad_(False)

    def along(self, times: Array, states: Array, derivatives: Derivatives) -> Walk:
        return _LearnedWalk(self, times, states, derivatives)


class _LearnedWalk:
    """Reads each signature as its segment ends, and carries all else on from the step before."""

    def __init__(
        self, policy: Learned, times: Array, states: Array, derivatives: Derivatives
    ) -> None:
        self.policy, self.times, self.states, self.derivatives = policy, times, states, derivatives
        segmentation, grid, self.scales = (
            policy.segmentation,
            policy.design.grid,
            policy.design.scales,
        )
        self.x = Stepwise(segmentation.columns({}), times, states, policy.needs_whole_paths)
        self.nodes = np.searchsorted(times, grid.node_times[:-1] - grid.slack).tolist()
        self.state = torch.zeros(len(states), grid.n_segments + 1, policy.design.layout.n_x)
        self.signature = torch.zeros(len(states), grid.n_segments, segmentation.terms.size)
        self.segment, self.channels = 0, segmentation.past_channels(states[:, :1])[:, 0]
        self.carry: Any = None
        self.integral = self.at_node = np.zeros(self.channels.shape)
        self.discounts = np.ones((len(states), 1))
        gains = self.scales.x_gain[: states.shape[2]]
        self.spreads = 1 / np.where(gains > 0, gains, 1)

    @own_modes()
    @torch.no_grad()
    def __call__(self, i: int) -> Array:
        interpolator, scales = self.policy.interpolator, self.scales
        x, inputs = self._advance(i)
        by_autograd = self.derivatives.delta and not self.derivatives.gamma
        with torch.set_grad_enabled(by_autograd):
            inputs.state.requires_grad_(by_autograd)
            value, coefficients = interpolator(*inputs)
            parts = [self._delta(value, inputs, x)] if by_autograd else []
        if self.derivatives.gamma:
            parts += self._by_differences(value, inputs, x)
        trend = interpolator.trend(self.times[i : i + 1], np.array([self.segment]))
        y = scales.level + scales.scale * (value.detach().numpy() + trend)
        z = scales.scale[:, None] * interpolator.z(coefficients.detach()).numpy()
        parts = [self.policy.design.bounds.clip(y), z, *parts]
        guess = np.hstack([part.reshape(len(x), -1) for part in parts])
        return guess / self.discounts if self.policy.design.layout.market.width else guess

    def was_right(self) -> bool:
        if not (is_right := self.x.was_right()):
            self.policy.needs_whole_paths = True
        return is_right

    def _advance(self, i: int) -> tuple[Array, Inputs]:
        """Move to the i-th point. Return x there, and the interpolator's inputs."""
        policy, n, ends = self.policy, len(self.states), ([max(i - 1, 0)], [i])
        before, now = (self.times[end] for end in ends)
        if policy.design.layout.market.width:
            states = self.states[:, ends[0]], self.states[:, ends[1]]
            accrued = policy.segmentation.contract.market.accrued((before, now), states, {})
            self.discounts = self.discounts * np.exp(-accrued)
        x = self._with_market(self.x.advance())
        channels = policy.segmentation.past_channels(self.states[:, i : i + 1])[:, 0]
        self.integral = self.integral + (channels + self.channels) * (now - before) / 2
        self.channels = channels
        if i in self.nodes:
            self._reach_node(i, x)
        past = np.hstack([self.integral, self.integral - self.at_node])
        moment = np.repeat(now, n), np.full(n, self.segment)
        clock, *others = policy.interpolator.inputs(
            policy.interpolation, *moment, x, past, self.memory
        )
        return x, Inputs(clock, *(values.clamp(-_FARTHEST, _FARTHEST) for values in others))

    def _with_market(self, x: Array) -> Array:
        if not self.policy.design.layout.market.width:
            return x
        d = self.states.shape[2]
        return np.hstack([x[:, :d], self.discounts, x[:, d:]])

    def _moves(self, bumps: Array, x: Array) -> Array:
        """Return how standardised x follows each bump of the states, (n_bumps, 1 or n, n_x)."""
        if self.x.functionals:
            moves = np.stack([self._with_market(self.x.bumped(bump)) - x for bump in bumps])
        else:
            moves = np.pad(bumps, [(0, 0), (0, x.shape[1] - bumps.shape[1])])[:, None]
        return moves * self.scales.x_gain

    def _delta(self, value: torch.Tensor, inputs: Inputs, x: Array) -> Array:
        """Return delta, (n, k, n_states)."""
        rows = [torch.autograd.grad(v.sum(), inputs.state, retain_graph=True)[0] for v in value.T]
        sizes = _SLOPE_BUMP * self.spreads
        slopes = self._moves(np.diag(sizes), x).transpose(1, 2, 0) / sizes
        return torch.stack(rows, dim=1).numpy() @ slopes * self.scales.scale[:, None]

    def _by_differences(self, value: torch.Tensor, inputs: Inputs, x: Array) -> tuple[Array, Array]:
        """Return delta and gamma. A second pass of autograd for each state would take longer."""
        stencil, changes = (
            CentralDifferences(_GAMMA_BUMP * self.spreads, self.derivatives.cross),
            [],
        )
        size = max(1, _BLOCK_ROWS // len(x))
        for first in range(0, len(stencil.bumps), size):
            states = inputs.state + float_tensor(
                self._moves(stencil.bumps[first : first + size], x)
            )
            changes.append(
                self.policy.interpolator.values(inputs.clock, states, inputs.memory) - value
            )
        return stencil.derivatives(
            torch.cat(changes).permute(1, 2, 0).numpy() * self.scales.scale[:, None]
        )

    def _reach_node(self, i: int, x: Array) -> None:
        segmentation, scheme, scales = self.policy.segmentation, self.policy.scheme, self.scales
        self.segment, self.at_node = self.nodes.index(i), self.integral
        self.state[:, self.segment] = float_tensor((x - scales.x_centre) * scales.x_gain)
        if self.segment:
            nodes = np.array(self.nodes[self.segment - 1 : self.segment + 1])
            span = slice(nodes[0], i + 1)
            terms = segmentation.signatures(
                self.times[span], self.states[:, span], nodes - nodes[0]
            )
            terms = (terms[:, 0] - scales.signature_centre) * scales.signature_gain
            self.signature[:, self.segment - 1] = squashed(float_tensor(terms))
        state, signature = self.state.to(scheme.trend), self.signature.to(scheme.trend)
        network: Any = scheme.network
        if hasattr(network, "recall_next"):
            # The last row is still zero at the start, as the signature before it is.
            rows = state[:, self.segment, None], signature[:, self.segment - 1, None]
            memory, self.carry = network.recall_next(*rows, self.segment, self.carry)
        else:
            memory = getattr(network, "recall", network)(state, signature)[:, self.segment, None]
        self.memory = memory[:, 0].cpu().numpy()
