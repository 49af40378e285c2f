"""What is left of a contract, as a problem of its own that starts today, for the solver."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sigbsde._fbsde import FBSDE, with_events
from sigbsde._records import fields_of
from sigbsde._types import Array
from sigbsde.callables._captured import Captured
from sigbsde.callables._keywords import call_with
from sigbsde.contract._contract import Contract, with_the_instants_beside
from sigbsde.contract._event import Event, NodeEvent
from sigbsde.contract._schedule import later_than
from sigbsde.engine._seasoned import SeasonedProblem
from sigbsde.engine._survey import Survey
from sigbsde.payments._flows import Past


@dataclass(frozen=True, eq=False)
class _AfterPast:
    """A path callable that gets the `past` in front of its paths. A functional drops it again."""

    function: Any
    past: Past
    is_functional: bool = False

    def __call__(self, times: Array, states: Array) -> Any:
        values = call_with(self.function, {}, *self.past.joined(times, states))
        return values[:, -len(times) :] if self.is_functional else values


def remainder_of(seasoned: SeasonedProblem, survey: Survey) -> tuple[FBSDE, Contract]:
    """Return the problem and its contract. Times still count from the contract's start."""
    problem, past, terms = seasoned.problem, seasoned.past, seasoned.terms

    def after_past(event: Event) -> Event:
        fields = fields_of(event).items() if isinstance(event, NodeEvent) else ()
        return replace(event, **{n: _AfterPast(v, past) for n, v in fields if callable(v)})  # type: ignore[type-var]

    def later(dates: Array) -> Array:
        return later_than(seasoned.today, dates, seasoned.horizon)

    events = [e if e.reads_x else after_past(e) for e in dict.fromkeys(seasoned.events)]
    rest = replace(
        with_events(problem, events),
        forward=seasoned.model.started_at(seasoned.state, seasoned.observed.parameters),
        terminal=_AfterPast(seasoned.terminal, past),
        functionals=[_AfterPast(function, past, True) for function in seasoned.functionals],
    )
    contract = replace(
        terms,
        terminal=Captured(rest.terminal, "terminal"),
        events=with_the_instants_beside(events),
        payoff_jumps=later(np.append(terms.payoff_jumps, survey.driver_nodes)),
        fixings=survey.dates[1:-1],
        market=terms.market.until(np.inf, seasoned.today + seasoned.slack),
    )
    return rest, contract
