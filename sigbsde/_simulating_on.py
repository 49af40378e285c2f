"""Values beyond the training paths, where a network would only extrapolate."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from sigbsde._fbsde import FBSDE
from sigbsde._progress import progress_bar
from sigbsde._types import Array
from sigbsde.engine._clock import Clock
from sigbsde.engine._own_grids import on_own_grids
from sigbsde.engine._sample import Resources
from sigbsde.estimation._differences import Greeks
from sigbsde.estimation._figure import Tolerance
from sigbsde.models._coupled import CoupledSDE
from sigbsde.paths._paths import Paths
from sigbsde.paths._ranges import from_columns
from sigbsde.pricing._given_solver import GivenSolver
from sigbsde.pricing._methods import Methods
from sigbsde.pricing._price import quote_of, valued
from sigbsde.pricing._request import Case, cases_of
from sigbsde.solver._training_range import LIKELY, UNLIKELY, beyond_doubt, is_beyond
from sigbsde.solver.interpolator._evaluation import Evaluation

# The accuracy is this share of the value and of the spread of g, or else the network's own.
_RTOL = 1e-3
# The most seconds for one point.
_MAX_TIME = 30.0


class SimulatingOn:
    """Puts into an `evaluation` what `price` finds at such points, or NaN if it cannot be asked.

    points : where that is, (n, m).
    problem : the solver's, or None if it does not know one that `price` takes.
    """

    def __init__(self, evaluation: Evaluation, estimator: Any) -> None:
        self.evaluation, self.estimator, self.doubts = evaluation, estimator, list[str | None]()
        fitted, outcome = evaluation.fitted, evaluation.outcome
        is_open = ~(outcome.knocked_out.all(axis=2) | evaluation.is_paid_out)
        self.points = is_open & is_beyond(fitted, evaluation.times, evaluation.x, LIKELY)
        if not self.points.any():
            return
        if self.problem is None:
            self.points &= is_beyond(fitted, evaluation.times, evaluation.x, UNLIKELY)
            self.doubts.append(beyond_doubt(fitted, evaluation.times, evaluation.x, self.points))
            evaluation.leave_out(self.points)
            return
        found, errors = evaluation.after.copy(), evaluation.errors
        for (path, i), case in self._cases():
            scenarios, pricer = valued([case], self._methods)
            self.doubts += [*case.doubts, *(pricer.doubts("value_at") if pricer else ())]
            after = scenarios.after(pricer.simulation.sums if pricer else [], 0)
            used = evaluation.course.regimes(evaluation.times[[i]], is_after=False)[path].max()
            discount, own = evaluation.discounts[path, i], slice(used, used + len(after))
            found[own, path, i] = [figure.value * discount for figure in after]
            errors[path, i] = np.max([figure.error for figure in after], axis=0) * discount
        evaluation.take(found, self.points)

    @cached_property
    def problem(self) -> FBSDE | None:
        kept, origin = self.evaluation.fitted.problem, self.evaluation.origin
        try:
            problem = kept and origin and GivenSolver(self.estimator) and kept.get()
        except (AttributeError, TypeError):  # It was lost in saving, or this is no whole pipeline.
            return None
        return None if not problem or getattr(problem.forward, "mean_of", None) else problem

    @cached_property
    def greeks(self) -> Greeks:
        """Those at the `points`, with a first axis for them and a second of k."""
        d, k = self.evaluation.design.layout.n_states, self.evaluation.after.shape[3]
        greeks = Greeks(*(np.full((self.points.sum(), k, *[d] * n), np.nan) for n in (1, 2)))
        for row, (_, case) in enumerate(self._cases() if self.problem else ()):
            quote = quote_of([case], self._methods, has_greeks=True)[0]
            greeks.delta[row], greeks.gamma[row] = quote.delta, quote.gamma
        return greeks

    def z(self) -> Array:
        """Return delta times the diffusion at the `points`, or NaN where that is unknown."""
        evaluation, delta, problem = self.evaluation, self.greeks.delta, self.problem
        if problem is None or isinstance(problem.forward, CoupledSDE):
            return np.array(np.nan)
        x, times = evaluation.x[self.points], evaluation.times[np.nonzero(self.points)[1]]
        known = from_columns(evaluation.design.layout.parameters, x)
        sigma = problem.forward.loadings(times, x[:, : delta.shape[2]], known)
        return delta * sigma[:, None] if sigma.ndim == 2 else delta @ sigma

    @property
    def _methods(self) -> Methods:
        design, errors = self.evaluation.design, self.evaluation.fitted.errors
        share = _RTOL if errors is None else max(_RTOL, 2 * np.median(errors.sizes) ** 0.5)
        tolerance = Tolerance(_RTOL, share * design.scales.scale.min())
        return Methods(None, tolerance, None, Resources(1, Clock(_MAX_TIME)), design.seed)

    def _cases(self) -> Iterator[tuple[tuple[int, int], Case]]:
        """Yield each point, and the problem as it stands there."""
        evaluation, problem, origin = self.evaluation, self.problem, self.evaluation.origin
        assert problem is not None
        assert origin is not None
        n_steps, given = evaluation.fitted.n_steps, GivenSolver(self.estimator)
        if n_steps and on_own_grids(problem, n_steps).is_fixed:  # The contract reads no grid.
            n_steps = None
        points, grid = np.argwhere(self.points), evaluation.design.grid
        verbose = given.solver.verbose
        with progress_bar("simulating on", len(points), "point", verbose) as bar:
            for path, i in points:
                today, one = evaluation.times[i], origin.take(slice(path, path + 1))
                times, brownian = one.paths.times, one.paths.brownian
                is_past = (times > grid.slack) & (times < today - grid.slack)
                times = np.unique([0, *times[is_past], today])
                seen = Paths(
                    one.alignment.at(one.paths.states, times),
                    None if brownian is None else brownian[:, one.alignment.latest(times)],
                    times,
                    parameters=one.parameters,
                )
                uses = np.diff(evaluation.course.used[path].max(axis=1)) > 0
                used = grid.node_times[uses & (grid.node_times < today - grid.slack)]
                yield (path, i), cases_of(problem, seen, given, None, n_steps, used)[0]
                bar.update()
