"""The limit for short steps, from the same paths on three grids, each twice as fine as the last.

At the order p, the finer two give V + (V − V_half) / (2^p − 1), and so do the coarser two. If the
next term is of the order q, the bias that remains is the gap between those results over 2^q − 1.
"""

import numpy as np

from sigbsde._types import Array
from sigbsde.estimation._scrambles import significant, standard_error

# The orders of a payoff that reads the grid, the likeliest first. A running extreme converges at ½,
# and a trapezoid sum at 2.
ANY_ORDER = 1.0, 0.5, 2.0
# β, the mean overshoot of a Gaussian walk at a level, in standard deviations of a step. It is
# −ζ(½) / √(2π), and is why a level that is watched on a grid converges at the order ½.
MEAN_OVERSHOOT = 0.5826
# The share of the gap that is left after an order of 1 or more, for a next order of at least 3/2.
_LEFT = 0.55
# The order p may be the true one if the ratio of the two changes is this near to 2^p.
_NEARLY = 0.4


def extrapolated(means: Array, orders: tuple[float, ...]) -> tuple[Array, Array]:
    """Map `means` (n_scrambles, 1 or 3, ...) to each scramble's limit, and the bias of their mean.

    Each entry takes the first of the `orders` that fits best. Others that may fit widen its bias.
    """
    if means.shape[1] == 1:
        return means[:, 0], np.zeros(means.shape[2:])
    coarse, middle, fine = np.moveaxis(means, 1, 0)
    choices = 1 / (2 ** np.array(orders) - 1)
    factors = choices.reshape(-1, *[1] * (fine.ndim - 1))
    last, first = (fine - middle)[:, None], (middle - coarse)[:, None]
    gaps = last + factors * (last - first)
    misfits = significant(gaps) / factors
    chosen, change = misfits.argmin(axis=0), significant(last[:, 0], 1)
    fits = misfits <= _NEARLY * change
    factor, gap = choices[chosen], np.take_along_axis(gaps, chosen[None, None], axis=1)[:, 0]
    others = (np.abs(factors - factor) * fits).max(axis=0) * change
    # At the order ½ much is extrapolated, so a gap that its noise may hide counts too.
    size = np.abs(gap.mean(axis=0))
    bias = np.where(factor > 1, size + standard_error(gap), _LEFT * size)
    return fine + factor * last[:, 0], np.maximum(bias, 0.75 * others)
