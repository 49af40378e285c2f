"""A knock-out on a grid: how far its barrier is, when that is seen reached, and what is paid."""

from collections.abc import Callable
from typing import Any

import numpy as np

from sigbsde._checks import as_real, check_finite
from sigbsde._types import Array
from sigbsde.callables._keywords import call_with
from sigbsde.contract._knock_out import KnockOut
from sigbsde.contract._payments import Exits, common_width
from sigbsde.contract._schedule import points_of
from sigbsde.paths._ranges import from_columns


class Barrier:
    """The contract's `number`-th knock-out. `names` are the parameters, which end each row of x.

    points : the indices of the `times` at which it is monitored.
    """

    def __init__(self, event: KnockOut, number: int, times: Array, names: tuple[str, ...]) -> None:
        self.event, self.number, self.times, self.names = event, number, times, names
        self.points = np.arange(len(times))
        if event.dates.size:
            self.points = np.unique(points_of(times, event.dates))

    def distance(self, t: Array, x: Array) -> Array:
        """Return the distance for rows of t and x, (n, 1 or k)."""
        values = self._call("distance", self.event.distance, t, x)
        if values.dtype.kind == "b":
            raise TypeError(
                "distance returned True or False. Return how far the barrier is, positive while "
                "the contract lives: 125 - x[:, 0] in place of x[:, 0] >= 125."
            )
        if np.isnan(values).any():
            row = np.isnan(values).any(axis=1).argmax()
            raise ValueError(f"distance returned NaN at t = {t[row]:g}, x = {x[row]}.")
        return values.astype(np.float64, copy=False)

    def distances(self, times: Array, x: Array) -> Array:
        """Return the distance along paths, (n, m, 1 or k)."""
        rows = self.distance(np.tile(times, len(x)), x.reshape(-1, x.shape[2]))
        return rows.reshape(*x.shape[:2], -1)

    def rebate(self, t: Array, x: Array) -> Array:
        """Return the rebate for rows of t and x, (n, 1 or k)."""
        if not callable(self.event.rebate):
            return np.tile(self.event.rebate, (len(x), 1))
        paid = self._call("rebate", self.event.rebate, t, x)
        check_finite("The result of rebate", paid)
        return paid

    def exits(self, found: list[tuple[Array, Array, Array] | None], starts: Array) -> Exits:
        """Return `Exits`, given for each column of distance any paths that exit, when and for what.

        `starts` is x at time 0, where the rebate is called to learn its width if no path exits.
        """
        widths = [each[2].shape[1] for each in found if each is not None]
        if not widths and callable(self.event.rebate):
            widths = [self._call("rebate", self.event.rebate, self.times[:1], starts[:1]).shape[1]]
        k = common_width([len(found), *(widths or [self.event.rebate.size])])
        times = np.full((len(starts), len(found)), np.inf, like=starts)
        paid = np.zeros((len(starts), k), like=starts)
        for j, each in enumerate(found):
            if each is not None:
                (rows, t, rebate), own = each, slice(None) if len(found) == 1 else slice(j, j + 1)
                times[rows, j], paid[rows, own] = t, np.broadcast_to(rebate, (len(t), k))[:, own]
        return Exits(times, paid, np.full(times.shape, self.number))

    def first_seen(self, times: Array, x: Array, distances: Array) -> Exits:
        """Return the first of `times` at which each path is at or beyond the barrier."""
        found: list[Any] = []
        for first in first_true(distances <= 0).T:
            rows = np.flatnonzero(first < len(times))
            t, there = np.take(np.asarray(times, like=x), first[rows]), x[rows, first[rows]]
            found.append((rows, t, self.rebate(t, there)) if len(rows) else None)
        return self.exits(found, x[:, 0])

    def _call(self, name: str, function: Callable[..., Any], t: Array, x: Array) -> Array:
        try:
            values = as_real(name, call_with(function, from_columns(self.names, x), t, x))
        except IndexError as error:
            error.add_note(
                f"A knock-out's {name} gets (t, x) at one moment, and not whole paths. x has the "
                f"shape {x.shape}, so take a state as x[:, i]."
            )
            raise
        if values.ndim not in (1, 2) or len(values) != len(x):
            raise ValueError(
                f"{name} returned shape {values.shape}, expected ({len(x)},) or ({len(x)}, k). "
                "Take a state as x[:, i]."
            )
        return values.reshape(len(x), -1)


def first_true(mask: Array) -> Array:
    """Return the first True along the second axis, or that axis's length if there is none."""
    return np.where(mask.any(axis=1), mask.argmax(axis=1), mask.shape[1])
