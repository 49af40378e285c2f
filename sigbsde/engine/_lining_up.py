"""Lining a market that was read from QuantLib up with a path of dated prices.

Such a curve or volatility knows its reference date, and the path knows today's date and time. A
trade that began a year ago must read today's market from today on, and not from its own start.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from sigbsde._fbsde import FBSDE
from sigbsde._public import record_of
from sigbsde.market._curve import Curve, shifted
from sigbsde.market._volatility_table import VolatilityTable
from sigbsde.models._local_volatility import LocalVolatility
from sigbsde.paths._paths import Paths

# Dates within so many years of each other are one market's: closes and settlement lag by days.
_LAG = 7 / 365
_CURE = "Read it with from_quantlib(..., start=) and the date of the contract's start."


def lined_up(problems: Sequence[FBSDE], X: Any) -> tuple[list[FBSDE], list[str]]:
    """Return a problem and its bumps with their markets at the right dates, and any doubt."""
    if not isinstance(X, Paths) or record_of(X).dates is None:
        return list(problems), []
    parts = [part for problem in problems for part in _parts(problem)]
    if not (dated := _dated(parts, X)):
        return list(problems), []
    if any(abs(_time_on(X, part) - part.reference[1]) > _LAG for part in dated):
        # Payoffs may hold a short rate's model, for its bonds, so that cannot be moved either.
        is_held = any(problem.forward.market.initial_curve for problem in problems)
        if is_held or len(dated) < len(parts):
            raise ValueError(
                f"The market of {dated[0].reference[0]} does not start where X does. It cannot be "
                "moved beside a short rate's model, or a curve or volatility that has no date, "
                f"such as one that you have made from it. {_CURE}"
            )
    doubts = [
        f"The market is that of {part.reference[0]}, and X ends over a week earlier. Its first "
        "day's rate and volatility stand in for the days between."
        for part in dated
        if _time_on(X, part) > X.times[-1] + _LAG
    ]
    return [moved_to(problem, X) for problem in problems], doubts


def check_lined_up(problem: FBSDE | None, X: Paths) -> None:
    """Refuse a trade whose life holds the market's date, if a solver has that at another time."""
    if problem is None:
        return
    for part in _dated(_parts(problem), X):
        time = _time_on(X, part)
        if _LAG < time < problem.horizon and abs(time - part.reference[1]) > _LAG:
            raise ValueError(
                f"The solver was fitted with the market of {part.reference[0]} at t = "
                f"{part.reference[1]:g}, and X has that date at t = {time:g}. {_CURE} Then fit "
                "again. Or use price, which lines them up."
            )


def moved_to(problem: FBSDE, X: Any) -> FBSDE:
    """Return one problem as `lined_up` does, without its checks."""
    if not isinstance(X, Paths) or record_of(X).dates is None:
        return problem

    def moved(value: Any) -> Any:
        if isinstance(value, list | tuple):
            return [moved(each) for each in value]
        if not _has_date(value):
            return value
        years = _time_on(X, value) - value.reference[1]
        if isinstance(value, VolatilityTable):
            return value.shifted(years)
        # Until a curve settles, QuantLib neither discounts nor lets a price grow.
        lag = _time_on(X, value) - X.times[-1]
        return shifted(value, years, idle=lag if 0 < lag <= _LAG else 0.0)

    model, arguments = problem.forward, problem.forward.arguments()
    changes = {name: moved(v) for name, v in arguments.items() if any(map(_has_date, _listed(v)))}
    if changes and model.market.initial_curve is None:
        model = model.__replace__(**changes)
    return replace(problem, forward=model, discount=moved(problem.discount))


def _parts(problem: FBSDE) -> list[Any]:
    """Return the curves and volatilities that have a date, or that vary in time without one."""
    model = problem.forward
    values = [each for v in (problem.discount, *model.arguments().values()) for each in _listed(v)]
    parts = [v for v in values if _has_date(v) or (isinstance(v, Curve) and np.ptp(v.zero_rates))]
    if isinstance(model, LocalVolatility) and not all(map(_has_date, model.volatilities)):
        start = model.starts(np.random.default_rng(0), 1)
        diffusions = [model.diffusion(t, start) for t in np.linspace(0, problem.horizon, 64)]
        parts += [model.sigma] * bool(np.ptp(diffusions, axis=0).any())
    return parts


def _dated(parts: list[Any], X: Paths) -> list[Any]:
    """Return those that have a date. Refuse a dated path with another day count than theirs."""
    dated, dates = list(filter(_has_date, parts)), record_of(X).dates
    years = (dates[-1] - dates[0]).total_seconds() / (365 * 86_400)
    # Summer time moves a stamp by an hour.
    if dated and abs(X.times[-1] - X.times[0] - years) > 2 / (365 * 24):
        raise ValueError(
            "A market from QuantLib is read in days over 365, whatever its own day counter, and "
            'the prices have another day count. Give them and all dates the default, "act/365".'
        )
    return dated


def _has_date(value: Any) -> bool:
    return isinstance(value, Curve | VolatilityTable) and value.reference is not None


def _listed(value: Any) -> Sequence[Any]:
    return value if isinstance(value, list | tuple) else [value]


def _time_on(X: Paths, part: Any) -> float:
    """Return the time on `X` of a `part`'s reference date, counted back from today."""
    today = record_of(X).dates[-1].date()
    return X.times[-1] + (part.reference[0] - today).days / 365
