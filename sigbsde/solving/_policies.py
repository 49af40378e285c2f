"""Guesses at the solution, for a coupled model to follow."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch

from sigbsde._types import Array
from sigbsde.features._segmentation import Segmentation
from sigbsde.models._coupled import Policy
from sigbsde.paths._functionals import with_functionals
from sigbsde.solver._batches import squashed
from sigbsde.solver._state import Design, Interpolation
from sigbsde.solver._tensors import float_tensor
from sigbsde.solver._torch_modes import own_modes
from sigbsde.solver.interpolator._network import load_interpolator
from sigbsde.solver.schemes._scheme import Scheme

# A mixture drops its lightest and oldest policies beyond these. Each one kept slows every step.
_LEAST_WEIGHT, _MOST_PARTS = 0.02, 8
# Inputs are clipped at this many standard deviations, or extrapolation could make paths explode.
_FARTHEST = 8.0


@dataclass(frozen=True, eq=False)
class Constant:
    solution: Array

    def along(self, times: Array, states: Array) -> Callable[[int], Array]:
        return lambda _: np.tile(self.solution, (len(states), 1, 1))


@dataclass(frozen=True, eq=False)
class Mixture:
    parts: tuple[tuple[float, Policy], ...]

    def towards(self, policy: Policy, share: float) -> Self:
        """Return (1 − share) × this + share × `policy`, without the oldest and lightest parts."""
        parts = [(weight * (1 - share), part) for weight, part in self.parts] + [(share, policy)]
        parts = [pair for pair in parts[-_MOST_PARTS:] if pair[0] >= _LEAST_WEIGHT]
        total = sum(weight for weight, _ in parts)
        return type(self)(tuple((weight / total, part) for weight, part in parts))

    def along(self, times: Array, states: Array) -> Callable[[int], Array]:
        walks = [(weight, part.along(times, states)) for weight, part in self.parts]
        return lambda i: np.sum([weight * walk(i) for weight, walk in walks], axis=0)


class Learned:
    """A fit's Y and Z between its nodes, as `value_at` gives them."""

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

    def along(self, times: Array, states: Array) -> "_Walk":
        return _Walk(self, times, states)


class _Walk:
    """Evaluates a `Learned` policy step by step, reading each signature as its segment ends."""

    def __init__(self, policy: Learned, times: Array, states: Array) -> None:
        self.policy, self.times, self.states = policy, times, states
        segmentation, grid = policy.segmentation, policy.design.grid
        self.nodes = np.searchsorted(times, grid.node_times[:-1] - grid.slack).tolist()
        self.state = torch.zeros(len(states), grid.n_segments + 1, policy.design.layout.n_x)
        self.signature = torch.zeros(len(states), grid.n_segments, segmentation.terms.size)
        self.segment, self.channels = 0, segmentation.past_channels(states[:, :1])[:, 0]
        self.carry: Any = None
        self.integral = self.at_node = np.zeros(self.channels.shape)

    @own_modes()
    @torch.no_grad()
    def __call__(self, i: int) -> Array:
        policy, t, n = self.policy, self.times[i : i + 1], len(self.states)
        segmentation = policy.segmentation
        interpolator = policy.interpolator
        scales = policy.design.scales
        x = with_functionals(segmentation.columns({}), self.times, self.states, np.array([i]))[:, 0]
        channels = segmentation.past_channels(self.states[:, i : i + 1])[:, 0]
        step = t[0] - self.times[max(i - 1, 0)]
        self.integral = self.integral + (channels + self.channels) * step / 2
        self.channels = channels
        if i in self.nodes:
            self._reach_node(i, x)
        past = np.hstack([self.integral, self.integral - self.at_node])
        moment = np.repeat(t, n), np.full(n, self.segment)
        clock, *inputs = interpolator.inputs(policy.interpolation, *moment, x, past, self.memory)
        value, coefficients = interpolator(clock, *(v.clamp(-_FARTHEST, _FARTHEST) for v in inputs))
        y = policy.design.bounds.clip(
            scales.level + scales.scale * (value.numpy() + interpolator.trend(t, moment[1][:1]))
        )
        z = scales.scale[:, None] * interpolator.z(coefficients).numpy()
        return np.concatenate([y[..., None], z], axis=2)

    def _reach_node(self, i: int, x: Array) -> None:
        segmentation = self.policy.segmentation
        scheme = self.policy.scheme
        scales = self.policy.design.scales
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
