"""When paths are knocked out, and what is paid then."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from sigbsde._checks import as_real, check_finite
from sigbsde._types import Array
from sigbsde.callables._keywords import call_with
from sigbsde.contract._grid import Grid
from sigbsde.contract._knock_out import KnockOut, dates_of
from sigbsde.paths._ranges import Parameters


@dataclass(frozen=True, eq=False)
class Exits:
    """What was seen of a knock-out. A single column serves every equation of a book.

    times : (n, 1 or k), infinite for a contract that lives on.
    paid : the rebate, (n, 1 or k).
    """

    times: Array
    paid: Array

    def take(self, selector: slice | Array) -> Self:
        return type(self)(self.times[selector], self.paid[selector])

    def by(self, times: Array, slack: float) -> tuple[Array, Array]:
        """Whether it has come by each of `times`, and what is then still to pay. (n, m, 1 or k)."""
        since = times[:, None] - self.times[:, None]
        return since >= -slack, np.where(np.abs(since) <= slack, self.paid[:, None], 0.0)


class Watch:
    """A knock-out on a grid. `names` are those of the parameters, which end each row of x."""

    def __init__(self, knock_out: KnockOut, grid: Grid, names: tuple[str, ...]) -> None:
        self.knock_out, self.grid, self.names = knock_out, grid, names
        self.points = np.arange(len(grid.times))
        if (dates := dates_of(knock_out)) is not None:
            gaps = np.abs(dates[:, None] - grid.times)
            if (missed := dates[gaps.min(axis=1) > 10 * grid.slack]).size:
                raise ValueError(
                    f"The knock-out's dates {np.round(missed[:4], 6).tolist()} are not on the grid "
                    f"of {len(grid.times) - 1} steps up to {grid.times[-1]:g}. For even dates, "
                    "make n_steps a multiple of their number."
                )
            self.points = np.unique(gaps.argmin(axis=1))

    def nodes(self) -> tuple[int, ...]:
        """Those at which it is monitored, if it is at nodes alone."""
        if not np.isin(self.points, self.grid.nodes).all():
            return ()
        return tuple(np.searchsorted(self.grid.nodes, self.points).tolist())

    def parameters(self, x: Array) -> Parameters:
        return dict(zip(self.names, x.T[x.shape[1] - len(self.names) :], strict=True))

    def distance(self, t: Array, x: Array) -> Array:
        """(n, 1 or k), for rows."""
        values = self._call("distance", self.knock_out.distance, t, x)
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
        """(n, m, 1 or k), along paths."""
        rows = self.distance(np.tile(times, len(x)), x.reshape(-1, x.shape[2]))
        return rows.reshape(*x.shape[:2], -1)

    def paid(self, exits: list[tuple[Array, Array, Array]], fallback: Array) -> Array:
        """The rebates (n, 1 or k), given for each distance the rows that exit, their t and x.

        `fallback` is an x for each path, of which one tells the rebate's width if none exits.
        """
        rebate, parts = self.knock_out.rebate, []
        for rows, t, x in exits:
            if not callable(rebate):
                parts.append(np.tile(rebate, (len(rows), 1)))
                continue
            if not len(rows):
                t, x = self.grid.times[:1], fallback[:1]
            parts.append(self._call("rebate", rebate, t, x)[: len(rows)])
            check_finite("The result of rebate", parts[-1])
        if len(parts) > 1 and parts[0].shape[1] not in (1, len(parts)):
            raise ValueError(f"distance has {len(parts)} columns, and rebate {parts[0].shape[1]}.")
        paid = np.zeros((len(fallback), max(len(parts), parts[0].shape[1])))
        for j, ((rows, _, _), part) in enumerate(zip(exits, parts, strict=True)):
            if len(parts) == 1:
                paid[rows] = part
            else:
                paid[rows, j] = part[:, j % part.shape[1]]
        return paid

    def seen(self, times: Array, x: Array, distances: Array) -> Exits:
        """The first of `times` at which each path is at or beyond the barrier."""
        firsts, exits = first_true(distances <= 0), []
        for first in firsts.T:
            rows = np.flatnonzero(first < len(times))
            exits.append((rows, times[first[rows]], x[rows, first[rows]]))
        return Exits(np.append(times, np.inf)[firsts], self.paid(exits, x[:, 0]))

    def _call(self, name: str, function: Callable[..., Any], t: Array, x: Array) -> Array:
        values = as_real(name, call_with(function, self.parameters(x), t, x))
        if values.ndim not in (1, 2) or len(values) != len(x):
            raise ValueError(
                f"{name} returned shape {values.shape}, expected ({len(x)},) or ({len(x)}, k). "
                "Take a state as x[:, i]."
            )
        return values.reshape(len(x), -1)


def first_true(mask: Array) -> Array:
    """Along the second axis, whose length stands for none."""
    return np.where(mask.any(axis=1), mask.argmax(axis=1), mask.shape[1])
