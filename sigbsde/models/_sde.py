"""A user's own SDE."""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from sigbsde._types import Array
from sigbsde.callables._keywords import named_by
from sigbsde.models._arrivals import Arrivals
from sigbsde.models._model import Model, Start, like_states
from sigbsde.models._uniform import Uniform, check_range
from sigbsde.paths._dynamics import STEPWISE_VALUES, Chunk, Draws
from sigbsde.paths._jumps import Jumps, check_jumps, intensity_at, marks_of
from sigbsde.paths._ranges import Parameters, rows_of


class SDE(Model):
    """dX = drift(t, X) dt + diffusion(t, X) dW, with any jumps, stepped by the Euler scheme.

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
        A problem's driver, payoffs and functionals may take them by keyword too.
    jumps : Jumps, optional
        Those within a step come first, one after another, and then the step's diffusion.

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

    chunk_values = STEPWISE_VALUES
    varies_in_time = True
    _values: Mapping[str, Any] = {}

    def __init__(
        self,
        x0: Start,
        drift: Callable[..., Array],
        diffusion: Callable[..., Array],
        *,
        names: Sequence[str] | None = None,
        parameters: Mapping[str, float | Uniform] | None = None,
        jumps: Jumps | None = None,
    ) -> None:
        super().__init__(x0, names)
        if not callable(drift) or not callable(diffusion):
            raise TypeError("drift and diffusion must be callables (t, x) -> array.")
        self.drift, self.diffusion = drift, diffusion
        self._declare(parameters or {})
        # More rows than states, so that one axis cannot be taken for the other.
        starts = self.starts(np.random.default_rng(0), self.n_states + 2)
        lows = {n: np.full(len(starts), r.low) for n, (_, _, r) in self._ranged.items()}
        model: SDE = self._at(lows)
        like_states("drift", model._bound(drift)(0.0, starts), starts)
        self.n_brownian = self.diffusion_at(0.0, starts, lows).shape[-1]
        check_jumps(jumps)
        if jumps is not None:
            self._intensity = jumps.intensity
            self.jumps = replace(jumps, intensity=self._with_constants(jumps.intensity))
            self.jump_moves(0.0, starts, lows)

    def arguments(self) -> dict[str, Any]:
        jumps = self.jumps and replace(self.jumps, intensity=self._intensity)
        return super().arguments() | {"parameters": dict(self._values), "jumps": jumps}

    def _with_constants(self, intensity: Any) -> Any:
        """Bind constant parameters into the intensity, since paths carry only those that vary."""
        constants = self._declared
        if not callable(intensity):
            return constants.get(intensity, intensity)
        named = {name: constants[name] for name in named_by(intensity, 2) if name in constants}
        return partial(intensity, **named) if named else intensity

    def _declare(self, parameters: Mapping[str, Any]) -> None:
        for name in parameters:
            if not isinstance(name, str) or not name.isidentifier():
                raise ValueError(f"A parameter's name must be usable as a keyword, got {name!r}.")
        self._values = {n: check_range(n, value, -np.inf) for n, value in parameters.items()}
        self._ranged = {n: (n, 0, v) for n, v in self._values.items() if isinstance(v, Uniform)}
        self._declared = {n: v for n, v in self._values.items() if n not in self._ranged}

    def _at(self, parameters: Parameters) -> "SDE":
        if not parameters:
            return self
        model: SDE = copy.copy(self)
        model._values = {
            **self._values,
            **{name: parameters[name][:, None] for name in self._ranged},
        }
        return model

    def _bound(self, function: Callable[..., Array], n_fixed: int = 2) -> Callable[..., Array]:
        """Return `function` with the parameters that it takes by keyword filled in."""
        if not self._values:
            return function
        named = named_by(function, n_fixed)
        if unknown := [n for n, is_needed in named.items() if is_needed and n not in self._values]:
            raise TypeError(f"{function} takes {unknown}, but parameters has {list(self._values)}.")
        return partial(function, **{n: v for n, v in self._values.items() if n in named})

    def _diffusion(self, t: float, x: Array) -> Array:
        return self._bound(self.diffusion)(t, x)

    def coefficients(self, t: float, x: Array, parameters: Parameters) -> Array:
        model: SDE = self._at(parameters)
        parts = [like_states("drift", model._bound(self.drift)(t, x), x)]
        if self.jumps is not None:
            parts.append(intensity_at(self.jumps.intensity, t, x, parameters)[:, None])
        return np.hstack([super().coefficients(t, x, parameters), *parts])

    def _jump_sizes(self, t: float, x: Array, marks: Array) -> Array:
        assert self.jumps is not None
        if self.jumps.size is not None:
            return like_states("size", self._bound(self.jumps.size, 3)(t, x, marks), x)
        if marks.shape[1] not in (1, x.shape[1]):
            raise ValueError("jumps needs a size, unless it has one mark or one for each state.")
        return np.broadcast_to(marks, x.shape)

    def _run(self, times: Array, starts: Array, brownian: Array, draws: Draws) -> Chunk:
        if self.jumps is None:
            return super()._run(times, starts, brownian, draws)
        arrivals = Arrivals(draws, marks_of(self.jumps), len(starts))
        states = self._integrate(times, starts, brownian, partial(self._jump, arrivals))
        return Chunk(states, brownian, arrivals.events())

    def _jump(self, arrivals: Arrivals, t: float, end: float, x: Array) -> None:
        """Apply to `x`, in place, the jumps between `t` and `end`."""
        assert self.jumps is not None
        intensity, values = self.jumps.intensity, {n: self._values[n][:, 0] for n in self._ranged}

        def on_jump(rows: Array, marks: Array) -> Array:
            own = rows_of(values, rows)
            model: SDE = self._at(own)
            x[rows] += model._jump_sizes(t, x[rows], marks)
            return intensity_at(intensity, t, x[rows], own)

        arrivals.advance(t, end, intensity_at(intensity, t, x, values), on_jump)

    def _integrate(
        self,
        times: Array,
        starts: Array,
        brownian: Array,
        jump: Callable[[float, float, Array], None] | None = None,
    ) -> Array:
        states, drift = [starts], self._bound(self.drift)
        for i, dt in enumerate(np.diff(times)):
            x = states[-1].copy()  # Jumps write to it, and so may users' callables.
            if jump is not None:
                jump(times[i], times[i + 1], x)
            shock = shocks(self.diffusion_at(times[i], x, {}), brownian[:, i + 1] - brownian[:, i])
            states.append(x + like_states("drift", drift(times[i], x), x) * dt + shock)
        return np.stack(states, axis=1)


def shocks(sigma: Array, steps: Array) -> Array:
    """Return σ ΔW, for a diagonal or a full diffusion."""
    return sigma * steps if sigma.ndim == 2 else np.einsum("nsd,nd->ns", sigma, steps)
