"""What the simulation of paths needs to know of a forward model."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np

from sigbsde._public import Public
from sigbsde._types import Array
from sigbsde.callables._keywords import Constants
from sigbsde.market._market import NO_MARKET, Market
from sigbsde.paths._jumps import JumpEvents, Jumps
from sigbsde.paths._ranges import Parameters, Ranges

# The values that are generated at a time: few enough to stay in the processor's cache.
CACHE_VALUES = 2**19
# A Python loop over the steps pays for itself only on many paths at a time.
STEPWISE_VALUES = 2**22

# Maps j and a width to the uniforms of each path's j-th jump, (n, width).
Draws = Callable[[int, int], Array]


class Chunk(NamedTuple):
    """Some paths, in float64.

    brownian : W, or None.
    policy : for a coupled model, the guess at the solution that it followed at each time.
    gains : what a hedge by that guess gained in each step, less its mean, (n, n_steps, k).
    """

    states: Array
    brownian: Any
    jumps: JumpEvents | None = None
    policy: Array | None = None
    gains: Array | None = None


class Dynamics(Public, ABC):
    """How states follow from Brownian paths. It is the base of every model."""

    n_states: int
    n_brownian: int
    x0: Any
    jumps: Jumps | None = None
    #: How many values to generate at a time.
    chunk_values = CACHE_VALUES
    #: Whether the states alone decide the law of their future.
    is_markov = True
    #: Whether the states have their true law on any grid.
    is_exact = False
    #: Whether the paths follow a guess at the solution.
    is_coupled = False

    @property
    def market(self) -> Market:
        """Its dividends, or the curve that its short rate follows."""
        return NO_MARKET

    @property
    @abstractmethod
    def ranges(self) -> Ranges: ...

    @property
    @abstractmethod
    def constants(self) -> Constants: ...

    @abstractmethod
    def starts(self, rng: np.random.Generator, n_paths: int) -> Array:
        """Return (n_paths, n_states), with the middle of any range."""

    @abstractmethod
    def evolve(
        self, times: Array, starts: Array, brownian: Array, draws: Draws, parameters: Parameters
    ) -> Chunk:
        """Return the paths that W drives from these starts. The times may begin after 0."""

    @abstractmethod
    def loadings(self, times: Array, x: Array, parameters: Parameters) -> Array:
        """Return the diffusion, where each row of `x` has its own time.

        It is (n, n_states) when diagonal, and else (n, n_states, n_brownian).
        """

    def marginal(self, columns: list[int]) -> "Self | None":
        """Return the model of these states alone, or None if they cannot do without the others."""
        return self if columns == list(range(self.n_states)) else None

    def after(self, times: Array, states: Array, brownian: Any, parameters: Parameters) -> Self:
        """Return it as it goes on from these paths, which may be one for all. W may be None."""
        return self
