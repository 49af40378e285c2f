"""The band about the hedge within which a trade costs more than the risk that it removes.

Take a cost c of each trade's value, the utility −exp(−a × profit), and a price S whose moves have
the variance v² dt. For small costs and continuous trading, Whalley and Wilmott (1997) found the
half-width

    w = (3 c S Γ² / 2a)^⅓.

Two corrections fit it to a real hedge. Both vanish as trades get frequent and maturity distant.

- Trades come Δt apart, so delta overshoots the edge, by β |Γ| v √Δt on average. That is taken off.
- A share bought now is sold again at maturity, τ from now, which costs 2 c S in all. If the holding
  is e shares short of delta, that share removes the risk a v² τ e. So it is not bought until e
  passes 2 c S / (a v² τ), and likewise for a short position.
"""

from typing import NamedTuple

import numpy as np

from sigbsde._types import Array
from sigbsde.contract._schedule import MEAN_OVERSHOOT

# The training paths' volatility counts as so many of a path's own moves. With fewer, the band
# adapts sooner to a calm or a wild path, and is noisier.
_N_PRIOR_MOVES = 8


class Band(NamedTuple):
    """The least and the greatest holding that is left alone."""

    low: Array
    high: Array


def whalley_wilmott(
    aim: Array, gamma: Array, cost_ratio: Array, volatility: Array, step: Array, time_left: Array
) -> Band:
    """Return the band about `aim`. All the arguments broadcast.

    `cost_ratio` is c S / a, `volatility` is v, `step` is Δt and `time_left` is τ.
    """
    volatility = volatility + 1e-50
    overshoot = MEAN_OVERSHOOT * volatility * np.sqrt(step)
    # Beyond this gamma the overshoot would narrow the band again. The best one levels off instead.
    gamma = np.minimum(np.abs(gamma), 4 / 9 * cost_ratio / overshoot**3)
    width = np.cbrt(1.5 * cost_ratio * gamma**2) - overshoot * gamma
    shortfall = np.minimum(2 * cost_ratio / (volatility**2 * time_left), np.abs(aim))
    inward = np.maximum(width, shortfall)
    return Band(aim - np.where(aim > 0, inward, width), aim + np.where(aim > 0, width, inward))


def volatility_so_far(usual: Array, moves: Array, steps: Array) -> Array:
    """Return v before each of the `moves` (n, m, 1): the `usual` one, scaled by those before it."""
    ratios = moves**2 / (usual**2 * steps + 1e-100)
    sums = np.pad(ratios[:, :-1].cumsum(axis=1), [(0, 0), (1, 0), (0, 0)])[:, : len(steps)]
    counts = np.arange(len(steps))[:, None]
    return usual * np.sqrt((_N_PRIOR_MOVES + sums) / (_N_PRIOR_MOVES + counts))
