"""What a recipe needs to know of a forward model."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from sigbsde._types import Array
from sigbsde.paths._ranges import Parameters, Ranges

CACHE_VALUES = 2**17
# A Python loop over the steps pays for itself only on many paths at a time.
STEPWISE_VALUES = 2**22


@dataclass(frozen=True)
class Dynamics:
    """How states follow from Brownian paths.

    starts : maps a generator and a number of paths to (n, n_states).
    integrate : maps times, starts, W's increments and values, and the parameters to the states.
    chunk_values : how many values to generate at a time.
    loadings : maps a time, states and parameters for each row to the diffusion there, as
        (n, n_states) when diagonal and else (n, n_states, n_brownian).
    """

    n_states: int
    n_brownian: int
    starts: Callable[[np.random.Generator, int], Array]
    integrate: Callable[[Array, Array, Array, Array, Parameters], Array]
    chunk_values: int
    loadings: Callable[[Array, Array, Parameters], Array]
    ranges: Ranges = field(default_factory=Ranges)
