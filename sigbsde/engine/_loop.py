"""The one loop of `solve` and `price`: spend where the error is largest, until the bar fits."""

from typing import Protocol

import numpy as np

from sigbsde._types import Array
from sigbsde.engine._clock import NOTICEABLE_WORK, Clock, OutOfTimeError
from sigbsde.statistics._figure import Figure, Tolerance

NO_BETTER_SETTINGS = "with any settings that it may choose"
# Where the bias alone is over the tolerance, sampling ends once the noise is this share of it.
_NOISE_BESIDE_BIAS = 0.2


class Estimation(Protocol):
    """A figure that more work can improve."""

    @property
    def figure(self) -> Figure: ...

    @property
    def is_reliable(self) -> bool:
        """Whether its error bar can be believed."""

    def cost_to_reach(self, noise: Array) -> float:
        """Return the work of the paths that would leave only this much noise."""

    def refine(self, sampling: float) -> bool:
        """Take more steps or training, if its bias needs that or it costs less than `sampling`."""

    def sample(self, noise: Array) -> bool:
        """Draw some of those paths. Return False if none would help."""

    def scout(self) -> bool:
        """Look for what the sample lacks. Return whether that has changed the figure."""


def estimate(estimation: Estimation, tolerance: Tolerance, clock: Clock) -> str | None:
    """Improve the figure until it is within the tolerance. Return what kept it from that, if so."""
    limit: str | None = clock.limit
    try:
        while clock.time_left > 0:
            limit = _sampled_to_the_end(estimation, tolerance, clock)
            if clock.time_left <= 0 or not estimation.scout():
                break
    except OutOfTimeError:
        limit = clock.limit
    is_met = estimation.is_reliable and tolerance.is_met_by(estimation.figure)
    return None if is_met else limit or clock.limit


def _sampled_to_the_end(estimation: Estimation, tolerance: Tolerance, clock: Clock) -> str | None:
    while clock.time_left > 0:
        figure = estimation.figure
        if estimation.is_reliable and tolerance.is_met_by(figure):
            return None
        room = tolerance.of(figure.value) - figure.bias
        noise = np.where(room > 0, room, _NOISE_BESIDE_BIAS * figure.bias) + 1e-300
        sampling = estimation.cost_to_reach(noise)
        if estimation.refine(sampling):
            continue
        is_cost_known = clock.work > NOTICEABLE_WORK
        if clock.max_time is None and is_cost_known and sampling > clock.work_left():
            break
        if (figure.noise <= noise).all() or not estimation.sample(noise):
            return NO_BETTER_SETTINGS
    return clock.limit
