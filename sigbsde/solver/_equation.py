"""The user's driver, and the contract's events, in the solver's standardised units."""

from functools import partial

import numpy as np
import torch
from torch import Tensor, nn

from sigbsde._checks import NotFiniteError
from sigbsde._types import Array
from sigbsde.callables._keywords import call_with, named_by
from sigbsde.callables._precision import call_in_precision, checked_rows
from sigbsde.contract._payments import Payments, Settlement
from sigbsde.contract._regimes import onward
from sigbsde.paths._ranges import from_columns
from sigbsde.solver._state import BSDE
from sigbsde.solver._tensors import add_constants

# Exercise must beat the floor by this share of Y's spread, or rounding alone could trigger it.
FLOOR_MARGIN = 1e-6
JUMP_NAMES = {"u", "nu", "marks"}


class Equation(nn.Module):
    """Evaluates f and the events on blocks (n_paths, n_times, k, ...) of (Y − level) / scale.

    Y is discounted to time 0, if x has the `market`'s columns. By default the units are the user's
    own. `floor` is what the contract is known to be worth at the least.
    """

    level: Tensor
    scale: Tensor
    floor: Tensor
    node_times: Tensor
    marks: Tensor
    weights: Tensor
    basis: Tensor

    def __init__(
        self,
        bsde: BSDE,
        node_times: Array,
        level: Array | float = 0.0,
        scale: Array | float = 1.0,
        floor: Array | float = -np.inf,
    ) -> None:
        super().__init__()
        self.bsde, self.has_decisions = bsde, bool(bsde.decisions)
        self.is_system, self.has_driver = bsde.is_system, bsde.driver is not None
        units = {"level": level, "scale": scale, "floor": floor}
        units = {name: np.full(bsde.n_equations, value) for name, value in units.items()}
        add_constants(self, node_times=node_times, **units)
        if (law := bsde.jumps) is not None:
            basis = law.basis.T / bsde.jump_rate**0.5
            add_constants(self, marks=law.marks, weights=law.weights, basis=basis)

    def drift(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        """Return f, for t (m,), x (n, m, n_x), y (n, m, k) and z (n, m, k, n_noises)."""
        if not self.has_driver:
            return torch.zeros_like(y)
        y, z = torch.addcmul(self.level, y, self.scale), z * self.scale[:, None]
        if not self.bsde.market.width:
            return self._driver(t, x, y, z) / self.scale
        discounts = self.bsde.market.discounts(x)
        return self._driver(t, x, y / discounts, z / discounts[..., None]) * discounts / self.scale

    def _driver(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        """Return f in the user's units."""
        y, z = y.flatten(0, 1), z.flatten(0, 1)
        if not self.is_system:
            y, z = y[:, 0], z[:, 0]
        shown = self.bsde.market.removed_from(x).flatten(0, 1)
        driver, keywords = self.bsde.driver, from_columns(self.bsde.parameters, shown)
        assert driver is not None
        if (law := self.bsde.jumps) is not None:
            z, u = z.split([z.shape[-1] - law.n_basis, law.n_basis], dim=-1)
            if JUMP_NAMES & set(named_by(driver, 4)):
                nu = law.rates(x).reshape(-1, *[1] * (u.ndim - 1)) * self.weights
                keywords = {"u": u @ self.basis, "nu": nu, "marks": self.marks} | keywords
        point = (t.repeat(len(x)), shown, y, z)
        result = call_in_precision(partial(call_with, driver, keywords), *point)
        result = checked_rows("driver", result, tuple(y.shape), *point)
        return result.to(x).reshape(len(x), len(t), len(self.level))

    def jacobians(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
        """Return ∂f/∂y (n, m, k, k) and ∂f/∂z (n, m, k, k, n_noises)."""
        return self.linearised(t, x, y, z)[1:]

    def linearised(
        self, t: Tensor, x: Tensor, y: Tensor, z: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Return f, ∂f/∂y and ∂f/∂z."""
        y, z = y.detach().requires_grad_(), z.detach().requires_grad_()
        with torch.enable_grad():
            f = self.drift(t, x, y, z)
            rows = [
                torch.autograd.grad(part.sum(), (y, z), retain_graph=True, materialize_grads=True)
                if f.requires_grad
                else (torch.zeros_like(y), torch.zeros_like(z))
                for part in f.unbind(2)
            ]
        # At a kink such as √(z²) autograd gives NaN, where zero is a valid slope.
        by_y, by_z = (torch.stack(s, dim=2).nan_to_num(0, 0, 0) for s in zip(*rows, strict=True))
        # In torch 2.6, the zeros that stand for an unused input require a gradient themselves.
        return f.detach(), by_y.detach(), by_z.detach()

    def for_weights(self, x: Tensor, moves: Tensor) -> Tensor:
        """Return the increments that drive Γ: jump sums are divided by their intensity at `x`."""
        if (law := self.bsde.jumps) is None:
            return moves
        variance = (law.rates(x) / self.bsde.jump_rate).clamp(min=1e-6)[..., None]
        return torch.cat([moves[..., : -law.n_basis], moves[..., -law.n_basis :] / variance], -1)

    def with_jumps_within(self, z: Tensor, span: Tensor) -> Tensor:
        """Return `z` with U shrunk until no jump moves Y by more than `span`, (k, 1)."""
        if not (n_basis := self.bsde.n_basis):
            return z
        largest = (z[..., -n_basis:] @ self.basis).abs().amax(dim=-1, keepdim=True)
        return torch.cat([z[..., :-n_basis], z[..., -n_basis:] * (span / largest).clamp(max=1)], -1)

    def is_coupled(self, x: Tensor, n_noises: int) -> bool:
        """Return whether one equation's f depends on another's y or z, at random y and z."""
        return _has_links(self.jacobians(self.node_times, x, *self.random_point(x, n_noises)))

    def is_linear(self, x: Tensor, n_noises: int) -> bool:
        """Return whether each equation's f is affine in its own y and z, and free of others'."""
        points = (self.random_point(x, n_noises, seed) for seed in (0, 1))
        try:
            first, second = (self.jacobians(self.node_times, x, 3 * y, 3 * z) for y, z in points)
        except NotFiniteError:
            return False
        pairs = zip(first, second, strict=True)
        return not _has_links(first) and all(torch.allclose(*p, 1e-4, 1e-7) for p in pairs)

    @torch.no_grad()
    def reads_z(self, x: Tensor, n_noises: int) -> bool:
        (y, z), (_, other) = (self.random_point(x, n_noises, seed) for seed in (0, 1))
        try:
            return not torch.equal(*(self.drift(self.node_times, x, y, v) for v in (z, other)))
        except NotFiniteError:
            return True

    def random_point(self, x: Tensor, n_noises: int, seed: int = 0) -> tuple[Tensor, Tensor]:
        """Return a standard normal y and z for each row and node of `x`."""
        shape = (*x.shape[:2], len(self.level), 1 + n_noises)
        point = torch.randn(shape, generator=torch.Generator().manual_seed(seed)).to(x)
        return point[..., 0], point[..., 1:]

    def settle(
        self, payments: Payments, after: Tensor, fixed: dict[int, Tensor] | None = None
    ) -> tuple[Tensor, Settlement]:
        """Return Y just before the nodes, given Y just `after` them, and what happens there.

        If `fixed` is not None, every choice that it lacks is made with hindsight. `after` is then a
        path's own outcome, so the floor does not apply.
        """
        if not payments.events:
            never = torch.zeros_like(after, dtype=torch.bool)
            return after, Settlement(0, never, never, never, never, {})
        floor = self.floor + FLOOR_MARGIN * self.scale if fixed is None else -torch.inf
        settled = payments.settle(torch.addcmul(self.level, after, self.scale), floor, fixed)
        kept = onward(after, settled.uses, payments.n_regimes) * ~settled.ends
        return (settled.paid - self.level * settled.ends) / self.scale + kept, settled


def _has_links(slopes: tuple[Tensor, Tensor]) -> bool:
    """Return whether the Jacobians have any entry off their diagonals."""
    return any(s.count_nonzero() > s.diagonal(0, 2, 3).count_nonzero() for s in slopes)
