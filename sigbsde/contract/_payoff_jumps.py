"""Finding the moments at which the payoff of exercise at any time jumps.

Before a dividend, or at the end of an exercise window, the best moment to exercise is the instant
beside the jump. Even nodes would miss it, so it becomes a date of the contract.
"""

from collections.abc import Callable

import numpy as np

from sigbsde._types import Array
from sigbsde.contract._schedule import INSTANT, SAME_DATE

# Intervals of the horizon that are scanned. More would find shorter windows, and take longer.
_N_SCANNED = 1024
# A jump below this share of the payoff's size is left to the error bar, as are all but the
# largest so many. Each costs several segments.
_SMALLEST, MOST_JUMPS = 1e-3, 24


def payoff_jumps(payoff_at: Callable[[float], Array], horizon: float) -> Array:
    """Return the instant beside each jump in time, on the side where some state is paid more.

    `payoff_at` gives the payoff at a time, for a fixed sample of states.
    """
    times = np.linspace(0, horizon, _N_SCANNED + 1).clip(min=SAME_DATE * horizon)
    payoffs = np.stack([payoff_at(t).ravel() for t in times.tolist()])
    least = _SMALLEST * np.abs(payoffs).mean()
    changes = np.abs(np.diff(payoffs, axis=0)).max(axis=1)
    # A smooth payoff changes about as much in the intervals to either side.
    beside = np.pad(changes, 1, constant_values=np.inf)
    is_sudden = changes > least + 2 * np.minimum(beside[:-2], beside[2:])
    dates, aside = [], INSTANT * horizon
    for i in np.argsort(-changes * is_sudden)[: min(is_sudden.sum(), MOST_JUMPS)]:
        (early, late), (before, after) = times[i : i + 2].tolist(), payoffs[i : i + 2]
        while late - early > aside / 10:
            value = payoff_at(middle := (early + late) / 2).ravel()
            if np.abs(value - before).max() > np.abs(after - value).max():
                late, after = middle, value
            else:
                early, before = middle, value
        dates += [early - aside] * bool((before - after > least).any())
        dates += [late + aside] * bool((after - before > least).any())
    return np.array([date for date in sorted(dates) if aside < date < horizon])
