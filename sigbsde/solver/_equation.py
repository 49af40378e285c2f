"""The user's driver and obstacle, in the solver's standardised units."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from sigbsde._checks import as_real, check_finite
from sigbsde._types import Array
from sigbsde.signatures._grid import Grid

Function = Callable[..., Any]


class NotFiniteError(ValueError):
    """The driver or the obstacle returned NaN or infinity."""


def float_tensor(values: Any) -> Tensor:
    return torch.tensor(np.asarray(values), dtype=torch.float32)


class Equation(nn.Module):
    """Evaluates f and the obstacle on blocks (n_paths, n_times, k, ...) of (Y − level) / scale.

    Parameters
    ----------
    is_system : whether the user's y has an axis of k.
    dates : the nodes at which exercise is allowed.
    floor : a value that holding on is known to be worth at the least, or −inf.
    """

    level: Tensor
    scale: Tensor
    floor: Tensor
    node_times: Tensor

    def __init__(
        self,
        driver: Function | None,
        obstacle: Function | None,
        *,
        is_system: bool,
        node_times: Array,
        dates: list[int],
        level: Array,
        scale: Array,
        floor: Array,
    ) -> None:
        super().__init__()
        # In a dict, or a driver that is itself a torch module would be trained with the network.
        self.functions = {"driver": driver, "obstacle": obstacle}
        self.is_system, self.dates, self.has_driver = is_system, dates, driver is not None
        buffers = {"level": level, "scale": scale, "floor": floor, "node_times": node_times}
        for name, values in buffers.items():
            self.register_buffer(name, float_tensor(values), persistent=False)

    def drift(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        """f, for t (m,), x (n, m, n_x), y (n, m, k) and z (n, m, k, n_brownian)."""
        if not self.has_driver:
            return torch.zeros_like(y)
        y = torch.addcmul(self.level, y, self.scale).flatten(0, 1)
        z = (z * self.scale[:, None]).flatten(0, 1)
        unknowns = (y, z) if self.is_system else (y[:, 0], z[:, 0])
        return self._call("driver", t, x, *unknowns) / self.scale

    def jacobians(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
        """∂f/∂y (n, m, k, k) and ∂f/∂z (n, m, k, k, n_brownian)."""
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
        return by_y, by_z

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

    def _call(self, name: str, t: Tensor, x: Tensor, *unknowns: Tensor) -> Tensor:
        n_rows, k = len(x) * len(t), len(self.level)
        times = t.repeat(len(x))
        function = self.functions[name]
        assert function is not None
        result = function(times, x.flatten(0, 1), *unknowns)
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


def _brief(values: Tensor) -> str:
    return np.array2string(values.detach().cpu().numpy(), precision=4, threshold=6)


def exercise_nodes(obstacle: Function | None, exercise_times: Any, grid: Grid) -> list[int]:
    """The nodes of the contract's exercise dates."""
    if (obstacle is None) != (exercise_times is None):
        raise ValueError(
            "obstacle and exercise_times go together: the first says what exercise pays, and the "
            "second when it is allowed."
        )
    if obstacle is None:
        return []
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
    return sorted(set(distances.argmin(axis=1).tolist()))
