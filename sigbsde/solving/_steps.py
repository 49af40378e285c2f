"""The bias of the simulation's steps, from the same Brownian paths on three grids.

The other two grids are coarser than the solver's. That is far cheaper than finer ones, for the
same certainty about the limit.
"""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from sigbsde._fbsde import payoff_of
from sigbsde._public import record_of
from sigbsde._types import Array
from sigbsde.contract._event import History
from sigbsde.contract._grid import Grid
from sigbsde.contract._payments import Payments
from sigbsde.contract._schedule import points_of
from sigbsde.estimation._extrapolation import ANY_ORDER
from sigbsde.estimation._running_moments import RunningMoments
from sigbsde.features._market_columns import market_columns
from sigbsde.paths._paths import Paths
from sigbsde.solver.estimation._held_out import Budget
from sigbsde.solving._sampler import Sampler

# Paths on which the grids are compared. More would notice a payoff that seldom reads the grid.
_N_COMPARED = 1_000


def rungs(grid: Grid, dates: Array) -> list[Array]:
    """Return the points of grids with about a quarter, a half and all of the steps.

    Each keeps the nodes and the dates, so the contract and any likelihood ratio stay the same.
    """
    return [grid.thinned(dates, stride) for stride in (4, 2, 1)]


def ladder(sampler: Sampler, n_paths: int, grid: Grid) -> list[Paths]:
    """Return the same Brownian paths on each of the `rungs`."""
    seed, points = next(sampler.seeds), rungs(grid, sampler.contract.dates)
    return [sampler.drawing(points=kept).paths(n_paths, grid.times, seed) for kept in points]


def possible_orders(sampler: Sampler, grid: Grid) -> tuple[float, ...]:
    """Return the powers of the step at which the bias may fall, likeliest first, or none."""
    problem, dynamics = sampler.problem, record_of(sampler.problem.forward)
    n_paths = min(_N_COMPARED, max(64, 2**22 // (len(grid.times) * dynamics.n_states)))
    coarse, _, fine = ladder(sampler, n_paths, grid)
    contract = sampler.contract.captured(dynamics.constants)
    states, kept = fine.states, points_of(grid.times, coarse.times)

    def amounts(times: Array, states: Array) -> list[Array]:
        ends, parameters = points_of(times, grid.node_times) + 1, fine.parameters

        def history_at(i: int) -> History:
            return History(times[: ends[i]], states[:, : ends[i]], states[:, 0], parameters)

        events = contract.path_events
        offers = Payments.observed(events, grid.node_times, times[-1], n_paths, history_at)
        factors = [
            c[:, ends - 1] for c in market_columns(contract.market, times, states, parameters)
        ]
        return [
            payoff_of(problem, times, states, parameters),
            offers.amounts,
            offers.is_due,
            *factors,
        ]

    pairs = zip(amounts(grid.times, states), amounts(coarse.times, states[:, kept]), strict=True)
    reads_grid = bool(problem.functionals) or not all(_same(*pair) for pair in pairs)
    watched = [event for event in sampler.contract.knock_outs if not event.dates.size]
    if reads_grid or not dynamics.is_markov or not all(event.is_continuous for event in watched):
        return ANY_ORDER
    return () if _same(states[:, kept], coarse.states) and not watched else (1.0,)


def _same(first: Array, second: Array) -> bool:
    first, second = np.asarray(first, dtype=float), np.asarray(second, dtype=float)
    return bool(np.abs(first - second).max(initial=0) <= 1e-9 * np.abs(first).max(initial=0))


class StepBias:
    """The changes in Y0's draws over three ever finer grids, whose `times` are given.

    At the order p, a grid's bias is taken to be proportional to Σ Δt^(1 + p).
    """

    def __init__(self, orders: tuple[float, ...], times: list[Array]) -> None:
        self.orders, self.change = orders, RunningMoments()
        self.misfits = defaultdict[float, RunningMoments](RunningMoments)
        self.sizes = {p: [np.sum(np.diff(t) ** (1 + p)) for t in times] for p in orders}

    def add(self, coarse: Array, middle: Array, fine: Array) -> None:
        self.change.add(fine - coarse)
        for order, (large, medium, small) in self.sizes.items():
            ratio = (large - medium) / (medium - small)
            self.misfits[order].add(middle - coarse - ratio * (fine - middle))

    def extrapolation(self) -> tuple[Array, Array]:
        """Return the multiple of (fine − coarse) to add to Y0, and the bias that may remain."""
        change = self.change
        factors = np.array([small / (large - small) for large, _, small in self.sizes.values()])[
            :, None
        ]
        misfits = [self.misfits[order] for order in self.orders]
        excess = np.array([np.abs(m.mean) - 2.5 * m.stderr for m in misfits])
        fits = excess <= np.maximum(0.05 * np.abs(change.mean), excess.min(axis=0))
        chosen, columns = fits.argmax(axis=0), np.arange(fits.shape[1])
        factor = factors[chosen, 0]
        others = (np.abs(factors - factor) * fits).max(axis=0)
        unexplained = np.maximum(excess[chosen, columns], 0) * np.maximum(factor, 0.5)
        return factor, (others + 0.1 * factor) * change.significant + unexplained

    def added_to(self, budget: Budget) -> Budget:
        if not self.change.n:
            return budget
        factor, bias = self.extrapolation()
        return replace(
            budget,
            shift=budget.shift + factor * self.change.mean,
            stderr=np.hypot(budget.stderr, factor * self.change.stderr),
            noise=np.hypot(budget.noise, factor * self.change.half_width),
            steps=bias,
        )
