"""Running a trained scheme over paths, and turning its output back into the user's units."""

import warnings
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from sigbsde._types import Array
from sigbsde.features._features import Features
from sigbsde.solver._batches import Batch, SegmentDataset, Sweep
from sigbsde.solver._equation import obstacle_at
from sigbsde.solver._prediction import Prediction
from sigbsde.solver._state import Fitted
from sigbsde.solver._tensors import float_tensor
from sigbsde.solver.schemes._scheme import Scheme
from sigbsde.solver.schemes._survival import survival_of


def batches(scheme: Scheme, dataset: SegmentDataset) -> Iterator[Batch]:
    if scheme.training:
        scheme.eval()
    for batch, _ in Sweep(dataset):
        yield {name: values.to(scheme.trend.device) for name, values in batch.items()}


def _join(parts: list[Tensor]) -> Array:
    return torch.cat(parts).cpu().numpy()


@torch.no_grad()
def evaluate(scheme: Scheme, dataset: SegmentDataset) -> dict[str, Array]:
    """`Scheme.evaluate` on every row, still standardised."""
    parts = [scheme.evaluate(batch) for batch in batches(scheme, dataset)]
    return {name: _join([part[name] for part in parts]).astype(np.float64) for name in parts[0]}


@torch.no_grad()
def replicate(scheme: Scheme, dataset: SegmentDataset) -> tuple[Array, Array]:
    """Each row's payoff and replication error, still standardised."""
    steps = [scheme(**batch) for batch in batches(scheme, dataset)]
    return _join([step.payoff for step in steps]), _join([step.residual for step in steps])


@torch.no_grad()
def z_slopes(scheme: Scheme, dataset: SegmentDataset) -> Array:
    """∂f/∂z √Δt at the segments' starts, (n, n_segments, n_brownian), averaged over equations."""
    equation, parts = scheme.equation, []
    for batch in batches(scheme, dataset):
        continuation, z = scheme.solution(batch)
        if scheme.region is not None:
            continuation = continuation.clamp(*scheme.region.to(continuation))
        slopes = equation.jacobians(
            equation.node_times[:-1], batch["x"][:, :-1], continuation[:, :-1], z
        )
        alive = 1.0 if (survival := survival_of(batch)) is None else survival.lived[:, :, None]
        by_w = slopes[1][..., : dataset.features.n_brownian]
        parts.append((by_w.diagonal(0, 2, 3) * alive).mean(dim=3) * scheme.roots[:, 0])
    return _join(parts).astype(np.float64)


def predict(scheme: Scheme, features: Features, fitted: Fitted) -> Prediction:
    y, z, x, exercise = at_nodes(scheme, features, fitted)
    times, n_reached = features.grid.node_times.copy(), features.n_reached
    ended, rebate = knock_out(features, times, y, z, exercise)
    y[:, n_reached:], z[:, n_reached:] = np.nan, np.nan
    k = slice(None) if fitted.design.bsde.is_system else 0
    z, u = fitted.design.bsde.split(z[:, :, k])
    prediction = Prediction(y[:, :, k], z, times, x, exercise[:, :, k])
    prediction.u = u
    prediction.knocked_out, prediction.rebate = ended[:, :, k], rebate[:, k]
    return prediction


def knock_out(
    features: Features, times: Array, y: Array, z: Array, exercise: Array
) -> tuple[Array, Array]:
    """End the contract in these arrays. Return where it has ended (n, m, k), and the rebates."""
    ended, rebate = np.zeros(y.shape, bool), np.zeros(y[:, 0].shape)
    if features.exits is not None:
        ended[:], due = features.exits.by(times, features.grid.slack)
        rebate[:] = features.exits.paid
        np.copyto(y, due, where=ended)
        z[ended[:, : z.shape[1]]], exercise[ended] = 0, False
    return ended, rebate


@torch.no_grad()
def at_nodes(scheme: Scheme, features: Features, fitted: Fitted) -> tuple[Array, ...]:
    """Y, Z, x and where to exercise, with an axis of k, as if there were no knock-out."""
    design, estimate = fitted.design, fitted.estimate
    scales, equation = design.scales, scheme.equation
    shifts, first = float_tensor(estimate.shifts(features.x[:, 0])).to(scheme.trend.device), 0
    payoff, parts = features.payoff if design.knows_payoff else None, []
    if design.knows_payoff and payoff is None and features.n_reached > design.grid.n_segments:
        message = "The payoff fails on these paths, so the values at maturity are estimates."
        warnings.warn(message, stacklevel=6)
    for batch in batches(scheme, SegmentDataset(features, payoff, scales)):
        continuation, hedges = scheme.solution(batch)
        continuation[:, 0] += shifts[first : first + len(continuation)]
        first += len(continuation)
        if payoff is not None:
            continuation[:, -1] = batch["target"]
        exercise_values = equation.exercise_values(batch["x"])
        if design.bounds.ends_on_obstacle:
            continuation[:, -1] = exercise_values[:, -1]
        stops = equation.exercises(exercise_values, continuation)
        parts.append((torch.maximum(continuation, exercise_values), hedges, stops))
    y, z, exercise = (_join(list(column)) for column in zip(*parts, strict=True))
    y, z = scales.level + scales.scale * y, scales.scale[:, None] * z
    y = design.bounds.clip(y)
    if payoff is not None:  # Exactly, and not its image in float32.
        is_better = exercise[:, -1] & (y[:, -1] > payoff + 1e-4 * scales.scale)
        y[:, -1] = np.where(is_better, y[:, -1], payoff)
    x = features.x.astype(np.float64)
    if estimate.y0 is not None:  # Exactly y0_, not its image in float32.
        y[(x[:, 0] == estimate.start).all(axis=1), 0] = estimate.y0
    if design.bsde.is_american:  # Exactly, and not its image in float32.
        paid = obstacle_at(design.bsde, design.grid.node_times, x)
        y = np.where(exercise & (np.arange(x.shape[1]) < x.shape[1] - 1)[:, None], paid, y)
        y = np.maximum(y, paid)
    for array, blank in ((y, np.nan), (z, np.nan), (x, np.nan), (exercise, False)):
        array[:, features.n_reached :] = blank
    return y, z, x, exercise
