"""A condition that ends a contract, and what is paid then."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from sigbsde._checks import as_real, check_choice, check_finite
from sigbsde._persistence import pack, unpack
from sigbsde._public import Public
from sigbsde._types import Array


@dataclass(frozen=True, eq=False)
class KnockOut(Public):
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
        At all times, at every point of the fitted grid, or at these times, which must be on it.

    Examples
    --------
    >>> from sigbsde import FBSDE, BrownianMotion, KnockOut
    >>> leaves = KnockOut(lambda t, x: 1 - abs(x[:, 0]), rebate=1.0)
    >>> problem = FBSDE(BrownianMotion(), lambda times, x: 0 * x[:, -1, 0], knock_out=leaves)
    """

    distance: Callable[..., Array]
    rebate: Any = 0.0
    monitoring: Any = "continuous"

    def __post_init__(self) -> None:
        if not callable(self.distance):
            raise TypeError("distance must be a callable (t, x) -> values, positive while alive.")
        if not callable(self.rebate):
            object.__setattr__(self, "rebate", _numbers("rebate", self.rebate))
        if isinstance(self.monitoring, str):
            check_choice("monitoring", self.monitoring, ("continuous", "discrete"))
        else:
            object.__setattr__(
                self, "monitoring", np.unique(_numbers("monitoring", self.monitoring))
            )

    def __getstate__(self) -> dict[str, Any]:
        return {name: pack(value) for name, value in vars(self).items()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({name: unpack(packed, name) for name, packed in state.items()})


def _numbers(name: str, values: Any) -> Array:
    array = np.atleast_1d(as_real(name, values)).astype(np.float64)
    if array.ndim != 1 or not array.size:
        raise ValueError(f"{name} must be a number or a list of them, got shape {array.shape}.")
    check_finite(name, array)
    return array


def check_knock_out(knock_out: Any) -> None:
    if knock_out is not None and not isinstance(knock_out, KnockOut):
        raise TypeError(f"knock_out must be a sigbsde.KnockOut, got {knock_out!r}.")


def is_continuous(knock_out: KnockOut) -> bool:
    return isinstance(knock_out.monitoring, str) and knock_out.monitoring == "continuous"


def dates_of(knock_out: KnockOut | None) -> Array | None:
    """The times of monitoring, if they are given."""
    return (
        None if knock_out is None or isinstance(knock_out.monitoring, str) else knock_out.monitoring
    )
