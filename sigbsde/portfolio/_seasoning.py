"""From a trade and its closes to its `Remainder`. No price stands in for one that it reads."""

from dataclasses import replace
from typing import Any

import numpy as np

from sigbsde._checks import as_times, check_between
from sigbsde._fbsde import FBSDE
from sigbsde._types import Array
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
from sigbsde.portfolio._history import Closes, History
from sigbsde.portfolio._remainder import Remainder
from sigbsde.portfolio._trade import Trade

# The volatility of the paths on which a trade's callables are tried.
_PROBED_VOLATILITY = 0.3


def remainder_of(trade: Trade, columns: list[int], history: History) -> Remainder:
    check_between("position", trade.position, -np.inf)
    problem, age = _on_own_clock(trade, history.spots[columns]), history.age(trade.start)
    if age > problem.horizon * (1 + SAME_DATE):
        return Remainder.of_ended(columns)
    closes = history.closes(columns, trade.start)
    if age < 0:  # It is tried from its own start, at today's prices.
        closes = closes._replace(times=np.zeros(1))
    problem = on_own_grids(problem, None).problem
    seasoned = _seasoned(problem, closes, np.empty(0))
    declared = seasoned.observed.times[
        holds(np.union1d(seasoned.terms.dates, 0), seasoned.observed.times)
    ]
    exit_time = _checked_exit(seasoned, closes)
    if exit_time < seasoned.today - seasoned.slack:
        return Remainder.of_ended(columns)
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
        seasoned = _seasoned(problem, closes, _undeclared_dates(probes, declared, closes))
    flows, later = probes.flows, seasoned.today - seasoned.slack
    events = [
        e.on(e.dates >= later) if e.dates.size else e
        for e in problem.events
        if _is_to_come(e, later)
    ]
    return Remainder(
        problem.terminal,
        tuple(events),
        problem.horizon,
        seasoned.terms.fixings,
        age,
        seasoned.past if age >= 0 else None,
        columns,
        min(flows.last.min(), flows.offers.amounts.min(initial=0)) >= 0,
        exit_time == np.inf and not seasoned.is_over,
    )


def _is_to_come(event: Any, time: float) -> bool:
    return not event.dates.size or event.dates.max() >= time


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
            f"The history has no close for t = {missing[0]:.6g}, {missing[0] / closes.day:.0f} "
            f"days after its start, which is {what}. Add that day's closes, or move the date to a "
            "trading day."
        )


def _check_window(closes: Closes, start: float, end: float, subject: str) -> None:
    if (time := closes.gap_within(start, end)) is not None:
        raise ValueError(
            f"{subject} every price, and the history has no closes for a while from t = "
            f"{time:.6g}, {time / closes.day:.0f} days after its start."
        )
