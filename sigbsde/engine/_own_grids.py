"""Giving a payoff its own grid, so that what it sees depends on the problem alone.

One that picks dates, takes extremes or integrates over time has a limit for short steps, and needs
no grid. One that counts points does:

    the problem has      the payoff gets
    n_steps              that many even steps
    else fixings         time 0, the fixings and maturity
    else a model's step  its multiples
    none of those        ever finer even grids

With `n_steps`, an extreme or an integral is taken on that grid too, and on the payoff's own dates.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from sigbsde._fbsde import FBSDE, events_of, with_events
from sigbsde._types import Array
from sigbsde.contract._event import Event
from sigbsde.contract._own_grid import OnOwnGrid
from sigbsde.contract._schedule import time_grid, within
from sigbsde.engine._ladder import joined
from sigbsde.engine._observed import at_the_start
from sigbsde.engine._probes import Probes, readings_of
from sigbsde.engine._reading import PathCallable
from sigbsde.engine._seasoned import SeasonedProblem, path_callables


class Gridded(NamedTuple):
    """A problem whose payoffs may be simulated on any grid.

    grid : with `n_steps`, the times from 0 on that every grid holds.
    is_fixed : whether the model takes those steps and no shorter ones. That is what `n_steps` means
        if no payoff reads its grid, and where the driver's x has functionals along it.
    """

    problem: FBSDE
    grid: Array | None = None
    is_fixed: bool = False


def steps_of(problem: FBSDE, n_steps: int | None) -> int | None:
    """Return the `n_steps` that were given, or else those of a model that has its own."""
    return n_steps or max(len(problem.forward.own_times(problem.horizon)) - 1, 0) or None


def on_own_grids(problem: FBSDE, n_steps: int | None) -> Gridded:
    """Return the problem with each payoff, and each barrier that has no dates, on its own grid."""
    if problem.fixings is None and (n_steps := steps_of(problem, n_steps)) is None:
        return Gridded(problem)
    seasoned, horizon = SeasonedProblem.of(problem, at_the_start(problem.forward)), problem.horizon
    probes, constants = Probes.daily(seasoned), problem.forward.constants
    fixings = within(np.append([], () if problem.fixings is None else problem.fixings), 0, horizon)
    even = fixings if n_steps is None else np.linspace(0, horizon, n_steps + 1)

    readings = readings_of(probes, joined(seasoned.future_dates, even))

    def on_its_grid(function: Any, dates: Array) -> Any:
        bound = PathCallable(constants.bind(function, "payoff"), dates)
        own = [replace(reading, callables=[bound]) for reading in readings]
        if not any(reading.reads_off(seasoned.future_dates) for reading in own):
            return function
        if any(reading.counts_points(*bound) for reading in own):
            return OnOwnGrid(function, even)
        own_grid = joined(even, seasoned.terms.fixings, dates)
        return function if n_steps is None else OnOwnGrid(function, own_grid)

    def restated(event: Event) -> Event:
        if n_steps and isinstance(event.times, str) and not event.is_continuous:
            return replace(event, monitoring=even)  # type: ignore[type-var]
        dates, own = probes.dates_of(event), {n: getattr(event, n) for n in path_callables(event)}
        changes = {n: new for n, old in own.items() if (new := on_its_grid(old, dates)) is not old}
        return replace(event, **changes) if changes else event  # type: ignore[type-var]

    events = events_of(problem)
    terminal, own = on_its_grid(problem.terminal, np.array([horizon])), [*map(restated, events)]
    if is_read := terminal is not problem.terminal or own != events:
        problem = replace(with_events(problem, own), terminal=terminal)
    if n_steps is None:
        return Gridded(problem)
    dates = seasoned.future_dates
    grid = joined(dates, even) if is_read else time_grid(horizon, n_steps, dates)
    is_free = is_read or seasoned.model.is_exact or seasoned.terms.is_american
    is_bound = (
        seasoned.model.is_coupled
        or seasoned.reads_functionals
        or bool(problem.functionals and problem.driver and not is_read)
    )
    return Gridded(problem, grid, is_bound or not is_free)
