"""A contract as it stands today: its past, and the events that are still to come."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, Self

import numpy as np

from sigbsde._fbsde import FBSDE, discount_of, events_of, terms_of
from sigbsde._records import fields_of
from sigbsde._types import Array, PathFunction
from sigbsde.callables._captured import Captured
from sigbsde.callables._keywords import Constants, call_with
from sigbsde.contract._contract import Contract, with_the_instants_beside
from sigbsde.contract._event import Event
from sigbsde.contract._own_grid import OnOwnGrid
from sigbsde.contract._schedule import SAME_DATE, with_exact, within
from sigbsde.engine._following import Place, following
from sigbsde.engine._ladder import joined
from sigbsde.engine._named_dates import named_dates
from sigbsde.engine._observed import Observed
from sigbsde.models._model import Model
from sigbsde.paths._dynamics import Chunk, Draws
from sigbsde.paths._functionals import x_columns
from sigbsde.paths._ranges import Parameters
from sigbsde.payments._flows import Past


class Edge(NamedTuple):
    """The start or the end of a window of the path."""

    time: float
    is_start: bool


@dataclass(frozen=True, eq=False)
class SeasonedProblem:
    """A problem along an observed path.

    terms : the whole contract, with the rights that are left.
    terminal, functionals : the problem's, with the constants that they take.
    grid, is_fixed : as `Gridded` has them.
    reads_past : whether any callable reads the past off the contract's dates.
    past_edges : those that fall between two observations. Each takes the nearest price inside its
        window, which gives an integral its whole length and leaves an extreme as it is.
    move : a bump of the state from which the future starts. It is kept apart from the observed
        state where a fixing today, or a model's memory, must still see that one.
    is_used_today : whether one of several rights is known to be used today.
    held : in a nearby market, what its callables hold in the place of the stated model and curves.
    """

    problem: FBSDE
    observed: Observed
    terms: Contract
    terminal: PathFunction
    functionals: tuple[PathFunction, ...]
    grid: Array | None = None
    is_fixed: bool = False
    reads_past: bool = True
    past_edges: tuple[Edge, ...] = ()
    move: Any = 0.0
    is_used_today: bool = False
    held: Mapping[Place, Any] = field(default_factory=dict)

    @classmethod
    def of(
        cls, problem: FBSDE, observed: Observed, grid: Array | None = None, is_fixed: bool = False
    ) -> Self:
        own, terms = problem.forward.constants, terms_of(problem)
        known = {"observed_until": observed.times[-1], **own.declared, **observed.parameters}
        constants = Constants(known, own.built_in)

        def bound(record: Any) -> Any:
            fields = {n: constants.bind(v, n) for n, v in fields_of(record).items() if callable(v)}
            is_same = all(value is getattr(record, name) for name, value in fields.items())
            return record if is_same else replace(record, **fields)

        events = with_the_instants_beside([bound(event) for event in events_of(problem)])
        at_start = Constants(known | {"observed_until": 0.0}, own.built_in)
        fixings = np.append(terms.fixings, _dates_sought(problem, terms, at_start, observed))
        terms = replace(terms, events=events, market=bound(terms.market), fixings=fixings)
        return cls(
            problem,
            observed,
            terms,
            constants.bind(problem.terminal, "terminal"),
            tuple(constants.bind(functional, "functional") for functional in problem.functionals),
            grid,
            is_fixed,
        )

    @property
    def today(self) -> float:
        return self.observed.times[-1]

    @property
    def horizon(self) -> float:
        return self.problem.horizon

    @cached_property
    def slack(self) -> float:
        """How near to today a date counts as today. It leaves out any that is truly still ahead."""
        dates = np.append(self.terms.dates, self.horizon)
        is_ahead = (dates > self.today + 1e-12 * self.horizon) & (np.float32(dates) != self.today)
        return min(SAME_DATE * self.horizon, np.min(dates[is_ahead] - self.today, initial=1) / 2)

    @property
    def reads_functionals(self) -> bool:
        """Whether a barrier or a payoff of exercise gets an x that has functionals."""
        reads_x = self.terms.knock_outs or any(event.reads_x for event in self.terms.events)
        return bool(self.functionals and reads_x)

    def is_due_today(self, event: Event) -> bool:
        """Return whether today is one of the event's dates."""
        return bool((np.abs(event.dates - self.today) <= self.slack).any())

    @property
    def state(self) -> Array:
        """The state from which the future is simulated."""
        return self.observed.states[-1] + self.move

    @property
    def is_fixing(self) -> bool:
        """Whether today is a date of an event, or one of the contract's fixings."""
        is_listed = (np.abs(self.terms.fixings - self.today) <= self.slack).any()
        return bool(is_listed) or any(map(self.is_due_today, self.terms.events))

    def with_fixing_today(self) -> Self:
        fixings = np.append(self.terms.fixings, self.today)
        return replace(self, terms=replace(self.terms, fixings=fixings))

    def bumped(self, move: Array) -> Self:
        """Return it with today's state moved, and its past as it is."""
        is_held = self.is_fixing or not self.problem.forward.is_markov
        if is_held and self.today < self.horizon - self.slack:
            return replace(self, move=move)
        return replace(self, observed=self.observed.moved(move))

    def with_market_move(self, move: Array) -> Self:
        """Return it `bumped`. A short rate is its curve's, so today's fixing of it moves too."""
        if self.terms.market.initial_curve is None:
            return self.bumped(move)
        return replace(self, observed=self.observed.moved(move))

    @property
    def is_over(self) -> bool:
        return self.today >= self.horizon - self.slack

    def with_life_left(self) -> Self:
        """Return it, just before maturity if it is over, so that its callables can be tried."""
        if not self.is_over:
            return self
        seen, today = self.observed, 0.999 * self.horizon
        times = np.append(seen.times[seen.times < today - self.slack], today)
        states = seen.states[seen.held(np.append(times[:-1], self.horizon), self.slack)]
        return replace(self, observed=replace(seen, times=times, states=states, brownian=None))

    def with_grid_for(self, functions: list[Any], times: Array) -> Self:
        """Return it with these payoff `functions` reading the path at these `times` alone."""
        return self._mapped(lambda v: OnOwnGrid(v, times) if any(v is f for f in functions) else v)

    def held_for(self, time: float) -> Self:
        """Return it so much later, with the states as they are. That is before its next date."""

        def told(value: Any) -> Any:
            if not isinstance(value, Captured) or "observed_until" not in value.constants:
                return value
            constants = {**value.constants, "observed_until": self.today + time}
            return value.around(value.function, constants)

        seen, functionals = self.observed, tuple(map(told, self.functionals))
        times, states = (
            np.append(seen.times, self.today + time),
            seen.states[[*range(len(seen.times)), -1]],
        )
        observed = replace(seen, times=times, states=states, brownian=None)
        later = replace(self._mapped(told), observed=observed, functionals=functionals)
        return replace(later, reads_past=self.reads_past or not self.today)

    @property
    def takes_constants(self) -> bool:
        """Whether a callable takes one of the model's numbers by a keyword."""
        records = self, self.terms.market, *self.terms.events
        values = [v for record in records for v in fields_of(record).values()] + [*self.functionals]
        taken = {
            name for value in values if isinstance(value, Captured) for name in value.constants
        }
        return bool(taken - {"observed_until"})

    def under(self, model: Model, discount: Any, move: Any, held: Mapping[Place, Any]) -> Self:
        """Return it in a nearby market, with a further `move` of today's state."""
        market, own = self.terms.market, self.problem.forward
        result, functionals = self, self.functionals
        if held or (model is not own and self.takes_constants):
            follow = partial(following, model.constants, held)
            result, functionals = self._mapped(follow), tuple(map(follow, functionals))
            market = replace(market, discount=follow(market.discount))
        problem = replace(self.problem, forward=model, discount=discount)
        market = replace(market, initial_curve=model.market.initial_curve)
        if not market.has_short_rate:
            market = replace(market, discount=discount_of(problem))
        terms, move = replace(result.terms, market=market), self.move + move
        return replace(
            result, problem=problem, terms=terms, functionals=functionals, move=move, held=held
        )

    def _mapped(self, change: Callable[[Any], Any]) -> Self:
        """Return it with `change` applied to each of its own and its events' fields."""

        def restated(record: Any) -> Any:
            own = {
                n: new for n, old in fields_of(record).items() if (new := change(old)) is not old
            }
            return replace(record, **own) if own else record

        events = {event: restated(event) for event in self.terms.events}
        terms = replace(self.terms, events=tuple(events[event] for event in self.terms.events))
        return replace(restated(self), terms=terms)

    def with_rights_used(self, n_used: int) -> Self:
        own: Any = self.terms.events
        events = [replace(e, rights=e.rights - n_used) if e.rights > 1 else e for e in own]
        return replace(self, terms=replace(self.terms, events=tuple(events)))

    @cached_property
    def model(self) -> Model:
        """The model from today on."""
        seen = self.observed
        arguments = seen.times, seen.states[None], seen.brownian, self.parameters(1)
        return self.problem.forward.after(*arguments)

    @cached_property
    def events(self) -> tuple[Event, ...]:
        """The events that are still to come, each on its dates after today."""
        kept = [(event, event.dates > self.today + self.slack) for event in self.terms.events]
        return tuple(
            e if later.all() else e.on(later) for e, later in kept if later.any() or not later.size
        )

    @cached_property
    def knock_outs(self) -> Sequence[Event]:
        """Those among the `events`. All others happen at nodes."""
        return replace(self.terms, events=self.events).knock_outs

    @cached_property
    def future_dates(self) -> Array:
        """Today, the contract's later dates, and maturity."""
        dates = within(self.terms.dates, 0, self.horizon)
        return np.append(self.today, dates[dates > self.today + self.slack])

    @cached_property
    def future_grid(self) -> Array:
        """The same, with the points of any `grid`."""
        return self.future_dates if self.grid is None else joined(self.future_dates, self.grid)

    @cached_property
    def past(self) -> Past:
        """The path before today: as observed, or its last prices at the times that are read."""
        seen, dates, slack = self.observed, self.terms.dates, self.slack
        if not self.reads_past:
            times = np.append(0.0, dates)
        else:
            times = seen.times if self.grid is None else self.grid
            times = np.r_[with_exact(times, dates, slack), dates, [e.time for e in self.past_edges]]
        times = np.unique(times[times <= self.today + slack])
        times = times[np.diff(times, prepend=-np.inf) > slack]
        is_seen = self.reads_past and self.grid is None
        skips_today = self.is_fixing or not (is_seen or self.today - times[-1] <= slack)
        if not skips_today:
            times = times[times < self.today - slack]
        is_start = np.isin(times, [edge.time for edge in self.past_edges if edge.is_start])
        return Past(times, seen.states[seen.held(times, slack) + is_start], skips_today)

    @property
    def loadings(self) -> Array | None:
        """Today's diffusion, (n_states, n_brownian), or None if it is diagonal."""
        loadings = self.model.loadings(
            np.array([self.today]), self.observed.states[-1:], self.parameters(1)
        )
        return loadings[0] if loadings.ndim == 3 else None

    def parameters(self, n_paths: int) -> Parameters:
        return {name: np.full(n_paths, value) for name, value in self.observed.parameters.items()}

    def simulate(self, times: Array, brownian: Array, draws: Draws, move: Any = 0.0) -> Chunk:
        """Return paths from today's state plus `move`, on the Brownian paths given."""
        starts = np.zeros((len(brownian), 1), like=brownian) + (self.state + move)
        return self.model.evolve(times, starts, brownian, draws, self.parameters(len(starts)))

    def functions(self, parameters: Parameters) -> list[PathFunction]:
        """Return those that give x's columns between the states and the `parameters`."""
        return x_columns(self.functionals, getattr(self.model.jumps, "intensity", None), parameters)


def path_callables(event: Event) -> Iterator[str]:
    """Yield the names of the event's fields that are functions of paths."""
    if not (event.is_barrier or event.reads_x):
        yield from (name for name, value in fields_of(event).items() if callable(value))


def _dates_sought(problem: FBSDE, terms: Contract, constants: Constants, seen: Observed) -> Array:
    """Return the undeclared dates that the payoffs look for by their exact times."""
    calls = [(problem.terminal, problem.horizon)]
    for event in events_of(problem):
        calls += [(getattr(event, name), t) for name in path_callables(event) for t in event.dates]
    parameters = {name: np.full(2, value) for name, value in seen.parameters.items()}
    found = np.empty(0)
    for function, end in calls:
        payoff = partial(call_with, constants.bind(function, "payoff"), parameters)
        dates = np.append(terms.dates, found)
        found = np.append(found, named_dates(payoff, end, dates, seen.states[0]))
    return found
