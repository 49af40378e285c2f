"""From the arguments of `price` to a `CheckedProblem` for the problem and for each bump."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from sigbsde._fbsde import FBSDE, as_problem
from sigbsde._types import Array
from sigbsde.contract._regimes import check_rights_used
from sigbsde.engine._lining_up import lined_up
from sigbsde.engine._observed import Observed, as_observed, check_states, start_of
from sigbsde.engine._own_grids import on_own_grids
from sigbsde.engine._payoff_needs import STALE
from sigbsde.engine._seasoned import SeasonedProblem
from sigbsde.engine._survey import Survey
from sigbsde.engine._today import Today
from sigbsde.market._curve import forward_rate
from sigbsde.models._coupled import CoupledSDE
from sigbsde.models._model import Model
from sigbsde.paths._observed_times import as_observed_times
from sigbsde.paths._paths import Paths
from sigbsde.portfolio._portfolio import Portfolio, scenarios_of

# A path that is this many times as long as the contract is probably in another unit of time.
_TOO_LONG = 5
_OTHER_SOLVER = "Pass one that was fitted to this contract, or none."


class CheckedProblem(NamedTuple):
    """A problem as of today, and the doubts about its input."""

    today: Today
    survey: Survey
    doubts: list[str]


def as_problems(problem: Any, bumps: Any) -> tuple[FBSDE, dict[Any, FBSDE]]:
    """Return the problem and its bumps, with any portfolio as one problem."""
    if isinstance(problem, Portfolio):
        bumps = {name: book.problem for name, book in scenarios_of(problem, bumps).items()}
    if not isinstance(problem := as_problem(problem), FBSDE):
        raise TypeError(f"problem must be an FBSDE, got {problem!r}. A pipeline goes in solver=.")
    if bumps is not None and not (
        isinstance(bumps, Mapping) and all(isinstance(b, FBSDE) for b in bumps.values())
    ):
        raise TypeError(f"bumps must be a dict of names to other FBSDEs, got {bumps!r}.")
    return problem, dict(bumps or {})


def given_solver(solver: Any) -> Any:
    """Return a `GivenSolver`, or None without a solver. Then torch is not imported."""
    if solver is None:
        return None
    from sigbsde.pricing._given_solver import GivenSolver

    return GivenSolver(solver)


def checked_problems(
    problem: FBSDE, X: Any, given: Any, bumps: Any, n_steps: int | None, rights_used: Any
) -> list[CheckedProblem]:
    """Return the problem's case, and then each bump's. `given` is a `GivenSolver`, or None."""
    if given is not None:
        _check_shape("solver", (problem.forward.n_states,), given.shape, _OTHER_SOLVER)
    observed = as_observed(problem, X, None if given is None else given.times)
    if rights_used is not None:
        rights_used = as_observed_times(
            "rights_used", rights_used, X if isinstance(X, Paths) else None, may_be_empty=True
        )
    request = _Request(observed, given, n_steps, rights_used)
    (problem, *bumped), doubts = lined_up([problem, *(bumps or {}).values()], X)
    base = request.case(problem, np.zeros(problem.forward.n_states))
    cases = [base._replace(doubts=base.doubts + doubts)]
    if given is not None:
        _check_shape("solver", _shape(base), given.shape, _OTHER_SOLVER)
        if abs(given.times[-1] - problem.horizon) > base.today.seasoned.slack:
            raise ValueError(
                f"solver ends at t = {given.times[-1]:g}, and the problem at {problem.horizon:g}. "
                f"{_OTHER_SOLVER}"
            )
    for name, bump in zip(bumps or (), bumped, strict=True):
        label, cure = f"bumps[{name!r}]", "Price it on its own."
        _check_shape(label, _shape(base)[:1], (bump.forward.n_states,), cure)
        names = problem.forward.names, bump.forward.names
        if all(names) and names[0] != names[1] and problem.forward.n_states > 1:
            raise ValueError(f"{label} has the states {names[1]}, and not {names[0]}. {cure}")
        if bump.forward.ranges.parameters.keys() != observed.parameters.keys():
            raise ValueError(f"{label} has other ranges than the problem. {cure}")
        try:
            cases.append(
                request.case(bump, move_of(problem.forward, bump.forward, observed.times[-1]))
            )
        except ValueError as error:
            raise ValueError(f"In {label}: {error}") from error
        _check_shape(label, _shape(base), _shape(cases[-1]), cure)
    return cases


def move_of(model: Model, bumped: Model, today: float) -> Array:
    """Return how far a bump moves today's state: as far as it moves the start.

    A short rate moves with its curve's forward rate for today. Rough Bergomi's variance stays,
    since it reads the forward variance itself.
    """
    start, other = start_of(model), start_of(bumped)
    if start is None or other is None:
        return np.zeros(model.n_states)
    curve, other_curve = (each.market.initial_curve for each in (model, bumped))
    if curve is not None and other_curve is not None:
        return np.atleast_1d(forward_rate(other_curve, today) - forward_rate(curve, today))
    if today and model.reads_its_start:
        other[1:] = start[1:]
    return other - start


def _shape(case: CheckedProblem) -> tuple[Any, ...]:
    model = case.today.seasoned.problem.forward
    return model.n_states, model.n_brownian, case.survey.y_shape


def _check_shape(name: str, own: tuple[Any, ...], other: tuple[Any, ...], cure: str) -> None:
    labels = "number of states", "number of Brownian motions", "shape of one path's value"
    for what, wanted, got in zip(labels, own, other, strict=False):
        if wanted != got:
            raise ValueError(
                f"{name} has another shape: its {what} is {got}, and the problem's is "
                f"{wanted}. {cure}"
            )


class _Request(NamedTuple):
    """What the problem and its bumps share. `given` is a `GivenSolver`, or None."""

    observed: Observed
    given: Any
    n_steps: int | None
    rights_used: Array | None

    def case(self, problem: FBSDE, move: Array) -> CheckedProblem:
        if isinstance(problem.forward, CoupledSDE):
            from sigbsde.coupled._first_guess import at_first_guess

            if problem.forward.mean_of is not None:
                raise ValueError(
                    "price does not take a mean-field problem, since one path does not say what "
                    "the mean is. Use sigbsde.solve for Y0, and value_at for later values."
                )
            problem = at_first_guess(problem)[0]
        own, grid, is_fixed = on_own_grids(problem, self.n_steps)
        unmoved = self._with_rights(SeasonedProblem.of(own, self.observed, grid, is_fixed))
        seasoned = unmoved.with_market_move(move)
        check_states(problem.forward, np.vstack([self.observed.states, seasoned.state]))
        is_over = seasoned.is_over
        survey = Survey(seasoned.with_life_left())
        fixes_today, edges = not is_over and survey.needs.fixes_today, survey.needs.past_edges
        if fixes_today or edges:
            unmoved = unmoved.with_fixing_today() if fixes_today else unmoved
            seasoned = replace(unmoved, past_edges=edges).with_market_move(move)
            survey = Survey(seasoned.with_life_left())
        is_discrete = any(not (e.dates.size or e.is_continuous) for e in seasoned.terms.knock_outs)
        is_live = seasoned.today <= seasoned.horizon + seasoned.slack
        needs_grid = (
            self.n_steps is None and seasoned.today and is_live and survey.needs.point_counting
        )
        if self.n_steps is None and self.given is not None and (needs_grid or is_discrete):
            return self._replace(n_steps=len(self.given.times) - 1).case(problem, move)
        if needs_grid:
            raise ValueError(
                "A payoff counts the path's points, as a plain mean does, so it needs the "
                "contract's own grid. Pass n_steps, for the whole life, or state its dates as "
                "fixings. Or weight by time, as running_average does."
            )
        today = Today(seasoned if is_over else survey.seasoned)
        return CheckedProblem(today, survey, [*_doubts(seasoned, survey, is_live)])

    def _with_rights(self, seasoned: SeasonedProblem) -> SeasonedProblem:
        """Return it without the rights that were used before today."""
        event = next((event for event in seasoned.terms.events if event.rights > 1), None)
        before, used = seasoned.today - seasoned.slack, self.rights_used
        if used is not None and used.size:
            check_rights_used(event, used, seasoned.today + seasoned.slack)
            seasoned = replace(seasoned, is_used_today=bool(used.max() >= before))
            return seasoned.with_rights_used(int(np.sum(used < before)))
        if used is not None or event is None or not (event.dates < before).any():
            return seasoned
        if self.given is None:
            raise ValueError(
                f"The contract has {event.rights} rights, and X cannot tell which were used. Pass "
                "rights_used, with their times or dates, or [] if none was."
            )
        return seasoned.with_rights_used(self.given.n_rights_used(seasoned.observed))


def _doubts(seasoned: SeasonedProblem, survey: Survey, is_live: bool) -> Iterator[str]:
    seen = seasoned.observed
    if seasoned.today > _TOO_LONG * seasoned.horizon:
        yield (
            f"X runs to t = {seasoned.today:g}, and the contract expired at {seasoned.horizon:g}. "
            "Check the unit of its times."
        )
    if not is_live:
        return
    if (date := survey.needs.stale_date) is not None:
        yield (
            f"The contract reads the price at t = {date:g}, and X has none near that date, so an "
            "older one stands in for it. Pass the prices on all of the contract's past dates."
        )
    is_inferred = not seasoned.model.is_markov and seen.brownian is None
    if is_inferred and np.diff(seen.times).max(initial=0) > STALE * seasoned.horizon:
        yield (
            "X has too few points to tell this model's memory, and the error bar leaves that out. "
            "Pass its states on every day."
        )
