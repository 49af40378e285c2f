"""A coupled model made ordinary, by a policy: a guess at the solution along the path so far.

A guess is a row of numbers for each path: Y, Z, any `Derivatives` and any mean, each flattened.
"""

import copy
import math
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from sigbsde._checks import NotFiniteError
from sigbsde._types import Array
from sigbsde.market._curve import Curve, integrated_rate
from sigbsde.models._coupled import CoupledSDE, keywords_of
from sigbsde.models._model import Model, as_diffusion, like_states
from sigbsde.models._sde import shocks
from sigbsde.models._uncertain_volatility import UncertainVolatility
from sigbsde.paths._dynamics import STEPWISE_VALUES, Chunk, Draws

# A state counts as noiseless if its noise is below the first share of its mean move. Its starts
# then spread over the second share. More explores further, and trains less on the true path.
_QUIET, _EXPLORED = 0.1, 0.4


class Derivatives(NamedTuple):
    """Which of Y's derivatives in the states a guess has. Without `cross`, gamma is diagonal."""

    delta: bool = False
    gamma: bool = False
    cross: bool = True


class Walk(Protocol):
    """A policy along paths that are being simulated."""

    def __call__(self, i: int) -> Array:
        """Return the guess at the grid's i-th point.

        Call it for each i in turn, once the states are filled up to i.
        """

    def was_right(self) -> bool:
        """Return whether its shortcuts held on the finished paths. If not, the next takes none."""


class Policy(Protocol):
    def along(self, times: Array, states: Array, derivatives: Derivatives) -> Walk: ...


class Following(Model):
    """A coupled model under a policy. `y_shape` is that of one path's Y.

    Steps are Euler's, but for the drift, which is extrapolated from the last two points to the
    step's middle (Adams and Bashforth). That costs nothing, and where the diffusion is constant it
    leaves a bias of the order Δt² in place of Δt.

    extrapolates : whether it does so. Solvers of format 2 were trained, and simulate, without.
    is_recorded : whether the paths carry the guesses that they followed.
    has_gains : whether they carry the gains of hedging with those guesses, which needs gamma.
    """

    chunk_values = STEPWISE_VALUES
    is_coupled = True
    is_recorded = has_gains = False
    extrapolates = True

    def __init__(
        self, model: CoupledSDE, y_shape: tuple[int, ...], n_brownian: int, policy: Policy
    ) -> None:
        super().__init__(model.x0, model.names)
        self.model, self.y_shape, self.n_brownian, self.policy = model, y_shape, n_brownian, policy
        self._built_in = model.constants.built_in
        self.keywords = {n: keywords_of(getattr(model, n), model) for n in ("drift", "diffusion")}
        read = self.keywords["drift"] + self.keywords["diffusion"]
        self.reads_derivatives = "delta" in read or "gamma" in read
        self.derivatives = Derivatives(self.reads_derivatives, "gamma" in read)

    def but(self, **attributes: Any) -> Self:
        """Return a copy with other values for these attributes."""
        other = copy.copy(self)
        vars(other).update(attributes)
        return other

    def exploring(self, times: Array, some: Chunk) -> Self:
        """Return a copy that randomises the start of each noiseless state.

        A noiseless state takes one value at each time, so the network could not learn how Y
        depends on it.
        """
        assert some.policy is not None
        middle = len(times) // 2
        sigma = self.diffusion_under(times[middle], some.states[:, middle], some.policy[:, middle])
        noise = np.sqrt(np.sum(np.atleast_3d(sigma) ** 2, axis=2).mean(axis=0) * np.ptp(times))
        start, ways = some.states[0, 0], (some.states[:, -1] - some.states[:, 0]).mean(axis=0)
        ways *= _EXPLORED * (noise < _QUIET * np.abs(ways))
        if not ways.any():
            return self
        return self.but(
            x0=lambda rng, n: start + ways * rng.uniform(-0.5, 1, (n, len(ways))).clip(0)
        )

    def unpacked(self, guess: Array) -> dict[str, Array]:
        """Return a guess's parts by name, as views in the shapes that the user's callables get."""
        d, (has_delta, has_gamma, _) = self.n_states, self.derivatives
        shapes: dict[str, tuple[int, ...]] = {"y": (), "z": (self.n_brownian,)}
        shapes |= {"delta": (d,)} if has_delta else {}
        shapes |= {"gamma": (d, d)} if has_gamma else {}
        parts, end = {}, 0
        for name, shape in shapes.items():
            start, end = end, end + math.prod(self.y_shape + shape)
            parts[name] = guess[:, start:end].reshape(len(guess), *self.y_shape, *shape)
        return parts | {"mean": guess[:, end:]}

    def drift_under(self, t: float, x: Array, guess: Array) -> Array:
        return like_states("drift", self._call("drift", t, x, self.unpacked(guess)), x)

    def diffusion_under(self, t: float, x: Array, guess: Array) -> Array:
        return as_diffusion(self._call("diffusion", t, x, self.unpacked(guess)), x)

    def _call(self, name: str, t: float, x: Array, parts: dict[str, Array]) -> Any:
        keywords = {keyword: parts[keyword] for keyword in self.keywords[name]}
        return getattr(self.model, name)(t, x, parts["y"], parts["z"], **keywords)

    def _walk(self, times: Array, states: Array, brownian: Array) -> Walk:
        return self.policy.along(times, states, self.derivatives)

    def _step(
        self, times: Array, x: Array, drifts: list[Array], sigma: Array, dw: Array
    ) -> tuple[Array, Array]:
        """Return the mean state at the last of two or three `times`, and the noise about it."""
        lengths, drift = np.diff(times), drifts[-1]
        if len(drifts) > 1 and self.extrapolates:
            drift = drift + (drift - drifts[0]) * (lengths[1] / lengths[0] / 2)
        return x + drift * lengths[-1], shocks(sigma, dw)

    def curvature(self, gamma: Array, sigma: Array) -> Array:
        """Return σσᵀ : Γ for each equation, (n, k)."""
        gamma = gamma.reshape(len(gamma), -1, self.n_states, self.n_states)
        if sigma.ndim == 2:
            return np.einsum("nkss,ns->nk", gamma, sigma**2)
        return np.einsum("nkst,nst->nk", gamma, sigma @ sigma.mT)

    def _gains(self, guess: Array, noise: Array, sigma: Array, dw: Array, dt: float) -> Array:
        """Return what the guess's delta and gamma gain in a step, less its mean, (n, k)."""
        parts, (n, d), shock = self.unpacked(guess), noise.shape, shocks(sigma, dw)
        delta, gamma = parts["delta"].reshape(n, -1, d), parts["gamma"].reshape(n, -1, d, d)
        square = np.einsum("nkst,ns,nt->nk", gamma, shock, shock)
        return (
            np.einsum("nks,ns->nk", delta, noise) + (square - self.curvature(gamma, sigma) * dt) / 2
        )

    def _run(self, times: Array, starts: Array, brownian: Array, draws: Draws) -> Chunk:
        states, x = np.repeat(starts[:, None], len(times), axis=1), starts.copy()
        walk, drifts = self._walk(times, states, brownian), list[Array]()
        followed, gains = [], []
        for i, t in enumerate(times):
            guess = walk(i)
            if self.is_recorded:
                followed.append(guess.astype(np.float32))
            if i + 1 == len(times):
                break
            drifts = [*drifts[-1:], self.drift_under(t, x, guess)]
            sigma, dw = self.diffusion_under(t, x, guess), brownian[:, i + 1] - brownian[:, i]
            mean, noise = self._step(times[max(i - 1, 0) : i + 2], x, drifts, sigma, dw)
            x = states[:, i + 1] = mean + noise
            self._check(x, t)
            if self.has_gains:
                gains.append(self._gains(guess, noise, sigma, dw, times[i + 1] - t))
        if not walk.was_right():
            return self._run(times, starts, brownian, draws)
        policy, hedge = (np.stack(rows, axis=1) if rows else None for rows in (followed, gains))
        return Chunk(states, brownian, policy=policy, gains=hedge)

    def _check(self, x: Array, t: float) -> None:
        if self.reads_derivatives and not np.isfinite(x).all():
            raise NotFiniteError(
                f"The drift or the diffusion is not finite at t = {t:g}. Until the iteration has "
                "settled, delta and gamma may be zero or have either sign, so bound what you take "
                "from them."
            )


class FollowingStocks(Following):
    """`UncertainVolatility` under a policy, by lognormal steps."""

    n_positive = None

    def __init__(self, model: UncertainVolatility, *args: Any) -> None:
        super().__init__(model, *args)
        self.rate: Any = model.rate
        self.derivatives = Derivatives(delta=True, gamma=True, cross=False)

    def _step(
        self, times: Array, x: Array, drifts: list[Array], sigma: Array, dw: Array
    ) -> tuple[Array, Array]:
        ends, volatility, rate = times[-2:], sigma / x, self.rate
        mean = x * np.exp(
            np.diff(integrated_rate(rate, ends) if isinstance(rate, Curve) else rate * ends)
        )
        return mean, mean * np.expm1(volatility * (dw - volatility * np.diff(ends) / 2))
