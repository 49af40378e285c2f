"""Payments on fixed dates."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from sigbsde._checks import as_numbers, as_times
from sigbsde._types import Array
from sigbsde.contract._event import History, NodeEvent


@dataclass(frozen=True, eq=False)
class CashFlow(NodeEvent):
    """`amount` is paid to the holder on each of `times`, while the contract lives.

    Parameters
    ----------
    times : array of float
        The dates, in any order. One that is repeated pays once, or the sum of its own amounts.
    amount : float, array of float, or callable
        A number, or one for each date. A callable takes ``(times, states)`` up to and including
        the date, and gives (n,), or (n, k) for a book.

    Examples
    --------
    >>> from sigbsde import CashFlow
    >>> coupons = CashFlow([0.5, 1.0, 1.5, 2.0], 2.5)
    >>> floating = CashFlow([0.5, 1.0], lambda times, states: 50 * states[:, -1, 0])
    """

    times: Any
    amount: Any

    def __post_init__(self) -> None:
        times = as_times("times", self.times)
        order = np.argsort(times, kind="stable")
        object.__setattr__(self, "times", times[order])
        if callable(self.amount):
            return
        amounts = as_numbers("amount", self.amount)
        if np.ndim(self.amount) and len(amounts) != len(times):
            raise ValueError(
                f"amount has {len(amounts)} numbers, for {len(times)} dates. Pass one number, one "
                "for each date, or a callable (times, states), which can also serve a book."
            )
        object.__setattr__(self, "amount", amounts[order] if np.ndim(self.amount) else amounts[0])

    @property
    def may_go_on(self) -> bool:
        return True

    def on(self, is_kept: Array) -> Self:
        amount = self.amount[is_kept] if isinstance(self.amount, np.ndarray) else self.amount
        return replace(self, times=self.times[is_kept], amount=amount)

    def amount_on(self, history: History) -> Array:
        if isinstance(self.amount, np.ndarray):
            return history.evaluate("amount", self.amount[history.is_now(self.times)].sum())
        return history.evaluate("amount", self.amount)

    def rule(self, amount: Any, after: Any, floor: Any) -> tuple[Any, Any]:
        return amount, False
