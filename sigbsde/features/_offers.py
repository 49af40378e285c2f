"""What events pay or offer, as inputs of the network.

An amount that remembers the past, such as a moving average or coupons owed, is the contract's own
summary of it. Reading that is far easier than learning it again from the signatures. What an issuer
may pay at any time is read in any case, since the value takes on its kinks.
"""

import contextlib
from collections.abc import Callable, Sequence

import numpy as np

from sigbsde._types import Array
from sigbsde.contract._event import Event, History
from sigbsde.contract._grid import Grid
from sigbsde.contract._payments import Payments
from sigbsde.paths._ranges import Parameters

# Pasts are also tried with their moves this many times larger, to meet levels that few reach.
_STRETCH = 4.0


def with_memory(
    events: Sequence[Event], grid: Grid, states: Array, parameters: Parameters
) -> tuple[int, ...]:
    """Return the positions of the events that change with the past, judged on some paths."""

    def observed(past: Array) -> Payments:
        def history_at(node: int) -> History:
            point = grid.nodes[node]
            path = np.concatenate([past[:, :point], states[:, point, None]], axis=1)
            return History(grid.times[: point + 1], path, path[:, -1], parameters)

        return Payments.observed(events, grid.node_times, grid.times[-1], len(states), history_at)

    def differs(past: Array) -> Array:
        with np.errstate(all="ignore"):
            other = observed(past)
        return ((own.amounts != other.amounts) | (own.is_due != other.is_due)).any(axis=(0, 1, 3))

    own, others = observed(states), np.roll(states, 1, axis=0)
    try:
        found = differs(others)
    except ValueError:  # It is not even defined on another path's past.
        found = own.is_due.any(axis=(0, 1, 3))
    with contextlib.suppress(ValueError, ArithmeticError):  # It need not be defined that far out.
        found |= differs(stretched(others))
    return tuple(np.flatnonzero(found).tolist())


def stretched(states: Array) -> Array:
    """Return the paths with larger moves."""
    return line_between(states[:, :1], states)(_STRETCH)


def line_between(first: Array, second: Array) -> Callable[[Array | float], Array]:
    """Return the paths at each share of the way, in logarithms for states that are positive.

    Prices can lie powers of ten apart. On a straight line, a kink would then look like a jump.
    """
    is_positive = (first > 0).all(axis=(0, 1)) & (second > 0).all(axis=(0, 1))
    with np.errstate(all="ignore"):
        growth = np.where(is_positive, np.log(second / first), 0)
    move = (second - first) * ~is_positive
    return lambda share: first * np.exp(share * growth) + share * move


def offers_of(payments: Payments, remembering: tuple[int, ...], grid: Grid) -> Array:
    """Return each event's amount and whether it is due, (n, n_nodes, 2 n_events).

    They are NaN off its dates. A book's are the means over its contracts. An event that is listed
    twice is read once.
    """
    positions = [
        j
        for j, event in enumerate(payments.events)
        if (j in remembering or (event.by == "issuer" and event.is_continuous))
        and event not in payments.events[:j]
    ]
    offers = np.full((*payments.amounts.shape[:2], len(positions), 2), np.nan)
    for column, j in enumerate(positions):
        event = payments.events[j]
        nodes = grid.nodes_at(grid.node_times if event.is_continuous else event.dates)
        for part, values in enumerate((payments.amounts, payments.is_due)):
            offers[:, nodes, column, part] = values[:, :, j].mean(axis=2)[:, nodes]
    return offers.reshape(*offers.shape[:2], 2 * len(positions))
