"""Y0, its standard error and its bounds from held-out paths, with warnings where they mislead."""

import warnings

import numpy as np
import torch
from sklearn.exceptions import ConvergenceWarning

from sigbsde._types import Array
from sigbsde.solver._batches import Batch, SegmentDataset
from sigbsde.solver._equation import Equation, NotFiniteError
from sigbsde.solver._inference import batches, evaluate
from sigbsde.solver._state import Bounds, Estimate
from sigbsde.solver.schemes._scheme import Scheme

# The driver and the network run in float32.
_ROUNDING = 2e-7


def estimate(
    scheme: Scheme, held_out: SegmentDataset, bounds: Bounds, residuals: list[float]
) -> Estimate:
    """`residuals` has the held-out residual before training and after each epoch."""
    draws, scales = evaluate(scheme, held_out), held_out.scales
    if not all(np.isfinite(values).all() for values in draws.values()):
        raise FloatingPointError(
            "Training diverged: the held-out residuals are not finite. Lower lr, or use more "
            "segments if the driver is steep."
        )
    for doubt in _doubts(draws, residuals):
        warnings.warn(doubt, ConvergenceWarning, stacklevel=4)

    shift, starts = draws["correction"].mean(axis=0), held_out.features.x[:, 0]
    if (starts != starts[0]).any():
        return Estimate(shift)

    batch = next(batches(scheme, held_out))
    with torch.no_grad():
        at_once = scheme.equation.exercise_values(batch["x"][:1])[0, 0].cpu().numpy()

    def summary(corrections: Array) -> tuple[Array, Array]:
        values = draws["start"] + corrections
        mean = scales.level + scales.scale * np.maximum(values.mean(axis=0), at_once)
        error = scales.scale * values.std(axis=0, ddof=1) / np.sqrt(len(values))
        return bounds.clip(mean), np.hypot(error, _ROUNDING * mean)

    y0, stderr = summary(draws["correction"])
    if scheme.equation.dates and _is_linear(scheme.equation, batch):
        upper, upper_stderr = summary(draws["upper"])
        return Estimate(shift, starts[0].copy(), y0, stderr, (y0, upper), (stderr, upper_stderr))
    return Estimate(shift, starts[0].copy(), y0, stderr)


@torch.no_grad()
def _is_linear(equation: Equation, batch: Batch) -> bool:
    """Whether each equation's f is affine in its own y and z, and free of the others'."""
    x, generator = batch["x"], torch.Generator().manual_seed(0)
    shape = (*x.shape[:2], len(equation.level), 1 + batch["increment"].shape[2])
    points = 3 * torch.randn(2, *shape, generator=generator).to(x)
    try:
        first, second = (
            torch.cat([by_y[..., None], by_z], dim=4)
            for by_y, by_z in (
                equation.jacobians(equation.node_times, x, p[..., 0], p[..., 1:]) for p in points
            )
        )
    except NotFiniteError:
        return False
    uncoupled = first.count_nonzero() == first.diagonal(0, 2, 3).count_nonzero()
    return bool(uncoupled) and torch.allclose(first, second, rtol=1e-4, atol=1e-7)


def _doubts(draws: dict[str, Array], residuals: list[float]) -> list[str]:
    doubts = []
    spread = np.sqrt(np.mean(draws["residual"] ** 2, axis=0))
    span = max(1, (len(residuals) - 1) // 4)
    before, last = residuals[-1 - span], residuals[-1]
    if last > 1.5 * residuals[0] + 0.05 or (last > 1.05 * residuals[0] and last > 0.5):
        doubts.append(
            f"Training diverged or overfitted: the held-out residual rose from {residuals[0]:.3g} "
            f"to {last:.3g} times the spread of g. Do not trust Y0 or Z. Lower lr, or use more "
            "paths."
        )
    elif last < before * max(0.88**span, 0.5) and last > 0.02:
        doubts.append(
            f"Training ended while the held-out residual was still falling fast (from {before:.1%} "
            f"to {last:.1%} of the spread of g). The standard error does not cover the bias of an "
            "under-trained network. Raise max_epochs."
        )
    elif spread.max() > 0.7 and len(draws["residual"]) > 1:
        doubts.append(
            f"The hedge leaves {spread.max():.0%} of the spread of g, so Z is poor, and so is Y0 "
            "if the driver is nonlinear. Check that states, brownian and y belong together, or "
            "use more segments, paths or epochs."
        )
    if (
        "tilt" in draws
        and (tilt := draws["tilt"].mean(axis=0).max()) > np.log(max(len(draws["tilt"]), 100)) / 3
    ):
        doubts.append(
            f"The driver depends so strongly on z (the mean of ∫|∂f/∂z|² dt is {tilt:.3g}) that Y0 "
            "rests on rare paths, and its standard error is unreliable. Use more paths, or move "
            "the part of the driver that is linear in z into the forward drift."
        )
    if "stiffness" in draws and (stiffness := draws["stiffness"].mean(axis=0).max()) > 1:
        doubts.append(
            f"The segments are too long for this driver: |∂f/∂y| Δt is {stiffness:.3g}, so Y0 may "
            "have a large bias. Use more segments."
        )
    return doubts
