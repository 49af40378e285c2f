"""What is found out about a problem before it is sampled: its ladder of grids, above all.

The answer is defined on the reference grid, which has every day and every date, or as that grid's
limit. The survey looks for a ladder that leaves out most of those points: it finds the dates and
windows that payoffs read, and the moments at which the market jumps. That is a guess, so the same
paths run on the ladder's top rung and on the reference grid. If anything differs, then or later,
the ladder gets every day.
"""

import copy
from dataclasses import replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from sigbsde._checks import MISFITS
from sigbsde._types import Array
from sigbsde.contract._schedule import MOST_STEPS, nearest_points
from sigbsde.engine._future import Future, nodes_of
from sigbsde.engine._ladder import (
    ROUGH,
    SMOOTH,
    EvenGrid,
    Ladder,
    Window,
    days_in,
    in_windows,
    joined,
    points_a_year,
    reference_grid,
    split,
)
from sigbsde.engine._payoff_needs import PayoffNeeds
from sigbsde.engine._probes import N_PROBES, Probes, n_paths_on, on_stretched_paths
from sigbsde.engine._reading import differ
from sigbsde.engine._scans import barrier_windows, jump_dates, market_functions
from sigbsde.engine._scouts import far_out
from sigbsde.engine._seasoned import SeasonedProblem
from sigbsde.payments._rights import Rights
from sigbsde.sampling._noise import Noise


class Survey:
    """The grids, the discount and the past that a problem needs.

    seasoned : the problem that was given, with only as much of its past as is read.
    rate : what a driver that only discounts takes for r: numbers, or a function of t and x. It is
        None for any other driver.
    """

    def __init__(self, seasoned: SeasonedProblem) -> None:
        self.probes = probes = Probes.daily(seasoned)
        self.y_shape, self.needs, self.driver = probes.y_shape, PayoffNeeds(probes), None
        self.rate: Any = 0.0
        if has_driver := seasoned.problem.driver is not None:
            from sigbsde.engine._discounting import Driver  # It imports torch.

            self.driver = Driver.of(probes)
            self.rate = self.driver and self.driver.as_discount(probes)
        self._driver_varies = has_driver and not isinstance(self.rate, np.ndarray)
        # Functionals follow every point of the grid, and so does a discrete barrier without dates.
        self._reads_functionals = seasoned.reads_functionals or bool(
            seasoned.functionals and self._driver_varies
        )
        self._is_watched = self._reads_functionals or any(
            not (event.dates.size or event.is_continuous) for event in seasoned.events
        )
        self._takes_every_day = self._is_watched or seasoned.model.is_coupled
        reads_past = self._reads_functionals or self.needs.reads_past
        self.seasoned = replace(seasoned, reads_past=reads_past)

    @cached_property
    def dates(self) -> Array:
        """Today, maturity and all that lies between that a grid must hold."""
        jumps = [jump_dates(function, self.probes) for function in market_functions(self.probes)]
        found = self.needs.undeclared.dates, self._driver_jumps, *jumps
        edges = np.ravel(self._barrier_windows)
        return joined(self.seasoned.future_grid, edges, *(each.ravel() for each in found))

    @property
    def driver_nodes(self) -> Array:
        """The instants beside the jumps in time of a driver that needs a network."""
        return self._driver_jumps[:, [0, 2]].ravel() if self.rate is None else np.empty(0)

    @cached_property
    def ladder(self) -> Ladder:
        if self.seasoned.is_fixed:
            return Ladder((self.dates,))
        ladder = self._ladder()
        if self._takes_every_day or self._holds_at_first(ladder):
            return ladder
        self._takes_every_day = True
        return self._ladder()

    @property
    def orders(self) -> tuple[float, ...]:
        """The powers of the step in the bias that the paths' steps leave."""
        is_smooth = self.seasoned.model.has_smooth_bias and not self.needs.undeclared.windows
        return SMOOTH if is_smooth and not self._is_watched else ROUGH

    @property
    def has_memory(self) -> bool:
        """Whether the states alone may fail to tell what the rest of the contract is worth."""
        return not self.seasoned.model.is_markov or self.contract_remembers

    @property
    def contract_remembers(self) -> bool:
        return self._reads_functionals or self.needs.remembers

    @property
    def reads_start(self) -> bool:
        """Whether a payment reads today's state itself."""
        is_read = self._reads_functionals or self.needs.reads_today
        return is_read and not self.seasoned.past.skips_today

    @property
    def has_shortcuts(self) -> bool:
        """Whether it leaves out days or observed prices, or takes the driver for a flat rate."""
        is_flat = self.driver is not None and not self._driver_varies
        is_thinned = self.seasoned.today > 0 and not self.seasoned.reads_past
        return not self.seasoned.is_fixed and (is_flat or is_thinned or not self._takes_every_day)

    def holds_on_reference(self, n_paths: int, seed: int) -> bool:
        """Return whether the top rung gives fresh paths what the reference grid gives them."""
        top = self.ladder.rungs[-1]
        return self._is_the_same(top, reference_grid(top), n_paths, seed)

    def ladder_for_other_parameters(self) -> Ladder:
        """Return one that holds for them too. Steps may be exact only while one of them is zero."""
        if self.seasoned.model.is_exact or not self.has_shortcuts or self._takes_every_day:
            return self.ladder
        other = copy.copy(self)
        other._takes_every_day = True  # noqa: SLF001
        return other._ladder()  # noqa: SLF001

    def drop_shortcuts(self) -> None:
        """Take every day, the whole past and the driver's own rate from now on."""
        self.seasoned, self.rate, self._driver_varies = self.probes.seasoned, self._true_rate, True
        self._takes_every_day = self._is_watched = True
        self.ladder = self._ladder()

    @cached_property
    def _driver_jumps(self) -> Array:
        if self.driver is None or not self._driver_varies:
            return np.empty((0, 3))
        return jump_dates(self.driver.at_fixed_y_and_z(self.probes), self.probes)

    @cached_property
    def _barrier_windows(self) -> list[Window]:
        return barrier_windows(self.probes)

    @property
    def _true_rate(self) -> Any:
        return self.rate if self.driver is None or self.rate is None else self.driver.rate

    def _ladder(self) -> Ladder:
        """Each group of windows, the payoffs' and the market's, gets some hundreds of steps."""
        seasoned, read = self.seasoned, self.needs.undeclared.windows
        life = [(seasoned.today, seasoned.horizon)]
        others = life if self._takes_every_day else self._barrier_windows
        top = joined(self.dates, *(days_in(windows) for windows in (read, others) if windows))
        if seasoned.terms.is_american:
            # An issuer often acts at a kink, where its dates leave a bias of order ½.
            flows, is_game = self.probes.flows, seasoned.terms.is_game
            rights = Rights.of(seasoned.events, *flows.whole, flows.parameters)
            orders = (0.5,) if is_game else ROUGH if rights.has_concave_kink(flows.x) else SMOOTH
            ladder = Ladder.for_exercise(top, self.dates, read + others, orders)
        else:
            ladder = Ladder.below(top, self.dates, read + others, self.orders)
        while self._strays(ladder):
            finer = ladder.finer() if len(ladder) <= 2 + bool(ladder.exercise) else ladder
            if finer is None or len(finer.rungs[-1]) > MOST_STEPS:
                break
            ladder = finer.without_base()
        if self.needs.point_counting and seasoned.grid is None:
            return ladder.with_even(EvenGrid(read, self.dates, 1 / points_a_year(read)))
        return ladder

    def _strays(self, ladder: Ladder) -> bool:
        """Return whether paths on the lowest rung miss the top's by more than those travel.

        A stiff drift does that to long steps, and such a rung adds more noise than it saves work.
        """
        model = self.seasoned.model
        if model.is_exact or not (model.is_markov and self._takes_every_day) or len(ladder) == 1:
            return False
        base, top = ladder.rungs[0], ladder.rungs[-1]
        noise = Noise.on_bridge(top, model.n_brownian, 3, N_PROBES)

        def states(times: Array) -> Array:
            chunk = self.seasoned.simulate(times, noise.brownian(times), noise.jump)
            return chunk.states[:, nearest_points(times, base)]

        coarse, fine = far_out(lambda: states(base)), states(top)
        if coarse is None:
            return True
        miss, travel = (np.abs(v).mean(axis=(0, 1)) for v in (coarse - fine, fine - fine[:, :1]))
        return bool((miss > travel + 1e-9 * np.abs(fine[0, 0])).any())

    def _holds_at_first(self, ladder: Ladder) -> bool:
        """Compare a few paths with the reference grid, and many with one of some more steps."""
        seasoned, top, base = self.seasoned, ladder.rungs[-1], ladder.rungs[0]
        if not self._is_the_same(top, reference_grid(top), N_PROBES, 1):
            return False
        if seasoned.model.is_exact and not (
            seasoned.terms.market.has_short_rate or callable(self.rate)
        ):
            return True
        edges = np.r_[base[0], np.sort(np.ravel(ladder.windows)), base[-1]]
        between = [
            (a, b) for a, b in pairwise(edges) if not in_windows(np.array([a, b]), ladder.windows)
        ]
        finer = split(base, between)
        return self._is_the_same(base, finer, n_paths_on(self.probes.seasoned, finer), 2)

    def _is_the_same(self, times: Array, finer: Array, n_paths: int, seed: int) -> bool:
        """Compare the shortcuts on some times with the real thing on `finer` ones."""
        whole = self.probes.seasoned
        noise = Noise.on_bridge(finer, whole.model.n_brownian, seed, n_paths)

        def outcomes(
            seasoned: SeasonedProblem, rate: Any, own: Array, brownian: Array
        ) -> list[Array]:
            chunk = seasoned.simulate(own, brownian[:, nearest_points(finer, own)], noise.jump)
            nodes = nodes_of(seasoned, own, self.dates)
            flows = Future(seasoned, 0.0 if rate is None else rate, own, nodes, chunk)
            return [chunk.states[:, nearest_points(own, times)], *flows.outcomes()]

        def compare(brownian: Array) -> bool:
            real = outcomes(whole, self._true_rate, finer, brownian)
            return not any(map(differ, real, outcomes(self.seasoned, self.rate, times, brownian)))

        try:
            return on_stretched_paths(compare, noise, finer)
        except MISFITS:  # What is wrong on the reference grid too is told when that is sampled.
            return False
