"""A user's own SDE."""

from collections.abc import Callable, Sequence

import numpy as np

from sigbsde._checks import as_real
from sigbsde._types import Array
from sigbsde.models._model import Model, Start
from sigbsde.paths._dynamics import STEPWISE_VALUES


class SDE(Model):
    """dX = drift(t, X) dt + diffusion(t, X) dW, stepped by the Euler–Maruyama scheme.

    Parameters
    ----------
    x0 : float, array of shape (n_states,), or callable
        The start, or a sampler ``(rng, n_paths) -> (n_paths[, n_states])`` that draws from the
        ``numpy.random.Generator`` it is given.
    drift : callable
        Maps a float `t` and `x` of shape (n, n_states) to (n, n_states), or to a constant.
    diffusion : callable
        The same when diagonal; otherwise it gives (n, n_states, n_brownian).
    names : sequence of str, optional
        The states' names.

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

    def __init__(
        self,
        x0: Start,
        drift: Callable[[float, Array], Array],
        diffusion: Callable[[float, Array], Array],
        *,
        names: Sequence[str] | None = None,
    ) -> None:
        super().__init__(x0, names)
        if not callable(drift) or not callable(diffusion):
            raise TypeError("drift and diffusion must be callables (t, x) -> array.")
        self.drift, self.diffusion = drift, diffusion
        # More rows than states, so that one axis cannot be taken for the other.
        probe = self._starts(np.random.default_rng(0), self.n_states + 2)
        self._drift_at(0.0, probe)
        sigma = diffusion_at(self, 0.0, probe)
        self.n_brownian = sigma.shape[-1]

    def _drift_at(self, t: float, x: Array) -> Array:
        return _like_states("drift", self.drift(t, x), x)

    def _integrate(self, times: Array, starts: Array, steps: Array, brownian: Array) -> Array:
        states = np.empty((len(starts), len(times), self.n_states))
        states[:, 0] = x = starts
        for i, dt in enumerate(np.diff(times)):
            sigma, dw = diffusion_at(self, times[i], x), steps[:, i]
            shock = sigma * dw if sigma.ndim == 2 else np.einsum("nsd,nd->ns", sigma, dw)
            states[:, i + 1] = x = x + self._drift_at(times[i], x) * dt + shock
        return states


def diffusion_at(model: Model, t: float, x: Array) -> Array:
    """A model's diffusion, as (n, n_states) when diagonal and else (n, n_states, n_brownian)."""
    sigma = as_real("diffusion", model.diffusion(t, x))
    if sigma.ndim == 3 and sigma.shape[:2] in (x.shape, (1, x.shape[1])):
        return np.broadcast_to(sigma, (*x.shape, sigma.shape[2]))
    return _like_states("diffusion", sigma, x, f" or ({len(x)}, {x.shape[1]}, n_brownian)")


def _like_states(name: str, result: Array, x: Array, alternative: str = "") -> Array:
    values = as_real(name, result)
    if values.shape == x.shape:
        return values
    if values.shape in ((), x.shape[1:]):
        return np.broadcast_to(values, x.shape)
    if values.shape == (x.size,) and x.shape[1] == 1:
        return values[:, None]
    raise ValueError(
        f"{name} returned shape {values.shape}, expected {x.shape}{alternative}: a row for each "
        "path and a column for each state."
    )
