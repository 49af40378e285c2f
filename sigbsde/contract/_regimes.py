"""A contract with several rights has a value for each number of them that has been used.

Each such number is a *regime*. Values in all regimes are stacked as blocks of rows, with a row for
each path in each block, so code that works row by row needs no change. The first block has no
right used, and using one moves a path on to the next block.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from sigbsde._arrays import OnDevice
from sigbsde._types import Array
from sigbsde.contract._event import Event
from sigbsde.contract._schedule import holds


def n_regimes_of(events: Sequence[Event]) -> int:
    """Return the number of regimes that can be reached. Refuse rights that cannot be combined."""
    several = [event for event in events if event.rights > 1]
    if len(several) > 1:
        raise ValueError("Only one of the events may have rights above 1.")
    if several and any(event.is_decision and event.is_continuous for event in events):
        raise ValueError(
            "A contract with rights above 1 cannot also be exercised at any time. List the dates."
        )
    return min(several[0].rights, len(several[0].dates) + 1) if several else 1


def repeated(values: Any, n_blocks: int) -> Any:
    """Return an array's or a tensor's rows, once for each block."""
    return values if n_blocks == 1 else _stacked([values] * n_blocks)


def in_next_regime(values: Any, n_regimes: int) -> Any:
    """Return each row's values with one more right used. The last block keeps its own."""
    n_paths = len(values) // n_regimes
    return _stacked([values[n_paths:], values[-n_paths:]])


def _stacked(blocks: list[Any]) -> Any:
    if isinstance(blocks[0], np.ndarray | OnDevice):
        return np.concatenate(blocks)
    import torch  # Only tensors come here, so it is loaded already.

    return torch.cat(blocks)


def onward(values: Any, uses: Any, n_regimes: int) -> Any:
    """Return `values` in the regime that each row goes on in, given where it `uses` a right."""
    if n_regimes == 1:
        return values
    return in_next_regime(values, n_regimes) * uses + values * ~uses


def in_regime(values: Array, regimes: Array) -> Array:
    """From `values` (n_regimes, n, m, k, ...), pick the `regimes` (n, m, k)."""
    if len(values) == 1 and values.shape[1:4] == regimes.shape:
        return values[0].copy()
    index = regimes.reshape(1, *regimes.shape, *[1] * (values.ndim - 4))
    return np.take_along_axis(values, index, axis=0)[0]


def regimes_along(uses: Array) -> Array:
    """Return the regime just after each time, (n, m, k), for a path that starts with no use.

    `uses` (n_regimes, n, m, k) says where a right is used without ending the contract.
    """
    regimes = np.zeros((uses.shape[1], uses.shape[2] + 1, uses.shape[3]), np.intp)
    for i in range(uses.shape[2]):
        now = regimes[:, i, None]
        regimes[:, i + 1] = (now + in_regime(uses[:, :, i, None], now))[:, 0]
    return regimes[:, 1:]


def check_rights_used(event: Event | None, used: Array, end: float) -> None:
    """Refuse times at which the `event` of several rights cannot have been used by the `end`."""
    if event is None:
        raise ValueError("rights_used is for a contract with an Exercise of several rights.")
    if (wrong := used[~holds(event.dates, used)]).size:
        raise ValueError(
            f"rights_used has {wrong[0]:g}, and the dates of exercise are at the times "
            f"{np.array2string(event.dates, precision=4, threshold=8)}. It lists when rights "
            "were used, and not their number."
        )
    if (used > end).any():
        raise ValueError(f"rights_used has {used.max():g}, which is after the paths' end.")
    if len(np.unique(np.abs(used[:, None] - event.dates).argmin(axis=1))) < len(used):
        raise ValueError("rights_used has a date twice, but only one right is used on a date.")
    if len(used) >= event.rights:
        raise ValueError(
            f"rights_used lists {len(used)} times, so all {event.rights} rights are gone and "
            "the contract has ended. For the values up to then, leave out the last."
        )
