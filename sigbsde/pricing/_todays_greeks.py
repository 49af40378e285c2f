"""The Greeks before today's events, from those of the value after them."""

import numpy as np

from sigbsde._types import Array
from sigbsde.engine._sample import Resources
from sigbsde.pricing._figures import Scenarios
from sigbsde.pricing._greeks import greeks_of
from sigbsde.pricing._pricer import Pricer
from sigbsde.statistics._differences import Greeks


def todays_greeks(
    scenarios: Scenarios, pricer: Pricer | None, resources: Resources
) -> tuple[Greeks, Greeks]:
    """Return the Greeks and their errors, which cover both sides of a close decision today."""
    today, _, estimators = scenarios.members[0]
    figures = scenarios.after(pricer.simulation.sums if pricer else [], 0)
    after, errors = np.array([f.value for f in figures]), np.array([f.error for f in figures])
    errors[1:] *= -1  # Using one of several rights turns on the difference of two values.
    readings = after, after - errors, after + errors
    weights = [today.settle(reading)[1] for reading in readings]
    onward = {
        way: greeks_of(estimator, after[way], pricer, resources)
        for way, estimator in enumerate(estimators)
        if pricer and any(each[way].any() for each in weights)
    }

    def decided(reading: Array, shares: Array) -> tuple[Greeks, Greeks]:
        values = today.greeks(reading)
        bars = values.times(0 * reading[0])
        for way, (later, later_bars) in onward.items():
            values = values.plus(later.times(shares[way]))
            bars = bars.plus(later_bars.times(shares[way]))
        return values, bars

    values, bars = decided(after, weights[0])
    for reading, shares in zip(readings[1:], weights[1:], strict=True):
        if (shares != weights[0]).any():
            other, other_bars = decided(reading, shares)
            gaps = Greeks(np.abs(other.delta - values.delta), np.abs(other.gamma - values.gamma))
            bars = Greeks(*map(np.maximum, bars, gaps.plus(other_bars)))
    return values, bars
