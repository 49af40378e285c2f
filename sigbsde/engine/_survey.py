"""What is found out about a problem before it is sampled: its ladder of grids, above all.

The answer is defined on the reference grid, which has every day and every date, or as that grid's
limit. The survey looks for a ladder that leaves out most of those points: it finds the dates and
windows that payoffs read, and the moments at which the market jumps. That is a guess, so the same
paths run on the ladder's top rung and on the reference grid. If anything differs, then or later,
the ladder gets every day.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from sigbsde._types import Array
from sigbsde.contract._jumps_in_time import Signal, jumps_in_time
from sigbsde.contract._schedule import holds, nearest_points
from sigbsde.engine._flows import Flows, nodes_of
from sigbsde.engine._ladder import (
    ROUGH,
    SMOOTH,
    EvenGrid,
    Ladder,
    Window,
    days_in,
    joined,
    points_a_year,
    reference_grid,
)
from sigbsde.engine._position import Position
from sigbsde.engine._probes import N_PROBES, Probes, on_stretched_paths
from sigbsde.engine._reading import MISFITS, dates_and_windows, differ
from sigbsde.features._barrier import Barrier
from sigbsde.sampling._noise import Noise

# A past date lacks its price if the last one is older than this share of the horizon.
STALE = 0.02
# The states at which functions of the time are scanned, and the most jumps that are kept of each.
_N_SCANNED, _MOST_JUMPS = 8, 64


class Survey:
    """`position` is the one given, with only as much of its past as is read.

    rate : what a driver that only discounts takes for r: numbers, or a function of t and x. It is
        None for any other driver.
    is_whole : whether the steps matter over the whole life.
    """

    def __init__(self, position: Position) -> None:
        self.probes = probes = Probes(position)
        self.y_shape, self.driver = probes.y_shape, None
        self.rate: Any = 0.0
        if position.problem.driver is not None:
            from sigbsde.engine._discounting import Driver  # It imports torch.

            self.driver = Driver.of(probes)
            self.rate = self.driver and self.driver.as_discount(probes)
        self._life = [(position.today, position.horizon)]
        self._known = np.union1d(position.terms.dates, [0, position.horizon])
        self._reads_off_dates = probes.reading.reads_off(self._known)
        # Functionals follow every point of the grid, and so does a discrete barrier without dates.
        has_driver = position.problem.driver is not None and not isinstance(self.rate, np.ndarray)
        self._reads_functionals = position.reads_functionals or bool(
            position.functionals and has_driver
        )
        self._is_watched = self._reads_functionals or any(
            not (event.dates.size or event.is_continuous) for event in position.events
        )
        self.position = replace(position, reads_past=self._reads_past())
        self.is_whole = self._is_watched or position.dynamics.is_coupled

    @cached_property
    def dates(self) -> Array:
        """Today, maturity and all that lies between that a grid must hold."""
        position, edges = self.position, np.ravel(self._barrier_windows)
        jumps = [self._jumps(signal) for signal in self._signals()]
        return joined(position.future_grid, self._read[0], *jumps, edges)

    @cached_property
    def driver_jumps(self) -> Array:
        """The instants beside the jumps in time of a driver that needs a network."""
        if self.driver is None or self.rate is not None:
            return np.empty(0)
        return self._jumps(self._driver_signal).reshape(-1, 3)[:, [0, 2]].ravel()

    @cached_property
    def ladder(self) -> Ladder:
        if self.position.is_fixed:
            return Ladder((self.dates,))
        if not self.is_whole and self.is_as_on_reference(ladder := self._ladder(), N_PROBES, 1):
            return ladder
        self.is_whole = True
        return self._ladder()

    @property
    def windows(self) -> list[Window]:
        """Where the paths' steps matter."""
        return list(self.ladder.windows)

    @property
    def orders(self) -> tuple[float, ...]:
        """Those of the bias of the paths' steps."""
        is_rough = self._read[1] or self._is_watched or not self.position.dynamics.is_markov
        return ROUGH if is_rough else SMOOTH

    def drop_shortcuts(self) -> None:
        """Take every day, the whole past and the driver's own rate from now on."""
        self.is_whole, self.position, self.rate = True, self.probes.position, self._true_rate
        self.ladder = self._ladder()

    @property
    def has_shortcuts(self) -> bool:
        if self.position.is_fixed:
            return False
        is_flat = self.driver is not None and isinstance(self.rate, np.ndarray)
        is_thinned = self.position.today > 0 and not self.position.reads_past
        return is_flat or is_thinned or not self.is_whole

    def is_as_on_reference(self, ladder: Ladder, n_paths: int, seed: int) -> bool:
        """Return whether the top rung gives some paths what the reference grid gives them."""
        top, whole = ladder.rungs[-1], self.probes.position
        every, dates = reference_grid(top), ladder.chances[0] if ladder.chances else self.dates
        noise = Noise.on_bridge(every, whole.dynamics.n_brownian, seed, n_paths)

        def outcomes(position: Position, rate: Any, times: Array, brownian: Array) -> list[Array]:
            chunk = position.simulate(times, brownian[:, nearest_points(every, times)], noise.jump)
            nodes = nodes_of(position, times, dates)
            flows = Flows(position, 0.0 if rate is None else rate, times, nodes, chunk)
            return [chunk.states[:, nearest_points(times, top)], *flows.outcomes()]

        def is_the_same(brownian: Array) -> bool:
            real = outcomes(whole, self._true_rate, every, brownian)
            try:
                return not any(map(differ, real, outcomes(self.position, self.rate, top, brownian)))
            except MISFITS:
                return False

        return on_stretched_paths(is_the_same, noise, every)

    @cached_property
    def counting(self) -> list[Any]:
        """The payoffs that count points and have no grid of their own."""
        reading = self.probes.reading
        callables = reading.callables if self._reads_off_dates else ()
        return [each.function for each in callables if reading.counts_points(*each)]

    @property
    def has_memory(self) -> bool:
        """Whether the states alone may fail to tell what the rest of the contract is worth."""
        return not self.position.dynamics.is_markov or self.contract_remembers

    @cached_property
    def contract_remembers(self) -> bool:
        position, reading = self.position, self.probes.reading
        if self._reads_functionals:
            return True
        tried = self.probes.times[:: -(len(self.probes.times) // 4 or 1)][::-1]
        always = {id(e.payoff): e for e in position.events if e.is_continuous and e.is_decision}  # type: ignore[attr-defined]
        callables = [
            each._replace(dates=tried if id(each.function) in always else each.dates)
            for each in reading.callables
        ]
        return replace(reading, callables=callables).remembers()

    @property
    def reads_start(self) -> bool:
        """Whether a payment reads today's state itself."""
        position, reading = self.position, self.probes.reading
        if position.past.hides_start:
            return False
        return self._reads_functionals or reading.reads(reading.times == position.today)

    @property
    def stale_date(self) -> float | None:
        """A past date that the contract reads, and that has no recent price."""
        position, seen, reading = self.position, self.position.observed, self.probes.reading

        def is_stale(dates: Array) -> Array:
            ages = dates - seen.times[seen.held(dates, position.slack)]
            return (ages > STALE * position.horizon) & (dates < position.today)

        if (dates := position.terms.monitoring_dates)[is_stale(dates)].size:
            return dates[is_stale(dates)][0]
        points = is_stale(reading.times)
        return reading.times[points][0] if reading.reads(points) else None

    @property
    def _true_rate(self) -> Any:
        return self.rate if self.driver is None or self.rate is None else self.driver.rate

    def _reads_past(self) -> bool:
        position, reading = self.probes.position, self.probes.reading
        is_past = (reading.times <= position.today) & ~holds(self._known, reading.times)
        return self._reads_functionals or (self._reads_off_dates and reading.reads(is_past))

    def _ladder(self) -> Ladder:
        top = joined(self.dates, *(days_in(windows) for windows in self._groups if windows))
        if self.position.terms.is_american:
            # An issuer often acts at a kink, where its chances leave a bias of order ½.
            orders = (0.5,) if self.position.terms.is_game else SMOOTH
            ladder = Ladder.for_exercise(top, self.dates, self._windows, orders)
        else:
            ladder = Ladder.below(top, self.dates, self._windows, self.orders)
        return ladder.with_even(self._even_grid())

    def _even_grid(self) -> EvenGrid | None:
        if not self.counting or self.position.grid is not None:
            return None
        windows = self._read[1]
        return EvenGrid(windows, self.dates, 1 / points_a_year(windows))

    @property
    def _groups(self) -> list[list[Window]]:
        """The windows in which the steps matter. Each group gets some hundreds of them."""
        return [self._read[1], self._life if self.is_whole else self._barrier_windows]

    @property
    def _windows(self) -> list[Window]:
        return [window for group in self._groups for window in group]

    @cached_property
    def _read(self) -> tuple[Array, list[Window]]:
        """The dates that payoffs read and do not declare, and their windows."""
        position, reading = self.position, self.probes.reading
        if position.grid is not None or not self._reads_off_dates:
            return np.empty(0), []
        dates, windows = dates_and_windows(reading, position.future_dates)
        # What a payoff that counts points reads may move with the grid.
        if self.counting and not (
            windows and reading.reads_only(np.union1d(dates, self._known), windows)
        ):
            return np.empty(0), self._life
        return dates, windows

    @cached_property
    def _scanned(self) -> tuple[Array, Array]:
        """The middle of each of the reference grid's steps, and some rows of x."""
        times, x = self.probes.times, self.probes.flows.x
        return (times[1:] + times[:-1]) / 2, x[:: N_PROBES // _N_SCANNED, len(times) // 2]

    def _jumps(self, signal: Signal) -> Array:
        try:
            with np.errstate(all="ignore"):
                found = jumps_in_time(signal, self._scanned[0], _MOST_JUMPS)
        except MISFITS:  # It need not be defined for these states at all times.
            return np.empty(0)
        return found.with_instants_beside(self.position.horizon)

    def _at_all_states(self, function: Any) -> Signal:
        """Return the signal of a function of rows of t and x."""

        def signal(times: Array) -> Array:
            x = self._scanned[1]
            values = function(times.repeat(len(x)), np.tile(x, (len(times), 1)))
            return np.arcsinh(np.nan_to_num(values, posinf=1e100)).reshape(len(times), -1)

        return signal

    def _driver_signal(self, times: Array) -> Array:
        assert self.driver is not None
        driver, points = self.driver, self.driver.some_y_and_z(self.probes, _N_SCANNED)
        y, z = (np.concatenate([values] * len(times)) for values in points)
        return self._at_all_states(lambda t, x: driver(t, x, y, z))(times)

    def _signals(self) -> Iterator[Signal]:
        """Yield all that a user has written as a function of the time."""
        position, market = self.position, self.position.terms.market
        d, known = position.dynamics.n_states, position.parameters
        if (coefficients := position.dynamics.coefficients) is not None:
            yield self._at_all_states(lambda t, x: coefficients(t, x[:, :d], known(len(t))))
        if market.has_short_rate:
            yield self._at_all_states(lambda t, x: market.short_rates(t, x[:, :d], known(len(t))))
        if self.driver is not None and not isinstance(self.rate, np.ndarray):
            yield self._driver_signal
        for barrier in self._barriers:
            yield self._at_all_states(barrier.distance)

    @property
    def _barriers(self) -> list[Barrier]:
        return [barrier for barrier in self.probes.flows.barriers if barrier.event.is_continuous]

    @cached_property
    def _barrier_windows(self) -> list[Window]:
        """The days on which the distance to a continuous barrier depends on the state."""
        times, is_live = self.probes.times, np.zeros(len(self.probes.times) - 1, bool)
        for barrier in self._barriers:
            distances = barrier.distances(times, self.probes.flows.x)
            varies = (distances != distances[:1]).any(axis=(0, 2))
            is_live |= varies[1:] | varies[:-1]
        edges = np.flatnonzero(np.diff(is_live, prepend=False, append=False))
        return [(start, end) for start, end in times[edges].reshape(-1, 2)]
