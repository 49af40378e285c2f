"""The weights Γ with which an error in Y reaches time 0: dΓ = Γ (∂f/∂y dt + ∂f/∂z dW)."""

from collections.abc import Callable

import torch
from torch import Tensor

from sigbsde.solver.schemes._variants import Transitions


class Adjoint:
    """Carries an error in Y back over a step.

    `by_y` (n, n_steps, k, k) is ∂f/∂y Δt, and `by_z` is ∂f/∂z in the units of `increment`, whose
    variance is `variance`. `likelihood` (n, n_steps) is each step's ratio dP/dQ. The last `n_basis`
    noises are jumps, by which Γ jumps too.
    """

    def __init__(
        self,
        by_y: Tensor,
        by_z: Tensor,
        increment: Tensor,
        variance: Tensor | float = 1.0,
        likelihood: Tensor | None = None,
        n_basis: int = 0,
    ) -> None:
        self.by_y, self.by_z = by_y, by_z
        diagonal_y, diagonal_z = by_y.diagonal(0, 2, 3), by_z.diagonal(0, 2, 3)
        self.coupled = bool(
            by_y.count_nonzero() + by_z.count_nonzero()
            > diagonal_y.count_nonzero() + diagonal_z.count_nonzero()
        )
        ratio = 1.0 if likelihood is None else likelihood[..., None]
        leaps, d = None, increment.shape[2] - n_basis
        if n_basis:
            leaps = torch.einsum("nsabj,nsj->nsab", by_z[..., d:], increment[..., d:])
            by_z, diagonal_z, increment = by_z[..., :d], diagonal_z[:, :, :d], increment[..., :d]
        square = diagonal_z.square().sum(dim=2) * variance
        #: The factors of each equation on its own. The second has a mean of exactly 1.
        self.growth = diagonal_y.exp()
        self.density = ((diagonal_z * increment[..., None]).sum(dim=2) - square / 2).exp() * ratio
        if leaps is not None:
            self.density *= 1 + leaps.diagonal(0, 2, 3)
        if self.coupled:
            squares = torch.einsum("nsabd,nsbcd->nsac", by_z, by_z)
            exponent = torch.einsum("nsabd,nsd->nsab", by_z, increment)
            exponent -= squares * torch.as_tensor(variance).to(squares)[..., None] / 2
            self.half_step = torch.matrix_exp((by_y / 2).contiguous())
            self.measure = torch.matrix_exp(exponent.contiguous())
            self.measure *= torch.as_tensor(ratio).to(exponent)[..., None]
            if leaps is not None:
                self.measure += self.measure @ leaps
        else:
            self.half_step, self.measure = (diagonal_y / 2).exp(), self.density

    def step(self, i: int, residual: Tensor, later: Tensor) -> Tensor:
        """Carry back to step i's start the `residual` at its middle and `later` at its end."""
        error = residual + self._apply(self.half_step[:, i], later)
        return self._apply(self.half_step[:, i], self._apply(self.measure[:, i], error))

    def errors(self, residuals: Tensor, back: Callable[[int, Tensor], Tensor]) -> Tensor:
        """Return Σ Γ_j r_j from each node on, with Γ = 1 there, (n, n_steps + 1, k).

        `back(i, error)` carries an error from just after node i to just before it.
        """
        errors = [torch.zeros_like(residuals[:, 0])]
        for i in reversed(range(residuals.shape[1])):
            errors.append(self.step(i, residuals[:, i], back(i + 1, errors[-1])))
        return torch.stack(errors[::-1], dim=1)

    def total(self, residuals: Tensor, transitions: Transitions) -> Tensor:
        """Return that sum from just after time 0, along the `transitions`."""
        if self.coupled or transitions.n_regimes > 1:
            return self.errors(residuals, transitions.back)[:, 0]
        shares = self.at_starts() * self.half_step * self.measure * residuals
        return torch.where(transitions.alive, shares, 0).sum(dim=1)

    def at_starts(self) -> Tensor:
        """Return each equation's own Γ at the start of each step, (n, n_steps, k)."""
        ends = (self.growth * self.density).cumprod(dim=1)
        return torch.cat([torch.ones_like(ends[:, :1]), ends[:, :-1]], dim=1)

    def _apply(self, weight: Tensor, error: Tensor) -> Tensor:
        return (weight @ error[..., None])[..., 0] if self.coupled else weight * error
