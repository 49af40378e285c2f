"""Refinement: the bias of Y0, from repeating its Newton step on subsegments.

A scheme holds the driver's slopes over a whole segment, and takes ∫f ds from a few points. Here the
slopes and f follow the path. With m parts the error falls as 1 / m, so m and m / 2 extrapolate.

What remains is second order in the errors of Y and Z. Their sizes are read from the residuals, and
their effect from the driver itself, moved that far to either side.
"""

import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from sigbsde.contract._regimes import repeated
from sigbsde.solver._batches import Batch
from sigbsde.solver.schemes._adjoint import Adjoint
from sigbsde.solver.schemes._scheme import Pass, Scheme
from sigbsde.solver.schemes._survival import survival_of

# The network's error in Y, as a share of a segment's residual, which is mostly the error of Z. More
# widens the error bar.
_VALUE_SHARE = 0.35
# The largest bump of the standardised U. A larger one would overstate a driver such as exp(U).
_MAX_U_ERROR = 0.1


def refine(
    scheme: Scheme, batch: Batch, times: Tensor, x: Tensor, parts: Tensor
) -> dict[str, Tensor]:
    """Return these draws (n, k), for a batch with its `Subsegments`' `x` and `parts` at `times`.

    finer : a draw whose mean is the error of the network's value at time 0.
    remainder : a draw whose mean is the size of the last extrapolation.
    curvature : the second-order term in the error of Z.
    doubt : the size of the other second-order terms, and of the exercise rule's loss.
    """
    equation, n_basis, run = scheme.equation, scheme.equation.bsde.n_basis, scheme.run(batch)
    if n_basis:
        parts[..., -n_basis:] *= equation.bsde.jump_rate**-0.5
    x, parts = (repeated(values, scheme.variants.n) for values in (x, parts))
    transitions, start, elapsed = run.transitions, run.continuation[:, :-1], times - times[:, :1]
    # Y steps forwards from each segment's start, at the driver's first `rate`.
    z = scheme.inside(run, elapsed / scheme.lengths, x, parts)
    rate = equation.drift(times[:, 0], x[:, :, 0], start, z[:, :, 0])
    gains = (z[:, :, :-1] * parts[:, :, :, None]).sum(dim=4) * scheme.roots
    y = pad(gains.cumsum(dim=2), (0, 0, 1, 0))
    y += start[:, :, None] - rate[:, :, None] * elapsed[..., None]

    flat = (values.flatten(1, 2) for values in (x, y, z))
    f, by_y, by_z = (
        v.unflatten(1, times.shape) for v in equation.linearised(times.flatten(), *flat)
    )
    defects = f - rate[:, :, None]
    survival = survival_of(run.batch)
    lived = scheme.lengths * (
        torch.ones_like(start[..., :1]) if survival is None else survival.lived
    )
    jumps = run.before[:, 1:] - start - run.martingale + rate * lived
    # The time from each point to the knock-out or to the segment's end, (n, n_segments, m + 1, ·).
    left = lived[:, :, None] - elapsed[..., None]
    is_reached = left > -1e-5 * scheme.lengths[..., None]

    def trapezoids(stride: int, values: Tensor) -> tuple[Tensor, Tensor]:
        """Return each part's two trapezoid terms. An end beyond a knock-out has no weight."""
        spans = -left[:, :, ::stride].clamp(min=0).diff(dim=2)
        after = spans * is_reached[:, :, stride::stride] / 2
        before, after = (w.view(*w.shape, *[1] * (values.ndim - 4)) for w in (spans - after, after))
        return values[:, :, :-1:stride] * before, values[:, :, stride::stride] * after

    def newton(stride: int, defects: Tensor, jumps: Tensor) -> tuple[Tensor, Adjoint]:
        spans = times[:, ::stride].diff(dim=1)
        m, likelihood = spans.shape[1], run.batch.noise.likelihood
        if likelihood is not None:  # A segment's ratio falls on its first part.
            likelihood = pad(likelihood[..., None], (0, m - 1), value=1.0).flatten(1)
        moves = parts.unflatten(2, (m, stride)).sum(dim=3) * scheme.roots
        weights = Adjoint(
            torch.add(*trapezoids(stride, by_y)).flatten(1, 2),
            by_z[:, :, :-1:stride].flatten(1, 2),
            equation.for_weights(x[:, :, :-1:stride], moves).flatten(1, 2),
            spans.reshape(-1, 1),
            likelihood,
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

    # Γ at each part's start, or zero once the contract has ended.
    is_alive = transitions.alive[:, :, None] & (left[:, :, :-1] > 0)
    reach = weights.at_starts().unflatten(1, (-1, m)) * is_alive
    residuals = jumps + torch.add(*trapezoids(1, defects)).sum(dim=2)
    # Z's error is taken along its move over the segment, or along ΔW if Z is constant.
    moves = z[:, :, -1] - z[:, :, 0]
    moves = torch.where(moves.any(dim=3, keepdim=True), moves, parts.sum(dim=2, keepdim=True))
    dz = residuals[..., None] / scheme.roots * normalize(moves, dim=3)
    dy = _value_errors(residuals, reach[:, :, m // 2])
    middle = times[:, m // 2], *(values[:, :, m // 2] for values in (x, y, z, f))
    curvature, doubt = _second_order(scheme, middle, dy, dz)
    curvature, doubt = curvature * reach[:, :, m // 2], doubt * reach[:, :, m // 2].abs()
    if equation.has_decisions:
        arrived = torch.cat([reach[:, :1, 0], reach[:, :-1, -1]], dim=1)
        doubt += _rule_loss(scheme, run, dy) * arrived
    draws = {
        "finer": finer,
        "remainder": remainder,
        "curvature": transitions.by_path(curvature.sum(dim=1)),
        "doubt": transitions.by_path(doubt.sum(dim=1)),
    }
    return {name: values[: len(batch)] for name, values in draws.items()}


def _value_errors(residuals: Tensor, weights: Tensor) -> Tensor:
    """Return the likely size of Y's error in each segment, given the `weights` Γ there."""
    # An error that all paths share does not show in a segment's residual, but in the later ones'.
    later = (residuals * weights).flip(1).cumsum(dim=1).flip(1)
    noise = later.var(dim=0, correction=0) / len(later)
    shared = (later.mean(dim=0).square() - noise).clamp(min=0).sqrt()
    return torch.hypot(_VALUE_SHARE * residuals, shared / weights.mean(dim=0).clamp(min=1e-3))


def _second_order(
    scheme: Scheme, middle: tuple[Tensor, ...], dy: Tensor, dz: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the second-order term of ∫f ds in `dz`, and the size of those in `dy` and in both.

    `middle` holds t, x, Y, Z and f in the middle of each segment.
    """
    t, x, y, z, f = middle
    # A rare jump's residual stands for a small error in U that lasts, and not for a huge one.
    share, bsde = torch.ones_like(dy), scheme.equation.bsde
    if bsde.n_basis:
        du = dz[..., -bsde.n_basis :].norm(dim=3) / bsde.jump_rate**0.5
        share = (_MAX_U_ERROR / du).clamp(max=1)
    dy, dz = dy * share, dz * share[..., None]

    def moved(dy: Tensor | float, dz: Tensor | float) -> Tensor:
        up, down = (scheme.equation.drift(t, x, y + s * dy, z + s * dz) for s in (1, -1))
        return ((up + down) / 2 - f) * scheme.lengths / share.square()

    in_z, in_y = moved(0, dz), moved(dy, 0)
    return in_z, in_y.abs() + _VALUE_SHARE * (moved(dy, dz) - in_y - in_z).abs()


def _rule_loss(scheme: Scheme, run: Pass, dy: Tensor) -> Tensor:
    """Return what each node's decisions may lose, if the value is off by `dy`.

    A decision errs where its two sides differ by less than that. The loss is the second difference
    of the events' rule over that distance.
    """
    events, after = run.batch.payments.at(slice(-1)), run.continuation[:, :-1]
    # Only the differences between regimes decide, so neighbours are moved opposite ways.
    regimes = torch.arange(len(dy), device=dy.device) * events.n_regimes // len(dy)
    dy = dy * (1 - 2 * (regimes % 2))[:, None, None]
    low, middle, high = (scheme.equation.settle(events, after + s * dy)[0] for s in (-1, 0, 1))
    return ((low + high) / 2 - middle).abs()
