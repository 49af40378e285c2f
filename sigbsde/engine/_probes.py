"""Some paths on which a problem's callables are tried."""

from collections.abc import Callable
from functools import cached_property
from typing import Self, TypeVar

import numpy as np

from sigbsde._checks import MISFITS
from sigbsde._fbsde import check_terminal
from sigbsde._types import Array
from sigbsde.contract._event import Event
from sigbsde.engine._future import Future, nodes_of
from sigbsde.engine._ladder import reference_grid
from sigbsde.engine._reading import PathCallable, Reading
from sigbsde.engine._scouts import N_SCOUTS, far_out
from sigbsde.engine._seasoned import SeasonedProblem, path_callables
from sigbsde.sampling._noise import MOST_SCOUTED, WIDEST, Noise

# The daily paths, and the most values in the many paths of few steps.
N_PROBES, _MANY_VALUES = 32, 2**19
_Result = TypeVar("_Result")


def on_stretched_paths(work: Callable[[Array], _Result], noise: Noise, times: Array) -> _Result:
    """Return the result of `work` on W, with half of the paths stretched to meet rare levels.

    A problem need not be defined that far out. Then all paths stay as they are.
    """
    brownian, factors = noise.brownian(times), np.repeat([1, WIDEST], len(noise) // 2)
    result = far_out(lambda: work(brownian * factors[:, None, None]))
    return work(brownian) if result is None else result


class Probes:
    """Paths of a `seasoned` problem on `times`, and their `flows` on the contract's dates."""

    def __init__(self, seasoned: SeasonedProblem, times: Array, n_paths: int) -> None:
        self.seasoned, self.times = seasoned, times
        noise = Noise.on_bridge(times, seasoned.model.n_brownian, 0, n_paths)
        nodes = nodes_of(seasoned, times, seasoned.future_dates)

        def tried(brownian: Array) -> Future:
            flows = Future(
                seasoned, 0.0, times, nodes, seasoned.simulate(times, brownian, noise.jump)
            )
            _ = flows.terminal, flows.offers  # They raise if they cannot take these paths.
            return flows

        self.flows = on_stretched_paths(tried, noise, times)
        self.y_shape = self.flows.terminal.shape[1:]
        self.states = self.flows.chunk.states

    @classmethod
    def daily(cls, seasoned: SeasonedProblem) -> Self:
        probes = cls(seasoned, reference_grid(seasoned.future_grid), N_PROBES)
        check_terminal(seasoned.terminal, probes.flows.parameters, *probes.flows.whole)
        return probes

    @cached_property
    def moves(self) -> Array:
        """The usual size of each state's move up to maturity. One without noise gets a stand-in."""
        ends, start = self.states[: len(self.states) // 2, -1], self.states[0, 0]
        spread = np.subtract(*np.quantile(ends, [0.84, 0.16], axis=0)) / 2
        level = np.maximum(np.abs(start), np.abs(ends).mean(axis=0))
        return np.where(spread > 1e-9 * level, spread, np.where(level > 0, level, 1) / 10)

    @property
    def wide_jumps(self) -> tuple[int, int]:
        """How many of a path's jumps are worth scouting, and the uniforms that each takes."""
        if (jumps := self.flows.chunk.jumps) is None:
            return 0, 0
        most = np.bincount(jumps.paths, minlength=1).max()
        return min(1 + int(most), MOST_SCOUTED), 1 + jumps.marks.shape[1]

    @cached_property
    def reading(self) -> Reading:
        """g and the events' amounts from today on, on these paths."""
        seasoned = self.seasoned
        callables = [PathCallable(seasoned.terminal, np.array([seasoned.horizon]))]
        for event in dict.fromkeys(seasoned.terms.events):
            dates = self.dates_of(event)
            names = path_callables(event) if dates.size else ()
            callables += [PathCallable(getattr(event, name), dates) for name in names]
        return Reading(callables, *self.flows.whole, seasoned.observed.parameters)

    def dates_of(self, event: Event) -> Array:
        """Return its dates from today on. Exercise at any time is tried on the contract's own."""
        seasoned = self.seasoned
        if event.is_continuous:
            return seasoned.future_dates[1:]
        return event.dates[event.dates >= seasoned.today - seasoned.slack]


def n_paths_on(seasoned: SeasonedProblem, times: Array) -> int:
    """Return how many paths on a coarse grid are cheap to try. Half of them serve as scouts."""
    n_values = (len(times) + len(seasoned.past.times)) * seasoned.model.n_states
    return 2 ** int(np.log2(np.clip(_MANY_VALUES // n_values, N_PROBES, 2 * N_SCOUTS)))


def readings_of(daily: Probes, times: Array) -> list[Reading]:
    """Return the payoffs on the `daily` paths, and on many paths on `times` if they take those."""
    try:
        many = Probes(daily.seasoned, times, n_paths_on(daily.seasoned, times))
    except MISFITS:  # A window may hold none of these times.
        return [daily.reading]
    return [daily.reading, many.reading]
