"""What a problem depends on, found by trying its callables on a few paths.

That decides how little machinery will do: how many steps, how much of the past, and whether the
driver only discounts.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from sigbsde._types import Array
from sigbsde.contract._schedule import holds, time_grid, within
from sigbsde.paths._dynamics import Chunk
from sigbsde.pricing._flows import Flows, nodes_of
from sigbsde.pricing._position import Past, Position
from sigbsde.sampling._noise import Noise

# The paths that are tried. Half of them have W stretched, to meet levels that few paths reach.
_N_PATHS, _STRETCH = 32, 2.5
# Their steps. More would notice a shorter window that a payoff reads, and slow a small price.
_N_STEPS = 128
# A past date lacks its price if the last one is older than this share of the horizon.
STALE = 0.02
# What a user's callable may raise on a path that it was not written for.
_MISFITS = (ValueError, ArithmeticError, LookupError)


class Dependence:
    """Some paths of a `position`, and what its callables make of them."""

    def __init__(self, position: Position) -> None:
        self.position, times = position, position.future_grid
        if times is None:
            times = time_grid(position.horizon, _N_STEPS, position.dates, position.today)
        self.times = times
        noise = Noise.on_bridge(times, position.dynamics.n_brownian, 0, _N_PATHS)

        def tried(stretch: float) -> tuple[Flows, Array]:
            brownian = noise.brownian(times) * np.repeat([1, stretch], _N_PATHS // 2)[:, None, None]
            flows = self._flows(
                position.past, times, position.simulate(times, brownian, noise.jump).states
            )
            return flows, self._amounts(flows)

        try:
            with np.errstate(all="ignore"):
                self.flows, self.amounts = tried(_STRETCH)
        except _MISFITS:  # A problem need not be defined that far out.
            self.flows, self.amounts = tried(1)
        self.states = self.flows.chunk.states

    @property
    def y_shape(self) -> tuple[int, ...]:
        return self.flows.terminal.shape[1:]

    @cached_property
    def moves(self) -> Array:
        """The usual size of each state's move up to maturity. One without noise gets a stand-in."""
        ends, start = self.states[: _N_PATHS // 2, -1], self.states[0, 0]
        spread = np.subtract(*np.quantile(ends, [0.84, 0.16], axis=0)) / 2
        level = np.maximum(np.abs(start), np.abs(ends).mean(axis=0))
        return np.where(spread > 1e-9 * level, spread, np.where(level > 0, level, 1) / 10)

    @cached_property
    def reads_grid(self) -> bool:
        """Whether a payment reads the path off the contract's dates."""
        position, times = self.position, self.times
        reads_x = position.terms.knock_outs or any(e.reads_x for e in position.events)
        if position.functionals and reads_x:
            return True
        dates = within(position.terms.dates, 0, position.horizon)
        thinned, kept = replace(position, reads_grid=False), holds(dates, times)
        kept[0] = True
        if self._differs(thinned.past, times[kept], self.states[:, kept]):
            return True
        return self._reads(~holds(dates, position.past.times), ~holds(dates, times))

    @property
    def least_steps(self) -> int:
        """The steps that put some points where a payoff reads the path between its dates."""
        is_free = ~holds(within(self.position.terms.dates, 0, self.position.horizon), self.times)
        is_free[0], in_past = False, np.zeros(len(self.position.past.times), bool)
        for n_steps in 2 ** np.arange(2, _N_STEPS.bit_length()) if self.reads_grid else ():
            on_grid = np.arange(len(self.times)) % (_N_STEPS // n_steps) == 0
            if self._reads(in_past, is_free & on_grid):
                return 2 * int(n_steps)
        return 1

    @property
    def reads_start(self) -> bool:
        """Whether a payment reads today's state itself."""
        position = self.position
        if position.past.hides_start:
            return False
        is_first = np.arange(len(self.times)) == 0
        return self.reads_grid or self._reads(np.zeros(len(position.past.times), bool), is_first)

    @property
    def has_memory(self) -> bool:
        """Whether what is paid at maturity changes if each path gets the history of another."""
        flows, others = self.flows, np.roll(self.states, 1, axis=0)
        if self.reads_grid:
            return True
        mixed = np.hstack([others[:, :-1], self.states[:, -1:]])
        try:
            other = self._flows(self.position.past, self.times, mixed)
            pairs = [
                (f.terminal, f.offers.amounts[:, -1], f.offers.is_due[:, -1])
                for f in (flows, other)
            ]
        except _MISFITS:
            return True
        return not all(map(np.array_equal, *pairs))

    @property
    def counts_points(self) -> bool:
        """Whether a payment changes if the earlier prices are seen twice, as a plain mean does."""
        past, instant = self.position.past, 1e-6 * self.position.slack
        if not self.reads_grid:
            return False
        if self.position.today:
            times = np.column_stack([past.times, past.times + instant]).ravel()
            twice = past._replace(times=times, states=past.states.repeat(2, axis=0))
            return self._differs(twice, self.times, self.states, 1e-6)
        points = np.sort(np.r_[: len(self.times), : len(self.times) // 2])
        times = self.times[points] + instant * (np.diff(points, prepend=-1) == 0)
        return self._differs(past, times, self.states[:, points], 1e-6)

    @property
    def stale_date(self) -> float | None:
        """A past date that the contract reads, and that has no recent price."""
        position, seen = self.position, self.position.observed

        def is_stale(dates: Array) -> Array:
            ages = dates - seen.times[seen.held(dates, position.slack)]
            return (ages > STALE * position.horizon) & (dates < position.today)

        if (dates := position.terms.monitoring_dates)[is_stale(dates)].size:
            return dates[is_stale(dates)][0]
        points = is_stale(position.past.times)
        if points.any() and self._reads(points, np.zeros(len(self.times), bool)):
            return position.past.times[points][0]
        return None

    def _reads(self, in_past: Array, in_future: Array) -> bool:
        """Return whether a payment changes if the states at these points are moved far."""
        past = self.position.past
        for shift in 1e3 * (np.abs(self.states[0, 0]) + 1) * np.c_[[1, -1]]:
            moved = past._replace(states=past.states + shift * in_past[:, None])
            if self._differs(moved, self.times, self.states + shift * in_future[:, None]):
                return True
        return False

    def _differs(self, past: Past, times: Array, states: Array, rtol: float = 1e-10) -> bool:
        try:
            with np.errstate(all="ignore"):
                amounts = self._amounts(self._flows(past, times, states))
        except _MISFITS:
            return True
        return amounts.shape != self.amounts.shape or not (
            np.abs(amounts - self.amounts).max() <= rtol * np.abs(self.amounts).max()
        )

    def _flows(self, past: Past, times: Array, states: Array) -> Flows:
        """Exercise at any time is tried on the contract's dates alone."""
        position = self.position
        nodes = nodes_of(position, times)
        if len(nodes) > 2:
            nodes = nodes[
                holds(within(position.dates, position.today, position.horizon), times[nodes])
            ]
        return Flows(position, 0.0, times, nodes, Chunk(states, None), past)

    def _amounts(self, flows: Flows) -> Array:
        parts = [flows.terminal.ravel()]
        if flows.position.events:
            parts += [flows.offers.amounts.ravel(), flows.offers.is_due.ravel()]
        return np.concatenate(parts, dtype=np.float64)
