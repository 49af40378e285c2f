"""A forward process that depends on the solution."""

from collections.abc import Callable, Sequence
from typing import Any, NoReturn, Protocol

import numpy as np

from sigbsde._checks import check_count
from sigbsde._types import Array
from sigbsde.models._model import Model, Start, as_diffusion, like_states
from sigbsde.models._sde import shocks
from sigbsde.models._uniform import has_range
from sigbsde.paths._dynamics import STEPWISE_VALUES, Chunk, Draws

# A state counts as noiseless if its noise is below the first share of its mean move. Its starts
# then spread over the second share. More explores further, and trains less on the true path.
_QUIET, _EXPLORED = 0.1, 0.4


class CoupledSDE(Model):
    """dX = drift(t, X, Y, Z) dt + diffusion(t, X, Y, Z) dW. `sigbsde.solve` solves such a problem.

    Parameters
    ----------
    x0 : float or array of shape (n_states,)
        The start.
    drift, diffusion : callable
        As for `SDE`, with two more NumPy arrays: `y` (n,) and `z` (n, n_brownian). For k equations
        both have an axis of k after the first.
    names : sequence of str, optional
        The states' names.
    n_brownian : int, optional
        Needed only if the diffusion is a matrix that is not square, and reads `z`.

    Examples
    --------
    >>> from sigbsde import CoupledSDE
    >>> controlled = CoupledSDE([1.0, 1.0], lambda t, x, y, z: -z, lambda t, x, y, z: 1.0)
    """

    def __init__(
        self,
        x0: Start,
        drift: Callable[..., Array],
        diffusion: Callable[..., Array],
        *,
        names: Sequence[str] | None = None,
        n_brownian: int | None = None,
    ) -> None:
        if callable(x0) or has_range(x0):
            raise ValueError("A CoupledSDE needs one starting point, and not a range or a sampler.")
        super().__init__(x0, names)
        if not callable(drift) or not callable(diffusion):
            raise TypeError("drift and diffusion must be callables (t, x, y, z) -> array.")
        self.drift, self.diffusion = drift, diffusion
        self.n_brownian = check_count(
            "n_brownian", self.n_states if n_brownian is None else n_brownian
        )

    def simulate(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Raise ValueError: the paths depend on the solution, so use `sigbsde.solve`."""
        raise ValueError(
            "A CoupledSDE's paths depend on the solution. Use pipe = sigbsde.solve(problem), and "
            "then sigbsde.simulate(pipe, n_paths)."
        )

    def _diffusion(self, t: float, x: Array) -> NoReturn:
        raise ValueError("A coupled diffusion depends on the solution. Take value_at(...).delta.")

    def _integrate(self, times: Array, starts: Array, steps: Array, brownian: Array) -> NoReturn:
        self.simulate()


class Policy(Protocol):
    """A guess at the solution, as a function of the path so far."""

    def along(self, times: Array, states: Array) -> Callable[[int], Array]:
        """Return a function of a grid index i that gives Y and Z there, (n, k, 1 + n_brownian).

        Call it for each i in turn, once `states` is filled up to i.
        """


class Following(Model):
    """A coupled model under a policy, by Euler steps. `y_shape` is that of one path's Y."""

    _chunk_values = STEPWISE_VALUES
    _may_change = False  # `solve` reads its paths at once, and `simulate` has a copy of the model.

    def __init__(
        self, model: CoupledSDE, y_shape: tuple[int, ...], n_brownian: int, policy: Policy
    ) -> None:
        super().__init__(model.x0, model.names)
        self.model, self.y_shape, self.n_brownian, self.policy = model, y_shape, n_brownian, policy

    def under(self, policy: Policy) -> "Following":
        return Following(self.model, self.y_shape, self.n_brownian, policy)

    def exploring(self, times: Array, some: Chunk) -> "Following":
        """Return a copy that randomises the start of each noiseless state.

        A noiseless state takes one value at each time, so the network could not learn how Y
        depends on it.
        """
        assert some.policy is not None
        middle, varied = len(times) // 2, self.under(self.policy)
        sigma = self.diffusion_at(times[middle], some.states[:, middle], some.policy[:, middle])
        noise = np.sqrt(np.sum(np.atleast_3d(sigma) ** 2, axis=2).mean(axis=0) * np.ptp(times))
        start, ways = some.states[0, 0], (some.states[:, -1] - some.states[:, 0]).mean(axis=0)
        ways *= _EXPLORED * (noise < _QUIET * np.abs(ways))
        if ways.any():
            varied.x0 = lambda rng, n: start + ways * rng.uniform(-0.5, 1, (n, len(ways))).clip(0)
        return varied

    def drift_at(self, t: float, x: Array, solution: Array) -> Array:
        return like_states("drift", self.model.drift(t, x, *self._unknowns(solution)), x)

    def diffusion_at(self, t: float, x: Array, solution: Array) -> Array:
        diffusion: Any = self.model.diffusion
        return as_diffusion(diffusion(t, x, *self._unknowns(solution)), x)

    def _unknowns(self, solution: Array) -> tuple[Array, Array]:
        solution = solution.reshape(len(solution), *self.y_shape, -1)
        return solution[..., 0], solution[..., 1:]

    def _integrate(self, times: Array, starts: Array, steps: Array, brownian: Array) -> NoReturn:
        raise NotImplementedError

    def _run(
        self, times: Array, starts: Array, steps: Array, brownian: Array, draws: Draws
    ) -> Chunk:
        states = np.repeat(starts[:, None], len(times), axis=1)
        solution_at, followed = self.policy.along(times, states), []
        for i, dt in enumerate(np.diff(times)):
            x, solution = states[:, i].copy(), solution_at(i)
            shock = shocks(self.diffusion_at(times[i], x, solution), steps[:, i])
            states[:, i + 1] = x + self.drift_at(times[i], x, solution) * dt + shock
            followed.append(solution.reshape(len(x), -1).astype(np.float32))
        last = solution_at(len(times) - 1).reshape(len(starts), -1).astype(np.float32)
        return Chunk(states, brownian, policy=np.stack([*followed, last], axis=1))
