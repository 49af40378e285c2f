"""What each way to find derivatives shares: the problem around today's market, and the sampling."""

from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from sigbsde._checks import MISFITS
from sigbsde._types import Array
from sigbsde.engine._multilevel import Level, Limit, Multilevel
from sigbsde.engine._probes import N_PROBES
from sigbsde.engine._sample import Resources
from sigbsde.pricing._derivatives import drawing_for, first_samples
from sigbsde.pricing._monte_carlo import MonteCarlo
from sigbsde.pricing._pricer import Pricer
from sigbsde.pricing.sensitivities._arguments import Argument, Arguments
from sigbsde.sampling._noise import Noise
from sigbsde.statistics._differences import NUDGE

# A discount rate moves no path. Its scale changes the logarithm of the last factor by this much.
_DISCOUNT_SCALE = 0.5
# A derivative aims at an error that is within the value's tolerance over this share of its scale,
# or over a move that changes the value by this share of itself.
_AIMED_MOVE = 0.25


class Entry(NamedTuple):
    """One of an argument's entries."""

    argument: Argument
    number: int

    def change(self, size: float) -> dict[Argument, Array]:
        return {self.argument: size * (np.arange(len(self.argument.entries)) == self.number)}


class Neighbourhood:
    """An `estimator` of the value after today's events, and the same in nearby markets.

    plain : the same without smoothing or any rule of exercise.
    unbumped : gives the same with any rules fitted as a bump's are, once for all entries.
    jump : the size of any jump that has been found in each contract's payments.
    """

    def __init__(
        self, arguments: Arguments, estimator: MonteCarlo, pricer: Pricer, resources: Resources
    ) -> None:
        self.arguments, self.estimator, self.pricer = arguments, estimator, pricer
        self.plain = MonteCarlo(estimator.seasoned, estimator.survey, estimator.ladder)
        self.drawing = drawing_for(estimator, pricer, resources)
        self.unbumped = cache(partial(arguments.estimator, estimator, {}))
        self.scales = cache(self._scales)
        self.jump = np.zeros(1)

    def entries_of(self, argument: Argument) -> list[Entry]:
        """Return those that can change the value."""
        matters = self.arguments.matters(argument, self.estimator.ladder.rungs[-1])
        return [Entry(argument, number) for number in np.flatnonzero(matters).tolist()]

    def scale(self, entry: Entry) -> float:
        return self.scales(entry.argument)[entry.number]

    def aims(self, entries: list[Entry]) -> Array:
        """Return the error that each derivative may have, (n_entries, k)."""
        aims = self.pricer.tolerance / np.c_[[_AIMED_MOVE * self.scale(e) for e in entries]]
        return np.where(aims > 0, aims, np.inf)  # A contract of a book that has ended has none.

    def _scales(self, argument: Argument) -> Array:
        """Return the change of each entry that would move the paths as far as they usually move.

        It is at most the entry's own size or 1.
        """
        entries, moves = argument.entries, self.estimator.survey.probes.moves
        if argument is self.arguments.state:
            return moves
        seasoned, times = self.plain.seasoned, self.plain.ladder.rungs[0]
        if argument is self.arguments.discount:
            # A callable may read a curve far beyond maturity.
            pillars = argument.given.times if self.arguments.is_held(argument) else 0 * entries
            return np.minimum(_DISCOUNT_SCALE / np.maximum(pillars, np.ptp(times)), 1)
        noise = Noise.on_bridge(times, seasoned.model.n_brownian, 0, N_PROBES)
        most, paths = np.maximum(np.abs(entries), 1), (times, noise.brownian(times), noise.jump)
        for side in (1, -1):
            try:
                nudged = self.arguments.seasoned(seasoned, {argument: side * NUDGE * most})
                gaps = nudged.simulate(*paths).states - seasoned.simulate(*paths).states
            except MISFITS:  # It lies at the edge of what the model takes.
                continue
            return most / max(np.sqrt(np.square(gaps / moves).mean(axis=0).max()) / NUDGE, 1)
        return most


class Slopes(Multilevel):
    """Samples of some `entries`' derivatives, on each level of the ladder.

    draw : gives (n_entries, k, n), and any further rows after those.
    n_values : what one draw costs, in values of the `estimator`.
    work : the nominal microseconds of the first samples.
    """

    def __init__(
        self,
        around: Neighbourhood,
        entries: list[Entry],
        estimator: MonteCarlo,
        draw: Callable[[int, Noise], Array],
        n_values: float,
        work: float,
    ) -> None:
        self.entries, self.aims = entries, around.aims(entries)
        self.weights, self.clock = estimator.ladder.weights, around.drawing.resources.clock
        self.rtol = around.pricer.methods.tolerance.rtol / _AIMED_MOVE
        work /= len(estimator.ladder)
        self.samples = first_samples(
            around.drawing, estimator, draw, n_values, work, self.chunk_size
        )
        self.read()

    def chunk_size(self, usual: int) -> int:
        return usual

    @property
    def figures(self) -> Array:
        """The derivatives and their errors, (2, n_entries, k)."""
        return np.array([self.limit.value, self.limit.noise + self.limit.bias])[:, : len(self.aims)]

    @property
    def shortfall(self) -> float:
        """The largest ratio of a noise to its aim."""
        return float(np.linalg.norm(self.widths, axis=0).max())

    def read(self) -> None:
        self.limit = Limit.of(list(map(Level.of, self.samples, self.weights.T)))
        self.goals = np.maximum(self.aims, self.rtol * np.abs(self.limit.value[: len(self.aims)]))
        self.widths = self.limit.widths[:, : len(self.aims)] / self.goals

    def grow_within(self, work: float) -> bool:
        """Add paths, if the aims ask for them and so much `work` in all allows. Say if it did."""
        may_grow = self.shortfall > 1 and 1.25 * self.spent < work and self.clock.time_left > 0
        if may_grow:
            self.grow(np.ones(1), work - self.spent)
        return may_grow
