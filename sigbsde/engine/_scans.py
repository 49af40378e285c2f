"""Scanning a user's functions: for jumps in time, and for a barrier's windows."""

from collections.abc import Callable, Iterator

import numpy as np

from sigbsde._types import Array
from sigbsde.contract._jumps_in_time import jumps_in_time
from sigbsde.engine._ladder import Window
from sigbsde.engine._probes import Probes
from sigbsde.engine._scouts import far_out
from sigbsde.models._model import by_time
from sigbsde.payments._barrier import Barrier

# The states at which a function is scanned, and the most jumps that are kept of each.
N_SCANNED, _MOST_JUMPS = 8, 64

# Maps rows of t and x to rows of values. The rows run through the scanned states at each time.
OfRows = Callable[[Array, Array], Array]


def jump_dates(function: OfRows, probes: Probes) -> Array:
    """Return the time of each of its jumps with the instants before and after it, (n_jumps, 3)."""
    times, x = probes.times, probes.flows.x
    rows = x[:: len(x) // N_SCANNED, len(times) // 2]

    def signal(at: Array) -> Array:
        values = function(at.repeat(len(rows)), np.tile(rows, (len(at), 1)))
        # Outside its window, a barrier's distance may be huge or infinite.
        return np.arcsinh(np.nan_to_num(values, posinf=1e100)).reshape(len(at), -1)

    # It need not be defined for these states at all times.
    found = far_out(lambda: jumps_in_time(signal, (times[1:] + times[:-1]) / 2, _MOST_JUMPS))
    return np.empty((0, 3)) if found is None else found.with_instants_beside(times[-1])


def market_functions(probes: Probes) -> Iterator[OfRows]:
    """Yield the model's coefficients, a short rate and the continuous barriers' distances."""
    seasoned, market = probes.seasoned, probes.seasoned.terms.market
    d, known = seasoned.model.n_states, seasoned.parameters
    if seasoned.model.varies_in_time:
        yield lambda t, x: by_time(seasoned.model.coefficients, t, x[:, :d], known(len(t)))
    if market.has_short_rate:
        yield lambda t, x: market.short_rates(t, x[:, :d], known(len(t)))
    yield from (barrier.distance for barrier in _continuous_barriers(probes))


def barrier_windows(probes: Probes) -> list[Window]:
    """Return the days on which the distance to a continuous barrier depends on the state."""
    times, is_live = probes.times, np.zeros(len(probes.times) - 1, bool)
    for barrier in _continuous_barriers(probes):
        distances = barrier.distances(times, probes.flows.x)
        varies = (distances != distances[:1]).any(axis=(0, 2))
        is_live |= varies[1:] | varies[:-1]
    edges = np.flatnonzero(np.diff(is_live, prepend=False, append=False))
    return [(start, end) for start, end in times[edges].reshape(-1, 2)]


def _continuous_barriers(probes: Probes) -> list[Barrier]:
    return [barrier for barrier in probes.flows.barriers if barrier.event.is_continuous]
