"""What the past has locked in: the payments still to come, if a path went on along a scenario.

A scenario is one fixed future for all paths, so these amounts differ only by the paths' pasts. They
are the contract's own summary of its past: a strike that was reset, a coupon that was fixed, a
barrier that was touched. A network learns such a jump from the signatures slowly, and a rare one
never, so it reads these too.
"""

import contextlib
from typing import NamedTuple

import numpy as np

from sigbsde._types import Array
from sigbsde.contract._contract import Contract
from sigbsde.contract._event import Event, History
from sigbsde.contract._grid import Grid
from sigbsde.contract._payments import Payments
from sigbsde.contract._schedule import nearest_points
from sigbsde.paths._ranges import Parameters, rows_of
from sigbsde.payments._flows import terminal_of

# A cash flow is asked about so many of its next dates. All would cost the square of their number.
_N_DATES = 12


class LockedIn(NamedTuple):
    """A `contract` along the `states` on a `grid`. A book's amounts are its contracts' means.

    remembering : the positions of the `path_events` whose amounts depend on the past.
    """

    contract: Contract
    remembering: tuple[int, ...]
    grid: Grid
    states: Array
    parameters: Parameters

    @property
    def dates(self) -> Array:
        """The start, and the contract's dates."""
        return np.append(self.grid.times[0], self.contract.dates)

    @property
    def events(self) -> list[Event]:
        events = [self.contract.path_events[j] for j in self.remembering]
        return [event for event in events if event.dates.size]

    def changing_nodes(self, is_pathwise: bool) -> Array:
        """Return the nodes before maturity at which the amounts may have changed."""
        every, grid = np.arange(self.grid.n_segments), self.grid
        after_dates = grid.node_times.searchsorted(self.dates - grid.slack)
        return every if is_pathwise else np.intersect1d(every, after_dates)

    def at_nodes(self, n_reached: int) -> Array:
        """Return the amounts, (n, n_nodes, n_scenarios). After the first `n_reached` they stay."""
        grid, scenarios = self.grid, self.contract.scenarios
        if scenarios is None:
            return np.empty((len(self.states), len(grid.nodes), 0))
        nodes = self.changing_nodes(scenarios.is_pathwise)
        nodes = nodes[nodes < n_reached]
        amounts = np.empty((len(self.states), len(nodes), len(scenarios.states)))
        for column, future in enumerate(self._futures()):
            # Side by side in memory, as in `Past`.
            paths, end = self.states.copy("F" if future.shape[1] > 1 else "C"), len(future)
            for row in reversed(range(len(nodes))):
                first = grid.nodes[nodes[row]] + 1
                paths[:, first:end], end = future[first:end], first
                amounts[:, row, column] = self.to_come(paths, nodes[row])
        return amounts[:, nodes.searchsorted(np.arange(len(grid.nodes)), side="right") - 1]

    def at_points(self, rows: Array, segments: Array, points: Array) -> Array:
        """Return the amounts of some `rows` at their own `points` (n, m), in those `segments`."""
        futures = self._futures()
        amounts = np.empty((*points.shape, len(futures)))
        for segment in np.unique(segments):
            i, j = np.nonzero(segments == segment)
            is_later = np.arange(len(self.grid.times))[:, None] > points[i, j, None, None]
            some = self._replace(parameters=rows_of(self.parameters, rows[i]))
            paths = self.states[rows[i]]
            for column, future in enumerate(futures):
                np.copyto(paths, future, where=is_later)
                amounts[i, j, column] = some.to_come(paths, segment)
        return amounts

    def terminal(self, paths: Array) -> Array:
        values = terminal_of(self.contract.terminal, self.parameters, self.grid.times, paths)
        return values.reshape(len(paths), -1).mean(axis=1)

    def offered(self, event: Event, dates: Array, paths: Array) -> Array:
        """Return the sum of its amounts on some of its `dates`."""
        times, ends = self.grid.times, nearest_points(self.grid.times, dates) + 1

        def history_at(i: int) -> History:
            known = paths[:, : ends[i]]
            return History(times[: ends[i]], known, known[:, -1], self.parameters)

        offers = Payments.observed([event], dates, times[-1], len(paths), history_at)
        return (offers.amounts * offers.is_due).mean(axis=3).sum(axis=(1, 2))

    def _futures(self) -> Array:
        scenarios = self.contract.scenarios
        assert scenarios is not None
        return scenarios.states[:, nearest_points(scenarios.times, self.grid.times)]

    def to_come(self, paths: Array, node: int) -> Array:
        """Return g, the cash flows after a node and each right's next offer, along whole paths."""
        total, now = np.zeros(len(paths)), self.grid.node_times[node] + self.grid.slack
        assert self.contract.scenarios is not None
        # A path jumps where it joins a scenario, so a payoff need not be defined along it.
        with contextlib.suppress(ValueError, ArithmeticError), np.errstate(all="ignore"):
            if self.contract.scenarios.reads_terminal:
                total += self.terminal(paths)
            for event in self.events:
                dates = event.dates[event.dates > now][: 1 if event.is_decision else _N_DATES]
                total += self.offered(event, dates, paths)
        return np.nan_to_num(total, posinf=0, neginf=0)
