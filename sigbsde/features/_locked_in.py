"""What the past has locked in: the payments still to come, if a path went on along a scenario.

A scenario is one fixed future for all paths, so these amounts differ only by the paths' pasts. They
are the contract's own summary of its past: a strike that was reset, a coupon that was fixed, a
barrier that was touched. A network learns such a jump from the signatures slowly, and a rare one
never, so it reads these too.
"""

import contextlib
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from sigbsde._checks import FLOAT32_SLACK
from sigbsde._types import Array
from sigbsde.contract._contract import Contract
from sigbsde.contract._event import Event, History
from sigbsde.contract._grid import Grid
from sigbsde.contract._payments import Payments
from sigbsde.contract._scenarios import Scenarios
from sigbsde.contract._schedule import nearest_points
from sigbsde.features._offers import STRETCH
from sigbsde.paths._ranges import Parameters
from sigbsde.payments._flows import terminal_of

# A scenario follows one of these quantiles of each state. A low one shows what the past did to a
# put, a high one to a call, and the middle one to a corridor.
_QUANTILES = (0.025, 0.5, 0.975)
# The halvings of the gap between two pasts. A change that outlasts the second half is a jump.
_N_HALVINGS = 12

# What is still to come along whole paths, as seen from one of their points.
_Amount = Callable[[Array, int], Array]


class LockedIn(NamedTuple):
    """A `contract` along the `states` on a `grid`. A book's amounts are its contracts' means.

    remembering : the positions of the `path_events` whose amounts depend on the past.
    """

    contract: Contract
    remembering: tuple[int, ...]
    grid: Grid
    states: Array
    parameters: Parameters

    def amounts(self, n_reached: int) -> Array:
        """Return g plus each event's amount on its next date, (n, n_nodes, n_scenarios).

        Nodes after the first `n_reached` hold the last one's. What is not defined counts as zero.
        """
        grid, scenarios = self.grid, self.contract.scenarios
        if scenarios is None:
            return np.empty((len(self.states), len(grid.nodes), 0))
        every = np.arange(min(n_reached, grid.n_segments))
        after_dates = np.intersect1d(every, grid.node_times.searchsorted(self._dates - grid.slack))
        parts: list[tuple[_Amount, Array]] = [
            (partial(self._next_amount, event), every) for event in self._events
        ]
        if scenarios.terminal_reads:
            nodes = after_dates if scenarios.terminal_reads == "dates" else every
            parts.append((lambda paths, _: self._terminal(paths), nodes))
        amounts = np.zeros((len(self.states), len(grid.nodes), len(scenarios.states)))
        for i, future in enumerate(
            scenarios.states[:, nearest_points(scenarios.times, grid.times)]
        ):
            for amount, nodes in parts:
                amounts[..., i] += self._along(future, amount, nodes)
        return amounts

    def scenarios(self) -> Scenarios | None:
        """Return them if a payment depends on a past date or jumps with the past, on these paths.

        A g that follows the whole path continuously is left to the signatures, which is cheaper.
        """
        reads = None
        if self.contract.terminal is not None:
            with contextlib.suppress(Exception), np.errstate(all="ignore"):
                reads = self._read_by_terminal()  # It need not be defined on such paths.
        if not (reads or self._events):
            return None
        return Scenarios(self.grid.times, np.quantile(self.states, _QUANTILES, axis=0), reads)

    @property
    def _dates(self) -> Array:
        return np.append(self.grid.times[0], self.contract.dates)

    @property
    def _events(self) -> list[Event]:
        events = [self.contract.path_events[j] for j in self.remembering]
        return [event for event in events if event.dates.size]

    def _along(self, future: Array, amount: _Amount, nodes: Array) -> Array:
        """Return it where the paths take that `future` at each node. Others hold the last one's."""
        paths, end, found = self.states.copy(), len(future), list[Array]()
        for point in self.grid.nodes[nodes[::-1]]:
            paths[:, point + 1 : end], end = future[point + 1 : end], point + 1
            found.insert(0, np.zeros(len(paths)))
            # A scenario is far smoother than a path, so a payoff need not be defined along it.
            with contextlib.suppress(ValueError, ArithmeticError), np.errstate(all="ignore"):
                found[0] = np.nan_to_num(amount(paths, point), posinf=0, neginf=0)
        latest = nodes.searchsorted(np.arange(len(self.grid.nodes)), side="right") - 1
        return np.stack(found, axis=1)[:, latest]

    def _terminal(self, paths: Array) -> Array:
        values = terminal_of(self.contract.terminal, self.parameters, self.grid.times, paths)
        return values.reshape(len(paths), -1).mean(axis=1)

    def _next_amount(self, event: Event, paths: Array, point: int) -> Array:
        grid = self.grid
        dates = event.dates[event.dates > grid.times[point] + grid.slack][:1]

        def history_at(_: int) -> History:
            end = nearest_points(grid.times, dates)[0] + 1
            return History(grid.times[:end], paths[:, :end], paths[:, end - 1], self.parameters)

        offered = Payments.observed([event], dates, grid.times[-1], len(paths), history_at)
        return (offered.amounts * offered.is_due).mean(axis=3).sum(axis=(1, 2))

    def _read_by_terminal(self) -> str | None:
        """Return what g reads of the past, as `Scenarios` has it."""
        own, points = self.states, np.arange(len(self.grid.times))[:, None]
        is_past = (points > 0) & (points <= self.grid.nodes[-2])
        is_date = np.isin(points, nearest_points(self.grid.times, self._dates))
        others = [np.roll(own, 1, axis=0), _stretched(own)]
        between = (np.where(is_past & ~is_date, other, own) for other in others)
        if any(_jumps_between(self._terminal, own, other) for other in between):
            return "path"
        on_dates = (
            np.where(is_past & is_date, o, own) for o in others if (is_past & is_date).any()
        )
        changes = [self._terminal(other) - self._terminal(own) for other in on_dates]
        return "dates" if (np.abs(changes) > 0).any() else None


def _stretched(states: Array) -> Array:
    """Return the paths with larger moves. Those that were positive stay so."""
    start = states[:, :1]
    ratios = start * (states / start) ** STRETCH
    return np.where((states > 0).all(axis=(0, 1)), ratios, start + STRETCH * (states - start))


def _jumps_between(amount: Callable[[Array], Array], first: Array, second: Array) -> bool:
    """Return whether it jumps on the line between some pair of paths, by bisection."""
    low, at_low, at_high, changes = np.zeros(len(first)), amount(first), amount(second), []
    if not (np.abs(at_high - at_low) > 0).any():
        return False
    for width in 0.5 ** np.arange(1, _N_HALVINGS + 1):
        at_middle = amount(first + (low + width)[:, None, None] * (second - first))
        is_late = np.abs(at_high - at_middle) > np.abs(at_middle - at_low)
        low += width * is_late
        at_low, at_high = np.where(is_late, [at_middle, at_high], [at_low, at_middle])
        changes.append(np.abs(at_high - at_low))
    rounding = FLOAT32_SLACK * np.abs(at_low)
    return bool((changes[-1] > changes[_N_HALVINGS // 2] / 2 + rounding).any())
