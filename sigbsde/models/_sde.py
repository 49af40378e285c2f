"""A user's own SDE."""

import copy
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, Self

import numpy as np

from sigbsde._types import Array
from sigbsde.callables._keywords import named_by
from sigbsde.models._model import Model, Start, diffusion_at, like_states
from sigbsde.models._uniform import Uniform, check_range
from sigbsde.paths._dynamics import STEPWISE_VALUES
from sigbsde.paths._ranges import Parameters


class SDE(Model):
    """dX = drift(t, X) dt + diffusion(t, X) dW, stepped by the Euler–Maruyama scheme.

    Parameters
    ----------
    x0 : float, array of shape (n_states,), or callable
        The start, or a sampler ``(rng, n_paths) -> (n_paths[, n_states])`` that draws from the
        ``numpy.random.Generator`` it is given. Any entry may be a `Uniform`.
    drift : callable
        Maps a float `t` and `x` of shape (n, n_states) to (n, n_states), or to a constant.
    diffusion : callable
        The same when diagonal; otherwise it gives (n, n_states, n_brownian).
    names : sequence of str, optional
        The states' names.
    parameters : dict, optional
        A number or a `Uniform` for each name. The callables get those that they have a keyword
        for, as in ``lambda t, x, kappa: -kappa * x``. One that has a range comes as (n, 1).

    Notes
    -----
    The callables run in several threads, each time that the paths are read. They must be pure
    functions that treat each row on its own.

    Examples
    --------
    >>> from sigbsde import SDE
    >>> SDE(0.03, lambda t, x: 0.5 * (0.04 - x), lambda t, x: 0.01).simulate(10, 50).shape
    (10, 51, 1)
    """

    _chunk_values = STEPWISE_VALUES
    _is_homogeneous = False
    _values: Mapping[str, Any] = {}

    def __init__(
        self,
        x0: Start,
        drift: Callable[..., Array],
        diffusion: Callable[..., Array],
        *,
        names: Sequence[str] | None = None,
        parameters: Mapping[str, float | Uniform] | None = None,
    ) -> None:
        super().__init__(x0, names)
        if not callable(drift) or not callable(diffusion):
            raise TypeError("drift and diffusion must be callables (t, x) -> array.")
        self.drift, self.diffusion = drift, diffusion
        self._declare(parameters or {})
        # More rows than states, so that one axis cannot be taken for the other.
        probe = self._starts(np.random.default_rng(0), self.n_states + 2)
        lows = {n: np.full(len(probe), r.low) for n, (_, _, r) in self._ranged.items()}
        like_states("drift", self._at(lows)._bound(drift)(0.0, probe), probe)  # noqa: SLF001
        self.n_brownian = diffusion_at(self, 0.0, probe, lows).shape[-1]

    def _declare(self, parameters: Mapping[str, Any]) -> None:
        for name in parameters:
            if not isinstance(name, str) or not name.isidentifier():
                raise ValueError(f"A parameter's name must be usable as a keyword, got {name!r}.")
        self._values = {n: check_range(n, value, -np.inf) for n, value in parameters.items()}
        self._ranged = {n: (n, 0, v) for n, v in self._values.items() if isinstance(v, Uniform)}

    def _at(self, parameters: Parameters) -> Self:
        if not parameters:
            return self
        twin, columns = copy.copy(self), {name: parameters[name][:, None] for name in self._ranged}
        vars(twin).update(_values={**self._values, **columns})
        return twin

    def _bound(self, function: Callable[..., Array]) -> Callable[..., Array]:
        """With the parameters that it names filled in."""
        if not self._values:
            return function
        named = named_by(function, 2)
        if unknown := [n for n, is_needed in named.items() if is_needed and n not in self._values]:
            raise TypeError(f"{function} takes {unknown}, but parameters has {list(self._values)}.")
        return partial(function, **{n: v for n, v in self._values.items() if n in named})

    def _diffusion(self, t: float, x: Array) -> Array:
        return self._bound(self.diffusion)(t, x)

    def _integrate(self, times: Array, starts: Array, steps: Array, brownian: Array) -> Array:
        states, drift = np.empty((len(starts), len(times), self.n_states)), self._bound(self.drift)
        states[:, 0] = x = starts
        for i, dt in enumerate(np.diff(times)):
            sigma, dw = diffusion_at(self, times[i], x, {}), steps[:, i]
            shock = sigma * dw if sigma.ndim == 2 else np.einsum("nsd,nd->ns", sigma, dw)
            states[:, i + 1] = x = x + like_states("drift", drift(times[i], x), x) * dt + shock
        return states
