"""Measuring the data's units, so that one set of defaults serves prices of any size."""

from collections.abc import Callable

import numpy as np
import torch

from sigbsde._types import Array
from sigbsde.signatures._segments import Segments
from sigbsde.solver._equation import Equation, float_tensor

_SAMPLE_VALUES = 2**21
_ODE_STEPS = 4


def measure_scales(
    segments: Segments, targets: Array, rows: Array, equation: Callable[..., Equation]
) -> dict[str, Array]:
    """Centres and spreads of the inputs and of Y, from some of the training `rows`."""
    fields, k = segments._fields, targets.shape[1]
    n_sampled = max(256, _SAMPLE_VALUES // max(fields["x"][0].size, fields["signature"][0].size))
    sample = rows[:: max(1, len(rows) // min(n_sampled, 2**13))]
    scales = {"x_low": fields["x"].min(axis=0), "x_high": fields["x"].max(axis=0)}
    for name in ("x", "signature"):
        values = fields[name][sample].astype(np.float64)
        centre, spread = values.mean(axis=(0, 1)), values.std(axis=(0, 1))
        varies = spread > np.abs(centre) * (1e-12 if name == "x" else 1e-6)
        scales[f"{name}_centre"] = centre
        scales[f"{name}_gain"] = np.divide(1, spread, out=np.zeros_like(spread), where=varies)

    raw = equation(level=np.zeros(k), scale=np.ones(k), floor=np.full(k, -np.inf))
    x, terminal = float_tensor(fields["x"][sample]), targets[rows]
    z = x.new_zeros(*x.shape[:2], k, segments._n_brownian)
    level = terminal.mean(axis=0)
    with torch.no_grad():
        trend, running = _without_noise(raw, x, z, level)
        spread = np.hypot(terminal.std(axis=0), running.std(axis=0))
        spread = np.maximum(spread, 0.1 * np.abs(trend - level).max(axis=0))
        payoffs = raw.exercise_values(x).double().numpy()
        if raw.dates:
            spread = np.maximum(spread, np.maximum(payoffs[:, raw.dates], level).std(axis=(0, 1)))
        # By the comparison theorem, Y stays above min g if f does not pull it down from there.
        low = targets.min(axis=0)
        pull = raw.drift(raw.node_times, x, float_tensor(low).expand(z.shape[:3]), z)
    _check_differentiable(raw, x[:4], float_tensor(level).repeat(*z[:4].shape[:2], 1), z[:4])
    scale = np.maximum(spread, 1e-6 * np.abs(level))
    scale = np.where(scale > 0, scale, 1.0)
    return scales | {
        "level": level,
        "scale": scale,
        "trend": (trend - level) / scale,
        # Whether exercise at maturity is never worse than g, so that no estimate is needed there.
        "ends_on_obstacle": np.asarray(np.all(payoffs[:, -1] >= targets[sample] - 1e-4 * scale)),
        "floor": np.where(pull.amin(dim=(0, 1)).numpy() >= 0, low, -np.inf),
    }


def _check_differentiable(raw: Equation, x: torch.Tensor, y: torch.Tensor, z: torch.Tensor) -> None:
    """Y0 needs the driver's derivatives; better to find out before training than after it."""
    try:
        raw.jacobians(raw.node_times, x, y, z)
    except RuntimeError as error:
        raise TypeError(
            "Autograd cannot differentiate the driver in y and z. Write it with torch operations "
            "alone, and change no argument in place."
        ) from error


def _without_noise(
    raw: Equation, x: torch.Tensor, z: torch.Tensor, level: Array
) -> tuple[Array, Array]:
    """A first guess: y' = −mean f(t, X, y, 0) from y(T) = mean g, and each path's ∫f along it."""
    times = raw.node_times
    y = float_tensor(level)
    trend, running = [y], x.new_zeros(len(x), len(level))
    for i in reversed(range(len(times) - 1)):
        for _ in range(_ODE_STEPS):
            rate = raw.drift(times[i : i + 1], x[:, i, None], y.expand(len(x), 1, -1), z[:, :1])
            gain = rate[:, 0] * (times[i + 1] - times[i]) / _ODE_STEPS
            y, running = y + gain.mean(dim=0), running + gain
        trend.append(y)
    path = torch.stack(trend[::-1]).double().numpy()
    return path - path[-1] + level, running.double().numpy()
