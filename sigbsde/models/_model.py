"""What every forward model shares: where it starts, and simulation from a seed."""

import copy
import inspect
from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from sigbsde._checks import (
    NotFiniteError,
    as_real,
    as_seed,
    check_between,
    check_count,
    check_finite,
)
from sigbsde._display import arguments_of, as_call
from sigbsde._types import Array, PathFunction, RandomState
from sigbsde.callables._keywords import Constants
from sigbsde.contract._contract import Contract
from sigbsde.contract._event import Event
from sigbsde.contract._schedule import SAME_DATE, time_grid
from sigbsde.models._uniform import Uniform, check_range, split_ranges
from sigbsde.paths._dynamics import Chunk, Draws, Dynamics
from sigbsde.paths._jumps import intensity_at, marks_of
from sigbsde.paths._paths import Paths, as_names, paths_from
from sigbsde.paths._ranges import Parameters, Ranges, rows_of
from sigbsde.paths._selection import Selection
from sigbsde.paths._sources import Recipe

Ranged = ArrayLike | Uniform | Sequence[float | Uniform]
Start = Ranged | Callable[[np.random.Generator, int], ArrayLike]


class Model(Dynamics):
    """A forward process, driven by independent standard Brownian motions.

    A parameter that has a range holds NaN, until `_at` gives it a row for each path.
    """

    diffusion: Callable[[float, Array], Array]
    #: How many of the leading states cannot be negative, and how many can be traded; None for all.
    n_positive: int | None = 0
    n_traded: int | None = None
    #: Whether a user's function of the time is among its coefficients.
    varies_in_time = False
    #: Whether a bump of today's state has a meaning, and whether a past must come with its W.
    has_greeks, needs_brownian = True, False
    #: Whether the bias of its steps is of order 1, with no term of order ½.
    has_smooth_bias = True
    #: Whether it reads its later states' start itself in mid-life, so that a bump must not.
    reads_its_start = False
    # For each parameter that has a range: its attribute, its columns there, and the range.
    _ranged: Mapping[str, tuple[str, Any, Uniform]] = {}
    # The parameters that have no range: those that the user declared, and the model's own.
    _declared: Mapping[str, float] = {}
    _built_in: Mapping[str, float] = {}
    # The one value to which each range has been narrowed, if they have.
    _narrowed: Mapping[str, float] = {}

    def __init__(self, x0: Start, names: Sequence[str] | None) -> None:
        self.x0 = x0
        self.n_states = self.starts(np.random.default_rng(0), 3).shape[1]
        self.names = as_names(names, self.n_states)

    def simulate(
        self,
        n_paths: int,
        n_steps: int,
        random_state: RandomState = None,
        *,
        horizon: float = 1.0,
        functionals: Sequence[PathFunction] = (),
    ) -> Paths:
        """Return `Paths` over [0, horizon], to be generated when read.

        The grid is even, unless it needs other points to hold the dates of dividends.
        """
        n_paths, n_steps = check_count("n_paths", n_paths), check_count("n_steps", n_steps)
        horizon = check_between("horizon", horizon)
        self.check_contract(horizon, ())
        market = self.market.until(horizon * (1 + SAME_DATE))
        contract = Contract(fixings=self.own_times(horizon), market=market)
        times = self.grid(horizon, n_steps, contract.dates)
        recipe = Recipe(self, times, as_seed(random_state))
        return paths_from(Selection(recipe, range(n_paths), contract), functionals, self.names)

    def own_times(self, horizon: float) -> Array:
        """Return the times that every grid must hold, for a model that lives on its own steps."""
        return np.empty(0)

    def grid(self, horizon: float, n_steps: int, dates: Array) -> Array:
        """Return a grid that holds the `dates`. A model with its own steps takes no others."""
        return time_grid(horizon, 1 if self.own_times(horizon).size else n_steps, dates)

    def check_contract(self, horizon: float, events: Sequence[Event]) -> None:
        """Refuse a contract that the model cannot serve."""

    def check_past(self, times: Array, states: Array, brownian: Array | None) -> None:
        """Refuse an observed path, (n_times, n_states), that the model cannot go on from."""

    def __replace__(self, **changes: Any) -> Self:
        """Return the model with other values for some arguments, as `copy.replace` asks."""
        arguments = self.arguments()
        declared = arguments.get("parameters") or {}
        if unknown := sorted(set(changes) - {*arguments, *declared}):
            known = sorted({*self._built_in, *declared})
            raise ValueError(
                f"{type(self).__name__} has no parameter {unknown[0]!r}. It has {known}."
            )
        if own := {name: changes.pop(name) for name in declared if name in changes}:
            changes["parameters"] = declared | own
        return type(self)(**arguments | changes)

    def __repr__(self) -> str:
        return as_call(self, arguments_of(self, self.arguments()))

    def arguments(self) -> dict[str, Any]:
        """Return those that make this model. A subclass adds any that are not its attributes."""
        names = inspect.signature(type(self)).parameters
        arguments = {name: getattr(self, name) for name in names if hasattr(self, name)}
        for name, (attribute, columns, item) in self._ranged.items():
            if attribute not in arguments:
                continue
            if isinstance(columns, list):
                arguments[attribute] = list(arguments[attribute])
                arguments[attribute][columns[0]] = item
            else:
                arguments[attribute] = item if name == attribute else [item]
        return arguments | {n: self._built_in[n] for n in arguments if n in self._built_in}

    @property
    def ranges(self) -> Ranges:
        own = {name: (r.low, r.high) for name, (_, _, r) in self._ranged.items()}
        return Ranges(
            own | {name: (value, value) for name, value in self._narrowed.items()},
            {i: (r.low, r.high) for i, r in split_ranges(self.x0)[1].items()},
        )

    @property
    def constants(self) -> Constants:
        return Constants(self._declared, self._built_in)

    def started_at(self, x0: Start, parameters: Mapping[str, float] | None = None) -> Self:
        """Return it with another start, and with any ranges narrowed to these values."""
        model = copy.copy(self)
        model.x0, model._narrowed = x0, parameters or self._narrowed  # noqa: SLF001
        return model

    def _at(self, parameters: Parameters) -> Self:
        """Return a copy in which each parameter with a range is (n_paths, 1 or n_states)."""
        if not self._ranged:
            return self
        model = copy.copy(self)
        for name, (attribute, columns, _) in self._ranged.items():
            values = parameters[name][:, None]
            table = getattr(model, attribute) + np.zeros_like(values)
            table[:, columns] = values
            setattr(model, attribute, table)
        return model

    def evolve(
        self, times: Array, starts: Array, brownian: Array, draws: Draws, parameters: Parameters
    ) -> Chunk:
        model: Model = self._at(parameters)
        chunk = model._run(times, starts, brownian, draws)
        self._with_carry(times, chunk.states)
        if not (is_finite := np.isfinite(chunk.states)).all():
            path, point, state = np.argwhere(~is_finite)[0]
            what = "NaN" if np.isnan(chunk.states[path, point, state]) else "an infinite value"
            raise NotFiniteError(
                f"The simulation contains {what} in state {state} at t = {times[point]:g}. Use "
                "more steps, or keep the drift and diffusion defined wherever a step can land "
                "(such as below zero)."
            )
        return chunk

    def forecasts(self, times: Array, past: Chunk, ahead: Array, parameters: Parameters) -> Array:
        """Return the states' moves from the end of `past` to the times `ahead`, without more noise.

        They are (n, n_ahead, n_states), and are a model's own summary of what it remembers. The
        `past` lies on the first of the `times`.
        """
        known, ends = times[: past.states.shape[1]], past.states[:, -1]
        own = self.own_times(times[-1])
        grid = np.append(known[-1], ahead) if not own.size else times[len(known) - 1 :]
        still = np.zeros((len(ends), len(grid), self.n_brownian))
        model = self.after(known, past.states, past.brownian, parameters)
        states = model.evolve(grid, ends, still, None, parameters).states  # type: ignore[arg-type]
        return states[:, np.searchsorted(grid, ahead)] - ends[:, None]

    def log_returns(self, times: Array) -> tuple[Array, Array] | None:
        """Return m (n_steps, n_states) and A, if each step's log returns are m + A ΔW."""
        return None

    def _with_carry(self, times: Array, states: Array) -> None:
        """Apply any curve's growth and any dividends to `states`, in place. See `Stocks`."""

    def _run(self, times: Array, starts: Array, brownian: Array, draws: Draws) -> Chunk:
        """Simulate a chunk. A model that also records jumps or a policy overrides this."""
        return Chunk(self._integrate(times, starts, brownian), brownian)

    def _jump_sizes(self, t: float, x: Array, marks: Array) -> Array:
        """Return the states' moves at a jump with these marks, for a model with `jumps`."""
        raise NotImplementedError

    def loadings(self, times: Array, x: Array, parameters: Parameters) -> Array:
        if not self.varies_in_time or not len(x):
            return self.diffusion_at(0.0, x, parameters)
        return by_time(self.diffusion_at, times, x, parameters)

    def coefficients(self, t: float, x: Array, parameters: Parameters) -> Array:
        """Return all that a user has written as a function of the time, (n, m)."""
        return self.diffusion_at(t, x, parameters).reshape(len(x), -1)

    def _diffusion(self, t: float, x: Array) -> Array:
        return self.diffusion(t, x)

    def diffusion_at(self, t: float, x: Array, parameters: Parameters) -> Array:
        """Return the diffusion at one time. A model refuses that where Z / σ would be no hedge."""
        model: Model = self._at(parameters)
        return as_diffusion(model._diffusion(t, x), x)

    def jump_moves(self, t: float, x: Array, parameters: Parameters) -> tuple[Array, Array]:
        """Return the moves (n, n_states, n_marks) at the quadrature's marks, and their rates."""
        assert self.jumps is not None
        model: Model = self._at(parameters)
        marks, weights = marks_of(self.jumps).quadrature
        moves = np.stack([model._jump_sizes(t, x, np.tile(e, (len(x), 1))) for e in marks], axis=2)
        return moves, intensity_at(self.jumps.intensity, t, x, parameters)[:, None] * weights

    def starts(self, rng: np.random.Generator, n_paths: int) -> Array:
        if callable(self.x0):
            starts = as_real("x0", self.x0(rng, n_paths))
            if starts.ndim not in (1, 2) or len(starts) != n_paths:
                raise ValueError(
                    f"x0(rng, {n_paths}) returned shape {starts.shape}, expected ({n_paths},) or "
                    f"({n_paths}, n_states)."
                )
        else:
            point = np.atleast_1d(as_real("x0", split_ranges(self.x0)[0]))
            if point.ndim != 1 or not point.size:
                raise ValueError(
                    f"x0 has shape {point.shape}. Pass a number, one number for each state, or a "
                    "sampler (rng, n_paths) -> starts."
                )
            starts = np.broadcast_to(point, (n_paths, len(point)))
        check_finite("x0", starts)
        return starts.reshape(n_paths, -1).astype(np.float64)

    def _number(self, name: str, value: Any, low: float = 0.0, high: float = np.inf) -> Any:
        """Check that a parameter is in [low, high] and record it. Return it; NaN for a range."""
        if not isinstance(value := check_range(name, value, low, high, closed=True), Uniform):
            self._built_in = {**self._built_in, name: value}
            return value
        self._ranged = {**self._ranged, name: (name, slice(None), value)}
        return np.nan

    def _per_state(self, name: str, value: Ranged) -> Array:
        """Return a value for each state. A list's entries are recorded as "sigma_0" and so on."""
        if isinstance(value, Uniform | Real):
            return np.full(self.n_states, self._number(name, value, -np.inf))
        value, ranges = split_ranges(value)
        array = np.atleast_1d(as_real(name, value)).astype(np.float64)
        if array.shape not in ((1,), (self.n_states,)):
            raise ValueError(
                f"{name} has shape {array.shape}, but x0 has {self.n_states} states. Pass one "
                "number, or one for each state."
            )
        check_finite(name, array)
        numbers = enumerate(np.asarray(array).tolist())
        self._built_in = {
            **self._built_in,
            **{f"{name}_{i}": v for i, v in numbers if i not in ranges},
        }
        for i, item in ranges.items():
            array[i], columns = np.nan, [i] if len(array) > 1 else slice(None)
            self._ranged = {**self._ranged, f"{name}_{i}": (name, columns, item)}
        return array * np.ones(self.n_states)

    def _integrate(self, times: Array, starts: Array, brownian: Array) -> Array:
        """Return the states, given W. No path may affect another."""
        raise NotImplementedError


def check_subclass(model: Model) -> None:
    """Refuse a user's subclass whose method looks like the model, and would never be called."""
    for name in ("simulate", "drift", "diffusion"):
        method = getattr(type(model), name, None)
        is_users = method is not None and not method.__module__.startswith("sigbsde.")
        if is_users and getattr(vars(model).get(name), "__func__", None) is not method:
            raise TypeError(
                f"{type(model).__name__} overrides {name}, which a problem never calls. State the "
                "model as an SDE, or as a Simulator if it has a memory."
            )


def by_time(
    function: Callable[[float, Array, Parameters], Array],
    times: Array,
    x: Array,
    parameters: Parameters,
) -> Array:
    """Return a function of one time and many states, where each row of `x` has its own time."""
    order = np.argsort(times, kind="stable")
    groups = np.split(order, np.flatnonzero(np.diff(times[order])) + 1)
    parts = np.concatenate([function(times[g[0]], x[g], rows_of(parameters, g)) for g in groups])
    result = np.empty_like(parts)
    result[order] = parts
    return result


def as_diffusion(result: Any, x: Array) -> Array:
    sigma = as_real("diffusion", result)
    if sigma.ndim == 3 and sigma.shape[:2] in (x.shape, (1, x.shape[1])):
        return np.broadcast_to(sigma, (*x.shape, sigma.shape[2]))
    return like_states("diffusion", sigma, x, f" or ({len(x)}, {x.shape[1]}, n_brownian)")


def by_path(values: Array) -> Array:
    """Reshape a value for each state to broadcast against (n_paths, n_times, n_states)."""
    return values[..., None, :]


def like_states(name: str, result: Array, x: Array, alternative: str = "") -> Array:
    values = as_real(name, result)
    if values.shape == x.shape:
        return values
    if values.shape in ((), x.shape[1:], (len(x), 1)):
        return np.broadcast_to(values, x.shape)
    if values.shape == (x.size,) and x.shape[1] == 1:
        return values[:, None]
    raise ValueError(
        f"{name} returned shape {values.shape}, expected {x.shape}{alternative}: a row for each "
        "path and a column for each state."
    )
