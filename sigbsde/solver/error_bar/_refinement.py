"""Refinement: the bias of Y0, from repeating its Newton step on subsegments.

A scheme holds the driver's slopes over a whole segment, and takes ∫f ds from a few points. Here the
slopes and f follow the path. With m parts the error falls as 1 / m, so m and m / 2 extrapolate.

What remains is second order in the errors of Y and Z. Their sizes are read from the residuals, and
their effect from the driver itself, moved that far to either side.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from sigbsde.contract._regimes import repeated
from sigbsde.solver._batches import Batch
from sigbsde.solver.schemes._adjoint import Adjoint
from sigbsde.solver.schemes._scheme import Inside, Scheme
from sigbsde.solver.schemes._survival import survival_of

# The network's error in Y, as a share of a segment's residual, which is mostly the error of Z. More
# widens the error bar.
_VALUE_SHARE = 0.35
# The largest bump of the standardised U. A larger one would overstate a driver such as exp(U).
_MAX_U_ERROR = 0.1


class _Points(NamedTuple):
    """The network's solution at the subsegments' ends, (n, n_segments, m + 1, ...)."""

    t: Tensor
    x: Tensor
    y: Tensor
    z: Tensor
    parts: Tensor


def refine(
    scheme: Scheme, batch: Batch, times: Tensor, x: Tensor, parts: Tensor
) -> dict[str, Tensor]:
    """Return these draws (n, k), for a batch with its `Subsegments`' `x` and `parts` at `times`.

    finer : a draw whose mean is the error of the network's value at time 0.
    remainder : a draw whose mean is the size of the last extrapolation.
    curvature : the second-order term in the error of Z.
    doubt : the size of the other second-order terms, and of the exercise rule's loss.
    """
    equation, n_basis, n_paths = scheme.equation, scheme.equation.bsde.n_basis, len(batch)
    if n_basis:
        parts[..., -n_basis:] *= equation.bsde.jump_rate**-0.5
    u = (times - times[:, :1]) / scheme.lengths
    inside = scheme.inside(batch, u, x, parts)
    batch, transitions, start = inside.batch, inside.transitions, inside.continuation[:, :-1]
    x, parts = (repeated(values, scheme.variants.n) for values in (x, parts))
    rate = equation.drift(times[:, 0], x[:, :, 0], start, inside.z[:, :, 0])
    gains = (inside.z[:, :, :-1] * parts[:, :, :, None]).sum(dim=4) * scheme.roots
    y = pad(gains.cumsum(dim=2), (0, 0, 1, 0))
    y += start[:, :, None] - rate[:, :, None] * (times - times[:, :1])[..., None]
    points = _Points(times, x, y, inside.z, parts)

    flat = (times.flatten(), *(values.flatten(1, 2) for values in points[1:4]))
    f, by_y, by_z = (v.unflatten(1, times.shape) for v in equation.linearised(*flat))
    defects = f - rate[:, :, None]
    survival = survival_of(batch)
    lived = scheme.lengths * (
        torch.ones_like(start[..., :1]) if survival is None else survival.lived
    )
    jumps = inside.values[:, 1:] - start - inside.martingale + rate * lived
    # The time from each point to the knock-out or to the segment's end, (n, n_segments, m + 1, ·).
    left = lived[:, :, None] - (times - times[:, :1])[..., None]
    is_reached = left > -1e-5 * scheme.lengths[..., None]

    def trapezoids(stride: int, values: Tensor) -> tuple[Tensor, Tensor]:
        """Return each part's two trapezoid terms. An end beyond a knock-out has no weight."""
        spans = -left[:, :, ::stride].clamp(min=0).diff(dim=2)
        after = spans * is_reached[:, :, stride::stride] / 2
        before, after = (w.view(*w.shape, *[1] * (values.ndim - 4)) for w in (spans - after, after))
        return values[:, :, :-1:stride] * before, values[:, :, stride::stride] * after

    def newton(stride: int, defects: Tensor, jumps: Tensor) -> tuple[Tensor, Adjoint]:
        spans = times[:, ::stride].diff(dim=1)
        m, likelihood = spans.shape[1], batch.noise.likelihood
        moves = parts.unflatten(2, (m, stride)).sum(dim=3) * scheme.roots
        weights = Adjoint(
            torch.add(*trapezoids(stride, by_y)).flatten(1, 2),
            by_z[:, :, :-1:stride].flatten(1, 2),
            equation.for_weights(x[:, :, :-1:stride], moves).flatten(1, 2),
            spans.reshape(-1, 1),
            likelihood if likelihood is None else _at_first_parts(likelihood, m),
            n_basis,
        )
        before, after = trapezoids(stride, defects)
        after[:, :, -1] += jumps
        error = nothing = torch.zeros_like(jumps[:, 0])
        for i in reversed(range(len(times))):
            error = transitions.back(i + 1, error)
            for j in reversed(range(m)):
                error = weights.step(i * m + j, nothing, error + after[:, i, j]) + before[:, i, j]
        return transitions.back(0, error) if transitions.n_regimes > 1 else error, weights

    finer, weights = newton(1, defects, jumps)
    m = parts.shape[2]
    if m > 1:
        remainder = finer - newton(2, defects, jumps)[0]
        finer = finer + remainder
    else:  # Estimate the trapezoid rule's error from its difference from the left-point rule.
        remainder = (finer - newton(1, 0 * defects, jumps)[0]) * (2 / len(times))

    is_alive = transitions.alive[:, :, None] & (left[:, :, :-1] > 0)
    reach = weights.at_starts().unflatten(1, (-1, m)) * is_alive
    residuals = jumps + torch.add(*trapezoids(1, defects)).sum(dim=2)
    draws = {"finer": finer, "remainder": remainder}
    second = _second_order(scheme, inside, points, f, residuals, reach)
    draws |= {name: transitions.by_path(values) for name, values in second.items()}
    return {name: values[:n_paths] for name, values in draws.items()}


def _at_first_parts(likelihood: Tensor, m: int) -> Tensor:
    return pad(likelihood[..., None], (0, m - 1), value=1.0).flatten(1)


def _second_order(
    scheme: Scheme,
    inside: Inside,
    points: _Points,
    f: Tensor,
    residuals: Tensor,
    reach: Tensor,
) -> dict[str, Tensor]:
    """Return "curvature" and "doubt". `reach` is Γ at each part's start, or zero once ended."""
    middle = reach.shape[2] // 2
    t, x, y, z = points.t[:, middle], *(values[:, :, middle] for values in points[1:4])
    weights, centre = reach[:, :, middle], f[:, :, middle]

    # An error that all paths share does not show in a segment's residual, but in the later ones'.
    later = (residuals * weights).flip(1).cumsum(dim=1).flip(1)
    offset = _significant_mean(later) / weights.mean(dim=0).clamp(min=1e-3)
    dy = torch.hypot(_VALUE_SHARE * residuals, offset)
    # Z's error is taken along its move over the segment, or along ΔW if Z is constant.
    moves = points.z[:, :, -1] - points.z[:, :, 0]
    moves = torch.where(
        moves.any(dim=3, keepdim=True), moves, points.parts.sum(dim=2, keepdim=True)
    )
    dz = residuals[..., None] / scheme.roots * normalize(moves, dim=3)

    # A rare jump's residual stands for a small error in U that lasts, and not for a huge one.
    share, bsde = torch.ones_like(residuals), scheme.equation.bsde
    if bsde.n_basis:
        du = dz[..., -bsde.n_basis :].norm(dim=3) / bsde.jump_rate**0.5
        share = (_MAX_U_ERROR / du).clamp(max=1)
    dy, dz = dy * share, dz * share[..., None]

    def moved(dy: Tensor | float, dz: Tensor | float) -> Tensor:
        up, down = (scheme.equation.drift(t, x, y + s * dy, z + s * dz) for s in (1, -1))
        return ((up + down) / 2 - centre) * weights * scheme.lengths / share.square()

    in_z, in_y = moved(0, dz), moved(dy, 0)
    in_both = moved(dy, dz) - in_y - in_z
    doubt = in_y.abs() + _VALUE_SHARE * in_both.abs()
    if scheme.equation.has_decisions:
        # A decision errs where its two sides differ by less than the value's error. The loss is
        # the second difference of the events' rule over that distance.
        events, after = inside.batch.payments.at(slice(-1)), inside.continuation[:, :-1]
        # Only the differences between regimes decide, so neighbours are moved opposite ways.
        regimes = torch.arange(len(dy), device=dy.device) * events.n_regimes // len(dy)
        dy = dy * (1 - 2 * (regimes % 2))[:, None, None]
        low, middle_value, high = (
            scheme.equation.settle(events, after + side * dy / share)[0] for side in (-1, 0, 1)
        )
        arrived = torch.cat([reach[:, :1, 0], reach[:, :-1, -1]], dim=1)
        doubt += ((low + high) / 2 - middle_value).abs() * arrived
    return {"curvature": in_z.sum(dim=1), "doubt": doubt.sum(dim=1)}


def _significant_mean(draws: Tensor) -> Tensor:
    mean = draws.mean(dim=0)
    return (mean.square() - (draws - mean).square().mean(dim=0) / len(draws)).clamp(min=0).sqrt()
