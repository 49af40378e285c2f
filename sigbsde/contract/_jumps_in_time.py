"""Finding the moments at which a user's function jumps in time, with its states held still.

A volatility jumps around an earnings day, a barrier at the ends of its window, and the payoff of
exercise at a dividend. An even grid would miss such a moment, so it becomes a date of the grid.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sigbsde._types import Array
from sigbsde.contract._schedule import DAYS_A_YEAR, INSTANT, SAME_DATE

# Maps m times to the function's values at some fixed states, (m, ...).
Signal = Callable[[Array], Array]

# The fewest intervals of the horizon in which a payoff is scanned, if it has fewer days.
_N_SCANNED = 1024
# A payoff's jump below this share of its size is left to the error bar, as are all but the largest
# so many. Each costs several segments.
_SMALLEST, MOST_JUMPS = 1e-3, 24


class JumpsInTime(NamedTuple):
    """Each jump lies between two times that are a hundredth of an instant apart.

    changes : of the signal's values from the one to the other, (n_jumps, n_values).
    """

    early: Array
    late: Array
    changes: Array

    def with_instants_beside(self, horizon: float) -> Array:
        """Return each jump's time, and the instants before and after it, (n_jumps, 3)."""
        return self.late[:, None] + INSTANT * horizon * np.array([-1, 0, 1])


def jumps_in_time(signal: Signal, times: Array, most: int, smallest: float = 1e-9) -> JumpsInTime:
    """Return the `most` largest jumps that are above the `smallest` share of the signal's size.

    The signal is scanned at the `times`, and each sudden change is then narrowed by bisection.
    """
    values = signal(times).reshape(len(times), -1)
    least, changes = smallest * np.abs(values).mean(), np.abs(np.diff(values, axis=0)).max(axis=1)
    # A smooth function changes about as much in the intervals to either side.
    beside = np.pad(changes, 1, constant_values=np.inf)
    is_sudden = changes > least + 2 * np.minimum(beside[:-2], beside[2:])
    found = np.sort(np.argsort(-changes * is_sudden)[: min(is_sudden.sum(), most)])
    early, late, before, after = times[found], times[found + 1], values[found], values[found + 1]
    while len(found) and (late - early).max() > INSTANT * times[-1] / 100:
        middle = (early + late) / 2
        there = signal(middle).reshape(before.shape)
        is_past = np.abs(there - before).max(axis=1) > np.abs(after - there).max(axis=1)
        late[is_past], after[is_past] = middle[is_past], there[is_past]
        early[~is_past], before[~is_past] = middle[~is_past], there[~is_past]
    is_jump = np.abs(after - before).max(axis=1) > np.maximum(least, changes[found] / 10)
    gaps = (after - before)[is_jump]
    return JumpsInTime(early[is_jump], late[is_jump], gaps * (np.abs(gaps) > least))


def payoff_jumps(payoff_at: Callable[[float], Array], horizon: float) -> Array:
    """Return the instant beside each jump of a payoff, on the side where some state is paid more.

    That is the best moment to exercise before a dividend, or at the end of a window.
    """
    n_scanned = int(np.clip(np.ceil(DAYS_A_YEAR * horizon), _N_SCANNED, 16 * _N_SCANNED))
    scanned = np.linspace(0, horizon, n_scanned + 1).clip(min=SAME_DATE * horizon)
    early, late, changes = jumps_in_time(
        lambda times: np.stack([payoff_at(t) for t in times.tolist()]),
        scanned,
        MOST_JUMPS,
        _SMALLEST,
    )
    aside = INSTANT * horizon
    falls, rises = (changes < 0).any(axis=1), (changes > 0).any(axis=1)
    dates = np.sort(np.append(early[falls] - aside, late[rises] + aside))
    return dates[(dates > aside) & (dates < horizon)]
