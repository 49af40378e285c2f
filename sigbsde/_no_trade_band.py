"""The band about the hedge within which a trade costs more than the risk that it removes.

Take a cost c of each trade's value, the utility −exp(−a × profit), and a price S whose moves have
the variance v² dt. For small costs and continuous trading, Whalley and Wilmott (1997) found the
half-width

    w = (3 c S Γ² / 2a)^⅓.

Two corrections fit it to a real hedge. Both vanish as trades get frequent and maturity distant.

- Trades come Δt apart, so delta overshoots the edge, by β |Γ| v √Δt on average. That is taken off.
- A position is closed at maturity, τ from now. Adding to it so costs 2 c S a share, and removes
  the risk a v² τ e at a shortfall of e shares. So it may fall short by 2 c S / (a v² τ) at least.
"""

from typing import NamedTuple

import numpy as np

from sigbsde._types import Array
from sigbsde.estimation._extrapolation import MEAN_OVERSHOOT


class Band(NamedTuple):
    """The least and the greatest holding that is left alone."""

    low: Array
    high: Array


def whalley_wilmott(
    aim: Array, gamma: Array, unit_cost: Array, volatility: Array, step: Array, left: Array
) -> Band:
    """Return the band about `aim`. All the arguments broadcast.

    `unit_cost` is c S / a, `volatility` is v, `step` is Δt and `left` is τ.
    """
    move = volatility * np.sqrt(step) + 1e-50
    # Beyond this gamma the overshoot would narrow the band again. The best one levels off instead.
    gamma = np.minimum(np.abs(gamma), 4 / 9 * unit_cost / (MEAN_OVERSHOOT * move) ** 3)
    width = np.cbrt(1.5 * unit_cost * gamma**2) - MEAN_OVERSHOOT * gamma * move
    shortfall = np.minimum(2 * unit_cost / (move**2 * left / step), np.abs(aim))
    inward = np.maximum(width, shortfall)
    return Band(aim - np.where(aim > 0, inward, width), aim + np.where(aim > 0, width, inward))
