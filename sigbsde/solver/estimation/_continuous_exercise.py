"""From exercise at the nodes to exercise at any time.

Where the value meets the obstacle smoothly, a rule that is best for dates Δt apart loses c Δt
against exercise at any time. Acting on every m-th of those dates alone, the same rule loses

    c Δt m (1 + 4β² (1 − 1/√m)²),    β = −ζ(½) / √(2π),

since the state overshoots the rule's boundary by β√(m Δt) on average, with a variance of m Δt / 4.
So the paths that give Y0 also give c Δt, once for each m.
"""

import numpy as np

from sigbsde._types import Array
from sigbsde.solver.schemes._scheme import STRIDES

_BETA = 0.5826
_STRIDES = np.array(STRIDES)
_EXTRA = _STRIDES * (1 + 4 * _BETA**2 * (1 - _STRIDES**-0.5) ** 2) - 1
# How far apart the two estimates are, and what may then be left, both as shares of the first. They
# are a third apart at a jump in the obstacle, where the loss falls only as √Δt. Even where they
# agree, both move in proportion to an error in the rule's boundary.
_APART, _LEFT = (-1.0, -0.1, 0.15, 0.3), (1.0, 0.2, 0.2, 3.0)


def date_draws(losses: Array) -> dict[str, Array]:
    """From each path's `losses` (n, k, 2): draws of what Y0 gains, and of the estimates' gap."""
    near, far = np.moveaxis(losses / _EXTRA, 2, 0)
    return {"dates": 2 * near - far, "dates_gap": near - far}


def date_bias(gain: Array, gap: Array) -> Array:
    """What the gain may leave open, from the means of the draws."""
    first = np.abs(gain - gap)
    return np.maximum(first * np.interp(gap / (first + 1e-30), _APART, _LEFT), np.abs(gap) / 2)
