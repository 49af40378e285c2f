"""What is left of a trade: its contract after its past, on the portfolio's clock.

A trade's own time is the portfolio's plus its `age`. Saved solvers name these classes.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from sigbsde._fbsde import FBSDE
from sigbsde._types import Array
from sigbsde.contract._cash_flow import CashFlow
from sigbsde.contract._event import Event
from sigbsde.contract._knock_out import KnockOut
from sigbsde.contract._schedule import SAME_DATE, nearest_points, with_exact
from sigbsde.engine._seasoned import path_callables
from sigbsde.models._model import Model
from sigbsde.payments._after_past import AfterPast
from sigbsde.payments._flows import Past
from sigbsde.payments._rights import Rights


class OwnClock(NamedTuple):
    """How a trade reads the portfolio's paths. Its `dates` include its start and its maturity."""

    age: float
    dates: Array
    columns: list[int]
    slack: float

    def is_live(self, own_times: Array) -> Array:
        return (own_times >= -self.slack) & (own_times <= self.dates[-1] + self.slack)


@dataclass(frozen=True, eq=False)
class OnOwnPath:
    """A path callable that sees the trade's own times and states, and is zero outside its life."""

    function: AfterPast
    clock: OwnClock

    def __call__(self, times: Array, states: Array, observed_until: Any = 0.0) -> Any:
        clock = self.clock
        own = with_exact(np.asarray(times) + clock.age, clock.dates, clock.slack)
        if not clock.is_live(own[-1]):
            return np.zeros(len(states))
        first = max(np.searchsorted(own, 0, side="right") - 1, 0)
        if clock.columns != list(range(states.shape[2])):
            states = states[:, :, clock.columns]
        until = np.full(len(states), max(np.max(observed_until) + clock.age, 0))
        return self.function(own[first:].clip(min=0), states[:, first:], observed_until=until)


@dataclass(frozen=True, eq=False)
class AtOwnMoment:
    """The same for a function of rows of t and x, which is `outside` beyond the trade's life."""

    function: Any
    clock: OwnClock
    outside: float

    def __call__(self, t: Array, x: Array) -> Array:
        clock, own = self.clock, t + self.clock.age
        nearest = clock.dates[nearest_points(clock.dates, own)]
        own = np.where(np.abs(own - nearest) <= clock.slack, nearest, own)
        if (is_live := clock.is_live(own)).all():
            return self.function(own, x[:, clock.columns])
        values = np.full(len(x), self.outside)
        if is_live.any():
            values[is_live] = np.ravel(self.function(own[is_live], x[is_live][:, clock.columns]))
        return values


@dataclass(frozen=True, eq=False)
class LastPayment:
    """A terminal value as a cash flow. Exercise at any time may still take its place."""

    terminal: Any
    events: list[Event]

    def __call__(self, times: Array, states: Array) -> Array:
        rights, paid = Rights.of(self.events, times, states, {}), self.terminal(times, states)
        if not rights.events:
            return paid
        rows = np.arange(len(states))
        return rights.or_rebate(np.reshape(paid, (-1, 1)), rows, len(times) - 1, states[:, -1])[
            :, 0
        ]


def nothing(times: Array, states: Array) -> Array:
    return np.zeros(len(states))


def always(times: Array, states: Array) -> Array:
    return np.ones(len(states))


def horizon_for(left: float, model: Model) -> float:
    """Return the time that is `left`, or if none is, a short one that the model can take."""
    return left or getattr(model, "step", None) or 1 / 365


def ending_on(date: float) -> KnockOut:
    return KnockOut(nothing, monitoring=[date])


@dataclass(frozen=True, eq=False)
class Remainder:
    """One unit of a trade, with `terminal` and `events` on its own clock.

    fixings : those that are declared, or that its payoffs seek.
    columns : its underlyings among the model's states.
    is_never_negative : whether no path was seen on which it pays less than nothing.
    """

    terminal: Any
    events: tuple[Event, ...]
    horizon: float
    fixings: Array
    age: float
    past: Past
    columns: list[int]
    is_never_negative: bool = True

    @classmethod
    def paying(cls, amount: float, columns: list[int]) -> Self:
        """Return that of a trade that pays this today, and nothing later."""
        none = Past(np.empty(0), np.empty((0, len(columns))), False)
        return cls(nothing, (CashFlow([0.0], amount),), 0.0, np.empty(0), 0.0, none, columns)

    @property
    def left(self) -> float:
        """The time from today to maturity."""
        return left if (left := self.horizon - self.age) > SAME_DATE * self.horizon else 0.0

    @property
    def later_fixings(self) -> Array:
        dates = np.append(self.fixings, 0) - self.age
        return dates[dates > SAME_DATE * self.horizon]

    def alone(self, model: Model, discount: Any) -> FBSDE:
        """Return it as a problem of its own."""
        terminal, events = self.until(horizon := horizon_for(self.left, model))
        fixings = self.later_fixings if self.later_fixings.size else None
        return FBSDE(
            model, terminal, None, horizon, events=events, discount=discount, fixings=fixings
        )

    def until(self, horizon: float) -> tuple[Any, list[Event]]:
        """Return its terminal value and events in a problem that runs from today to `horizon`."""
        dates = np.concatenate([[0, self.horizon], self.fixings, *(e.dates for e in self.events)])
        clock = OwnClock(self.age, np.unique(dates), self.columns, SAME_DATE * horizon)
        ends_early = self.left < horizon - clock.slack
        events = [self._restated(event, clock, ends_early) for event in self.events]
        terminal = self._on_path(self.terminal, clock)
        if not ends_early:
            return terminal, events
        return nothing, [
            *events,
            CashFlow([self.left], LastPayment(terminal, events)),
            ending_on(self.left),
        ]

    def _on_path(self, function: Any, clock: OwnClock, is_offer: bool = False) -> OnOwnPath:
        return OnOwnPath(AfterPast(function, self.past, is_offer=is_offer), clock)

    def _restated(self, event: Any, clock: OwnClock, ends_early: bool) -> Event:
        times = (event.dates - self.age).clip(min=0) if event.dates.size else event.times
        if event.is_barrier:
            distance, rebate = AtOwnMoment(event.distance, clock, np.inf), event.rebate
            return KnockOut(
                distance, AtOwnMoment(rebate, clock, 0.0) if callable(rebate) else rebate, times
            )
        if event.is_continuous and event.when is None and (ends_early or self.age < 0):
            event = replace(event, when=always)
        own = {
            name: self._on_path(getattr(event, name), clock, event.is_decision)
            for name in path_callables(event)
        }
        return replace(event, times=times, **own)
