"""SOAP (Vyas and others, 2024): Adam in the eigenbases of each matrix's gradient covariances."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

# Short memories, since the gradients shrink a hundredfold within a few hundred steps.
_MOMENTUM, _MEMORY = 0.85, 0.9
_REFRESH_STEPS = 15
# A longer side is left as it is: its eigenvectors would cost more than they save.
_MAX_SIDE = 160
# A gradient is cut to this multiple of the recent norms, so one wild path cannot undo training.
_MAX_GROWTH = 1.5


class Soap(torch.optim.Optimizer):
    """On these small regressions it reaches a lower loss than Adam in as many steps.

    It does not beat pytorch-optimizer's SOAP: once that is tuned, the two tie in loss and in time.
    See docs/performance.md.
    """

    def __init__(self, params: Iterable[Any], lr: float) -> None:
        super().__init__(
            params, {"lr": lr, "betas": (_MOMENTUM, _MEMORY), "count": 0, "usual_norm": 0.0}
        )

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        loss = None if closure is None else closure()
        with torch.no_grad():
            for group in self.param_groups:
                if parameters := [p for p in group["params"] if p.grad is not None]:
                    self._step_group(group, parameters)
        return loss

    def _step_group(self, group: dict[str, Any], parameters: list[Any]) -> None:
        limit = _MAX_GROWTH * group["usual_norm"] or math.inf
        norm = float(torch.cat([p.grad.reshape(-1) for p in parameters]).norm())
        if norm > limit:
            for parameter in parameters:
                parameter.grad.mul_(limit / norm)
        group["usual_norm"] = 0.9 * (group["usual_norm"] or norm) + 0.1 * min(norm, limit)
        group["count"] = count = group["count"] + 1
        betas = group["betas"]  # Named as in Adam, since schedulers cycle the first.
        debias = math.sqrt(1 - betas[1] ** count) / (1 - betas[0] ** count)
        for parameter in parameters:
            move = _direction(self.state[parameter], parameter.grad, betas, count, 3 / debias)
            parameter.add_(move, alpha=-group["lr"] * debias)


def _direction(
    state: dict[str, Any], gradient: Tensor, betas: tuple[float, float], count: int, bound: float
) -> Tensor:
    if not state:
        state.update(mean=torch.zeros_like(gradient), power=torch.zeros_like(gradient))
    if gradient.ndim > 1:
        _track(state, "left", gradient, count)
        _track(state, "right", gradient.mT, count)
    mean = state["mean"].lerp_(gradient, 1 - betas[0])
    left, right = state.get("left_basis"), state.get("right_basis")
    if left is not None:
        gradient, mean = left.mT @ gradient, left.mT @ mean
    if right is not None:
        gradient, mean = gradient @ right, mean @ right
    # The floor keeps the powers of idle weights from decaying into slow subnormal numbers.
    power = state["power"].lerp_(gradient.square(), 1 - betas[1]).clamp_(min=1e-24)
    move = power.rsqrt().mul_(mean).clamp_(-bound, bound)
    move = move if left is None else left @ move
    return move if right is None else move @ right.mT


def _track(state: dict[str, Any], side: str, gradient: Tensor, count: int) -> None:
    """Follow the covariance of one side's gradients, and now and then its eigenvectors."""
    if not 1 < gradient.shape[-2] <= _MAX_SIDE:
        return
    outer = gradient @ gradient.mT
    covariance = state.setdefault(side, outer).lerp_(outer, 1 - _MEMORY)
    if count % _REFRESH_STEPS and count not in (2, 4, 8):
        return
    if not covariance.isfinite().all():
        return  # The divergence shows in the next loss, where it gets a clear error.
    basis = torch.linalg.eigh(covariance.cpu().double())[1].to(covariance)
    # The running powers move to the new basis as the variances of independent terms would.
    old = state.get(f"{side}_basis")
    overlap = (basis.mT if old is None else basis.mT @ old).square()
    state["power"] = overlap @ state["power"] if side == "left" else state["power"] @ overlap.mT
    state[f"{side}_basis"] = basis
