"""What the simulation of paths needs to know of a forward model."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from sigbsde._types import Array
from sigbsde.callables._keywords import NO_CONSTANTS, Constants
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


@dataclass(frozen=True)
class Dynamics:
    """How states follow from Brownian paths.

    starts : maps a generator and a number of paths to (n, n_states).
    integrate : maps times, starts, W's increments and values, draws and parameters to the paths.
    chunk_values : how many values to generate at a time.
    loadings : maps a time, states and parameters for each row to the diffusion there, as
        (n, n_states) when diagonal and else (n, n_states, n_brownian).
    may_change : whether a user's variables may alter the paths between two readings.
    draws_starts : whether `starts` reads its generator.
    is_markov : whether the states alone decide the law of their future.
    n_traded : how many of the leading states are prices that can be traded.
    diffusion : as `loadings`, for one time. A model refuses it where Z / σ would be no hedge.
    jump_moves : maps a time, states and parameters to the moves (n, n_states, n_marks) at the
        marks of the law's quadrature, and their rates.
    market : the model's dividends, or the curve that its short rate follows.
    is_exact : whether the states have their true law on any grid.
    n_positive : how many of the leading states cannot be negative, or None for all.
    remembering : if it is not Markov, maps the times, states and W (or None) so far to the dynamics
        that go on from there.
    coefficients : as `loadings`, for all that a user has written as a function of the time, as
        (n, m). It is None if there is nothing such.
    is_coupled : whether the paths follow a guess at the solution.
    """

    n_states: int
    n_brownian: int
    starts: Callable[[np.random.Generator, int], Array]
    integrate: Callable[[Array, Array, Array, Array, Draws, Parameters], Chunk]
    chunk_values: int
    loadings: Callable[[Array, Array, Parameters], Array]
    ranges: Ranges = field(default_factory=Ranges)
    jumps: Jumps | None = None
    may_change: bool = True
    draws_starts: bool = True
    constants: Constants = NO_CONSTANTS
    is_markov: bool = True
    n_traded: int = 0
    diffusion: Any = None
    jump_moves: Any = None
    market: Market = NO_MARKET
    is_exact: bool = False
    n_positive: int | None = 0
    remembering: Any = None
    coefficients: Any = None
    is_coupled: bool = False

    def after(
        self, times: Array, states: Array, brownian: Any, parameters: Parameters
    ) -> "Dynamics":
        """Return the dynamics that go on from the end of these paths, which may be one for all."""
        if self.is_markov or len(times) == 1:
            return self
        return self.remembering(times, states, brownian, parameters)
