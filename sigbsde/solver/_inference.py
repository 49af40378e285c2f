"""Running a trained scheme over paths, and turning its output back into the user's units."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from sigbsde._types import Array
from sigbsde.contract._event import NodeEvent
from sigbsde.contract._payments import Payments
from sigbsde.features._features import Features
from sigbsde.solver._batches import Batch, SegmentDataset, Sweep
from sigbsde.solver._bounds import TIE
from sigbsde.solver._equation import FLOOR_MARGIN
from sigbsde.solver._prediction import Prediction
from sigbsde.solver._state import Design, Fitted
from sigbsde.solver.schemes._scheme import Scheme
from sigbsde.solver.schemes._survival import survival_of

# A continuation value that any exercise beats.
WORTHLESS = -1e30


def batches(scheme: Scheme, dataset: SegmentDataset) -> Iterator[Batch]:
    if scheme.training:
        scheme.eval()
    for batch, _ in Sweep(dataset):
        yield batch.to(scheme.trend.device)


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
    steps = [scheme(batch) for batch in batches(scheme, dataset)]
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
            equation.node_times[:-1], batch.x[:, :-1], continuation[:, :-1], z
        )
        alive = 1.0 if (survival := survival_of(batch)) is None else survival.lived[:, :, None]
        by_w = slopes[1][..., : dataset.features.n_brownian]
        parts.append((by_w.diagonal(0, 2, 3) * alive).mean(dim=3) * scheme.roots[:, 0])
    return _join(parts).astype(np.float64)


class Outcome(NamedTuple):
    """What becomes of a contract at m times, (n, m, k), apart from `rebate` (n, k)."""

    y: Array
    exercise: Array
    knocked_out: Array
    rebate: Array


def predict(scheme: Scheme, features: Features, fitted: Fitted) -> Prediction:
    after, z = continuation_at_nodes(scheme, features, fitted)
    times, x, bsde = features.grid.node_times.copy(), features.x.astype(float), fitted.design.bsde
    y, exercise, knocked_out, rebate = outcome(fitted, features, times, features.payments, after)
    z[knocked_out[:, :-1]] = 0
    for array, blank in ((y, np.nan), (z, np.nan), (x, np.nan), (exercise, False)):
        array[:, features.n_reached :] = blank
    k = slice(None) if bsde.is_system else 0
    z, u = bsde.split(z[:, :, k])
    prediction = Prediction(y[:, :, k], z, times, x, exercise[:, :, k])
    prediction.u, prediction.knocked_out, prediction.rebate = u, knocked_out[:, :, k], rebate[:, k]
    prediction.payment_times, flows = cash_flows(features, bsde.n_equations)
    prediction.payments = flows[:, :, k]
    return prediction


@torch.no_grad()
def continuation_at_nodes(
    scheme: Scheme, features: Features, fitted: Fitted
) -> tuple[Array, Array]:
    """Return Y just after each node's events, (n, n_nodes, k), and Z from each node on."""
    design, scales = fitted.design, fitted.design.scales
    parts = [scheme.solution(b) for b in batches(scheme, SegmentDataset(features, None, scales))]
    after, z = (_join(list(column)).astype(np.float64) for column in zip(*parts, strict=True))
    after[:, 0] += fitted.estimate.shifts(features.x[:, 0])
    after = scales.level + scales.scale * after
    if design.knows_payoff and features.payoff is not None:
        after[:, -1] = features.payoff
    elif design.bounds.ends_on_obstacle:
        after[:, -1] = WORTHLESS
    return after, scales.scale[:, None] * z


def outcome(
    fitted: Fitted, features: Features, times: Array, payments: Payments, after: Array
) -> Outcome:
    """Apply the contract's events at `times`, given the value just `after` each."""
    design, estimate, grid, exits = fitted.design, fitted.estimate, features.grid, features.exits
    payments = payments.ended_by(exits, times, grid.slack)
    is_last = (times >= grid.times[-1] - grid.slack)[:, None]
    exercise = exercised(design, payments, after - is_last * TIE * design.scales.scale)
    is_exact = is_last & (design.knows_payoff and features.payoff is not None)
    y = payments.value(np.where(is_exact, after, design.bounds.clip(after)))
    if estimate.y0 is not None:  # Exactly y0_, and not its image in float32.
        is_start = (features.x[:, 0] == estimate.start).all(axis=1)
        y[np.ix_(is_start, times <= grid.times[0] + grid.slack)] = estimate.y0
    knocked_out, rebate = np.zeros(y.shape, bool), np.zeros(y[:, 0].shape)
    if exits is not None:
        since = times[:, None] - exits.times[:, None]
        knocked_out[:], rebate[:] = (since >= -grid.slack) & ~exercise, exits.paid
        y = np.where(since > grid.slack, 0.0, y)
    return Outcome(y, exercise, knocked_out, rebate)


def exercised(design: Design, payments: Payments, after: Array) -> Array:
    floor = design.bounds.floor + FLOOR_MARGIN * design.scales.scale
    return payments.settle(after, floor).exercised


def cash_flows(features: Features, k: int) -> tuple[Array, Array]:
    """Return the dates of the cash flows so far, and what each path was paid then, (n, p, k)."""
    grid, payments = features.grid, features.payments
    paying = [isinstance(event, NodeEvent) and not event.is_decision for event in payments.events]
    nodes = np.flatnonzero(payments.is_due[0, :, :, 0][:, paying].any(axis=1))
    times = grid.node_times[nodes]
    return times, payments.at(nodes).ended_by(features.exits, times, grid.slack).cash_flows(k)
