"""The user's driver and obstacle, in the solver's standardised units."""

from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from sigbsde._checks import as_real, check_choice, check_finite
from sigbsde._types import Array
from sigbsde.callables._keywords import call_with, named_by
from sigbsde.callables._precision import call_in_precision
from sigbsde.contract._grid import Grid
from sigbsde.solver._state import BSDE, Function
from sigbsde.solver._tensors import add_constants

_MIN_AMERICAN_SEGMENTS = 5
_JUMP_NAMES = {"u", "nu", "marks"}


class NotFiniteError(ValueError):
    """The driver or the obstacle returned NaN or infinity."""


class Equation(nn.Module):
    """Evaluates f and the obstacle on blocks (n_paths, n_times, k, ...) of (Y − level) / scale.

    By default the units are the user's own. `floor` is a value that holding on is known to be worth
    at the least.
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
        self.bsde, self.dates = bsde, list(bsde.dates)
        self.is_system, self.has_driver = bsde.is_system, bsde.driver is not None
        units = {"level": level, "scale": scale, "floor": floor}
        units = {name: np.full(bsde.n_equations, value) for name, value in units.items()}
        add_constants(self, node_times=node_times, **units)
        if (law := bsde.jumps) is not None:
            basis = law.basis.T / bsde.jump_rate**0.5
            add_constants(self, marks=law.marks, weights=law.weights, basis=basis)

    def drift(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        """f, for t (m,), x (n, m, n_x), y (n, m, k) and z (n, m, k, n_noises)."""
        if not self.has_driver:
            return torch.zeros_like(y)
        y = torch.addcmul(self.level, y, self.scale).flatten(0, 1)
        z = (z * self.scale[:, None]).flatten(0, 1)
        unknowns = (y, z) if self.is_system else (y[:, 0], z[:, 0])
        if (law := self.bsde.jumps) is None:
            return self._call("driver", t, x, *unknowns) / self.scale
        z, u = unknowns[1].split([z.shape[-1] - law.n_basis, law.n_basis], dim=-1)
        jumps = {}
        if _JUMP_NAMES & set(named_by(self.bsde.driver, 4)):  # type: ignore[arg-type]
            nu = law.rates(x).reshape(-1, *[1] * (u.ndim - 1)) * self.weights
            jumps = {"u": u @ self.basis, "nu": nu, "marks": self.marks}
        return self._call("driver", t, x, unknowns[0], z, **jumps) / self.scale

    def jacobians(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
        """∂f/∂y (n, m, k, k) and ∂f/∂z (n, m, k, k, n_noises)."""
        return self.linearised(t, x, y, z)[1:]

    def linearised(
        self, t: Tensor, x: Tensor, y: Tensor, z: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """f, and its `jacobians`."""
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
        return f.detach(), by_y, by_z

    def for_weights(self, x: Tensor, moves: Tensor) -> Tensor:
        """The noises' moves from `x` on, each over its variance in a unit of time."""
        if (law := self.bsde.jumps) is None:
            return moves
        variance = (law.rates(x) / self.bsde.jump_rate).clamp(min=1e-6)[..., None]
        return torch.cat([moves[..., : -law.n_basis], moves[..., -law.n_basis :] / variance], -1)

    def with_jumps_within(self, z: Tensor, span: Tensor) -> Tensor:
        """With U shrunk until no jump moves Y by more than `span`, (k, 1)."""
        if not (n_basis := self.bsde.n_basis):
            return z
        largest = (z[..., -n_basis:] @ self.basis).abs().amax(dim=-1, keepdim=True)
        return torch.cat([z[..., :-n_basis], z[..., -n_basis:] * (span / largest).clamp(max=1)], -1)

    def is_coupled(self, x: Tensor, n_noises: int) -> bool:
        """Whether one equation's f reads another's y or z, at some random point above `x`."""
        return _has_links(self.jacobians(self.node_times, x, *self._points(x, n_noises, 1.0)[0]))

    def is_linear(self, x: Tensor, n_noises: int) -> bool:
        """Whether each equation's f is affine in its own y and z, and free of the others'."""
        try:
            first, second = (
                self.jacobians(self.node_times, x, *p) for p in self._points(x, n_noises, 3.0)
            )
        except NotFiniteError:
            return False
        pairs = zip(first, second, strict=True)
        return not _has_links(first) and all(torch.allclose(*p, 1e-4, 1e-7) for p in pairs)

    @torch.no_grad()
    def reads_z(self, x: Tensor, n_noises: int) -> bool:
        (y, z), (_, other) = self._points(x, n_noises, 1.0)
        try:
            return not torch.equal(*(self.drift(self.node_times, x, y, v) for v in (z, other)))
        except NotFiniteError:
            return True

    def _points(self, x: Tensor, n_noises: int, size: float) -> list[tuple[Tensor, Tensor]]:
        """Two random pairs of y and z above each `x`."""
        shape = (2, *x.shape[:2], len(self.level), 1 + n_noises)
        points = size * torch.randn(shape, generator=torch.Generator().manual_seed(0)).to(x)
        return [(point[..., 0], point[..., 1:]) for point in points]

    def exercise_values(self, x: Tensor) -> Tensor:
        """The obstacle at the nodes, (n, n_nodes, k), and −inf where there is no exercise."""
        values = x.new_full((*x.shape[:2], len(self.level)), -torch.inf)
        if self.dates:
            raw = self._call("obstacle", self.node_times[self.dates], x[:, self.dates])
            values[:, self.dates] = (raw - self.level) / self.scale
        return values

    def exercises(self, exercise_values: Tensor, continuation: Tensor) -> Tensor:
        # Without the floor, the least error in a worthless option's value would trigger exercise.
        floor = (self.floor - self.level) / self.scale + 1e-6
        return (exercise_values >= continuation) & (exercise_values > floor)

    def _call(self, name: str, t: Tensor, x: Tensor, *unknowns: Tensor, **more: Tensor) -> Tensor:
        n_rows, k = len(x) * len(t), len(self.level)
        times = t.repeat(len(x))
        result = call_on_rows(self.bsde, name, times, x.flatten(0, 1), *unknowns, **more)
        expected = (n_rows, k) if self.is_system else (n_rows,)
        if not isinstance(result, Tensor):
            raise TypeError(
                f"{name} returned {type(result).__name__}, expected a torch tensor of shape "
                f"{expected}. Write it with torch operations; a constant c is c + 0 * t."
            )
        if result.shape != expected:
            raise ValueError(
                f"{name} returned shape {tuple(result.shape)}, expected {expected}. Take a state "
                "as x[:, i], and sum over z's last axis without keepdim."
            )
        if not result.detach().sum().isfinite():
            row = int(result.isfinite().reshape(n_rows, -1).all(dim=1).int().argmin())
            point = zip("txyz", (times, x.flatten(0, 1), *unknowns), strict=False)
            where = ", ".join(f"{symbol} = {_brief(values[row])}" for symbol, values in point)
            raise NotFiniteError(f"{name} returned NaN or an infinite value at {where}.")
        return result.to(x.dtype).reshape(len(x), len(t), k)


def _has_links(slopes: tuple[Tensor, Tensor]) -> bool:
    return any(s.count_nonzero() > s.diagonal(0, 2, 3).count_nonzero() for s in slopes)


def call_on_rows(
    bsde: BSDE, name: str, t: Tensor, x: Tensor, *unknowns: Tensor, **more: Tensor
) -> Any:
    """The user's driver or obstacle, in the precision of its arguments."""
    names = bsde.parameters
    values = more | {name: x[:, i - len(names)] for i, name in enumerate(names)}
    return call_in_precision(partial(call_with, getattr(bsde, name), values), t, x, *unknowns)


def obstacle_at(bsde: BSDE, times: Array, x: Array) -> Array:
    """In float64, (n, m, k), for x (n, m, n_x)."""
    rows = np.tile(times, len(x)), np.array(x).reshape(-1, x.shape[2])
    paid = call_on_rows(bsde, "obstacle", *map(torch.from_numpy, rows))
    return np.asarray(paid.detach()).reshape(*x.shape[:2], -1)


def _brief(values: Tensor) -> str:
    return np.array2string(values.detach().cpu().numpy(), precision=4, threshold=6)


def exercise_nodes(obstacle: Function | None, exercise_times: Any, grid: Grid) -> tuple[int, ...]:
    """The nodes of the contract's exercise dates."""
    if (obstacle is None) != (exercise_times is None):
        raise ValueError(
            "obstacle and exercise_times go together: the first says what exercise pays, and the "
            "second when it is allowed."
        )
    if obstacle is None:
        return ()
    if isinstance(exercise_times, str):
        check_choice("exercise_times, if not a list of times,", exercise_times, ("continuous",))
        if grid.n_segments < _MIN_AMERICAN_SEGMENTS:
            raise ValueError(
                f"Exercise at any time needs at least {_MIN_AMERICAN_SEGMENTS} segments, and does "
                "well with 40. Raise n_segments."
            )
        return tuple(range(grid.n_segments + 1))
    dates = np.atleast_1d(as_real("exercise_times", exercise_times))
    if dates.ndim != 1 or not dates.size:
        raise ValueError(f"exercise_times must be a list of times, got shape {dates.shape}.")
    check_finite("exercise_times", dates)
    distances = np.abs(dates[:, None] - grid.node_times)
    if (missed := dates[distances.min(axis=1) > 10 * grid.slack]).size:
        raise ValueError(
            f"exercise_times {np.round(missed, 6).tolist()} are not nodes of the "
            f"{grid.n_segments} segments on [{grid.times[0]:g}, {grid.times[-1]:g}]. For even "
            "dates, make n_segments a multiple of their number, and n_steps one of n_segments."
        )
    return tuple(sorted(set(distances.argmin(axis=1).tolist())))
