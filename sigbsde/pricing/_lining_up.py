"""Lining a market that was read from QuantLib up with a path of dated prices.

Such a curve or volatility knows its reference date, and the path knows today's date and time. A
trade that began a year ago must read today's market from today on, and not from its own start.
"""

from dataclasses import replace
from typing import Any

from sigbsde._fbsde import FBSDE
from sigbsde._public import record_of
from sigbsde.market._curve import Curve, shifted
from sigbsde.market._volatility_table import VolatilityTable
from sigbsde.paths._paths import Paths

# Dates within so many years of each other are one market's: closes and settlement lag by days.
_LAG = 7 / 365
_CURE = "Read it with from_quantlib(..., start=) and the date of the contract's start."


def lined_up(problem: FBSDE, X: Any) -> tuple[FBSDE, list[str]]:
    """Return the problem with its market at the right dates of `X`, and any doubt of that."""
    parts = _dated_parts(problem)
    if not parts or not isinstance(X, Paths) or record_of(X).dates is None:
        return problem, []

    def moved(value: Any) -> Any:
        if isinstance(value, list):
            return [moved(each) for each in value]
        if not any(value is part for part in parts):
            return value
        years = _time_on(X, value) - value.reference[1]
        return shifted(value, years) if isinstance(value, Curve) else value.shifted(years)

    model, curve = problem.forward, problem.forward.market.initial_curve
    if curve is None:
        model = model.__replace__(**{name: moved(v) for name, v in model.arguments().items()})
    elif curve.reference and abs(_time_on(X, curve) - curve.reference[1]) > _LAG:
        # Payoffs may hold the model itself, for its bonds, so it cannot be moved here.
        raise ValueError(f"The model's curve does not start where X does. {_CURE}")
    doubts = [
        f"The market is that of {part.reference[0]}, and X ends over a week earlier. Its first "
        "day's rate and volatility stand in for the days between."
        for part in parts
        if _time_on(X, part) > X.times[-1] + _LAG
    ]
    return replace(problem, forward=model, discount=moved(problem.discount)), doubts


def check_lined_up(problem: FBSDE | None, X: Paths) -> None:
    """Refuse a dated trade under way, if a solver has learned today's market from its start."""
    for part in _dated_parts(problem) if problem else ():
        time = _time_on(X, part)
        if _LAG < time < X.times[-1] + _LAG and abs(time - part.reference[1]) > _LAG:
            raise ValueError(
                f"The solver was fitted with the market of {part.reference[0]} at t = "
                f"{part.reference[1]:g}, and X has that date at t = {time:g}. {_CURE} Then fit "
                "again. Or use price, which lines them up."
            )


def _dated_parts(problem: FBSDE) -> list[Any]:
    values = [problem.discount, *problem.forward.arguments().values()]
    parts = [each for v in values for each in (v if isinstance(v, list) else [v])]
    return [part for part in parts if isinstance(part, Curve | VolatilityTable) and part.reference]


def _time_on(X: Paths, part: Any) -> float:
    """Return the time on `X` of a `part`'s reference date, counted back from today."""
    today = record_of(X).dates[-1].date()
    return X.times[-1] + (part.reference[0] - today).days / 365
