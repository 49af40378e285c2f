"""What a hedge's ledger must know beside values and prices: interest and dividends."""

from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from scipy.interpolate import make_interp_spline
from torch import Tensor

from sigbsde._types import Array
from sigbsde.contract._schedule import SAME_DATE
from sigbsde.features._features import Features
from sigbsde.market._dividends import drops, size_of_drop
from sigbsde.market._market import Market
from sigbsde.paths._running import sums_from_zero
from sigbsde.solver._equation import Equation
from sigbsde.solver._state import Fitted
from sigbsde.solver._tensors import float_tensor

# The states across the training range, at each node, on which a driver is tried.
_N_TRIED = 16


class Carry(NamedTuple):
    """Along n paths, at the nodes' `times`. Every payment and dividend falls on one.

    A `Prediction` and a `Valuation` hold it as a plain tuple, which pickles without its name.

    discounts : the factors from time 0, (n, n_nodes), or None if the problem has no discount.
    dividends : for each ex-date's node and stock, what a share was paid, (n,).
    is_short_rate : whether the state is a short rate, which cannot be bought.
    accrued : without `discounts`, the interest that a driver stands for, (n, n_nodes, k or 1).
    """

    times: Array
    discounts: Array | None
    dividends: dict[tuple[int, int], Array]
    is_short_rate: bool
    accrued: Array | None = None

    def discounts_of_driver(self, times: Array) -> Array:
        """Return the factors from time 0 that the driver stands for, (n or 1, m, k or 1)."""
        if self.accrued is None:
            return np.ones((1, len(times), 1))
        line = make_interp_spline(self.times, self.accrued, 1, axis=1, check_finite=False)
        return np.exp(-line(times))


def carry_of(features: Features) -> Carry:
    market, discounts = features.contract.market, features.discounts()[..., 0]
    return carry_along(market, features.grid.node_times, features.x, discounts)


@torch.no_grad()
def accrued_by_driver(fitted: Fitted, features: Features) -> Array | None:
    """Return ∫r ds at the nodes, if the driver is −r(t, x) y across the training range.

    In a segment, r is that of its middle and of the state at its start. It is None too if the
    problem has a `discount`.
    """
    design, known = fitted.design, fitted.training_range
    if design.bsde.driver is None or design.bsde.market.width:
        return None
    grid, scale = design.grid, float_tensor(design.scales.scale)
    equation = Equation(design.bsde, grid.node_times[:-1] + grid.lengths / 2)
    tried = float_tensor(np.linspace(known.low, known.high, _N_TRIED)[:, :-1])
    y, z = equation.random_point(tried, design.n_brownian + design.bsde.n_basis)
    y, z, f = y * scale, z * scale[:, None], partial(equation.drift, equation.node_times)

    def rates(x: Tensor) -> Tensor:
        """Return each contract's, (n, n_segments, k)."""
        ones, zeros = x.new_ones(len(x), *y.shape[1:]), x.new_zeros(len(x), *z.shape[1:])
        return -f(x, ones, zeros)

    try:
        if not torch.allclose(f(tried, y, z), -rates(tried) * y, rtol=1e-4, atol=0):
            return None
        along = rates(float_tensor(features.x[:, :-1])).double().numpy()
    except Exception:  # Values need no driver, and it need not be defined there.
        return None
    is_shared = (along == along[..., :1]).all()
    return sums_from_zero((along[..., :1] if is_shared else along) * grid.lengths[:, None])


def carry_along(market: Market, times: Array, x: Array, discounts: Array) -> Carry:
    dividends = {
        (node, stock): size_of_drop(x[:, node - 1, stock], x[:, node, stock], *terms)
        for stock, each in enumerate(market.dividends)
        for node, terms in drops(each, times, SAME_DATE * times[-1]).items()
    }
    own = None if market.discount is None else discounts
    return Carry(times, own, dividends, market.initial_curve is not None)


def stale_dividends(features: Features, times: Array) -> str | None:
    """Say if a price from before a dividend stands in after it, at `times` or at an event."""
    if features.segmented is None or not features.contract.market.dividends:
        return None
    contract, slack = features.contract, features.grid.slack
    observed = features.segmented.alignment.times
    read = np.concatenate([times, *(event.dates for event in contract.events)]) + slack
    read = read[read <= min(times.max(), observed[-1]) + 2 * slack]
    seen = observed[np.searchsorted(observed, read) - 1]
    for date in contract.market.ex_dates:
        if ((seen < date - SAME_DATE * features.grid.times[-1]) & (date <= read)).any():
            return (
                f"The paths have no price at the ex-dividend date t = {date:g}, so one from before "
                "the drop is taken for one after it. Add that date's price."
            )
    return None
