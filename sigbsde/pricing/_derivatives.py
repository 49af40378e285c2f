"""What the Greeks and the sensitivities share: today's decisions, and their first samples."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from sigbsde._types import Array
from sigbsde.engine._sample import Resources, Sample
from sigbsde.pricing._estimator import Estimator
from sigbsde.pricing._figures import Scenarios
from sigbsde.pricing._pricer import Pricer
from sigbsde.pricing._simulation import Drawing
from sigbsde.sampling._noise import Noise

# The most points in a scramble of a first sample.
_FIRST_SIZE = 2**10


class Decisions:
    """Today's, at the values `after` today's events and at both ends of their bars.

    onward : the estimator of each way to go on that any of those takes, by its number.
    """

    def __init__(self, scenarios: Scenarios, pricer: Pricer | None) -> None:
        self.today, _, estimators = scenarios.members[0]
        sums = pricer.simulation.sums if pricer else []
        self.after, self._readings = scenarios.after(sums, 0), scenarios.readings(sums)
        self._shares = [self.today.settle(reading)[1] for reading in self._readings]
        self.onward = {
            way: estimator
            for way, estimator in enumerate(estimators)
            if any(shares[way].any() for shares in self._shares)
        }

    def total(self, paid: Callable[[Array], Array], later: Mapping[int, Array]) -> Array:
        """Return a derivative and its error, (2, k, ...), which covers both sides of a close one.

        paid : gives that of what is paid today, (k, ...), for some values after today's events.
        later : that of each way `onward`, with its error.
        """

        def decided(reading: Array, shares: Array) -> Array:
            own = paid(reading)
            is_taken = shares.reshape(*shares.shape, *[1] * (own.ndim - 1))
            parts = (np.where(is_taken[way], figures, 0) for way, figures in later.items())
            return sum(parts, np.array([own, 0 * own]))

        middle, *ends = zip(self._readings, self._shares, strict=True)
        figures = decided(*middle)
        for reading, shares in ends:
            if (shares != middle[1]).any():
                value, error = decided(reading, shares)
                figures[1] = np.maximum(figures[1], np.abs(value - figures[0]) + error)
        return figures


def drawing_for(estimator: Estimator, pricer: Pricer, resources: Resources) -> Drawing:
    """Return the value's, but wide if that lacks a tail, which would weigh more in a slope."""
    drawing = pricer.simulation.drawing
    is_wide = (drawing.is_wide or pricer.lacks_a_tail) and estimator.takes_wide_paths
    return replace(drawing, resources=resources, is_wide=is_wide)


def first_samples(
    drawing: Drawing,
    estimator: Estimator,
    draw: Callable[[int, Noise], Array],
    n_values: float,
    work: float,
    chunk_size: Callable[[int], int],
) -> list[Sample]:
    """Return one for each level, of a `draw` that costs as much as so many values.

    Each takes about so much `work`. `chunk_size` maps that of the value's draws to its own.
    """
    samples = []
    for level in range(len(estimator.ladder)):
        plan = drawing.plan(draw, [estimator], level)
        cost = plan.cost + (n_values - 1) * estimator.cost(level)
        plan = replace(plan, cost=cost, chunk_size=chunk_size(plan.chunk_size))
        samples.append(Sample(plan, drawing.resources, work, _FIRST_SIZE))
    return samples
