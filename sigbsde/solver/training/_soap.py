"""SOAP (Vyas and others, 2024): Adam in the eigenbases of the gradients' covariances.

It takes the steps of pytorch-optimizer's, which the tests check. That takes three times as long on
matrices this small, where the calls are most of the time, and a second to import.
"""

import inspect
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

# The steps between renewals of the eigenbases, and the longest axis that has one. Renewing more
# often, or for longer axes, follows the gradients better and takes longer.
PERIOD, MAX_LENGTH = 15, 160
# The memories of the gradient and of its squares. They are short, since the gradients shrink a
# hundredfold within a few hundred steps.
BETAS = 0.85, 0.8

_State = dict[str, Any]


class SOAP(Optimizer):
    """A weight's state has Adam's two moments, and for each axis a covariance "GG" and basis "Q".

    An axis without them has an empty list. Checkpoints hold these keys.
    """

    # Without the wrappers that import torch's compiler, which takes another second.
    add_param_group = inspect.unwrap(Optimizer.add_param_group)
    zero_grad = inspect.unwrap(Optimizer.zero_grad)

    def __init__(self, params: Any, lr: float) -> None:
        super().__init__(params, {"lr": lr, "betas": BETAS, "eps": 1e-8, "step": 0})

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        with torch.enable_grad():
            loss = None if closure is None else closure()
        for group in self.param_groups:
            weights = [weight for weight in group["params"] if weight.grad is not None]
            for weight in weights:
                self.state[weight] = self.state[weight] or _first_state(weight.grad)
            if weights and (step := group["step"]):  # The first gradient only gives the bases.
                states = [self.state[weight] for weight in weights]
                _move(weights, states, group)
                for weight, state in zip(weights, states, strict=True):
                    _add_covariances(weight.grad, state)
                    if step % PERIOD == 0:
                        _renew_bases(state)
            group["step"] += 1
        return loss


def _first_state(gradient: Tensor) -> _State:
    state: _State = {name: torch.zeros_like(gradient) for name in ("exp_avg", "exp_avg_sq")}
    lengths = gradient.shape if gradient.ndim > 1 else ()
    state["GG"] = [gradient.new_zeros(n, n) if n <= MAX_LENGTH else [] for n in lengths]
    _add_covariances(gradient, state)
    state["Q"] = [_eigenvectors(matrix) if len(matrix) else [] for matrix in state["GG"]]
    return state


def _eigenvectors(matrix: Tensor) -> Tensor:
    """Return them by falling eigenvalue. They are found in float64, which not every device has."""
    exact = matrix.cpu().double() + 1e-30 * torch.eye(len(matrix))
    return torch.linalg.eigh(exact)[1].flip(1).to(matrix)


def _move(weights: list[Any], states: list[_State], group: dict[str, Any]) -> None:
    (beta1, beta2), step, gradients = group["betas"], group["step"], [w.grad for w in weights]
    means, squares = ([state[name] for state in states] for name in ("exp_avg", "exp_avg_sq"))
    rotated = list(map(_rotated, gradients, states))
    torch._foreach_lerp_(means, gradients, 1 - beta1)
    torch._foreach_mul_(squares, beta2)
    torch._foreach_addcmul_(squares, rotated, rotated, 1 - beta2)
    sizes = torch._foreach_sqrt(squares)
    torch._foreach_add_(sizes, group["eps"])
    moves = torch._foreach_div(list(map(_rotated, means, states)), sizes)
    back = [_rotated(*pair, is_back=True) for pair in zip(moves, states, strict=True)]
    rate = group["lr"] * (1 - beta2**step) ** 0.5 / (1 - beta1**step)
    torch._foreach_add_(weights, back, alpha=-rate)


def _rotated(values: Tensor, state: _State, is_back: bool = False) -> Tensor:
    """Return `values` in their eigenbases, or back from them."""
    bases = state["Q"]
    if values.ndim == 2 and isinstance(bases[0], Tensor) and isinstance(bases[1], Tensor):
        left, right = (bases[0], bases[1].T) if is_back else (bases[0].T, bases[1])
        return left.mm(values).mm(right)
    for axis, basis in enumerate(bases):
        if isinstance(basis, Tensor):
            values = (values.movedim(axis, -1) @ (basis.T if is_back else basis)).movedim(-1, axis)
    return values


def _add_covariances(gradient: Tensor, state: _State) -> None:
    for axis, covariance in enumerate(state["GG"]):
        if isinstance(covariance, Tensor):
            rows = gradient.transpose(0, axis).flatten(1)
            covariance.addmm_(rows, rows.T, beta=BETAS[1], alpha=1 - BETAS[1])


def _renew_bases(state: _State) -> None:
    """Take one step of power iteration, and keep each vector's second moment with it."""
    for axis, (covariance, basis) in enumerate(zip(state["GG"], state["Q"], strict=True)):
        if isinstance(basis, Tensor):
            images = covariance @ basis
            order = (basis * images).sum(dim=0).argsort(descending=True)
            state["exp_avg_sq"] = state["exp_avg_sq"].index_select(axis, order)
            state["Q"][axis] = torch.linalg.qr(images[:, order])[0]
