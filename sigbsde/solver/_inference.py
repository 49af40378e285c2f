"""Running a trained scheme over paths, a batch at a time."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from sigbsde._types import Array
from sigbsde.solver._batches import Batch, SegmentDataset, Sweep
from sigbsde.solver.schemes._scheme import Scheme
from sigbsde.solver.schemes._survival import survival_of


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


def rms_residual(scheme: Scheme, dataset: SegmentDataset) -> float:
    return float(np.sqrt(np.mean(replicate(scheme, dataset)[1] ** 2)))


@torch.no_grad()
def z_slopes(scheme: Scheme, dataset: SegmentDataset) -> Array:
    """∂f/∂z √Δt at the segments' starts, (n, n_segments, n_brownian), averaged over equations."""
    equation, parts = scheme.equation, []
    for batch in batches(scheme, dataset):
        continuation, z = map(scheme.variants.first, scheme.solution(batch))
        if scheme.region is not None:
            continuation = continuation.clamp(*scheme.region.to(continuation))
        slopes = equation.jacobians(
            equation.node_times[:-1], batch.x[:, :-1], continuation[:, :-1], z
        )
        alive = 1.0 if (survival := survival_of(batch)) is None else survival.lived[:, :, None]
        by_w = slopes[1][..., : dataset.features.n_brownian]
        parts.append((by_w.diagonal(0, 2, 3) * alive).mean(dim=3) * scheme.roots[:, 0])
    return _join(parts).astype(np.float64)


@torch.no_grad()
def solution(scheme: Scheme, dataset: SegmentDataset) -> tuple[Array, Array]:
    """`Scheme.solution` on every row, still standardised, with a first axis of regimes."""
    parts = [[scheme.in_regimes(v) for v in scheme.solution(b)] for b in batches(scheme, dataset)]
    after, z = (torch.cat(part, dim=1).cpu().double().numpy() for part in zip(*parts, strict=True))
    return after, z
