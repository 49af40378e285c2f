"""What a recipe needs to know of a forward model."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from sigbsde._types import Array

CACHE_VALUES = 2**17
# A Python loop over the steps pays for itself only on many paths at a time.
STEPWISE_VALUES = 2**22


@dataclass(frozen=True)
class Dynamics:
    """How states follow from Brownian paths.

    starts : maps a generator and a number of paths to (n, n_states).
    integrate : maps times, starts, and W's increments and values to the states.
    chunk_values : how many values to generate at a time.
    is_markov : whether `integrate` can go on from any time and state.
    """

    n_states: int
    n_brownian: int
    starts: Callable[[np.random.Generator, int], Array]
    integrate: Callable[[Array, Array, Array, Array], Array]
    chunk_values: int
    is_markov: bool

    def with_drift(self, theta: Callable[[float, Array], Array]) -> Self:
        """The dynamics under dW + θ(t, X) dt, with θ (n, n_brownian) held over each step."""
        if not self.is_markov:
            raise ValueError("This model remembers its past, so its drift cannot follow its state.")

        def integrate(times: Array, starts: Array, steps: Array, brownian: Array) -> Array:
            states = np.empty((len(starts), len(times), self.n_states))
            states[:, 0] = starts
            for i, dt in enumerate(np.diff(times)):
                step = (steps[:, i] + theta(times[i], states[:, i]) * dt)[:, None]
                path = np.concatenate([np.zeros_like(step), step], axis=1)
                states[:, i + 1] = self.integrate(times[i : i + 2], states[:, i], step, path)[:, 1]
            return states

        return replace(self, integrate=integrate, chunk_values=STEPWISE_VALUES)
