"""Scouts: wide paths that look for what is too rare for ordinary sampling to meet.

A sample's noise says nothing of an event that it lacks.
"""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from sigbsde._types import Array
from sigbsde.sampling._noise import Noise

# The wide paths, and the weight below which one counts as rare.
N_SCOUTS, _RARE = 512, 0.1

_Result = TypeVar("_Result")


def beyond(draws: Array, wide: Noise, least: Array, greatest: Array) -> Array:
    """Return the mean of what rare `draws` (..., n) add beyond the range of the ordinary ones."""
    excess, weights = draws - draws.clip(least[..., None], greatest[..., None]), wide.weights
    return (excess * weights * (weights < _RARE)).mean(axis=-1)


def far_out(work: Callable[[], _Result]) -> _Result | None:
    """Return the result of work on wide paths, or None if the problem is undefined there."""
    try:
        with np.errstate(all="ignore"):
            return work()
    except (ValueError, ArithmeticError):
        return None
