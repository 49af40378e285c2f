"""From a network's Y0 on its own grid to the limit for short steps.

The same Brownian paths run on a ladder: a grid with a quarter of the steps, the network's own, and
one that is at least as fine as the reference grid. All keep the nodes and the contract's dates.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise

import numpy as np

from sigbsde._types import Array
from sigbsde.contract._grid import Grid
from sigbsde.engine._clock import Clock
from sigbsde.engine._ladder import RATIO, Ladder, Window, in_windows, points_a_year, split
from sigbsde.engine._multilevel import Level, Limit
from sigbsde.engine._sample import DrawPlan, Resources, Sample
from sigbsde.paths._dynamics import STEPWISE_VALUES
from sigbsde.rounds._sampler import Sampler
from sigbsde.rounds._settings import N_FIRST, Settings
from sigbsde.sampling._construction import Construction
from sigbsde.sampling._noise import Noise
from sigbsde.statistics._scrambles import N_SCRAMBLES


def ladder_around(
    grid: Grid, dates: Array, windows: Sequence[Window], orders: tuple[float, ...]
) -> Ladder | None:
    """Return a ladder whose last rung but one is the grid, or None if no step of it matters."""
    times, lower = grid.times, grid.times[grid.thinned(dates, RATIO)]
    if not (is_live := in_windows(times, windows)).any():
        return None
    n_days = np.diff(times)[is_live].max() * points_a_year([(times[0], times[-1])])
    top = split(times, windows, max(RATIO, math.ceil(n_days)))
    if len(top) == len(times):
        return None
    has_lower = in_windows(lower, windows).sum() <= is_live.sum() / 2
    return Ladder((lower, times, top) if has_lower else (times, top), windows, orders)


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

        def change(lower: Array, times: Array, noise: Noise) -> Array:
            return value_on(noise, times) - value_on(noise, lower)

        self.samples, n_brownian = [], settings.n_brownian
        for lower, times in pairwise(ladder.rungs):
            plan = DrawPlan(
                partial(change, lower, times),
                (len(lower) + len(times)) * settings.step_cost + 2 * settings.network_cost,
                min(STEPWISE_VALUES // (len(times) * n_brownian), settings.chunk_size),
                Construction.bridge(times, n_brownian),
                next(sampler.seeds),
                (0, 0),
            )
            self.samples.append(Sample(plan, Resources(1, clock), 0, N_FIRST // N_SCRAMBLES))

    @property
    def limit(self) -> Limit:
        return Limit.of(list(map(Level.of, self.samples, self.weights.T)))
