"""Several trades as one problem, with an equation for each.

Events of one kind are merged into one with a column for each trade, as far as each trade's own
order allows. So a hundred trades have a few events. Saved solvers name these classes.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from sigbsde._fbsde import FBSDE
from sigbsde._types import Array
from sigbsde.contract._cash_flow import CashFlow
from sigbsde.contract._event import Event, History
from sigbsde.contract._exercise import Exercise
from sigbsde.contract._knock_out import KnockOut
from sigbsde.contract._schedule import SAME_DATE, nearest_points, within
from sigbsde.models._model import Model
from sigbsde.portfolio._remainder import Remainder, horizon_for

_OTHER_PARTY = {"holder": "issuer", "issuer": "holder"}


class Member(NamedTuple):
    """A trade's event, with that trade's column and position.

    needs_a_gain : whether it is a sold right that is never used for nothing. The solver knows that
        only of rights that are held.
    """

    event: Any
    column: int
    position: float
    needs_a_gain: bool


@dataclass(frozen=True, eq=False)
class Columns:
    """The callables of a merged event. A column is closed off its own event's dates."""

    members: list[Member]
    k: int
    slack: float

    def amounts(self, times: Array, states: Array) -> Array:
        history, values = self._history(times, states), np.zeros((len(states), self.k), order="F")
        for event, column, position, _ in self._due(history):
            values[:, column] = position * event.amount_on(history)[:, 0]
        return values

    def is_open(self, times: Array, states: Array) -> Array:
        history, values = self._history(times, states), np.zeros((len(states), self.k), bool)
        for event, column, _, needs_a_gain in self._due(history):
            values[:, column] = event.is_open_on(history)[:, 0]
            if needs_a_gain:
                values[:, column] &= event.amount_on(history)[:, 0] > 0
        return values

    def distances(self, t: Array, x: Array) -> Array:
        values = np.full((len(x), self.k), np.inf, order="F")
        for event, column, *_ in self.members:
            if len(t[rows := self._watched(event, t)]):
                values[rows, column] = np.ravel(event.distance(t[rows], x[rows]))
        return values

    def rebates(self, t: Array, x: Array) -> Array:
        values = np.zeros((len(x), self.k))
        for event, column, position, _ in self.members:
            if len(t[rows := self._watched(event, t)]):
                paid = event.rebate(t[rows], x[rows]) if callable(event.rebate) else event.rebate
                values[rows, column] = position * np.ravel(paid)
        return values

    def _history(self, times: Array, states: Array) -> History:
        return History(times, states, states[:, -1], {}, self.slack)

    def _due(self, history: History) -> list[Member]:
        return [
            m for m in self.members if m.event.is_continuous or history.is_now(m.event.dates).any()
        ]

    def _watched(self, event: Event, t: Array) -> Any:
        if not event.dates.size:
            return slice(None)
        return np.abs(event.dates[nearest_points(event.dates, t)] - t) <= self.slack


@dataclass(frozen=True, eq=False)
class Terminals:
    functions: list[Any]
    positions: Array

    def __call__(self, times: Array, states: Array) -> Array:
        return np.column_stack([f(times, states) for f in self.functions]) * self.positions


def as_one_problem(
    remainders: Sequence[Remainder], positions: Array, model: Model, discount: Any
) -> FBSDE:
    horizon = horizon_for(max(each.left for each in remainders), model)
    terminals, groups = [], list[tuple[Any, list[Member]]]()
    for column, (remainder, position) in enumerate(zip(remainders, positions, strict=True)):
        terminal, events = remainder.until(horizon)
        terminals.append(terminal)
        place = 0
        for event in events:
            by = _OTHER_PARTY.get(str(event.by)) if position < 0 else event.by
            kind = event.is_barrier, by, event.rights, None if event.dates.size else event.times
            kinds = [each for each, _ in groups]
            if kind not in kinds[place:]:
                groups.append((kind, []))
            place = [*kinds, kind].index(kind, place) + 1
            needs_a_gain = by == "issuer" and position < 0 and remainder.is_never_negative
            groups[place - 1][1].append(Member(event, column, position, needs_a_gain))
    events = [
        _merged(kind, Columns(members, len(terminals), SAME_DATE * horizon), horizon)
        for kind, members in groups
    ]
    fixings = np.concatenate([each.later_fixings for each in remainders])
    return FBSDE(
        model,
        Terminals(terminals, positions),
        horizon=horizon,
        events=events,
        discount=discount,
        fixings=within(fixings, 0, horizon)[1:] if fixings.size else None,
    )


def _merged(kind: Any, columns: Columns, horizon: float) -> Event:
    is_barrier, by, rights, times = kind
    if times is None:
        dates = np.sort(np.concatenate([member.event.dates for member in columns.members]))
        times = dates[np.diff(dates, prepend=-np.inf) > columns.slack].clip(max=horizon)
    if is_barrier:
        return KnockOut(columns.distances, columns.rebates, times)
    if by is None:
        return CashFlow(times, columns.amounts)
    return Exercise(times, columns.amounts, by=by, rights=rights, when=columns.is_open)
