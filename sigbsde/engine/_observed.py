"""The one path that has been observed, in the model's own columns."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from sigbsde._checks import as_real
from sigbsde._fbsde import FBSDE
from sigbsde._types import Array
from sigbsde.contract._schedule import SAME_DATE
from sigbsde.models._model import Model
from sigbsde.paths._paths import Paths


@dataclass(frozen=True, eq=False)
class Observed:
    """`times` (p,) from 0, and `states` (p, n_states). Today is the last.

    brownian : the model's own W along it, (1, p, n_brownian), if that is known.
    parameters : the value of each one that has a range.
    """

    times: Array
    states: Array
    brownian: Array | None
    parameters: dict[str, float]

    def held(self, times: Array, slack: float) -> Array:
        """Return the position of the last observation at or before each time."""
        return np.searchsorted(self.times, times + slack, side="right") - 1

    def moved(self, move: Array) -> Self:
        """Return it with the last state moved, and the past as it is."""
        return replace(self, states=np.vstack([self.states[:-1], self.states[-1] + move]))


def start_of(model: Model) -> Array | None:
    """Return the model's start, with the middle of any range, or None if it draws its starts."""
    starts = model.starts(np.random.default_rng(0), 4)
    return None if (starts != starts[0]).any() else starts[0].copy()


def at_the_start(model: Model) -> Observed:
    """Return a start of the model, with the middle of any ranges."""
    parameters = {name: sum(ends) / 2 for name, ends in model.ranges.parameters.items()}
    return Observed(np.zeros(1), model.starts(np.random.default_rng(0), 1), None, parameters)


def check_states(model: Model, states: Array) -> None:
    """Refuse a negative price or variance, where the model's own start is not negative."""
    n_signed = model.n_positive
    start = model.starts(np.random.default_rng(0), 1)
    if (wrong := np.argwhere((states < 0)[:, :n_signed] & (start >= 0)[:, :n_signed])).size:
        point, state = wrong[-1]
        name = model.names[state] if model.names else f"state {state}"
        raise ValueError(f"The {name} is {states[point, state]:g}, and must not be negative.")


def as_observed(problem: FBSDE, X: Any, grid: Array | None) -> Observed:
    """Check `X`. A plain array lies on the `grid`, and None stands for the model's start."""
    model, ranges = problem.forward, problem.forward.ranges
    if X is None:
        if start_of(model) is None or ranges:
            raise ValueError(
                "The model has a range or a sampler, and price needs one market. State the model "
                "with numbers, or pass X=Paths(states, times=..., parameters=...)."
            )
        return at_the_start(model)
    paths = X if isinstance(X, Paths) else _on_grid(X, grid)
    if len(paths) != 1:
        raise ValueError(
            f"X has {len(paths)} paths, and price takes one. Pass X[:1], or use value_at for many."
        )
    times, slack = paths.times, SAME_DATE * problem.horizon
    if times[0] > slack or times[-1] < -slack:
        raise ValueError(
            f"X runs from t = {times[0]:g} to {times[-1]:g}, and must hold the contract's start at "
            "0. Measure times from that start, and put the states then in front of today's."
        )
    states, first = paths.states[0][:, _columns(paths, model)], np.sum(times <= slack) - 1
    brownian = None if model.is_markov or first else paths.brownian
    if brownian is not None and brownian.shape[2] != model.n_brownian:
        brownian = None
    given = {name: values.item() for name, values in paths.parameters.items()}
    if set(given) != set(ranges.parameters):
        raise ValueError(
            f"The model has ranges of {list(ranges.parameters)}, and X has the parameters "
            f"{list(given)}. State the model with numbers, or pass one value for each range, as "
            "Paths(..., parameters=...)."
        )
    parameters = {name: given[name] for name in ranges.parameters}
    return Observed(
        np.append(0.0, times[first + 1 :]), states[first:].astype(float), brownian, parameters
    )


def _on_grid(X: Any, grid: Array | None) -> Paths:
    if hasattr(X, "iloc"):
        raise ValueError("For a time series, pass Paths.from_pandas(X).")
    array = as_real("X", X)
    array = array[None] if array.ndim == 1 else array
    if grid is None or array.shape[1:2] != grid.shape:
        raise ValueError(
            "X is a plain array, which has no times unless it fills a solver's whole grid. Pass "
            "Paths(X, times=...)."
        )
    return Paths(array, times=grid)


def _columns(paths: Paths, model: Model) -> list[int]:
    """Return the column of each state: by name if both have names, and else by position."""
    names, n_states, n_columns = model.names, model.n_states, paths.shape[2]
    if names and paths.names and set(names) <= set(paths.names):
        return [paths.names.index(name) for name in names]
    if n_columns == n_states and (n_states == 1 or not (names and paths.names)):
        return list(range(n_states))
    wanted = f"the states {list(names)}" if names else f"{n_states} states"
    found = f"the columns {list(paths.names)}" if paths.names else f"{n_columns}"
    message = f"The model has {wanted}, and X has {found}. Pass a column for each state."
    if (n_traded := model.n_traded) and names:
        message += (
            f" Prices do not tell the {names[n_traded]}, so add your own estimate of it. Today's "
            "is the one that counts, unless the payoff reads the earlier ones."
        )
    if not model.is_markov and names:
        message += f" This model remembers, so give the {names[-1]} on every date."
    raise ValueError(message)
