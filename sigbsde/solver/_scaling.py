"""Measuring the data's units, so that one set of defaults serves prices of any size."""

import numpy as np
import torch

from sigbsde._types import Array
from sigbsde.features._features import Features
from sigbsde.solver._batches import sample_of
from sigbsde.solver._equation import Equation
from sigbsde.solver._state import Scales
from sigbsde.solver._tensors import float_tensor

# Euler steps with x held at one node. With fewer, a stiff driver would make an ODE overshoot.
ODE_STEPS = 4


def measure_scales(features: Features, targets: Array, rows: Array, raw: Equation) -> Scales:
    """Return the centres and spreads of the inputs and of Y, from some of the training `rows`."""
    # The driver is called on each sampled path, so even a small one counts for 256 values.
    sample = rows[sample_of(len(rows), max(features.x[0].size, features.signature[0].size, 256))]
    x, terminal = float_tensor(features.x[sample]), targets[rows]
    z = x.new_zeros(*x.shape[:2], targets.shape[1], features.n_noises)
    level, payments = terminal.mean(axis=0), features.due(sample)
    flows = payments.cash_flows(len(level))
    with torch.no_grad():
        trend, running = _without_noise(raw, x, z, level, flows.mean(axis=0))
    spread = np.hypot(terminal.std(axis=0), (running + flows.sum(axis=1)).std(axis=0))
    spread = np.maximum(spread, 0.1 * np.abs(trend - level).max(axis=0))
    if dates := list(raw.bsde.decisions):
        offers = payments.without(lambda event: not event.is_decision).at(dates)
        spread = np.maximum(spread, offers.value(level + 0 * flows[:, dates]).std(axis=(0, 1)))
        spread *= np.sqrt(raw.bsde.n_regimes)
    _check_differentiable(raw, x[:4], float_tensor(level).repeat(*z[:4].shape[:2], 1), z[:4])
    if len(level) > 1:
        spread = np.maximum(spread, _inherited(raw, x[:64], trend, z[:64], spread))
    scale = np.maximum(spread, 1e-6 * np.abs(level))
    scale = np.where(scale > 0, scale, 1.0)
    locked_in_centre, gain = centre_and_gain(features.locked_in[sample], 0)
    return Scales(
        *centre_and_gain(features.x[sample], 1e-12),
        *centre_and_gain(features.signature[sample], 1e-6),
        level,
        scale,
        (trend - level) / scale,
        flows.mean(axis=0) / scale,
        np.sqrt(features.grid.lengths / features.grid.lengths.mean()),
        *centre_and_gain(np.ma.masked_invalid(features.offers[sample]), 1e-12),
        locked_in_centre,
        # They are money, as Y is. In its own spread, a rare amount would be an outlier.
        np.minimum(np.where(gain > 0, gain, np.inf), 1 / scale.mean()),
    )


def _inherited(
    raw: Equation, x: torch.Tensor, trend: Array, z: torch.Tensor, spread: Array
) -> Array:
    """Return the spread that each equation of a system takes from the others through f."""
    times = raw.node_times
    by_y, by_z = raw.jacobians(times, x, float_tensor(trend).repeat(len(x), 1, 1), z)
    horizon = times[-1] - times[0]
    links = (by_y.abs() * horizon + by_z.norm(dim=4) * horizon.sqrt()).mean(dim=(0, 1))
    return links.fill_diagonal_(0).double().numpy() @ spread / 3


def centre_and_gain(sample: Array, rounding: float) -> tuple[Array, Array]:
    values = sample.T.astype(np.float64, order="C")  # Sums are far faster along the last axes.
    centre, spread = np.asarray(values.mean(axis=(1, 2))), np.asarray(values.std(axis=(1, 2)))
    varies = spread > np.abs(centre) * rounding + 1e-30  # The gain must fit in float32.
    return centre, np.divide(1, spread, out=np.zeros_like(spread), where=varies)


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
    raw: Equation, x: torch.Tensor, z: torch.Tensor, level: Array, flows: Array
) -> tuple[Array, Array]:
    """Return a first guess of Y just after each node, and each path's ∫f along it.

    The guess solves y' = −mean f(t, X, y, 0) from y(T) = mean g, and jumps by the mean `flows`.
    """
    times = raw.node_times
    y = float_tensor(level)
    trend, running = [y], x.new_zeros(len(x), len(level))
    for i in reversed(range(len(times) - 1)):
        y = y + float_tensor(flows[i + 1])
        for _ in range(ODE_STEPS):
            rate = raw.drift(times[i : i + 1], x[:, i, None], y.expand(len(x), 1, -1), z[:, :1])
            gain = rate[:, 0] * (times[i + 1] - times[i]) / ODE_STEPS
            y, running = y + gain.mean(dim=0), running + gain
        trend.append(y)
    path = torch.stack(trend[::-1]).double().numpy()
    return path - path[-1] + level, running.double().numpy()
