"""Delta and gamma at any times: the derivatives of the interpolator, or of a last payment."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from sigbsde._checks import check_memory
from sigbsde._types import Array
from sigbsde.contract._regimes import in_regime, repeated
from sigbsde.features._paths_at_times import PathFunction, PathsAtTimes
from sigbsde.solver._lifecycle import WORTHLESS
from sigbsde.solver._torch_modes import own_modes
from sigbsde.solver.interpolator._evaluation import Evaluation
from sigbsde.solver.interpolator._network import (
    Inputs,
)

# Of a state's spread in training. Users' functions are bumped in float64.
_BUMP = 1e-4
# Gamma's noise, over the spread of g and the squares of the states' spreads, is up to about so many
# times that gap. Above the second figure it is real, whatever the gap.
_GAMMA_NOISE, _SURE_GAMMA = 20.0, 0.03

_Derivative = Callable[[PathFunction, int, Array], Array]


@own_modes()
def derivative(evaluation: Evaluation, order: int, of_next_move: bool = False) -> Array:
    """Return delta or gamma: in the present state, or else in its next move."""
    evaluation.require_interpolator()
    d, scales = evaluation.design.layout.n_states, evaluation.design.scales
    shape = (*evaluation.after.shape[1:], *[d] * order)
    check_memory(f"An array of shape {shape}", 8 * int(np.prod(shape)), "Ask for fewer times.")
    result = np.empty(shape)
    spread = np.divide(1, scales.x_gain, out=np.ones(len(scales.x_gain)), where=scales.x_gain > 0)
    sizes = _BUMP * spread[:d]
    for rows, paths, _, inputs in evaluation.chunks(
        len(evaluation.after) * evaluation.x.shape[2] * d ** (order - 1)
    ):
        slopes = paths.next_move_slopes if of_next_move else paths.slopes
        found = _of_interpolator(evaluation, paths, slopes, inputs, order, sizes)
        found = in_regime(found.reshape(-1, *result[rows].shape), evaluation.regimes[rows])
        result[rows] = (found.T / evaluation.discounts[rows].T).T
        # Where the contract ends, what it then pays has the derivatives.
        exact = paths.slopes if order == 1 else paths.bends
        for i, is_maturity in enumerate(evaluation.is_paid_out.tolist()):
            if (stops := evaluation.outcome.ends[rows, i] | is_maturity).any():
                paid = _last_payment(evaluation, paths, rows, i, is_maturity)
                result[rows, i][stops] = exact(paid, i, sizes)[stops]
    result[evaluation.outcome.knocked_out] = 0
    return result


def _of_interpolator(
    evaluation: Evaluation,
    paths: PathsAtTimes,
    slopes: _Derivative,
    inputs: Inputs,
    order: int,
    sizes: Array,
) -> Array:
    """Differentiate the interpolator in the states, which functionals follow by `slopes`."""
    d, scales, times = len(sizes), evaluation.design.scales, range(len(evaluation.times))
    bump = inputs.state.new_zeros(len(inputs.state), d, requires_grad=True)
    # The discount factor stays, and a short rate's shift from its curve moves with it.
    moved = torch.cat(
        [bump, *[0 * bump[:, :1], bump[:, :1]][: evaluation.design.layout.n_market]], 1
    )

    def following(readings: list[PathFunction], first: int, slopes: _Derivative) -> Tensor:
        """Return how their columns from the `first` on move with the bump."""

        def stacked(derivative: _Derivative) -> Tensor:
            parts = [derivative(own, i, sizes)[:, first:] for i, own in enumerate(readings)]
            return torch.from_numpy(np.stack(parts, axis=1)).flatten(0, 1)

        change = torch.einsum("nfs,ns->nf", stacked(slopes), bump)
        if order == 1:
            return change
        return change + torch.einsum("nfst,ns,nt->nf", stacked(paths.bends), bump, bump) / 2

    if paths.columns:
        moved = torch.cat([moved, following([paths.x_of for _ in times], d, slopes)], dim=1)
    memory = inputs.memory
    if evaluation.follows_locked_in:
        amounts = following([*map(paths.locked_in, times)], 0, paths.least_slopes)
        amounts = amounts * torch.tensor(scales.locked_in_gain)
        memory = memory + torch.nn.functional.pad(amounts, (0, memory.shape[1] - amounts.shape[1]))
    moved = torch.nn.functional.pad(moved, (0, evaluation.x.shape[2] - moved.shape[1]))
    state = inputs.state + moved * torch.tensor(scales.x_gain)
    found = evaluation.interpolator(inputs.clock, state, memory)[0] * torch.tensor(scales.scale)
    n_regimes = len(evaluation.after)
    found = found.unflatten(0, (n_regimes, -1)).transpose(0, 1).flatten(1)
    for step in range(order):
        gradient = partial(torch.autograd.grad, retain_graph=True, create_graph=step + 1 < order)
        found = torch.cat([gradient(part.sum(), bump)[0] for part in found.T], dim=1)
    return found.unflatten(1, (n_regimes, -1)).transpose(0, 1).numpy()


def _last_payment(
    evaluation: Evaluation, paths: PathsAtTimes, rows: slice, i: int, is_maturity: bool
) -> PathFunction:
    """Return a function that gives all that is paid at the i-th time, if the contract ends."""
    regimes = evaluation.lifecycle.regimes(evaluation.times[[i]], is_after=False)[rows]
    ends, by_issuer = evaluation.outcome.ends[rows, i], evaluation.outcome.by_issuer[rows, i]

    def reading(times: Array, states: Array, point: int) -> Array:
        # To go on would be the worst of all for whoever has chosen to end it.
        after = np.where(by_issuer, -WORTHLESS, WORTHLESS)
        if is_maturity:
            payoff = paths.segmentation.payoff(times, states, paths.parameters)
            after = np.where(ends, after, payoff)
        now = evaluation.observed(
            times[[point]], len(states), lambda _: paths.history(times, states, point)
        )
        # A bump must not open or close a right.
        now = replace(now, is_due=evaluation.payments.is_due[rows, i, None]).in_regimes()
        values = now.value(repeated(after[:, None], now.n_regimes))
        return in_regime(values.reshape(-1, *regimes.shape), regimes)[:, 0]

    return reading


def gamma_doubt(evaluation: Evaluation, gamma: Array) -> str | None:
    """Say if a contract's `gamma` is, on the whole, too small to tell from noise."""
    assert evaluation.fitted.interpolation is not None
    scales, gains = evaluation.design.scales, evaluation.design.scales.x_gain[: gamma.shape[-1]]
    share = min(_GAMMA_NOISE * evaluation.fitted.interpolation.gap, _SURE_GAMMA)
    noise = share * scales.scale[:, None, None] * np.outer(gains, gains)
    sizes = np.sqrt(np.mean(gamma**2, axis=(0, 1)))
    is_noise = (sizes <= noise + 1e-300).all(axis=(1, 2)) & sizes.any(axis=(1, 2))
    if not is_noise.any():
        return None
    which = f" of contracts {np.flatnonzero(is_noise).tolist()}" * evaluation.design.bsde.is_system
    return (
        f"The gamma{which} is no larger than the network's noise, of up to "
        f"{noise[is_noise].max():.2g}. It says only that the value is nearly linear there."
    )
