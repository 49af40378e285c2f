"""A forward process that depends on the solution."""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np

from sigbsde._checks import as_real, check_count
from sigbsde._types import Array
from sigbsde.callables._captured import Captured
from sigbsde.callables._keywords import named_by
from sigbsde.models._model import Model, Start
from sigbsde.models._uniform import has_range


class CoupledSDE(Model):
    """dX = drift(t, X, Y, Z) dt + diffusion(t, X, Y, Z) dW. `sigbsde.solve` solves such a problem.

    Parameters
    ----------
    x0 : float or array of shape (n_states,)
        The start.
    drift, diffusion : callable
        As for `SDE`, with two more NumPy arrays: `y` (n,) and `z` (n, n_brownian). One that has a
        keyword `delta` or `gamma` also gets Y's derivatives in the state, (n, n_states) and
        (n, n_states, n_states), unless the keyword has a default other than None. For k equations
        all four have an axis of k after the first.
    names : sequence of str, optional
        The states' names.
    n_brownian : int, optional
        Needed only if the diffusion is a matrix that is not square, and it or `mean_of` reads `z`.
    mean_of : callable, optional
        Maps `t`, `x`, `y` and `z`, as the drift gets them, to (n, m). A drift, diffusion, driver or
        terminal with a keyword `mean` gets the expectation of that at its time, as (n, m).
    n_common : int
        So many of the last Brownian motions are common noise: the expectation is given their path.
        In the solved pipeline's paths they follow the states, as further columns.

    Examples
    --------
    >>> from sigbsde import CoupledSDE
    >>> controlled = CoupledSDE([1.0, 1.0], lambda t, x, y, z: -z, lambda t, x, y, z: 1.0)
    >>> herd = CoupledSDE(
    ...     0.0, lambda t, x, y, z, mean: mean - x, lambda *_: 0.3, mean_of=lambda t, x, y, z: x
    ... )
    """

    mean_of: Callable[..., Array] | None = None
    n_common = 0

    def __init__(
        self,
        x0: Start,
        drift: Callable[..., Array],
        diffusion: Callable[..., Array],
        *,
        names: Sequence[str] | None = None,
        n_brownian: int | None = None,
        mean_of: Callable[..., Array] | None = None,
        n_common: int = 0,
    ) -> None:
        if callable(x0) or has_range(x0):
            raise ValueError(
                f"{type(self).__name__} needs one starting point, and not a range or a sampler."
            )
        super().__init__(x0, names)
        if not callable(drift) or not callable(diffusion):
            raise TypeError("drift and diffusion must be callables (t, x, y, z) -> array.")
        if mean_of is not None and not callable(mean_of):
            raise TypeError("mean_of must be a callable (t, x, y, z) -> array.")
        self.drift, self.diffusion, self.mean_of = drift, diffusion, mean_of
        self.n_brownian = check_count(
            "n_brownian", self.n_states if n_brownian is None else n_brownian
        )
        self.n_common = 0 if n_common == 0 else check_count("n_common", n_common)
        if self.n_common and mean_of is None:
            raise ValueError("n_common says what a mean is conditioned on, so it needs mean_of.")

    def arguments(self) -> dict[str, Any]:
        """By default the diffusion's shape says how many Brownian motions there are."""
        arguments = super().arguments()
        if self.n_brownian == self.n_states:
            arguments.pop("n_brownian", None)
        return arguments

    def simulate(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Raise ValueError: the paths depend on the solution, so use `sigbsde.solve`."""
        raise ValueError(
            f"The paths of {type(self).__name__} depend on the solution. Use "
            "pipe = sigbsde.solve(problem), and then sigbsde.simulate(pipe, n_paths)."
        )

    def _diffusion(self, t: float, x: Array) -> NoReturn:
        raise ValueError("A coupled diffusion depends on the solution. Take value_at(...).delta.")


def keywords_of(function: Any, model: CoupledSDE) -> tuple[str, ...]:
    """Return those of "delta", "gamma" and "mean" that a drift or a diffusion is to get."""
    named = named_by(function, 4)
    while isinstance(function, Captured):
        function = function.function

    def is_open(name: str) -> bool:
        """As a default, a number is the user's own constant, such as a risk aversion."""
        return named[name] or inspect.signature(function).parameters[name].default is None

    derivatives = tuple(name for name in ("delta", "gamma") if name in named and is_open(name))
    return derivatives + ("mean",) * ("mean" in named and model.mean_of is not None)


def means_of(model: CoupledSDE, t: float, x: Array, y: Array, z: Array) -> Array:
    """Return what is to be averaged, as (n, m)."""
    assert model.mean_of is not None
    values = as_real("mean_of", model.mean_of(t, x, y, z))
    if values.ndim not in (1, 2) or len(values) != len(x):
        raise ValueError(
            f"mean_of returned shape {values.shape}, expected ({len(x)}, m): a row for each path. "
            "The solver takes the mean."
        )
    return values.reshape(len(x), -1).astype(np.float64)


@dataclass(frozen=True, eq=False)
class OnOwnColumns:
    """A driver or a control of a mean-field problem, on the columns of its solved pipeline.

    It hides the common noise, which follows the states, and passes the last columns as `mean`.
    """

    function: Any
    n_states: int
    n_common: int
    n_means: int

    def __call__(self, t: Any, x: Any, y: Any, z: Any) -> Any:
        end = x.shape[1] - self.n_means
        keywords = {"mean": x[:, end:]} if "mean" in named_by(self.function, 4) else {}
        own = x[:, np.r_[: self.n_states, self.n_states + self.n_common : end]]
        return self.function(t, own, y, z, **keywords)


def for_own_columns(control: Any, model: Any, x: Array, y: Array, z: Array) -> Any:
    """Return a control that takes rows like these, of a solved pipeline of any model."""
    if not isinstance(model, CoupledSDE) or model.mean_of is None:
        return control
    n_means = means_of(model, 0.0, x[:, : model.n_states], y, z).shape[1]
    return OnOwnColumns(control, model.n_states, model.n_common, n_means)
