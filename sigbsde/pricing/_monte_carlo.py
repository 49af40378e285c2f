"""Plain Monte Carlo, for a contract with no decisions and a driver that at most discounts."""

from typing import Any, Self

import numpy as np

from sigbsde._types import Array
from sigbsde.contract._event import NodeEvent
from sigbsde.contract._schedule import halved, time_grid, within
from sigbsde.estimation._extrapolation import ANY_ORDER
from sigbsde.pricing._estimator import Estimator
from sigbsde.pricing._flows import Flows, nodes_of
from sigbsde.pricing._position import Position
from sigbsde.sampling._noise import Noise

# The steps of the coarsest grid at first: where exact steps leave a smooth bias, and elsewhere.
_FIRST_STEPS = 2, 8
# The most values in one path.
_MAX_VALUES = 2**15
# The values at a time: few enough for the cache, or for a loop over steps, enough paths to pay.
_CHUNK_VALUES, _STEPWISE_VALUES = 2**17, 2**20


def first_grids(position: Position, least_steps: int = 1) -> list[Array]:
    """Return the one grid that leaves no bias or is fixed, or else three to extrapolate from."""
    if position.future_grid is not None:
        return [position.future_grid]
    is_exact, has_short_rate = position.dynamics.is_exact, position.terms.market.has_short_rate
    is_watched = any(not event.dates.size for event in position.events)
    if is_exact and not (position.reads_grid or is_watched or has_short_rate):
        return [within(position.dates, position.today, position.horizon)]
    acts_on_grid = any(
        e.is_decision or not e.is_continuous for e in position.events if not e.dates.size
    )
    is_smooth = is_exact and not (position.reads_grid or acts_on_grid)
    n_steps = max(_FIRST_STEPS[not is_smooth], least_steps)
    times = time_grid(position.horizon, n_steps, position.dates, position.today)
    return [times, halved(times), halved(halved(times))]


class MonteCarlo(Estimator):
    """The discounted payments, on each of the `grids`. `rate` is the driver's, (k,) or a number."""

    def __init__(self, position: Position, rate: Any, grids: list[Array]) -> None:
        self.position, self.rate, self.grids, self.times = position, rate, grids, grids[-1]
        self.nodes = [nodes_of(position, times) for times in grids]
        dynamics, events = position.dynamics, position.events
        # An issuer often acts at a kink, so a game converges as slowly as a running extreme.
        is_rough = position.terms.is_game or any(
            not (e.dates.size or e.is_continuous) for e in events
        )
        if is_rough or position.reads_grid or not dynamics.is_markov:
            self.orders = ANY_ORDER
        width, n_past = max(dynamics.n_states, dynamics.n_brownian), len(position.past.times)
        at_nodes = sum(isinstance(event, NodeEvent) for event in events)
        touching = sum(event.is_continuous and not event.is_decision for event in events)
        step = width * (0.015 if dynamics.is_exact else 0.04) + 0.06 * touching
        self.cost = sum(
            0.02 + step * len(times) + 0.002 * n_past * width + 0.05 * at_nodes * len(nodes)
            for times, nodes in zip(grids, self.nodes, strict=True)
        )
        n_values = (
            _CHUNK_VALUES if dynamics.is_exact and len(self.nodes[-1]) < 8 else _STEPWISE_VALUES
        )
        self.chunk_size = min(n_values // ((len(self.times) + n_past) * width), 2**13)

    def draws(self, noise: Noise, move: Any = 0.0) -> Array:
        return np.array(
            [self._value(i, self.flows(i, noise, move)).T for i in range(len(self.grids))]
        )

    def with_more_steps(self) -> Self | None:
        n_values = 2 * len(self.times) * self.position.dynamics.n_states
        if len(self.grids) == 1 or n_values > _MAX_VALUES:
            return None
        return self._on([*self.grids[1:], halved(self.times)])

    def flows(self, grid: int, noise: Noise, move: Any = 0.0) -> Flows:
        times = self.grids[grid]
        chunk = self.position.simulate(times, noise.brownian(times), noise.jump, move)
        return Flows(self.position, self.rate, times, self.nodes[grid], chunk)

    def _on(self, grids: list[Array]) -> Self:
        return type(self)(self.position, self.rate, grids)

    def _value(self, grid: int, flows: Flows) -> Array:
        value = flows.last
        for node in range(len(flows.nodes) - 1, 0, -1):
            if self.position.events:
                value = flows.through(node - 1, flows.before(node, value, value)[0])
        return value
