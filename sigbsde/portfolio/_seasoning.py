"""From a trade and its closes to its `Remainder`. No price stands in for one that it reads."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from sigbsde._checks import as_times, check_between
from sigbsde._fbsde import FBSDE
from sigbsde._types import Array
from sigbsde.contract._event import Event
from sigbsde.contract._schedule import SAME_DATE, holds
from sigbsde.engine._ladder import joined
from sigbsde.engine._observed import Observed
from sigbsde.engine._own_grids import on_own_grids
from sigbsde.engine._payoff_needs import PayoffNeeds
from sigbsde.engine._probes import Probes
from sigbsde.engine._reading import dates_and_windows
from sigbsde.engine._seasoned import SeasonedProblem
from sigbsde.engine._today import Today
from sigbsde.models._brownian import BrownianMotion, GeometricBrownianMotion
from sigbsde.payments._flows import Past
from sigbsde.portfolio._history import NEAREST, Closes, History
from sigbsde.portfolio._remainder import Remainder
from sigbsde.portfolio._trade import Trade

# The volatility of the paths on which a trade's callables are tried.
_PROBED_VOLATILITY = 0.3


def remainder_of(trade: Trade, columns: list[int], history: History) -> Remainder:
    check_between("position", trade.position, -np.inf)
    problem = _on_own_clock(trade, history.spots[columns])
    age = _on_a_date(problem, history.age(trade.start), history.day)
    if age > problem.horizon * (1 + SAME_DATE):
        return Remainder.paying(0.0, columns)
    closes = history.closes(columns, trade.start if age > 0 else None, max(age, 0))
    problem = on_own_grids(problem, None).problem
    seasoned = _seasoned(problem, closes, np.empty(0))
    declared = seasoned.observed.times[
        holds(np.union1d(seasoned.terms.dates, 0), seasoned.observed.times)
    ]
    # One that starts later is only tried at today's prices.
    exit_time = _checked_exit(seasoned, closes) if age >= 0 else np.inf
    if exit_time < seasoned.today - seasoned.slack:
        return Remainder.paying(0.0, columns)
    if any(event.rights > 1 and event.dates[0] < age - seasoned.slack for event in problem.events):
        raise ValueError(
            "It has several rights, and the history cannot tell which were used. State the rights "
            "and the dates that are left."
        )
    probes = Probes.daily(seasoned.with_life_left())
    needs = _checked_needs(probes)
    if trade.fixings is not None:
        _check_closes(closes, declared[holds(problem.fixings, declared)], "a fixing")
    for date in declared[~closes.has(declared)]:
        if probes.reading.reads(np.abs(probes.reading.times - date) <= seasoned.slack):
            _check_closes(closes, np.array([date]), "a date that its payoffs read")
    seasoned = replace(seasoned, reads_past=needs.reads_past)
    if needs.reads_past and age > 0:
        edges = [edge.time for edge in needs.past_edges]
        seasoned = _seasoned(
            problem, closes, np.append(_undeclared_dates(probes, declared, closes), edges)
        )
    if not seasoned.is_over and needs.fixes_today:
        seasoned = seasoned.with_fixing_today()
    if exit_time < np.inf or seasoned.is_over:  # Today's closes settle it, in any scenario.
        today = Today(seasoned)
        after = today.terminal() if today.is_maturity else np.zeros(1)
        return Remainder.paying(today.value(after.reshape(1, 1)).item(), columns)
    least = min(probes.flows.last.min(), probes.flows.offers.amounts.min(initial=0))
    return Remainder(
        problem.terminal,
        _to_come(problem.events, age, seasoned.slack),
        problem.horizon,
        seasoned.terms.fixings,
        age,
        _past_of(seasoned, age),
        columns,
        is_never_negative=least >= 0,
    )


def _on_a_date(problem: FBSDE, age: float, day: float) -> float:
    """Return the age, or a date just before it whose nearest day is today."""
    dates = np.concatenate([[problem.horizon], *(event.dates for event in problem.events)])
    return dates[dates >= age - NEAREST * day].min(initial=age)


def _to_come(events: Sequence[Event], age: float, slack: float) -> tuple[Event, ...]:
    """Return the events from today on. A barrier has seen today's close already."""
    kept = [(e, e.dates >= age + (slack if e.is_barrier else -slack)) for e in events]
    return tuple(
        e.on(later) if later.size else e for e, later in kept if later.any() or not later.size
    )


def _past_of(seasoned: SeasonedProblem, age: float) -> Past:
    """Return the closes that it reads. One that starts today has its first price fixed."""
    seen = seasoned.observed
    if age > 0:
        return seasoned.past
    n_fixed = int(age == 0)
    return Past(seen.times[:n_fixed], seen.states[:n_fixed], bool(n_fixed))


def _on_own_clock(trade: Trade, spots: Array) -> FBSDE:
    """Return the trade from its own start, under a plain model that serves to try its callables."""
    if (spots > 0).all():
        model: Any = GeometricBrownianMotion(spots, 0.0, _PROBED_VOLATILITY)
    else:
        model = BrownianMotion(spots, _PROBED_VOLATILITY * (np.abs(spots) + (spots == 0)))
    fixings = None if trade.fixings is None else as_times("fixings", trade.fixings)
    return FBSDE(model, trade.terminal, None, trade.horizon, events=trade.events, fixings=fixings)


def _seasoned(problem: FBSDE, closes: Closes, more_dates: Array) -> SeasonedProblem:
    """Return it after the closes. Each past date is a point too, with the nearest close."""
    today = closes.times[-1]
    seasoned = SeasonedProblem.of(
        problem, Observed(np.array([today]), closes.prices[-1:], None, {})
    )
    dates = np.concatenate([seasoned.terms.dates, more_dates])
    times = joined(np.unique([0, today]), dates, closes.times) if today else np.zeros(1)
    return replace(seasoned, observed=Observed(times, closes.on(times), None, {}))


def _checked_exit(seasoned: SeasonedProblem, closes: Closes) -> float:
    """Return when it was knocked out, or infinity. Refuse a barrier that lacked closes by then."""
    exits = Today(seasoned).exits
    exit_time = np.inf if exits is None else exits.times.min()
    end, dates = min(exit_time, seasoned.today), seasoned.terms.monitoring_dates
    _check_closes(closes, np.sort(dates[dates <= end]), "a monitoring date")
    if any(not event.dates.size for event in seasoned.terms.knock_outs):
        _check_window(closes, 0.0, end, "Its barrier watches")
    return exit_time


def _checked_needs(probes: Probes) -> PayoffNeeds:
    needs, flows = PayoffNeeds(probes), probes.flows
    if flows.terminal.ndim > 1 or flows.offers.amounts.shape[3] > 1:
        raise ValueError("It must have one value for each path. State each column as a trade.")
    if needs.point_counting:
        raise ValueError(
            "A payoff counts the path's points, as a plain mean does. State its dates as fixings."
        )
    return needs


def _undeclared_dates(probes: Probes, declared: Array, closes: Closes) -> Array:
    """Return the further past dates that its payoffs read. Refuse those that lack closes."""
    dates, windows = dates_and_windows(probes.reading, np.union1d(declared, closes.times[-1]))
    _check_closes(closes, np.sort(dates), "a date that its payoffs read")
    for window in windows:
        _check_window(closes, *window, "Its payoffs read")
    return dates


def _check_closes(closes: Closes, dates: Array, what: str) -> None:
    if (missing := dates[~closes.has(dates)]).size:
        raise ValueError(
            f"history= gives no close for t = {missing[0]:.6g}, {missing[0] / closes.day:.0f} "
            f"days after its start, which is {what}. Add that day's closes, or move the date to a "
            "trading day."
        )


def _check_window(closes: Closes, start: float, end: float, subject: str) -> None:
    if (time := closes.gap_within(start, end)) is not None:
        raise ValueError(
            f"{subject} every price, and the history has no closes for a while from t = "
            f"{time:.6g}, {time / closes.day:.0f} days after its start."
        )
