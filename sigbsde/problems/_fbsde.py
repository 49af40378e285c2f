"""A forward-backward problem."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any

import numpy as np

from sigbsde._checks import as_real, check_between, check_finite
from sigbsde._public import Public
from sigbsde._types import Array, PathFunction, RandomState, Verbose
from sigbsde.callables._captured import capture_if_light
from sigbsde.callables._keywords import call_with
from sigbsde.contract._knock_out import KnockOut, check_knock_out
from sigbsde.models._model import Model
from sigbsde.paths._dynamics import Chunk
from sigbsde.paths._functionals import as_functionals
from sigbsde.paths._paths import Paths, paths_from, selection_of
from sigbsde.paths._ranges import Parameters, rows_of


@dataclass(frozen=True, eq=False)
class FBSDE(Public):
    """A forward model X with Y_t = g(X) + ∫_t^T f(s, X, Y_s, Z_s) ds − ∫_t^T Z_s dW_s.

    Parameters
    ----------
    forward : SDE, or another of the forward models
        The process X.
    terminal : callable
        g: maps ``(times, states)``, with states of shape (n, n_steps + 1, n_states), to (n,), or
        to (n, k) for k equations. It runs on chunks of paths, in several threads. Like the
        other callables, it gets any parameter with a range that it has a keyword for, as (n,).
    driver : callable, optional
        f, as `BSDESolverRegressor` takes it.
    horizon : float
        T.
    functionals : sequence of callables
        As `Paths` takes them.
    reference : float or array, optional
        The true Y0, where known.
    solution : callable, optional
        The true Y and Z, where known: maps times (m,) and `x` (n, m, n_x) to the pair (y, z).
    obstacle, exercise_times : optional
        For early exercise, as `BSDESolverRegressor` takes them.
    knock_out : KnockOut, optional
        What ends the contract early. The simulated paths carry it to the solver, and their
        terminal values are what is paid if it does not come.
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
    reference: float | Array | None = None
    solution: Callable[[Array, Array], tuple[Array, Array]] | None = field(default=None, repr=False)
    obstacle: Callable[..., Any] | None = field(default=None, repr=False)
    exercise_times: Array | str | None = field(default=None, repr=False)
    knock_out: KnockOut | None = field(default=None, repr=False)
    control: Callable[..., Any] | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        if not isinstance(self.forward, Model):
            raise TypeError(f"forward must be a model such as SDE, got {self.forward!r}.")
        if not callable(self.terminal):
            raise TypeError("terminal must be a callable (times, states) -> values.")
        check_between("horizon", self.horizon)
        check_knock_out(self.knock_out)
        object.__setattr__(self, "functionals", as_functionals(self.functionals))

    def simulate(
        self,
        n_paths: int,
        n_steps: int,
        random_state: RandomState = None,
        *,
        n_jobs: int | None = None,
        verbose: Verbose = "auto",
    ) -> tuple[Paths, Array]:
        """Return paths on an even grid, and their terminal values.

        The paths are a recipe, so only the terminal values take memory. `n_jobs` and `verbose`
        are as for `SignatureTransformer`.
        """
        paths = problem_paths(self, n_paths, n_steps, random_state)
        values = terminal_values(self, paths, n_jobs, verbose)
        selection_of(paths).source.paid = values.copy()
        return paths, values

    def controls(self, prediction: Any) -> Array:
        """The optimal control along a `Prediction`, of shape (n_paths, n_segments, ...)."""
        import torch

        from sigbsde.callables._precision import call_in_precision

        if self.control is None:
            raise ValueError("This problem has no control.")
        shape = prediction.z.shape[:2]
        t = np.broadcast_to(prediction.times[:-1], shape)
        arguments = (t, prediction.x[:, :-1], prediction.y[:, :-1], prediction.z)
        rows = call_in_precision(
            self.control, *(torch.from_numpy(np.array(a)).flatten(0, 1) for a in arguments)
        )
        return np.asarray(rows.unflatten(0, shape))


def problem_paths(problem: FBSDE, n_paths: int, n_steps: int, random_state: RandomState) -> Paths:
    """Paths that know the problem's payoff, its knock-out, and whether it has an obstacle."""
    paths = problem.forward.simulate(n_paths, n_steps, random_state, horizon=problem.horizon)
    selection = replace(
        selection_of(paths),
        knock_out=problem.knock_out,
        has_obstacle=problem.obstacle is not None,
        terminal=capture_if_light(problem.terminal, "terminal"),
    )
    return paths_from(selection, problem.functionals, paths.names)


def terminal_values(problem: FBSDE, paths: Paths, n_jobs: int | None, verbose: Verbose) -> Array:
    times, parameters = paths.times, paths.parameters
    first = payoff_of(problem, times, paths[:2].states, rows_of(parameters, slice(2)))
    values = np.empty((len(paths), *first.shape[1:]))

    def store(positions: Array, chunk: Chunk) -> None:
        values[positions] = payoff_of(problem, times, chunk.states, rows_of(parameters, positions))

    selection_of(paths).visit(store, label="simulation", verbose=verbose, n_jobs=n_jobs)
    check_finite("The result of terminal", values)
    return values


def payoff_of(problem: FBSDE, times: Array, states: Array, parameters: Parameters) -> Array:
    values = as_real("terminal", call_with(problem.terminal, parameters, times, states))
    if values.ndim not in (1, 2) or len(values) != len(states):
        raise ValueError(
            f"terminal returned shape {values.shape}, expected ({len(states)},) or "
            f"({len(states)}, k). states is (n_paths, n_steps + 1, n_states), so the first "
            "state's last value is states[:, -1, 0]."
        )
    return values
