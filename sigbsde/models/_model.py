"""What every forward model shares: where it starts, and simulation from a seed."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from sigbsde._checks import as_real, as_seed, check_between, check_count, check_finite
from sigbsde._public import Public
from sigbsde._types import Array, PathFunction, RandomState
from sigbsde.paths._dynamics import CACHE_VALUES, Dynamics
from sigbsde.paths._paths import Paths, as_names, paths_from
from sigbsde.paths._selection import Selection
from sigbsde.paths._sources import Recipe

Start = ArrayLike | Callable[[np.random.Generator, int], ArrayLike]


class Model(Public, ABC):
    """A forward process, driven by independent standard Brownian motions."""

    n_brownian: int
    diffusion: Callable[[float, Array], Array]
    _chunk_values = CACHE_VALUES
    _is_markov = True
    # How many of the leading states are prices that can be traded; None for all.
    _n_traded: int | None = None

    def __init__(self, x0: Start, names: Sequence[str] | None) -> None:
        self.x0 = x0
        self.n_states = self._starts(np.random.default_rng(0), 3).shape[1]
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
        """Return `Paths` on an even grid over [0, horizon], to be generated when read."""
        n_paths, n_steps = check_count("n_paths", n_paths), check_count("n_steps", n_steps)
        times = np.linspace(0.0, check_between("horizon", horizon), n_steps + 1)
        recipe = Recipe(self._dynamics, times, as_seed(random_state))
        return paths_from(Selection(recipe, range(n_paths)), functionals, self.names)

    @property
    def _dynamics(self) -> Dynamics:
        return Dynamics(
            self.n_states,
            self.n_brownian,
            self._starts,
            self._integrate,
            self._chunk_values,
            self._is_markov,
        )

    def _starts(self, rng: np.random.Generator, n_paths: int) -> Array:
        if callable(self.x0):
            starts = as_real("x0", self.x0(rng, n_paths))
            if starts.ndim not in (1, 2) or len(starts) != n_paths:
                raise ValueError(
                    f"x0(rng, {n_paths}) returned shape {starts.shape}, expected ({n_paths},) or "
                    f"({n_paths}, n_states)."
                )
        else:
            point = np.atleast_1d(as_real("x0", self.x0))
            if point.ndim != 1 or not point.size:
                raise ValueError(
                    f"x0 has shape {point.shape}. Pass a number, one number for each state, or a "
                    "sampler (rng, n_paths) -> starts."
                )
            starts = np.broadcast_to(point, (n_paths, len(point)))
        check_finite("x0", starts)
        return starts.reshape(n_paths, -1).astype(np.float64)

    def _per_state(self, name: str, value: ArrayLike) -> Array:
        array = np.atleast_1d(as_real(name, value)).astype(np.float64)
        if array.shape not in ((1,), (self.n_states,)):
            raise ValueError(
                f"{name} has shape {array.shape}, but x0 has {self.n_states} states. Pass one "
                "number, or one for each state."
            )
        check_finite(name, array)
        return np.resize(array, self.n_states)

    @abstractmethod
    def _integrate(self, times: Array, starts: Array, steps: Array, brownian: Array) -> Array:
        """The states, given W's increments and values. No path may affect another."""


def n_traded(model: Model) -> int:
    return model._n_traded or model.n_states  # noqa: SLF001


def is_markov(model: Model) -> bool:
    return model._is_markov  # noqa: SLF001
