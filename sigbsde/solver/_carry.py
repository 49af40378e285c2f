"""What a hedge's ledger must know beside values and prices: interest and dividends."""

from typing import NamedTuple

import numpy as np

from sigbsde._types import Array
from sigbsde.contract._schedule import SAME_DATE
from sigbsde.features._features import Features
from sigbsde.market._dividends import drops, size_of_drop
from sigbsde.market._market import Market


class Carry(NamedTuple):
    """Along n paths, at the nodes' `times`. Every payment and dividend falls on one.

    A `Prediction` and a `Valuation` hold it as a plain tuple, which pickles without its name.

    discounts : the factors from time 0, (n, n_nodes), or None if the problem has no discount.
    dividends : for each ex-date's node and stock, what a share was paid, (n,).
    is_short_rate : whether the state is a short rate, which cannot be bought.
    """

    times: Array
    discounts: Array | None
    dividends: dict[tuple[int, int], Array]
    is_short_rate: bool


def carry_of(features: Features) -> Carry:
    market, discounts = features.contract.market, features.discounts()[..., 0]
    return carry_along(market, features.grid.node_times, features.x, discounts)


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
