"""Importance sampling of rare jumps and of rare marks.

A path's jumps come from uniforms: for each jump, one for the wait before it and one for each mark.
On half of the paths, one of those is drawn anew, log-uniformly near 0 or near 1. So a jump comes
however low its intensity, or a mark lies far in its tail, and no path's weight exceeds 2.
"""

import math

import numpy as np

from sigbsde._types import Array

# How many powers of ten the tails reach. More would find rarer events, and each less often.
_DECADES = 10
# The most jumps of a path whose marks are scouted. With more, each would be scouted too seldom.
MOST_SCOUTED = 64


def with_tails(uniforms: Array, choices: Array) -> tuple[Array, Array]:
    """Return `uniforms` (n, width) with tails redrawn, and each path's likelihood ratio dP/dQ.

    `choices` (n, 3) are independent uniforms.
    """
    rows, result = np.flatnonzero(choices[:, 0] < 0.5), uniforms.copy()
    columns = (choices[rows, 1] * uniforms.shape[1]).astype(int)
    tail = 10 ** (-_DECADES * choices[rows, 2])
    result[rows, columns] = np.where(choices[rows, 0] < 0.25, tail, 1 - tail)
    sides = np.stack([result, 1 - result])
    density = (sides > 10.0**-_DECADES / 2) / (sides.clip(min=1e-300) * _DECADES * math.log(10))
    return result, 2 / (1 + density.mean(axis=(0, 2)))
