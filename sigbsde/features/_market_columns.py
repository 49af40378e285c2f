"""The columns of x that come from the market. Users' functions and results never show them.

The first is the discount factor D from time 0 along the path. The solver works on D Y, for which
the term −r y drops out, so discounting is exact however the rate jumps within a segment. Payments
are multiplied by D on their way in, and values are divided by it on their way out.

If the state is a short rate, a second column has it less today's forward rate. Values are smooth in
time at a fixed level of that, and jump at the curve's pillars at a fixed short rate.
"""

from typing import Any, NamedTuple

import numpy as np

from sigbsde._types import Array
from sigbsde.market._curve import forward_rate
from sigbsde.market._market import Market
from sigbsde.paths._ranges import Parameters


class MarketColumns(NamedTuple):
    """They come straight after the `n_states` states. Methods take an array or a tensor x."""

    n_states: int = 0
    width: int = 0

    def removed_from(self, x: Any) -> Any:
        """Return x as users see it."""
        if not self.width:
            return x
        return x[..., np.r_[: self.n_states, self.n_states + self.width : x.shape[-1]]]

    def without_jumps(self, n_x: int) -> Array:
        """Return the users' columns of x. A short rate jumps at pillars, so its shift stands in."""
        columns = self.removed_from(np.arange(n_x))
        return np.r_[self.n_states + 1, columns[1:]] if self.width == 2 else columns

    def discounts(self, x: Any) -> Any:
        """Return D, with a last axis of 1."""
        return x[..., self.n_states, None] if self.width else 0 * x[..., :1] + 1


NO_COLUMNS = MarketColumns()


def n_columns(market: Market) -> int:
    return 2 if market.initial_curve is not None else int(market.discount is not None)


def market_columns(
    market: Market, times: Array, states: Array, parameters: Parameters
) -> list[Array]:
    """Return a list of one array (n, n_times, width) for these paths, or an empty one."""
    if not n_columns(market):
        return []
    return columns_at(market, times, states, market.accrued_along(times, states, parameters))


def columns_at(market: Market, times: Array, states: Array, accrued: Array) -> list[Array]:
    """Return the same, given ∫r ds up to the `times`."""
    discounts = np.broadcast_to(np.exp(-accrued)[..., None], (*states.shape[:2], 1))
    if not 1e-30 < discounts.min() <= discounts.max() < 1e30:
        raise ValueError(
            "discount gives factors beyond 1e30 or below 1e-30. It is a short rate, such as 0.03 "
            "for 3 %, and not a price or a percentage."
        )
    if market.initial_curve is None:
        return [discounts]
    shifts = states[..., :1] - forward_rate(market.initial_curve, times)[:, None]
    return [np.concatenate([discounts, shifts], axis=2)]
