"""What a hedge's ledger must know beside values and prices: interest and dividends."""

import functools
from typing import NamedTuple

import numpy as np
import torch

from sigbsde._types import Array
from sigbsde.contract._schedule import SAME_DATE
from sigbsde.features._features import Features
from sigbsde.market._dividends import drops, size_of_drop
from sigbsde.market._market import Market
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
    rate : the interest that a driver stands for, where there are no `discounts`.
    """

    times: Array
    discounts: Array | None
    dividends: dict[tuple[int, int], Array]
    is_short_rate: bool
    rate: float = 0.0


def carry_of(features: Features) -> Carry:
    market, discounts = features.contract.market, features.discounts()[..., 0]
    return carry_along(market, features.grid.node_times, features.x, discounts)


@functools.lru_cache(maxsize=8)
def rate_of_driver(fitted: Fitted) -> float:
    """Return r if the driver is −r y and nothing else discounts, and otherwise zero."""
    design, known = fitted.design, fitted.training_range
    if design.bsde.driver is None or design.bsde.market.width:
        return 0.0
    equation = Equation(design.bsde, design.grid.node_times)
    x = float_tensor(np.linspace(known.low, known.high, _N_TRIED))
    y, z = equation.random_point(x, design.n_brownian + design.bsde.n_basis)
    scale = float_tensor(design.scales.scale)
    try:
        with torch.no_grad():
            rates = -equation.drift(equation.node_times, x, y * scale, z * scale[:, None])
    except Exception:  # Values need no driver, and it need not be defined there.
        return 0.0
    rate = (rates := rates / (y * scale)).median()
    return float(rate) if torch.allclose(rates, rate, rtol=1e-4, atol=0) else 0.0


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
