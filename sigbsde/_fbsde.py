"""A forward-backward problem."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np

from sigbsde._checks import as_seed, as_times, check_between, check_count, check_finite
from sigbsde._display import as_call, brief, given_fields, html_card, html_rows
from sigbsde._public import Public, record_of
from sigbsde._types import Array, PathFunction, RandomState, Verbose
from sigbsde.callables._captured import pack_if_light
from sigbsde.callables._kept import KeptProblem
from sigbsde.callables._keywords import as_rows, call_with
from sigbsde.contract._contract import Contract, captured, with_the_instants_beside
from sigbsde.contract._event import Event, History, check_reads_the_path
from sigbsde.contract._exercise import obstacle_events
from sigbsde.contract._jumps_in_time import MOST_JUMPS, payoff_jumps
from sigbsde.contract._knock_out import KnockOut, check_knock_out
from sigbsde.contract._regimes import n_regimes_of
from sigbsde.contract._schedule import INSTANT, SAME_DATE, within
from sigbsde.market._curve import as_curve
from sigbsde.models._coupled import CoupledSDE, for_own_columns
from sigbsde.models._model import Model, check_subclass
from sigbsde.models._uniform import Uniform
from sigbsde.paths._dynamics import Chunk
from sigbsde.paths._functionals import as_functionals, x_columns
from sigbsde.paths._paths import Paths, paths_from
from sigbsde.paths._ranges import Parameters, from_columns, rows_of
from sigbsde.paths._selection import Selection
from sigbsde.paths._sources import Recipe
from sigbsde.payments._flows import Flows, terminal_of

# States at which a payoff is scanned for jumps in time. More would find those that few states see.
_N_SCANNED_STATES = 128


@dataclass(frozen=True, eq=False, repr=False)
class FBSDE(Public):
    """A forward model X with Y_t = g(X) + ∫_t^T f(s, X, Y_s, Z_s) ds − ∫_t^T Z_s dW_s.

    Parameters
    ----------
    forward : SDE, or another of the forward models
        The process X.
    terminal : callable
        g: maps ``(times, states)``, with states of shape (n, n_steps + 1, n_states), to (n,), or
        to (n, k) for k equations. It runs on chunks of paths, in several threads. Like the
        other callables, it gets any of the model's parameters that it has a keyword for, as (n,).
    driver : callable, optional
        f, as `BSDESolverRegressor` takes it.
    horizon : float
        T.
    functionals : sequence of callables
        As `Paths` takes them.
    events : sequence of events, such as `Exercise` and `KnockOut`
        Those that share a date happen in this order. `terminal` is paid after those at the
        horizon, if the contract still lives. Y at a date includes what its events pay.
    discount : float, Curve or callable, optional
        The short rate r. It adds −r y to the driver, on top of any discounting that `driver` does.
        A callable works on NumPy rows: `t` (n,) and the states (n, n_states) give (n,).
    fixings : array of float, optional
        Dates on which the payoffs read a price, beside the events' own. The grid holds them too.
    reference : float or array, optional
        The true Y0, where known.
    solution : callable, optional
        The true Y and Z, where known: maps times (m,) and `x` (n, m, n_x) to the pair (y, z).
    knock_out : KnockOut, optional
        The same as one more of the `events`, after the others.
    obstacle, exercise_times : optional
        An `Exercise` after all those, as `BSDESolverRegressor` takes it. Give both or neither.
    control : callable, optional
        The optimal control behind the driver: takes the driver's arguments, and gives (n, ...).

    Examples
    --------
    >>> from sigbsde import FBSDE, BrownianMotion
    >>> problem = FBSDE(BrownianMotion(), terminal=lambda times, states: states[:, -1, 0] ** 2)
    >>> X, y = problem.simulate(n_paths=100, n_steps=20, random_state=0)
    >>> X.shape, y.shape
    ((100, 21, 1), (100,))
    """

    forward: Model
    terminal: PathFunction
    driver: Callable[..., Any] | None = None
    horizon: float = 1.0
    functionals: Sequence[PathFunction] = ()
    _: KW_ONLY
    events: Sequence[Event] = ()
    discount: Any = None
    fixings: Any = None
    reference: float | Array | None = None
    solution: Callable[[Array, Array], tuple[Array, Array]] | None = None
    obstacle: Callable[..., Any] | None = None
    exercise_times: Array | str | None = None
    knock_out: KnockOut | None = None
    control: Callable[..., Any] | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.forward, Model):
            raise TypeError(f"forward must be a model such as SDE, got {self.forward!r}.")
        check_subclass(self.forward)
        if not callable(self.terminal):
            raise TypeError(
                "terminal must be a callable (times, states) -> values. For a fixed amount, write "
                "lambda times, states: np.full(len(states), amount)."
            )
        check_between("horizon", self.horizon)
        check_knock_out(self.knock_out)
        object.__setattr__(self, "functionals", as_functionals(self.functionals))
        object.__setattr__(self, "events", _as_events(self.events))
        for event in self.events:
            within(event.dates, 0.0, self.horizon)
        n_regimes_of(events_of(self))
        if self.fixings is not None:
            object.__setattr__(self, "fixings", np.unique(as_times("fixings", self.fixings)))
            within(self.fixings, 0.0, self.horizon)
        discount_of(self)
        self.forward.check_contract(self.horizon, events_of(self))

    def __sklearn_clone__(self) -> Self:
        return self  # It is frozen, so a pipeline's clones can share it.

    def __repr__(self) -> str:
        return as_call(self, given_fields(self))

    def _repr_html_(self) -> str:
        rows = []
        for name, value in given_fields(self).items():
            if name == "events":
                rows += [(f"event {i + 1}", brief(event)) for i, event in enumerate(value)]
            else:
                rows.append((name, brief(value)))
        return html_card(type(self).__name__, "Y = g(X) + ∫ f ds − ∫ Z dW", html_rows(rows))

    def simulate(
        self,
        n_paths: int,
        n_steps: int,
        random_state: RandomState = None,
        *,
        n_jobs: int | None = None,
        verbose: Verbose = "auto",
    ) -> tuple[Paths, Array]:
        """Return paths and their terminal values.

        The grid has at least `n_steps` steps. It holds every date of the contract, and is as even
        as it can be between them. The paths carry the contract's events to the pipeline.

        The paths are a recipe, so only the terminal values take memory. `n_jobs` and `verbose`
        are as for `SignatureTransformer`.
        """
        if isinstance(self.forward, CoupledSDE):
            self.forward.simulate()
        n_paths, n_steps = check_count("n_paths", n_paths), check_count("n_steps", n_steps)
        contract = contract_of(self)
        times = self.forward.grid(self.horizon, n_steps, contract.dates)
        recipe = Recipe(self.forward, times, as_seed(random_state))
        paths = problem_paths(self, contract, recipe, n_paths)
        values = terminal_values(self, paths, n_jobs, verbose)
        recipe.paid = values.copy()
        return paths, values

    def controls(self, prediction: Any) -> Array:
        """The optimal control along a `Prediction`, of shape (n_paths, n_segments, ...)."""
        import torch

        from sigbsde.callables._precision import call_in_precision

        if self.control is None:
            raise ValueError("This problem has no control.")
        shape = prediction.z.shape[:2]
        times = np.broadcast_to(prediction.times[:-1], shape)
        arguments = (times, prediction.x[:, :-1], prediction.y[:, :-1], prediction.z)
        t, x, y, z = (torch.from_numpy(np.array(a)).flatten(0, 1) for a in arguments)
        values = from_columns(list(self.forward.ranges.parameters), x)
        values |= as_rows(self.forward.constants.taken_by(self.control, 4), x)
        control = for_own_columns(self.control, self.forward, x.numpy(), y.numpy(), z.numpy())
        rows = call_in_precision(partial(call_with, control, values), t, x, y, z)
        return np.asarray(rows.unflatten(0, shape))


def as_problem(stated: Any) -> Any:
    """Return a `Portfolio` as one `FBSDE`, and anything else as it is."""
    return stated.problem if hasattr(stated, "trades") else stated


def _as_events(events: Any) -> tuple[Event, ...]:
    listed = tuple(events) if isinstance(events, Iterable) else (events,)
    if wrong := [event for event in listed if not isinstance(event, Event)]:
        raise TypeError(f"events must list events such as sigbsde.Exercise, got {wrong[0]!r}.")
    return listed


def contract_of(problem: FBSDE) -> Contract:
    """Return all that the problem pays, in whichever spelling it was stated."""
    terminal = problem.forward.constants.capture(problem.terminal, "terminal")
    try:
        pack_if_light(terminal.function)
    except ValueError:
        terminal = None
    return replace(terms_of(problem), terminal=terminal, problem=KeptProblem(problem))


def events_of(problem: FBSDE) -> list[Event]:
    """Return the events in their order, in whichever spelling they were stated."""
    exercise = obstacle_events(problem.obstacle, problem.exercise_times)
    return [*problem.events, *filter(None, [problem.knock_out]), *exercise]


def with_events(problem: FBSDE, events: Sequence[Event]) -> FBSDE:
    """Return the problem with these in the place of all that `events_of` gives."""
    return replace(problem, events=events, knock_out=None, obstacle=None, exercise_times=None)


def terms_of(problem: FBSDE) -> Contract:
    """Return the contract without its copies of g and of the problem, which take time to make."""
    events, horizon = events_of(problem), problem.horizon
    rights = [event for event in events if event.is_decision and event.is_continuous]
    jumps = [_jumps_of(problem, right) for right in rights]
    # At another event's date it is the continuation value that jumps, to the same effect.
    dates = within(np.concatenate([(), *(event.dates for event in events)]), 0, problem.horizon)
    if rights and len(dates) - 2 <= MOST_JUMPS:  # More are left to the error bar.
        jumps.append(dates[1:-1])
    market = problem.forward.market.until(horizon * (1 + SAME_DATE))
    # Whatever watches the price all the time must see it just before it drops.
    eves = (market.ex_dates - INSTANT * horizon).clip(min=0)
    eves = eves if rights or any(event.is_continuous for event in events) else eves[:0]
    if rights:
        jumps += [eves, market.ex_dates]
    fixings = () if problem.fixings is None else problem.fixings
    return Contract(
        None,
        with_the_instants_beside(events),
        problem.driver is not None,
        np.concatenate([(), *jumps]),
        fixings=np.concatenate([eves, problem.forward.own_times(horizon), fixings]),
        market=replace(market, discount=discount_of(problem)),
    )


def discount_of(problem: FBSDE) -> Any:
    discount = problem.discount
    if isinstance(discount, Uniform):
        raise TypeError("For a discount with a range, take the model's: lambda t, x, rate: rate.")
    is_function = callable(discount) and not hasattr(discount, "referenceDate")
    return discount if discount is None or is_function else as_curve("discount", discount)


def _jumps_of(problem: FBSDE, right: Any) -> Array:
    """Return the instants beside the jumps in time of a right's payoff, for states that stay."""
    model = problem.forward
    paths = problem.forward.simulate(_N_SCANNED_STATES, 32, 0, horizon=problem.horizon)
    times, states, parameters = paths.times, paths.states, paths.parameters
    functionals = [model.constants.capture(f, "functional") for f in problem.functionals]
    columns = x_columns(functionals, getattr(model.jumps, "intensity", None), parameters)
    x = Flows((), times, states, parameters, columns).x[:, -1]
    still, right = states[:, [-1, -1]], captured(right, model.constants)

    def gain(t: float) -> Array:
        """Return what the right offers its owner, and where it is closed, less than ever."""
        history = History(np.array([0, t]), still, x, parameters)
        offers = right.amount_on(history) * (-1 if right.by == "issuer" else 1)
        return np.where(right.is_open_on(history), offers, offers - np.abs(offers).max())

    return payoff_jumps(gain, problem.horizon)


def problem_paths(problem: FBSDE, contract: Contract, recipe: Recipe, n_paths: int) -> Paths:
    selection = Selection(recipe, range(n_paths), contract)
    return paths_from(selection, problem.functionals, problem.forward.names)


def terminal_values(problem: FBSDE, paths: Paths, n_jobs: int | None, verbose: Verbose) -> Array:
    times, parameters = paths.times, paths.parameters
    states, own = paths[:2].states, rows_of(parameters, slice(2))
    first = payoff_of(problem, times, states, own)
    check_terminal(problem.terminal, _with_constants(problem, states, own), times, states)
    values = np.empty((len(paths), *first.shape[1:]))

    def store(positions: Array, chunk: Chunk) -> None:
        values[positions] = payoff_of(problem, times, chunk.states, rows_of(parameters, positions))

    record_of(paths).visit(store, label="simulation", verbose=verbose, n_jobs=n_jobs)
    check_finite("The result of terminal", values)
    return values


def payoff_of(problem: FBSDE, times: Array, states: Array, parameters: Parameters) -> Array:
    known = _with_constants(problem, states, parameters)
    return terminal_of(problem.terminal, known, times, states)


def _with_constants(problem: FBSDE, states: Array, parameters: Parameters) -> Parameters:
    constants = problem.forward.constants.taken_by(problem.terminal)
    return as_rows(constants, states) | parameters


def check_terminal(terminal: Any, parameters: Parameters, times: Array, states: Array) -> None:
    """Refuse a g that is written for one time's states, and so reads only the path's start."""
    values = terminal_of(terminal, parameters, times, states)
    check_reads_the_path("terminal", terminal, values, parameters, times, states)
