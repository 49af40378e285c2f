"""Pathwise derivatives in many entries at once, by one backward pass along paths on tensors."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch

from sigbsde._types import Array
from sigbsde.pricing._monte_carlo import MonteCarlo
from sigbsde.pricing.sensitivities._arguments import Argument, Arguments
from sigbsde.pricing.sensitivities._continuity import Check, Continuity
from sigbsde.pricing.sensitivities._slopes import Entry, Neighbourhood, Slopes
from sigbsde.sampling._noise import Noise
from sigbsde.solver._torch_modes import own_modes
from sigbsde.tensors._array import TensorArray

# What a forward and a backward pass cost, in plain values. They hold so many times the memory.
_N_VALUES = 8
# The gradient may miss the paths' own slopes by this share of their size, which is rounding.
_AGREEMENT = 1e-4


@dataclass(frozen=True, eq=False)
class _Tape:
    """Records the `estimator`'s work on tensors, as a function of the `chosen` arguments."""

    arguments: Arguments
    estimator: MonteCarlo
    chosen: list[Argument]
    device: Any

    def gradients(self, level: int, noise: Noise) -> Array:
        """Return the mean gradient on each scramble, (n_entries, k, n_scrambles)."""
        # Copies of what the backward pass needs, since NumPy code freely writes to its arrays.
        keeping = torch.autograd.graph.saved_tensors_hooks(
            lambda t: t.detach().clone(), lambda t: t
        )
        with own_modes(), keeping:
            zeros = TensorArray.of(np.zeros(self.ends[-1]), self.device)
            zeros.tensor.requires_grad_()
            parts = zip(self.chosen, [0, *self.ends], self.ends, strict=False)
            changes = {argument: zeros[first:last] for argument, first, last in parts}
            estimator, found = self.arguments.estimator(self.estimator, changes), []
            for scramble in np.unique(noise.points.scrambles):
                own = noise.take(np.flatnonzero(noise.points.scrambles == scramble))
                shares = (own.weights if own.is_wide else np.ones(len(own))) / len(own)
                draws = estimator.draws(level, replace(own, device=self.device))
                means = np.asarray(draws @ shares, like=zeros)
                found.append([_gradient(mean.tensor, zeros.tensor) for mean in means])
        return np.transpose(found)

    @cached_property
    def ends(self) -> list[int]:
        """Where each argument's entries end, among them all."""
        return np.cumsum([len(argument.entries) for argument in self.chosen]).tolist()


def _gradient(value: torch.Tensor, entries: torch.Tensor) -> Array:
    if not value.requires_grad:
        return np.zeros(len(entries))
    return torch.autograd.grad(value, entries, retain_graph=True)[0].cpu().numpy()


class Adjoint(Slopes):
    """The derivatives in all entries of the arguments that have `checks`."""

    def __init__(self, around: Neighbourhood, checks: dict[Argument, Check], work: float) -> None:
        tape = _tape(around, list(checks))
        entries = [Entry(a, number) for a in checks for number in range(len(a.entries))]
        self.unexplained = np.array(
            [checks[e.argument].found.unexplained / around.scale(e) for e in entries]
        )
        super().__init__(around, entries, around.plain, tape.gradients, _N_VALUES, work)

    def chunk_size(self, usual: int) -> int:
        return usual // 2

    @property
    def figures(self) -> Array:
        figures = super().figures
        figures[1] += 2 * self.unexplained
        return figures


def confirmed(continuity: Continuity, checks: dict[Argument, Check]) -> dict[Argument, Check]:
    """Return the checks whose slope the gradient has, on the same paths.

    It lacks what a callable computes on the host, and is NaN where a slope is infinite.
    """
    around = continuity.around
    checks = {a: check for a, check in checks.items() if _takes_a_tensor(around, a)}
    if not checks:
        return {}
    tape = _tape(around, list(checks))
    try:
        gradient = tape.gradients(0, continuity.noise)[..., 0]
    except Exception:  # A user's callable takes NumPy's own arrays alone.
        return {}
    return {
        argument: check
        for (argument, check), own in zip(
            checks.items(), np.split(gradient, tape.ends), strict=False
        )
        if (
            np.abs(check.direction @ own - check.found.slope) <= _AGREEMENT * check.found.size
        ).all()
    }


def _takes_a_tensor(around: Neighbourhood, argument: Argument) -> bool:
    """Return whether the model does. One that wants a plain number there does not."""
    zeros = TensorArray.of(0 * argument.entries)
    try:
        around.arguments.seasoned(around.plain.seasoned, {argument: zeros})
    except (TypeError, ValueError):
        return False
    return True


def _tape(around: Neighbourhood, chosen: list[Argument]) -> _Tape:
    device = around.drawing.resources.device or torch.device("cpu")
    return _Tape(around.arguments, around.plain, chosen, device)
