"""What simulated paths pay after today, discounted to today."""

from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import numpy as np

from sigbsde._types import Array
from sigbsde.contract._payments import Exits, Payments, Settlement, common_width
from sigbsde.contract._regimes import n_regimes_of, repeated
from sigbsde.contract._schedule import nearest_points
from sigbsde.engine._seasoned import SeasonedProblem
from sigbsde.paths._dynamics import Chunk
from sigbsde.payments._barrier import Barrier
from sigbsde.payments._flows import Flows
from sigbsde.payments._touches import Bridged, Touches

# The most values that are simulated at a time.
CHUNK_VALUES = 2**21


def nodes_of(seasoned: SeasonedProblem, times: Array, exercise: Array) -> Array:
    """Return the points of `times` at which the events' rules run, with the first and the last.

    Exercise at any time may happen at the times of `exercise`.
    """
    events = [event for event in seasoned.events if event not in seasoned.knock_outs]
    dates = [exercise if event.is_continuous else event.dates for event in events]
    return np.union1d(nearest_points(times, np.concatenate([(), *dates])), [0, len(times) - 1])


@dataclass(eq=False)
class Future(Flows):
    """The payments along a `chunk` of paths on `times`, from today on.

    rate : the r of a driver −r y, as `Survey.rate`. It discounts on top of the market's own rate.
    nodes : those of `nodes_of`.
    finer : the next rung's times and W, on which a continuous barrier is watched if they are given.
    since : the first node whose payments are wanted.
    """

    seasoned: SeasonedProblem
    rate: Any
    times: Array
    nodes: Array
    chunk: Chunk
    finer: tuple[Array, Array] | None = None
    since: int = 1

    def __post_init__(self) -> None:
        seasoned, states = self.seasoned, self.chunk.states
        known, self.n_regimes = seasoned.parameters(len(states)), n_regimes_of(seasoned.events)
        functions = seasoned.functions(known)
        super().__init__(seasoned.events, self.times, states, known, functions, seasoned.past)

    @cached_property
    def discounts(self) -> Array:
        """The factors at each time, (1 or n, n_times, 1 or k)."""
        times, states = self.times, self.states
        logs = self.seasoned.terms.market.accrued_along(times, states, self.parameters)[..., None]
        if not callable(self.rate):
            return np.exp(-logs - (times - times[0])[:, None] * self.rate)
        middles, lengths = np.tile(times[1:] + times[:-1], len(states)) / 2, np.diff(times)
        ends = (x.reshape(len(middles), -1) for x in (self.x[:, :-1], self.x[:, 1:]))
        rates = np.mean([self.rate(middles, x) for x in ends], 0).reshape(
            len(states), len(lengths), -1
        )
        integrals = (rates * lengths[:, None]).cumsum(axis=1)
        return np.exp(-logs - np.pad(integrals, [(0, 0), (1, 0), (0, 0)]))

    @cached_property
    def terminal(self) -> Array:
        """g, not discounted, as (n,) or (n, k)."""
        return self.at_the_end(self.seasoned.terminal)

    @cached_property
    def offers(self) -> Payments:
        """What the events offer at the nodes after today, not discounted."""
        is_wanted = np.arange(1, len(self.nodes)) >= self.since
        return self.offered(self.nodes[1:], is_wanted, self.times[-1])

    @cached_property
    def payments(self) -> Payments:
        """The offers, discounted, and ended by any knock-out on a date."""
        offers, points = self.offers, self.nodes[1:]
        offers = offers.scaled(self.discounts[:, points])
        return offers.ended_by(self.exits, self.times[points], self.seasoned.slack)

    @cached_property
    def exits(self) -> Exits | None:
        """The first knock-out on a date or at a point of the grid, with its rebate discounted."""
        found = [barrier.first_seen(*seen) for barrier, seen in self._watched]
        return self.discounted(reduce(Exits.earliest, found), self.discounts) if found else None

    @property
    def margin(self) -> Array:
        """Each path's least distance from those barriers, (n,)."""
        return np.min([seen[2].min(axis=(1, 2)) for _, seen in self._watched], axis=0)

    @cached_property
    def last(self) -> Array:
        """The value after the last node's events, (n, k): g, or the rebate of an earlier exit."""
        values = self.terminal.reshape(self.n_paths, -1)
        widths = [self.payments.amounts.shape[3]] if self.seasoned.events else []
        if common_width([values.shape[1], *widths]) != values.shape[1]:
            raise ValueError(
                f"An event has {widths[0]} columns, and terminal has {values.shape[1]}."
            )
        values = values * self.discounts[:, -1]
        if (exits := self.exits) is None:
            return values
        return np.where(exits.times < np.inf, exits.paid, values)

    def outcomes(self) -> list[Array]:
        """Return all that the paths' values are made from, each with a row for each path."""
        discounts = self.discounts[:, self.nodes] + np.zeros((self.n_paths, 1, 1))
        parts = [self.last, discounts, self.payments.amounts, 1.0 * self.payments.is_due]
        return [*parts, *(self.touches or ())]

    def value(self) -> Array:
        """Return what the contract pays in all, (n, k). Any decisions are made with hindsight."""
        value = repeated(self.last, self.n_regimes)
        for node in range(len(self.nodes) - 1, 0, -1) if self.seasoned.events else ():
            value = self.through(node - 1, self.before(node, value, value)[0])
        return value[: self.n_paths]

    @cached_property
    def regime_signs(self) -> Array:
        """+1 and −1 in turn. Only the differences between regimes decide, and these move them."""
        return np.repeat((-1.0) ** np.arange(self.n_regimes), self.n_paths)[:, None]

    def is_alive(self, node: int) -> Array:
        """Return where no knock-out has come by that node, (n, 1 or k)."""
        if self.exits is None:
            return np.ones((self.n_paths, 1), bool)
        return self.exits.times > self.times[self.nodes[node]] + self.seasoned.slack

    def before(
        self, node: int, estimate: Array, after: Array, floor: Any = -np.inf
    ) -> tuple[Array, Settlement]:
        """Return the value just before a node, if its decisions go by an `estimate` of `after`.

        Values are (n_regimes × n, k).
        """
        value, settled = self.payments_at(node).following(estimate[:, None], after[:, None], floor)
        return value[:, 0], settled

    def payments_at(self, node: int) -> Payments:
        payments = self.payments.at(slice(node - 1, node))
        return payments.in_regimes() if self.n_regimes > 1 else payments

    def through(self, segment: int, value: Array) -> Array:
        """Carry a value from the end of a segment to its start, past any continuous barrier."""
        if (touches := self.touches) is None:
            return value
        rebates, survival = (repeated(part[:, segment], self.n_regimes) for part in touches)
        return rebates + survival * value

    @cached_property
    def touches(self) -> Touches | None:
        if not any(barrier.event.is_continuous for barrier in self.barriers):
            return None
        bridges = Bridged(self, self.seasoned.model, self.chunk.jumps, self.events)
        return bridges.smoothed(self.discounts, self.exits, self.nodes, self.finer)

    @property
    def _watched(self) -> list[tuple[Barrier, tuple[Array, Array, Array]]]:
        """The barriers that are watched at points, with those times, x and the distances there."""
        return [(b, self.watched(b, 1)) for b in self.barriers if not b.event.is_continuous]
