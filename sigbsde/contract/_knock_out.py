"""A condition that ends a contract, and what is paid then."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from sigbsde._checks import as_numbers, as_times, check_choice
from sigbsde._types import Array
from sigbsde.contract._event import Event


@dataclass(frozen=True, eq=False)
class KnockOut(Event):
    """The contract ends when `distance` is first seen at or below zero, and pays `rebate` then.

    For Y = u(t, X), this is a Dirichlet boundary on which u is the rebate.

    Parameters
    ----------
    distance : callable
        Row by row on NumPy arrays: `t` (n,) and the driver's `x` (n, n_x) give (n,). It is positive
        while the contract lives. A book may give (n, k), with infinity where there is no barrier.
    rebate : callable, float or array of shape (k,)
        Takes the same, and gives (n,) or (n, k).
    monitoring : {"continuous", "discrete"} or array of float
        At all times, at every point of the fitted grid, or at these times.

    Examples
    --------
    >>> from sigbsde import FBSDE, BrownianMotion, KnockOut
    >>> leaves = KnockOut(lambda t, x: 1 - abs(x[:, 0]), rebate=1.0)
    >>> problem = FBSDE(BrownianMotion(), lambda times, x: 0 * x[:, -1, 0], events=[leaves])
    """

    distance: Callable[..., Array]
    rebate: Any = 0.0
    monitoring: Any = "continuous"
    is_barrier = True

    def __post_init__(self) -> None:
        if not callable(self.distance):
            raise TypeError("distance must be a callable (t, x) -> values, positive while alive.")
        if not callable(self.rebate):
            object.__setattr__(self, "rebate", as_numbers("rebate", self.rebate))
        if isinstance(self.monitoring, str):
            check_choice("monitoring", self.monitoring, ("continuous", "discrete"))
        else:
            dates = np.unique(as_times("monitoring", self.monitoring))
            object.__setattr__(self, "monitoring", dates)

    @property
    def times(self) -> Any:
        return self.monitoring

    def on(self, is_kept: Array) -> Self:
        return replace(self, monitoring=self.dates[is_kept])

    def rule(self, amount: Any, after: Any, floor: Any) -> tuple[Any, Any]:
        """It is due only where the barrier is first reached, and `amount` is the rebate there."""
        return amount, True


def check_knock_out(knock_out: Any) -> None:
    if knock_out is not None and not isinstance(knock_out, KnockOut):
        raise TypeError(f"knock_out must be a sigbsde.KnockOut, got {knock_out!r}.")
