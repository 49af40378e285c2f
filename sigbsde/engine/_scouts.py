"""Scouts: wide paths that look for what is too rare for ordinary sampling to meet.

A sample's noise says nothing of an event that it lacks.
"""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from sigbsde._checks import MISFITS
from sigbsde._types import Array
from sigbsde.sampling._noise import Noise
from sigbsde.statistics._running_moments import RunningMoments
from sigbsde.statistics._scrambles import Sums

# The wide paths of a party, the most parties, and the weight below which a path counts as rare.
N_SCOUTS, _MOST_PARTIES, _RARE = 512, 8, 0.1

_Result = TypeVar("_Result")


def beyond(
    party: Callable[[int], tuple[Array, Noise]],
    seen: Sums | RunningMoments,
    n_seen: int,
    small: Array,
) -> Array:
    """Return the mean of what rare draws add beyond the range of the ordinary ones, `seen` so far.

    `party` maps its number to draws (..., k, n) and their wide noise. A few scouts may meet a large
    payment only where it is very unlikely. So more are sent while it could add more than a `small`
    amount (k,), which it does if it is just rare enough for the ordinary paths to lack it.
    """
    means, largest = list[Array](), 0.0
    while len(means) < _MOST_PARTIES:
        draws, wide = party(len(means))
        excess = draws - draws.clip(seen.least[..., None], seen.greatest[..., None])
        weights = wide.weights
        means.append((excess * weights * (weights < _RARE)).mean(axis=-1))
        largest = np.maximum(largest, np.abs(excess).max(axis=-1))
        if (largest / n_seen <= small).all():
            break
    return np.mean(means, axis=0)


def far_out(work: Callable[[], _Result]) -> _Result | None:
    """Return the result of work on unusual paths, or None if the problem is undefined on them."""
    try:
        with np.errstate(all="ignore"):
            return work()
    except MISFITS:
        return None
