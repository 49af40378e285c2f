"""From a network's Y0 on its own grid to the limit for short steps.

The same Brownian paths run on a ladder: a grid with a quarter of the steps, the network's own, and
one that is at least as fine as the reference grid. All keep the nodes and the contract's dates.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from sigbsde._types import Array
from sigbsde.contract._grid import Grid
from sigbsde.engine._clock import Clock
from sigbsde.engine._ladder import RATIO, Ladder, Window, in_windows, points_a_year, split
from sigbsde.engine._multilevel import Level, Limit
from sigbsde.engine._sample import DrawPlan, Resources, Sample
from sigbsde.rounds._sampler import Sampler
from sigbsde.rounds._settings import Settings
from sigbsde.sampling._construction import Construction
from sigbsde.sampling._noise import Noise

# The values in the paths that are read at a time, and the most points of a scramble at first.
_CHUNK_VALUES, _FIRST_SIZE = 2**23, 32


def ladder_around(
    grid: Grid, dates: Array, windows: Sequence[Window], orders: tuple[float, ...]
) -> Ladder | None:
    """Return a ladder whose last rung but one is the grid, or None if no step of it matters."""
    times, lower = grid.times, grid.times[grid.thinned(dates, RATIO)]
    if not (is_live := in_windows(times, windows)).any():
        return None
    n_days = np.diff(times)[is_live].max() * points_a_year([(times[0], times[-1])])
    top = split(times, windows, max(RATIO, math.ceil(n_days)))
    has_lower = in_windows(lower, windows).sum() <= is_live.sum() / 2
    return (
        Ladder((*[lower] * int(has_lower), times, top), windows, orders)
        if len(top) > len(times)
        else None
    )


class StepCorrection:
    """What takes the value on the ladder's last rung but one to the limit.

    `value_on` maps noise and a rung's times to draws of Y0, (k, n).
    """

    def __init__(
        self,
        ladder: Ladder,
        value_on: Callable[[Noise, Array], Array],
        sampler: Sampler,
        settings: Settings,
        clock: Clock,
    ) -> None:
        # The value on the network's own grid holds all the changes below it once already.
        self.weights = ladder.weights[:, 1:].copy()
        self.weights[0, :-1] -= 1
        self.samples, n_brownian = [], settings.n_brownian
        for lower, times in zip(ladder.rungs, ladder.rungs[1:], strict=False):
            plan = DrawPlan(
                partial(_change, value_on, lower, times),
                (len(lower) + len(times)) * settings.step_cost + 2 * settings.network_cost,
                min(_CHUNK_VALUES // (len(times) * n_brownian), settings.most_paths // 6),
                Construction.bridge(times, n_brownian),
                next(sampler.seeds),
                (0, 0),
            )
            self.samples.append(Sample(plan, Resources(1, clock), 0, _FIRST_SIZE))

    @property
    def limit(self) -> Limit:
        return Limit.of(list(map(Level.of, self.samples, self.weights.T)))


def _change(
    value_on: Callable[[Noise, Array], Array], lower: Array, times: Array, noise: Noise
) -> Array:
    return value_on(noise, times) - value_on(noise, lower)
