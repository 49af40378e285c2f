"""A few paths on the reference grid, on which a problem's callables are tried."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import TypeVar

import numpy as np

from sigbsde._fbsde import check_terminal
from sigbsde._records import fields_of
from sigbsde._types import Array
from sigbsde.contract._event import Event, NodeEvent
from sigbsde.engine._flows import Flows, nodes_of
from sigbsde.engine._ladder import reference_grid
from sigbsde.engine._position import Position
from sigbsde.engine._reading import MISFITS, PathCallable, Reading
from sigbsde.sampling._noise import Noise

N_PROBES = 32
# Half of the paths have W stretched so much, to meet levels that few paths reach.
_STRETCH = 2.5
_Result = TypeVar("_Result")


def on_stretched_paths(work: Callable[[Array], _Result], noise: Noise, times: Array) -> _Result:
    """Return the result of `work` on W, with half of the paths stretched if it can take that."""
    brownian = noise.brownian(times)
    try:
        with np.errstate(all="ignore"):
            return work(brownian * np.repeat([1, _STRETCH], len(noise) // 2)[:, None, None])
    except MISFITS:  # A problem need not be defined that far out.
        return work(brownian)


def path_callables(event: Event) -> Iterator[str]:
    """Yield the names of the event's fields that are functions of paths."""
    if isinstance(event, NodeEvent) and not event.reads_x:
        yield from (name for name, value in fields_of(event).items() if callable(value))


class Probes:
    """The paths of a `position`, as `flows` whose nodes are the contract's dates."""

    def __init__(self, position: Position) -> None:
        self.position, self.times = position, reference_grid(position.future_grid)
        times, nodes = self.times, nodes_of(position, self.times, position.future_dates)
        self.noise = Noise.on_bridge(times, position.dynamics.n_brownian, 0, N_PROBES)

        def tried(brownian: Array) -> tuple[Flows, tuple[int, ...]]:
            chunk = position.simulate(times, brownian, self.noise.jump)
            flows = Flows(position, 0.0, times, nodes, chunk)
            return flows, (flows.terminal.shape[1:], flows.offers)[0]

        self.flows, self.y_shape = on_stretched_paths(tried, self.noise, times)
        self.states = self.flows.chunk.states
        check_terminal(position.terminal, self.flows.parameters, *self.flows.whole)

    @cached_property
    def moves(self) -> Array:
        """The usual size of each state's move up to maturity. One without noise gets a stand-in."""
        ends, start = self.states[: N_PROBES // 2, -1], self.states[0, 0]
        spread = np.subtract(*np.quantile(ends, [0.84, 0.16], axis=0)) / 2
        level = np.maximum(np.abs(start), np.abs(ends).mean(axis=0))
        return np.where(spread > 1e-9 * level, spread, np.where(level > 0, level, 1) / 10)

    @cached_property
    def reading(self) -> Reading:
        """g and the events' amounts, from today on."""
        position = self.position
        callables = [PathCallable(position.terminal, np.array([position.horizon]))]
        for event in dict.fromkeys(position.terms.events):
            dates = self.dates_of(event)
            names = path_callables(event) if dates.size else ()
            callables += [PathCallable(getattr(event, name), dates) for name in names]
        return Reading(callables, *self.flows.whole, position.observed.parameters)

    def dates_of(self, event: Event) -> Array:
        """Return its dates from today on. Exercise at any time is tried on the contract's own."""
        position = self.position
        if event.is_continuous:
            return position.future_dates[1:]
        return event.dates[event.dates >= position.today - position.slack]
