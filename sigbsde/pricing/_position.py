"""A contract as it stands today: its past, and the events that are still to come."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from sigbsde._checks import NotFiniteError, check_finite
from sigbsde._fbsde import FBSDE, events_of, terms_of
from sigbsde._public import record_of
from sigbsde._records import fields_of
from sigbsde._types import Array, PathFunction
from sigbsde.callables._keywords import Constants
from sigbsde.contract._contract import Contract, with_the_instants_beside
from sigbsde.contract._event import Event
from sigbsde.contract._schedule import SAME_DATE, later_than, time_grid, with_exact
from sigbsde.paths._dynamics import Chunk, Draws, Dynamics
from sigbsde.paths._functionals import along_paths, x_columns
from sigbsde.paths._jumps import marks_of
from sigbsde.paths._ranges import Parameters, as_columns
from sigbsde.pricing._observed import Observed

# Up to this many points, or with several states, paths lie side by side in memory. Users' sums and
# extremes over a short axis are then ten times faster.
_SHORT = 32


class Past(NamedTuple):
    """The `times` (p,) and `states` (p, n_states) that users' callables see before the future.

    hides_start : whether they do not see the future's first point. That is so if today is off a
        fixed grid, and on a date of the contract, whose fixing is past and is moved by no bump.
    """

    times: Array
    states: Array
    hides_start: bool

    def joined(self, times: Array, states: Array) -> tuple[Array, Array]:
        """Return whole paths, given their future from today on."""
        first, n_past = int(self.hides_start), len(self.times)
        shape = len(states), n_past + len(times) - first, states.shape[2]
        is_short = shape[1] <= _SHORT or shape[2] > 1
        if not n_past and not is_short:
            return times, states
        whole = np.empty(shape, order="F" if is_short else "C")
        whole[:, :n_past], whole[:, n_past:] = self.states, states[:, first:]
        return np.concatenate([self.times, times[first:]]), whole


@dataclass(frozen=True, eq=False)
class Position:
    """A problem along an observed path.

    terms : the whole contract, with the rights that are left.
    grid : all the times from 0 on, if `n_steps` fixes them.
    terminal, functionals : the problem's, with the constants that they take.
    reads_grid : whether any callable reads the path off the contract's dates.
    move : of today's state by a bump, where a fixing or a model's memory keeps the observed one.
    is_used_today : whether one of several rights is known to be used today.
    """

    problem: FBSDE
    observed: Observed
    terms: Contract
    grid: Array | None
    terminal: PathFunction
    functionals: tuple[PathFunction, ...]
    reads_grid: bool = True
    move: Any = 0.0
    is_used_today: bool = False

    @classmethod
    def of(cls, problem: FBSDE, observed: Observed, n_steps: int | None) -> Self:
        own, terms = record_of(problem.forward).constants, terms_of(problem)
        known = {"observed_until": observed.times[-1], **own.declared, **observed.parameters}
        constants = Constants(known, own.built_in)

        def bound(record: Any) -> Any:
            fields = {n: constants.bind(v, n) for n, v in fields_of(record).items() if callable(v)}
            is_same = all(value is getattr(record, name) for name, value in fields.items())
            return record if is_same else replace(record, **fields)

        events = with_the_instants_beside([bound(event) for event in events_of(problem)])
        terms = replace(terms, events=events, market=bound(terms.market))
        return cls(
            problem,
            observed,
            terms,
            None if n_steps is None else time_grid(problem.horizon, n_steps, terms.dates),
            constants.bind(problem.terminal, "terminal"),
            tuple(constants.bind(functional, "functional") for functional in problem.functionals),
        )

    @property
    def today(self) -> float:
        return self.observed.times[-1]

    @property
    def horizon(self) -> float:
        return self.problem.horizon

    @property
    def slack(self) -> float:
        return SAME_DATE * self.horizon

    def is_due_today(self, event: Event) -> bool:
        """Return whether today is one of the event's dates."""
        return bool((np.abs(event.dates - self.today) <= self.slack).any())

    @property
    def state(self) -> Array:
        """That from which the future goes on."""
        return self.observed.states[-1] + self.move

    @property
    def is_fixing(self) -> bool:
        """Whether today is a date of an event, or one of the contract's fixings."""
        is_listed = (np.abs(self.terms.fixings - self.today) <= self.slack).any()
        return bool(is_listed) or any(map(self.is_due_today, self.terms.events))

    def bumped(self, move: Array) -> Self:
        """Return it with today's state moved, and its past as it is."""
        is_held = self.is_fixing or not record_of(self.problem.forward).is_markov
        if is_held and self.today < self.horizon - self.slack:
            return replace(self, move=move)
        return replace(self, observed=self.observed.moved(move))

    def with_rights_used(self, n_used: int) -> Self:
        own: Any = self.terms.events
        events = [replace(e, rights=e.rights - n_used) if e.rights > 1 else e for e in own]
        return replace(self, terms=replace(self.terms, events=tuple(events)))

    @cached_property
    def dynamics(self) -> Dynamics:
        """The model from today on."""
        seen = self.observed
        arguments = seen.times, seen.states[None], seen.brownian, self.parameters(1)
        return record_of(self.problem.forward).after(*arguments)

    @cached_property
    def events(self) -> tuple[Event, ...]:
        """Those after today."""
        kept = [(event, event.dates > self.today + self.slack) for event in self.terms.events]
        return tuple(
            e if later.all() else e.on(later) for e, later in kept if later.any() or not later.size
        )

    @cached_property
    def dates(self) -> Array:
        """The dates after today that a grid must hold."""
        return later_than(self.today, self.terms.dates, self.horizon)

    @cached_property
    def future_grid(self) -> Array | None:
        if self.grid is None:
            return None
        return np.append(self.today, later_than(self.today, self.grid, self.horizon))

    @cached_property
    def past(self) -> Past:
        """The path before today: as observed, or its last prices at the times that are read."""
        seen, dates, slack = self.observed, self.terms.dates, self.slack
        if not self.reads_grid:
            times = np.append(0.0, dates)
        elif self.grid is None:
            times = np.append(with_exact(seen.times, dates, slack), dates)
        else:
            times = self.grid
        times = np.unique(times[times <= self.today + slack])
        times = times[np.diff(times, prepend=-np.inf) > slack]
        is_seen = self.reads_grid and self.grid is None
        hides_start = self.is_fixing or not (is_seen or self.today - times[-1] <= slack)
        if not hides_start:
            times = times[times < self.today - slack]
        return Past(times, seen.states[seen.held(times, slack)], hides_start)

    @property
    def n_marks(self) -> int | None:
        jumps = self.dynamics.jumps
        return None if jumps is None else len(marks_of(jumps))

    @property
    def loadings(self) -> Array | None:
        """Today's diffusion, (n_states, n_brownian), or None if it is diagonal."""
        loadings = self.dynamics.loadings(
            np.array([self.today]), self.observed.states[-1:], self.parameters(1)
        )
        return loadings[0] if loadings.ndim == 3 else None

    def parameters(self, n_paths: int) -> Parameters:
        return {name: np.full(n_paths, value) for name, value in self.observed.parameters.items()}

    def simulate(self, times: Array, brownian: Array, draws: Draws, move: Any = 0.0) -> Chunk:
        """Return paths from today's state plus `move`, on the Brownian paths given."""
        starts = np.zeros((len(brownian), 1)) + (self.state + move)
        arguments = starts, np.diff(brownian, axis=1), brownian, draws, self.parameters(len(starts))
        chunk = self.dynamics.integrate(times, *arguments)
        try:
            check_finite("The simulation", chunk.states)
        except NotFiniteError as error:
            raise NotFiniteError(
                f"{error} Pass more n_steps, or keep the drift and diffusion defined wherever a "
                "step can land (such as below zero)."
            ) from None
        return chunk

    def x(self, times: Array, whole: Array, states: Array) -> Array:
        """Return the driver's x along `states`, which are the end of the `whole` paths."""
        parameters = self.parameters(len(states))
        intensity = getattr(self.dynamics.jumps, "intensity", None)
        columns = along_paths(x_columns(self.functionals, intensity, parameters), times, whole)
        columns = [column[:, -states.shape[1] :] for column in columns[1:]]
        columns += as_columns(parameters, states.shape)
        return np.concatenate([states, *columns], axis=2) if columns else states
