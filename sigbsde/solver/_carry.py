"""What a hedge's ledger must know beside values and prices: interest and dividends."""

from typing import NamedTuple

import numpy as np

from sigbsde._types import Array
from sigbsde.contract._schedule import SAME_DATE
from sigbsde.features._features import Features
from sigbsde.market._dividends import drops, size_of_drop


class Carry(NamedTuple):
    """Along n paths, at the nodes' `times`. Every payment and dividend falls on one.

    discounts : the factors from time 0, (n, n_nodes), or None if the problem has no discount.
    dividends : for each ex-date's node and stock, what a share was paid, (n,).
    is_short_rate : whether the state is a short rate, which cannot be bought.
    """

    times: Array
    discounts: Array | None
    dividends: dict[tuple[int, int], Array]
    is_short_rate: bool


NO_CARRY = Carry(np.empty(0), None, {}, False)


def carry_of(features: Features) -> Carry:
    market, times, x = features.contract.market, features.grid.node_times, features.x
    dividends = {
        (node, stock): size_of_drop(x[:, node - 1, stock], x[:, node, stock], *terms)
        for stock, each in enumerate(market.dividends)
        for node, terms in drops(each, times, SAME_DATE * times[-1]).items()
    }
    discounts = None if market.discount is None else features.discounts()[..., 0]
    return Carry(times, discounts, dividends, market.initial_curve is not None)
