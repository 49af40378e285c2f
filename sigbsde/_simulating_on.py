"""Values beyond the training paths, where a network would only extrapolate."""

import zlib
from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from sigbsde._fbsde import FBSDE
from sigbsde._pipelines import steps_of
from sigbsde._progress import progress_bar
from sigbsde._types import Array
from sigbsde.engine._clock import Clock
from sigbsde.engine._own_grids import on_own_grids
from sigbsde.engine._sample import Resources
from sigbsde.models._coupled import CoupledSDE
from sigbsde.paths._paths import Paths
from sigbsde.paths._ranges import from_columns
from sigbsde.pricing._given_solver import GivenSolver
from sigbsde.pricing._methods import Methods
from sigbsde.pricing._price import quote_of, valued
from sigbsde.pricing._request import CheckedProblem, checked_problems
from sigbsde.solver._lifecycle import Lifecycle
from sigbsde.solver._state import Fitted
from sigbsde.solver._training_range import TO_REFUSE, TO_SIMULATE, beyond_doubt, excess
from sigbsde.solver.interpolator._evaluation import Evaluation
from sigbsde.statistics._differences import Greeks
from sigbsde.statistics._figure import Tolerance

# The accuracy is this share of the value and of the spread of g, or else the network's own.
_RTOL = 1e-3
# The most seconds for one point.
_MAX_TIME = 30.0
# A Greek whose bar is over this share of it gets a warning.
_NOISY = 0.05


class _Point(NamedTuple):
    """Its `row` among the points, where it is, and the contracts that have used `n_used` rights."""

    row: int
    path: int
    time: int
    columns: Array
    n_used: int


class SimulatingOn:
    """Puts into an `evaluation` what `price` finds at such points, or NaN if it cannot be asked.

    points : where that is, (n, m).
    doubts, greek_doubts : those of its values, and of its `greeks` once they are read.
    problem : the solver's, or None if it does not know one that `price` takes.
    """

    problem: FBSDE | None = None

    def __init__(self, evaluation: Evaluation, estimator: Any) -> None:
        self.evaluation, self.doubts = evaluation, list[str | None]()
        self.greek_doubts = list[str | None]()
        where = evaluation.fitted, evaluation.times, evaluation.x
        is_open = ~(evaluation.outcome.knocked_out.all(axis=2) | evaluation.is_paid_out)
        self.points = is_open & ((excess(*where, TO_SIMULATE) > 0) | evaluation.has_unseen_past)
        if not self.points.any():
            return
        if len(steps_of(estimator)) == 2 and evaluation.segmented is not None:
            self.given, self.problem = GivenSolver(estimator), problem_of(evaluation.fitted)
            has_brownian = evaluation.segmented.selection.source.n_brownian
            if self.problem and self.problem.forward.needs_brownian and not has_brownian:
                self.problem = None
        if self.problem is None:
            self.points &= excess(*where, TO_REFUSE) > 0
            self.doubts.append(beyond_doubt(*where, self.points))
            evaluation.leave_out(self.points)
            return
        found, errors = evaluation.after.copy(), evaluation.errors
        for point, case, methods in self._cases(self.problem):
            scenarios, pricer = valued([case], methods)
            self.doubts += [*case.doubts, *(pricer.doubts("value_at") if pricer else ())]
            after = scenarios.after(pricer.simulation.sums if pricer else [], 0)
            path, i, own = point.path, point.time, point.columns
            discount = evaluation.discounts[path, i]
            for regime, figure in enumerate(after, point.n_used):
                found[regime, path, i, own] = figure.value[own] * discount
            errors[path, i, own] = np.max([figure.error[own] for figure in after], 0) * discount
        evaluation.take(found, self.points)

    @cached_property
    def greeks(self) -> tuple[Greeks, Greeks]:
        """Those at the `points` and their errors, with a first axis for them and a second of k."""
        d, k = self.evaluation.design.layout.n_states, self.evaluation.after.shape[3]
        shapes = [(self.points.sum(), k, *[d] * order) for order in (1, 2)]
        greeks, errors = (Greeks(*(np.full(shape, np.nan) for shape in shapes)) for _ in range(2))
        if self.problem and not self.problem.forward.has_greeks:
            self.greek_doubts.append("Beyond the training paths, this model's Greeks are NaN.")
            return greeks, errors
        for point, case, methods in self._cases(self.problem) if self.problem else ():
            quote, doubts = quote_of([case], methods, has_greeks=True)
            found: Any = quote.delta, quote.gamma, quote.delta_error, quote.gamma_error
            for table, values in zip((*greeks, *errors), found, strict=True):
                table[point.row, point.columns] = values.reshape(table.shape[1:])[point.columns]
            self.greek_doubts += doubts
        for table in (*greeks, *errors):
            table[self.evaluation.outcome.knocked_out[self.points]] = 0
        return greeks, errors

    def greek_doubt(self, order: int) -> str | None:
        """Say if delta or gamma is noisy there, both for its size and for the spread of g."""
        values, errors = (each[order - 1] for each in self.greeks)
        scales, d = self.evaluation.design.scales, values.shape[-1]
        least = _NOISY * scales.scale.min() * scales.x_gain[:d].max() ** order
        if not (is_noisy := errors > np.maximum(_NOISY * np.abs(values), least)).any():
            return None
        return (
            f"Beyond the training paths, {('delta', 'gamma')[order - 1]} comes from a simulation, "
            f"with an error bar of up to {errors[is_noisy].max():.2g}. For less, ask price."
        )

    def z(self) -> Array:
        """Return delta times the diffusion at the `points`, or NaN where that is unknown."""
        evaluation, delta, problem = self.evaluation, self.greeks[0].delta, self.problem
        if problem is None or isinstance(problem.forward, CoupledSDE):
            return np.array(np.nan)
        x, times = evaluation.x[self.points], evaluation.times[np.nonzero(self.points)[1]]
        known = from_columns(evaluation.design.layout.parameters, x)
        sigma = problem.forward.loadings(times, x[:, : delta.shape[2]], known)
        return delta * sigma[:, None] if sigma.ndim == 2 else delta @ sigma

    def _cases(self, problem: FBSDE) -> Iterator[tuple[_Point, CheckedProblem, Methods]]:
        """Yield each point, the problem as it stands there, and the means to price it."""
        evaluation, grid = self.evaluation, self.evaluation.design.grid
        n_steps, errors = evaluation.fitted.n_steps, evaluation.fitted.errors
        if (
            n_steps
            and not problem.functionals
            and on_own_grids(problem, n_steps).problem is problem
        ):
            n_steps = None  # The contract reads no grid.
        share = _RTOL if errors is None else max(_RTOL, 2 * np.median(errors.sizes) ** 0.5)
        tolerance = Tolerance(_RTOL, share * evaluation.design.scales.scale.min())
        points = np.argwhere(self.points)
        with progress_bar("simulating on", len(points), "point", self.given.solver.verbose) as bar:
            for row, (path, i) in enumerate(points):
                seen = self._past(path, today := evaluation.times[i])
                # Each past has its own noise, and the same whichever others are valued with it.
                seed = evaluation.design.seed + zlib.crc32(seen.states.tobytes())
                is_past = grid.node_times < today - grid.slack
                uses = np.diff(evaluation.lifecycle.used[path], axis=0).T * is_past > 0
                for own in np.unique(uses, axis=0):  # A book's contracts may differ in that.
                    point = _Point(row, path, i, (uses == own).all(axis=1), own.sum())
                    case = checked_problems(
                        problem, seen, self.given, None, n_steps, grid.node_times[own]
                    )[0]
                    resources = Resources(1, Clock(_MAX_TIME))
                    yield point, case, Methods(None, tolerance, None, resources, seed)
                bar.update()

    def _past(self, path: int, today: float) -> Paths:
        assert self.evaluation.segmented is not None
        one, slack = (
            self.evaluation.segmented.take(slice(path, path + 1)),
            self.evaluation.design.grid.slack,
        )
        times, brownian = one.paths.times, one.paths.brownian
        times = np.unique([0, *times[(times > slack) & (times < today - slack)], today])
        brownian = None if brownian is None else brownian[:, one.alignment.latest(times)]
        states = one.alignment.at(one.paths.states, times)
        return Paths(states, brownian, times, parameters=one.parameters)


def decide_the_past(lifecycle: Lifecycle, estimator: Any, until: float) -> list[str | None]:
    """Settle by simulation each use of several rights that fell beyond the training paths.

    Return the doubts of that. The dates go in order, since each depends on the rights then left.
    """
    if lifecycle.several is None or lifecycle.rights_used is not None:
        return []
    grid, doubts = lifecycle.grid, list[str | None]()
    nodes = grid.nodes_at(lifecycle.features.payments.events[lifecycle.several].dates)
    for node in nodes[grid.node_times[nodes] < until - grid.slack]:
        time, x = grid.node_times[[node]], lifecycle.features.x[:, [node]].astype(np.float64)
        if (excess(lifecycle.fitted, time, x, TO_SIMULATE) > 0).any():
            beyond = SimulatingOn(Evaluation(lifecycle, time), estimator)
            lifecycle.take(node, beyond.evaluation.after[:, :, 0])
            doubts += beyond.doubts
    return doubts


def problem_of(fitted: Fitted) -> FBSDE | None:
    try:
        problem = fitted.problem and fitted.problem.get()
    except AttributeError:  # It was lost in saving.
        return None
    return None if not problem or getattr(problem.forward, "mean_of", None) else problem
