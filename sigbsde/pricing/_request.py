"""From the arguments of `price` to a checked position for the problem and for each bump."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from sigbsde._fbsde import FBSDE
from sigbsde._public import record_of
from sigbsde._types import Array
from sigbsde.contract._regimes import check_rights_used
from sigbsde.models._coupled import CoupledSDE
from sigbsde.paths._observed_times import as_observed_times
from sigbsde.paths._paths import Paths
from sigbsde.pricing._dependence import Dependence
from sigbsde.pricing._observed import Observed, as_observed, start_of
from sigbsde.pricing._position import Position
from sigbsde.pricing._today import Today

_OTHER_SOLVER = "Pass one that was fitted to this contract, or none."


class Case(NamedTuple):
    """A problem as of today. `found` is None if nothing is left to simulate."""

    today: Today
    found: Dependence | None
    y_shape: tuple[int, ...]
    doubt: str | None


def cases_of(
    problem: FBSDE, X: Any, solver: Any, bumps: Any, n_steps: int | None, rights_used: Any
) -> list[Case]:
    if not isinstance(problem, FBSDE):
        raise TypeError(f"problem must be an FBSDE, got {problem!r}. A pipeline goes in solver=.")
    if bumps is not None and not (
        isinstance(bumps, Mapping) and all(isinstance(b, FBSDE) for b in bumps.values())
    ):
        raise TypeError(f"bumps must be a dict of names to other FBSDEs, got {bumps!r}.")
    given = None
    if solver is not None:
        from sigbsde.pricing._given_solver import GivenSolver

        given = GivenSolver(solver)
        _check_shape("solver", (problem.forward.n_states,), given.shape, _OTHER_SOLVER)
    observed = as_observed(problem, X, None if given is None else given.times)
    if rights_used is not None:
        rights_used = as_observed_times(
            "rights_used", rights_used, X if isinstance(X, Paths) else None, may_be_empty=True
        )
    cases = [own := _case(problem, observed, given, n_steps, rights_used)]
    if given is not None:
        _check_shape("solver", _shape(own), given.shape, _OTHER_SOLVER)
        if abs(given.times[-1] - problem.horizon) > own.today.position.slack:
            raise ValueError(
                f"solver ends at t = {given.times[-1]:g}, and the problem at {problem.horizon:g}. "
                f"{_OTHER_SOLVER}"
            )
    for name, bump in (bumps or {}).items():
        label, cure = f"bumps[{name!r}]", "Price it on its own."
        _check_shape(label, _shape(own)[:1], (bump.forward.n_states,), cure)
        if record_of(bump.forward).ranges.parameters.keys() != observed.parameters.keys():
            raise ValueError(f"{label} has other ranges than the problem. {cure}")
        start, other = start_of(problem.forward), start_of(bump.forward)
        moved = observed if start is None or other is None else observed.moved(other - start)
        cases.append(_case(bump, moved, given, n_steps, rights_used))
        _check_shape(label, _shape(own), _shape(cases[-1]), cure)
    return cases


def _shape(case: Case) -> tuple[Any, ...]:
    model = case.today.position.problem.forward
    return model.n_states, model.n_brownian, case.y_shape


def _check_shape(name: str, own: tuple[Any, ...], other: tuple[Any, ...], cure: str) -> None:
    labels = "number of states", "number of Brownian motions", "shape of one path's value"
    for what, wanted, found in zip(labels, own, other, strict=False):
        if wanted != found:
            raise ValueError(
                f"{name} has another shape: its {what} is {found}, and the problem's is "
                f"{wanted}. {cure}"
            )


def _case(
    problem: FBSDE, observed: Observed, given: Any, n_steps: int | None, used: Array | None
) -> Case:
    if isinstance(problem.forward, CoupledSDE):
        from sigbsde.solving._coupling import at_first_guess

        problem = at_first_guess(problem)[0]
    position = _with_rights(Position.of(problem, observed, n_steps), given, used)
    is_over = position.today >= position.horizon - position.slack
    # Paths from the start tell as much of a contract that has no future.
    fresh = replace(observed, times=observed.times[:1], states=observed.states[:1], brownian=None)
    found = Dependence(replace(position, observed=fresh) if is_over else position)
    is_discrete = any(not (e.dates.size or e.is_continuous) for e in position.terms.knock_outs)
    counts_points = n_steps is None and found.counts_points
    if n_steps is None and given is not None and (counts_points or is_discrete):
        return _case(problem, observed, given, len(given.times) - 1, used)
    if counts_points:
        raise ValueError(
            "A payoff counts the path's points, as a plain mean does, so it needs the contract's "
            "own grid. Pass n_steps, for the whole life. Or weight by time, as running_average "
            "does."
        )
    today, doubt = Today(replace(position, reads_grid=found.reads_grid)), None
    if (date := found.stale_date) is not None:
        doubt = (
            f"The contract reads the price at t = {date:g}, and X has none near that date, so an "
            "older one stands in for it. Pass the prices on all of the contract's past dates."
        )
    return Case(today, found if today.onward else None, found.y_shape, doubt)


def _with_rights(position: Position, given: Any, used: Array | None) -> Position:
    """Return it without the rights that were used before today."""
    event = next((event for event in position.terms.events if event.rights > 1), None)
    before = position.today - position.slack
    if used is not None:
        check_rights_used(event, used, position.today + position.slack)
        return position.with_rights_used(int(np.sum(used < before)))
    if event is None or not (event.dates < before).any():
        return position
    if given is None:
        raise ValueError(
            f"The contract has {event.rights} rights, and X cannot tell which were used. Pass "
            "rights_used, with their times or dates, or [] if none was."
        )
    return position.with_rights_used(given.n_rights_used(position.observed))
