"""The bias of the simulation's steps, from the same Brownian paths on three grids.

The other two grids are coarser than the solver's. That is far cheaper than finer ones, for the
same certainty about the limit.
"""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from sigbsde._types import Array
from sigbsde.contract._knock_out import dates_of, is_continuous
from sigbsde.models._model import is_markov
from sigbsde.paths._paths import Paths
from sigbsde.paths._sources import Variation
from sigbsde.problems._fbsde import payoff_of
from sigbsde.solver.estimation._held_out import Budget
from sigbsde.solver.estimation._running_moments import RunningMoments
from sigbsde.solving._sampler import Sampler, varied

_N_PROBED = 1_000


def ladder(sampler: Sampler, n_paths: int, n_steps: int) -> list[Paths]:
    """The same paths with a quarter, a half and all of `n_steps`."""
    rungs = [sampler.paths(n_paths, n_steps // 4)]
    for _ in range(2):
        rungs.append(varied(rungs[-1], Variation(refinement=2)))
    return rungs


def possible_orders(sampler: Sampler, n_steps: int) -> tuple[float, ...]:
    """The powers of the step at which the bias may fall, likeliest first. None if it has none."""
    problem = sampler.problem
    coarse, _, fine = ladder(
        sampler, min(_N_PROBED, max(64, 2**22 // (n_steps * problem.forward.n_states))), n_steps
    )
    states, times, knock_out = fine.states, fine.times, problem.knock_out
    payoffs = (payoff_of(problem, times[::i], states[:, ::i], fine.parameters) for i in (1, 4))
    reads_grid = bool(problem.functionals) or not _same(*payoffs)
    is_watched = knock_out is not None and dates_of(knock_out) is None
    reads_grid |= is_watched and not (knock_out and is_continuous(knock_out))
    if reads_grid or not is_markov(problem.forward):
        return 1.0, 0.5, 2.0  # A running extreme converges at ½, and a trapezoid sum at 2.
    return () if _same(states[:, ::4], coarse.states) and not is_watched else (1.0,)


def _same(first: Array, second: Array) -> bool:
    first, second = np.asarray(first, dtype=float), np.asarray(second, dtype=float)
    return bool(np.abs(first - second).max() <= 1e-9 * np.abs(first).max())


class StepBias:
    """Tallies of the changes in Y0's draws from grid to grid."""

    def __init__(self, orders: tuple[float, ...]) -> None:
        self.orders, self.change, self.misfits = (
            orders,
            RunningMoments(),
            defaultdict[float, RunningMoments](RunningMoments),
        )

    def add(self, coarse: Array, middle: Array, fine: Array) -> None:
        self.change.add(fine - coarse)
        for order in self.orders:
            self.misfits[order].add(middle - coarse - 2**order * (fine - middle))

    def extrapolation(self) -> tuple[Array, Array]:
        """The multiple of the change that is still to come, and the bias that may then be left."""
        change = self.change
        factors = np.array([1 / (4**order - 1) for order in self.orders])[:, None]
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
