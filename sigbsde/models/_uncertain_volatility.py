"""Stocks whose volatility is only known to lie in a band."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from sigbsde._checks import check_choice, like_a_percentage
from sigbsde._types import Array
from sigbsde.market._curve import Curve, as_curve, forward_rate
from sigbsde.models._coupled import CoupledSDE
from sigbsde.models._stocks import UNLIKELY_VOLATILITY
from sigbsde.models._uniform import has_range


class UncertainVolatility(CoupledSDE):
    """Independent stocks dS = r S dt + σ S dW, each with the worst σ in [low, high].

    For the seller that is `high` where the contract's gamma in the stock is positive, and else
    `low`; for the buyer the reverse (Avellaneda, Levy and Parás, 1995; Lyons, 1995). Y0 is the
    price at which holding delta loses under no volatility in the band. `sigbsde.solve` solves such
    a problem, with steps that are exact while σ stays.

    Parameters
    ----------
    x0 : float or array of shape (n_states,)
        The spots.
    rate : float or Curve
        Their rate of growth. Discounting is the problem's business.
    low, high : float or array of shape (n_states,)
        The band.
    side : {"ask", "bid"}
        Whether the volatility is the worst for the seller, or for the buyer.
    names : sequence of str, optional
        The stocks' names.

    Examples
    --------
    >>> from sigbsde import UncertainVolatility
    >>> UncertainVolatility([100, 100], 0.03, low=0.1, high=[0.2, 0.3], side="bid").n_states
    2
    """

    n_positive = None

    def __init__(
        self,
        x0: ArrayLike,
        rate: float | Curve,
        low: ArrayLike,
        high: ArrayLike,
        *,
        side: str = "ask",
        names: Sequence[str] | None = None,
    ) -> None:
        if any(has_range(value) for value in (rate, low, high)):
            raise ValueError("UncertainVolatility takes no ranges. Solve once for each value.")
        check_choice("side", side, ("ask", "bid"))
        super().__init__(x0, self._growth, self._worst, names=names)
        self._curve, self.side = as_curve("rate", rate), side
        self.rate = rate if isinstance(rate, Curve) else self._number("rate", rate, -np.inf)
        self.low, self.high = self._per_state("low", low), self._per_state("high", high)
        if (self.low < 0).any() or (self.low > self.high).any():
            raise ValueError(f"The band needs 0 ≤ low ≤ high, got low={low!r} and high={high!r}.")
        if doubt := like_a_percentage("high", self.high, UNLIKELY_VOLATILITY):
            raise ValueError(doubt)
        if np.min(x0) <= 0:
            raise ValueError(f"x0 must be positive, got {x0!r}.")

    def _growth(self, t: float, x: Array, y: Array, z: Array) -> Array:
        return forward_rate(self._curve, t) * x

    def _worst(self, t: float, x: Array, y: Array, z: Array, gamma: Array) -> Array:
        if gamma.size != len(x) * self.n_states**2:
            raise ValueError(
                "Each contract of a book has its own worst volatility. Sum the payoffs, for the "
                "price of the portfolio, or solve them apart."
            )
        signs = np.sign(gamma.diagonal(0, -2, -1)).reshape(x.shape)
        middle, half = (self.high + self.low) / 2, (self.high - self.low) / 2
        return (middle + signs * (half if self.side == "ask" else -half)) * x
