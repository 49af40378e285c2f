"""Training the interpolator on interior points, against the main network's node values."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from skorch.dataset import Dataset
from torch import Tensor, nn

from sigbsde._records import Rows
from sigbsde._types import Array
from sigbsde.contract._regimes import repeated
from sigbsde.contract._schedule import holds
from sigbsde.features._features import Features
from sigbsde.solver._batches import SegmentDataset
from sigbsde.solver._carry import carry_of
from sigbsde.solver._equation import Equation
from sigbsde.solver._inference import batches
from sigbsde.solver._state import Design, Interpolation
from sigbsde.solver._tensors import float_tensor
from sigbsde.solver.interpolator._network import (
    INTERPOLATORS,
    Interpolator,
    load_interpolator,
    memory_of,
    spans,
    version_for,
    with_locked_in,
)
from sigbsde.solver.schemes._chaos import ChaosScheme
from sigbsde.solver.schemes._scheme import BatchResult, Scheme
from sigbsde.solver.schemes._survival import survival_of
from sigbsde.solver.training._net import make_net
from sigbsde.solver.training._schedule import Annealing

# Larger batches give less noisy and slower steps. A higher rate learns faster, and less steadily.
_BATCH_SIZE, _RATE = 512, 0.015
# Held-out paths that measure the gap at the nodes. More measures it better, and takes longer.
_N_CHECKED = 1_000
# The nodes of all its paths, at which the main network must run. More would take long where the
# segments are many, and there the values between them add little.
_MAX_NODES = 2**20
# The values of x that are prepared at a time. More is fewer calls, and more memory.
_CHUNK_VALUES = 2**17
# How many times longer it trains where the value jumps by payments. More is closer, and slower.
_FOR_PAYMENTS = 3


@dataclass
class _Points(Rows):
    """A row for each interior point, in standardised units.

    clock, state, memory : the interpolator's `Inputs`.
    left, lived : the time to the next node, and the part of it before any knock-out.
    target, last : Y just before that node, and its half of the trapezoid rule for ∫f ds. They are
        (n, n_regimes, k).
    terms : those of the expansion, up to that node.
    weight : less for outlying states.
    gains : those of a coupled model's own hedge up to that node, if it has one.
    """

    t: Tensor
    x: Tensor
    clock: Tensor
    state: Tensor
    memory: Tensor
    left: Tensor
    lived: Tensor
    alive: Tensor
    target: Tensor
    last: Tensor
    trend: Tensor
    terms: Tensor
    weight: Tensor
    gains: Tensor | None

    def __len__(self) -> int:
        return len(self.t)

    def to(self, device: Any) -> "_Points":
        return self.map(lambda values: values.to(device))


class _Regression(nn.Module):
    optimizer = "soap"

    def __init__(
        self, interpolator: Interpolator, equation: Equation, region: Tensor | None
    ) -> None:
        super().__init__()
        self.interpolator, self.equation, self.region = interpolator, equation, region

    def forward(self, batch: _Points) -> BatchResult:
        # Only a model that reads gamma has gains.
        network = self.interpolator if batch.gains is None else self.interpolator.led_by_value
        value, coefficients = network(batch.clock, batch.state, batch.memory)
        n_regimes = self.equation.bsde.n_regimes
        target, last = (v.transpose(0, 1).flatten(0, 1) for v in (batch.target, batch.last))
        batch = batch.map(lambda values: repeated(values, n_regimes))
        value = value + batch.trend
        martingale = (coefficients * batch.terms).sum(dim=3)[:, 0] * batch.alive
        lean = torch.zeros_like(value)
        if self.equation.has_driver:
            with torch.no_grad():  # As in the chaos scheme, no gradient passes through f.
                z = self.interpolator.z(coefficients)
                if self.region is not None:
                    z = self.equation.with_jumps_within(z, self.region.to(z).diff(dim=0).T)
                point = batch.x[None], value[None], z[None]
                first = self.equation.drift(batch.t, *point)[0] * batch.lived / 2
                target, lean = target + first + last, last - first
        residual = (target - value) * batch.alive - martingale
        # The noise at t moves f over all of the time left, but the trapezoid rule counts half of
        # that. So the coefficients, and not the value, are fitted with f at the next node.
        losses = residual.square() - 2 * lean * martingale
        if batch.gains is not None:  # They replace the martingale in the value's target alone.
            spare = martingale.detach() - batch.gains
            losses = losses - 2 * spare * (value - value.detach())
        return BatchResult((losses * batch.weight).mean(), value, residual, target, target)


class _PointDataset(Dataset):
    def __init__(self, points: _Points) -> None:
        self.points = points

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, positions: Any) -> tuple[_Points, None]:
        index = torch.from_numpy(positions)
        return self.points.map(lambda values: values.index_select(0, index)), None


def fit_interpolator(
    scheme: Scheme,
    design: Design,
    data: SegmentDataset,
    held_out: Array,
    n_main_steps: int,
    previous: Interpolation | None,
    end: float = math.inf,
) -> Interpolation | None:
    """Train for a share of `n_main_steps`. Return None without held-out interior points."""
    interior = data.features.interior
    rows = np.flatnonzero(interior.slots >= 0) if interior else np.empty(0, dtype=int)
    share = min(0.7, 0.2 + 0.025 * design.grid.n_segments)
    share *= _FOR_PAYMENTS if data.features.contract.has_payments else 1
    n_steps = max(1, round(share * n_main_steps))
    training = rows[~held_out[rows]][: max(16, n_steps * _BATCH_SIZE // 10)]
    training = training[: _MAX_NODES // design.grid.n_segments]
    checked = rows[held_out[rows]][: min(_N_CHECKED, len(training))]
    if not len(checked):
        return None

    contract, inner_nodes = data.features.contract, design.grid.node_times[1:-1]
    has_dates = any(event.dates.size for event in contract.path_events)
    has_dates |= bool(inner_nodes.size and holds(inner_nodes, contract.fixings).any())
    reads_fixings = previous.reads_fixings if previous else has_dates
    at_points = partial(_at_interior_points, scheme, design, data, reads_fixings)
    arrays = at_points(training)
    interpolation = previous or _measure(design, arrays, reads_fixings)
    if previous is None:
        interpolator = INTERPOLATORS[interpolation.version](design, interpolation.n_memory)
        if isinstance(scheme, ChaosScheme):  # It has learned in which directions the value bends.
            interpolator.expansion.directions.copy_(scheme.expansion.directions.detach())
    else:
        interpolator = load_interpolator(design, previous)
    regression = _Regression(interpolator, scheme.equation, scheme.region)
    dataset = _PointDataset(_batch(interpolator, interpolation, arrays))
    del arrays
    check = _batch(interpolator, interpolation, at_points(checked))
    net = make_net(
        regression,
        scheme.trend.device,
        [],
        lr=_RATE,
        max_epochs=1,
        batch_size=_BATCH_SIZE,
        iterator_train__n_batches=n_steps,
        train_split=None,
        callbacks=[Annealing(1, n_steps, 0)],
    )
    net.seed, net.end = design.seed, end
    net.partial_fit(dataset, None)
    errors = net.evaluation_step((check, None)).residual.cpu()[: len(check)][check.left[:, 0] == 0]
    weights = {name: w.cpu().numpy().copy() for name, w in interpolator.state_dict().items()}
    gap = errors.square().mean(dim=0).sqrt().max().item() if len(errors) else 0.0
    return replace(interpolation, weights=weights, gap=gap)


@torch.no_grad()
def _at_interior_points(
    scheme: Scheme, design: Design, data: SegmentDataset, reads_fixings: bool, rows: Array
) -> dict[str, Array]:
    """Return a row for each interior point, with the main network's values at the nodes around."""
    features: Features = data.features
    interior, grid, equation = features.interior, features.grid, scheme.equation
    assert interior is not None
    slots, parts, first = interior.slots[rows], [], 0
    segments, times = interior.segments[slots], grid.times[interior.points[slots]]
    for batch in batches(scheme, SegmentDataset(features, data.targets, data.scales, rows)):
        memory, n_regimes = memory_of(scheme, batch, design, reads_fixings), design.bsde.n_regimes
        values, z = (scheme.in_regimes(part).flatten(0, 1) for part in scheme.solution(batch))
        batch = scheme.variants.batch(batch) if n_regimes > 1 else batch
        values[:, -1] = batch.target
        if (survival := survival_of(batch)) is not None:
            values = torch.where(survival.ended, batch.target[:, None], values)
            z = z * ~survival.ended[:, :-1, :, None]
        values = equation.settle(batch.payments, values)[0]
        values, z = values[:, 1:], torch.cat([z[:, 1:], z[:, -1:]], dim=1)
        drift = equation.drift(equation.node_times[1:], batch.x[:, 1:], values, z)
        chosen = segments[first : (first := first + len(memory))]
        at = np.arange(len(memory))[:, None], chosen
        values, drift = (v.unflatten(0, (n_regimes, -1)).movedim(0, 2) for v in (values, drift))
        parts.append([part.cpu().numpy()[at] for part in (memory, values, drift)])
    memories, later, rates = (np.concatenate(part) for part in zip(*parts, strict=True))

    left = grid.node_times[segments + 1] - times
    arrays = {name: table[slots] for name, table in interior.tables.items()}
    arrays |= {"segments": segments, "t": times, "left": left[..., None], "memory": memories}
    arrays["target"] = later
    if "locked_in" in arrays and design.layout.n_locked_in:
        arrays["memory"] = with_locked_in(memories, arrays.pop("locked_in"), design.scales)
    for (node, stock), paid in carry_of(features).dividends.items():
        # A point at a segment's end stands for the instant before the price drops there.
        arrays["x"][..., stock] += paid[rows, None] * ((segments + 1 == node) & (left == 0))
    arrays["last"] = rates * (left[..., None] * arrays["lived"].clip(0) / 2)[:, :, None]
    return {name: array.reshape(segments.size, *array.shape[2:]) for name, array in arrays.items()}


def _measure(design: Design, arrays: dict[str, Array], reads_fixings: bool) -> Interpolation:
    past = arrays["past"]
    elapsed = spans(design.grid.node_times, arrays["t"], arrays["segments"], past)
    rate = past.sum(axis=0) / np.maximum(elapsed.sum(axis=0), 1e-300)
    spread = (past - rate * elapsed).std(axis=0)
    varies = spread > 1e-10 * np.abs(past).max(axis=0, initial=0)
    gain = np.divide(1, spread, out=np.zeros_like(spread), where=varies)
    n_memory = arrays["memory"].shape[1] + past.shape[1]
    version = version_for(design, reads_fixings)
    return Interpolation(version, n_memory, rate, gain, {}, 0.0, reads_fixings)


def _batch(interpolator: Interpolator, units: Interpolation, arrays: dict[str, Array]) -> _Points:
    n_points, n_x = arrays["x"].shape
    size, whole = max(1, _CHUNK_VALUES // n_x), None
    for first in range(0, n_points, size):
        rows = slice(first, first + size)
        part = _points(interpolator, units, {name: v[rows] for name, v in arrays.items()})
        whole = whole or part.map(lambda values: values.new_empty(n_points, *values.shape[1:]))
        whole.take(rows).map(Tensor.copy_, part)
    assert whole is not None
    return whole


def _points(interpolator: Interpolator, units: Interpolation, arrays: dict[str, Array]) -> _Points:
    inputs = interpolator.inputs(
        units, *(arrays[n] for n in ("t", "segments", "x", "past", "memory"))
    )
    t, x, left, target, last = (
        float_tensor(arrays[n]) for n in ("t", "x", "left", "target", "last")
    )
    increment, tilt, lived = (
        float_tensor(arrays[n])[:, None] for n in ("increment", "tilt", "lived")
    )
    u = lived[..., None].clamp(min=0)
    noise = replace(
        interpolator.expansion.noise(u, increment[:, :, 0], tilt[:, :, 0]),
        increment=increment,
        tilt=tilt,
        covariance=math.sqrt(3) * u * (u - 1),
    )
    if (expansion := interpolator.expansion).columns:
        noise.x_integral = float_tensor(arrays["x_integral"])[:, None] * expansion.pair_gains
    if "jump" in arrays:
        spans = interpolator.design.bsde.jump_rate * left.clamp(min=1e-20)
        noise.jumps = float_tensor(arrays["jump"])[:, None] / spans.sqrt()[..., None, None]
    share = (left / interpolator.design.grid.lengths.sum()).sqrt()[..., None, None]
    scale = interpolator.design.scales.scale
    return _Points(
        t,
        x,
        *inputs,
        left=left,
        lived=u[:, 0, :, 0] * left,
        alive=lived[:, 0] >= 0,
        target=target,
        last=last,
        trend=float_tensor(interpolator.trend(arrays["t"], arrays["segments"])),
        terms=interpolator.expansion.values_of(noise) * interpolator.expansion.sizes * share,
        weight=(1 + inputs.state.square().mean(dim=1, keepdim=True)).rsqrt(),
        gains=float_tensor(arrays["gains"][:, 0] / scale) if "gains" in arrays else None,
    )
