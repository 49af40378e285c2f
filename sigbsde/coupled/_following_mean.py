"""A mean-field equation made an ordinary coupled one, by a guess at its mean.

The common noise follows the model's own states, and the mean is the last of the functionals.
`OnOwnStates` and `OnOwnColumns` hide both from the user's callables, and hand them the mean by
keyword. Saved solvers name their fields.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from sigbsde._checks import check_finite
from sigbsde._types import Array
from sigbsde.coupled._conditional_mean import ConditionalMean
from sigbsde.coupled._following import Following, Walk
from sigbsde.models._coupled import CoupledSDE, means_of
from sigbsde.models._model import as_diffusion, like_states
from sigbsde.paths._paths import as_names


@dataclass(frozen=True, eq=False)
class OnOwnStates:
    """A terminal or a functional. With a `mean`, it gets that at the last time by keyword."""

    function: Any
    n_states: int
    mean: ConditionalMean | None = None

    def __call__(self, times: Array, states: Array) -> Any:
        keywords = {} if self.mean is None else {"mean": self.mean(times, states)[:, -1]}
        return self.function(times, states[..., : self.n_states], **keywords)


class _WithMean(NamedTuple):
    walk: Walk
    mean_at: Callable[[int, Array], Array]

    def __call__(self, i: int) -> Array:
        guess = self.walk(i)
        return np.hstack([guess, self.mean_at(i, guess)])

    def was_right(self) -> bool:
        return self.walk.was_right()


class FollowingMean(Following):
    """A mean-field model under a policy and a `mean`, with which each guess ends.

    averager : if set, the paths interact. It maps a point's index and what is to be averaged there
        to the means, in the place of `mean`.
    """

    mean: ConditionalMean
    averager: Callable[[int, Array], Array] | None = None

    def __init__(self, model: CoupledSDE, *args: Any) -> None:
        super().__init__(model, *args)
        self.n_own, n_common = model.n_states, model.n_common
        self.x0 = np.append(model.x0, np.zeros(n_common))
        self.n_states += n_common
        if self.names is not None:
            common = ["common"] if n_common == 1 else [f"common_{j}" for j in range(n_common)]
            self.names = as_names([*self.names, *common], self.n_states)

    def drift_under(self, t: float, x: Array, guess: Array) -> Array:
        own, drift = x[:, : self.n_own], np.zeros(x.shape)
        result = self._call("drift", t, own, self._own_parts(guess))
        drift[:, : self.n_own] = like_states("drift", result, own)
        return drift

    def diffusion_under(self, t: float, x: Array, guess: Array) -> Array:
        own, n_common = x[:, : self.n_own], self.model.n_common
        sigma = as_diffusion(self._call("diffusion", t, own, self._own_parts(guess)), own)
        if not n_common:
            return sigma
        sigma = sigma[..., None] * np.eye(self.n_own) if sigma.ndim == 2 else sigma
        if n_common > (d := sigma.shape[2]):
            raise ValueError(
                f"n_common is {n_common}, and the diffusion has {d} Brownian motions. Return a "
                "matrix (n, n_states, n_brownian), whose last columns are for the common noise."
            )
        return np.hstack([sigma, np.broadcast_to(np.eye(d)[-n_common:], (len(x), n_common, d))])

    def _own_parts(self, guess: Array) -> dict[str, Array]:
        parts, own = self.unpacked(guess), slice(self.n_own)
        if "delta" in parts:
            parts["delta"] = parts["delta"][..., own]
        if "gamma" in parts:
            parts["gamma"] = parts["gamma"][..., own, own]
        return parts

    def _walk(self, times: Array, states: Array, brownian: Array) -> Walk:
        walk = super()._walk(times, states, brownian)
        if (averager := self.averager) is None:
            means = self.mean(times, brownian)
            return _WithMean(walk, lambda i, guess: means[:, i])

        def mean_at(i: int, guess: Array) -> Array:
            x, parts = states[:, i, : self.n_own].copy(), self.unpacked(guess)
            found = means_of(self.model, times[i], x, parts["y"], parts["z"])
            check_finite("The result of mean_of", found)
            return averager(i, found)

        return _WithMean(walk, mean_at)
