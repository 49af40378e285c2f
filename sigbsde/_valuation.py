"""Value, delta and gamma at any moment of a contract's life."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sigbsde._display import as_cell, html_card
from sigbsde._pipelines import solver_input, solver_of, steps_of
from sigbsde._public import Facade, public, record_of
from sigbsde._simulating_on import SimulatingOn, decide_the_past, problem_of
from sigbsde._types import Array
from sigbsde._warnings import warn_of
from sigbsde.contract._schedule import SAME_DATE
from sigbsde.engine._lining_up import check_lined_up
from sigbsde.features._features import Features
from sigbsde.features._segments import segments_of
from sigbsde.features._transformer import SignatureTransformer, as_paths, segmented_paths
from sigbsde.paths._observed_times import as_observed_times
from sigbsde.paths._paths import Paths, paths_from
from sigbsde.paths._ranges import as_parameters
from sigbsde.solver._carry import stale_dividends
from sigbsde.solver._lifecycle import Lifecycle
from sigbsde.solver._regressor import fitted_state, path_doubts, readable
from sigbsde.solver._training_range import usual_volatility
from sigbsde.solver.interpolator._derivatives import derivative, gamma_doubt
from sigbsde.solver.interpolator._evaluation import Evaluation
from sigbsde.solver.interpolator._sensitivities import sensitivities
from sigbsde.statistics._differences import Greeks

# A notebook shows the Greeks of one path with up to so many states. More are slow, and too wide.
_MAX_SHOWN_STATES = 3


class NextMove(NamedTuple):
    """What a hedge must know of each state's next move.

    A `Valuation` holds it as a plain tuple, which pickles without this private name.

    delta, gamma : the derivatives in that move alone, (n, m[, k], n_states). It cannot undo what
        the present state has fixed, such as a new high.
    volatility : that of the training paths at this level, in the state's units, (n, m, n_states).
    """

    delta: Array
    gamma: Array
    volatility: Array


class Valuation(Facade[tuple[Any, ...]]):
    """What `value_at` returns, for n paths at m times.

    Each entry uses the path up to its time and nothing later, for a contract that no exercise has
    ended. For k equations, all but the times, `dates`, `x` and `discounts` have an axis of k after
    the one for times.

    Attributes
    ----------
    times : ndarray of shape (m,)
        In the model's unit.
    dates : pandas.DatetimeIndex or None
        Their dates, if the path came from dated prices.
    y : ndarray of shape (n, m)
        The value, with what is paid at that time.
    u : ndarray of shape (n, m, n_marks), or None
        Under jumps, what the value would gain by one, at each of the solver's `marks_`. It is NaN
        beyond the training paths.
    x : ndarray of shape (n, m, n_x)
        The states, functionals and parameters.
    exercise : bool ndarray of shape (n, m)
        Where a right should be used, by the holder or the issuer.
    by_issuer, ends : bool ndarray of shape (n, m)
        Where the issuer uses it, and where it ends the contract. Only a path's first end counts.
    rights_left : int ndarray of shape (n, m)
        How many of several rights remain, before any is used at that time.
    discounts : ndarray of shape (n, m)
        The factors of the problem's `discount`, from time 0 along each path.
    knocked_out : bool ndarray of shape (n, m)
        Where a knock-out has been seen by then. `y` is the rebate at its time and zero after it,
        and all derivatives are zero.
    rebate : ndarray of shape (n,)
        What the knock-out paid, or zero.
    exercise_times : ndarray
        The dates of exercise. For exercise at any time, the instants beside a dividend or a jump.
    payment_times : ndarray of shape (p,)
        The dates of the contract's cash flows and of several rights, as far as the paths go.
    payments : ndarray of shape (n, p)
        What is paid on those dates while the contract lives. What ends it is in `y` or `rebate`.
    horizon : float
        The contract's maturity.
    """

    _contracts: tuple[str, ...] = ()

    def __init__(self, beyond: SimulatingOn, dates: Any, names: tuple[str, ...] | None) -> None:
        self._beyond, self._evaluation = beyond, (evaluation := beyond.evaluation)
        self.times, self.dates = evaluation.times, dates
        design = evaluation.design
        self._names = names or tuple(map(str, range(design.layout.n_states)))
        features, outcome = evaluation.features, evaluation.outcome
        self._has_exercise, self._has_exits = bool(design.bsde.decisions), bool(features.exits)
        self.y, self.x = self._shaped(outcome.y), design.layout.market.removed_from(evaluation.x)
        self.discounts = evaluation.discounts[..., 0].copy()
        self.u = design.bsde.split(self._shaped(evaluation.z))[1]
        if self.u is not None:
            self.u[beyond.points] = np.nan
        self.exercise = self._shaped(outcome.exercise.copy())
        self.by_issuer = self._shaped(outcome.by_issuer)
        self.ends = self._shaped(outcome.ends.copy())
        self.rights_left = self._shaped(outcome.rights_left)
        self._has_issuer = "issuer" in design.bsde.parties
        self._has_rights = design.bsde.n_regimes > 1
        dated = list(design.bsde.payoff_jumps if design.bsde.is_american else design.bsde.decisions)
        self.exercise_times = design.grid.node_times[dated]
        self.horizon = float(design.grid.times[-1])
        self.knocked_out = self._shaped(outcome.knocked_out.copy())
        self.rebate = self._shaped(outcome.rebate[:, None])[:, 0]
        self.payment_times, flows = evaluation.lifecycle.payments()
        self.payments = self._shaped(flows)

    @cached_property
    def y_error(self) -> Array:
        """The half-width of a 95 % interval for `y`, in its shape.

        It is zero where the contract fixes the value, and NaN for a solver of sigbsde 0.3 or older.
        """
        return self._shaped(self._evaluation.y_errors())

    @cached_property
    def z(self) -> Array:
        """The exposure to W, (n, m, n_brownian)."""
        z = self._evaluation.design.bsde.split(self._evaluation.z)[0]
        if self._beyond.points.any():
            z[self._beyond.points] = self._beyond.z()
            warn_of(self._beyond.greek_doubts)
        return self._shaped(z)

    @cached_property
    def sensitivities(self) -> dict[str, Array]:
        """For each parameter that was trained over a range, the derivative of `y`, (n, m)."""
        found = sensitivities(self._evaluation)
        for values in found.values():
            values[self._beyond.points] = np.nan
        return {name: self._shaped(values) for name, values in found.items()}

    @cached_property
    def delta(self) -> Array:
        """The value's derivatives in the present states, (n, m, n_states).

        The past stays as it is, and so does a cash flow that the present fixes.
        """
        return self._derivative(1)

    @cached_property
    def gamma(self) -> Array:
        """Its second derivatives, (n, m, n_states, n_states)."""
        return self._derivative(2)

    @cached_property
    def _next_move(self) -> tuple[Array, ...]:
        evaluation, layout = self._evaluation, self._evaluation.design.layout
        if self.x.shape[2] > layout.n_states + len(layout.parameters):
            delta, gamma = (self._derivative(order, of_next_move=True) for order in (1, 2))
        else:  # Without functionals, the present state fixes nothing that the network reads.
            delta, gamma = self.delta, self.gamma
        moves = evaluation.fitted.training_range.moves
        assert moves is not None  # Every solver that has a delta has them.
        volatility = usual_volatility(moves, self.x[..., : layout.n_states])
        return delta, gamma.diagonal(0, -2, -1).copy(), volatility

    @cached_property
    def _record(self) -> tuple[Any, ...]:  # type: ignore[override]
        return tuple(self._evaluation.lifecycle.carry)

    @cached_property
    def _lifetime_ends(self) -> Array:
        return self._evaluation.lifetime_ends()

    @cached_property
    def _networks_z(self) -> Array:
        return self._evaluation.z

    def to_frame(self) -> pd.DataFrame:
        """A row for each date or time, with the columns "value", "error", "delta" and "gamma".

        Several states have "delta_<state>" and "gamma_<state>_<state>". Several paths, or a book,
        add a level "path" or "contract" to the index. Sensitivities are "d_<parameter>".
        A contract's events add columns for who acts, and for the "payment" at that time.
        """
        columns = {"value": self.y, "error": self.y_error}
        columns |= Greeks(self.delta, self.gamma).by_label(self._names)
        columns |= {f"d_{name}": values for name, values in self.sensitivities.items()}
        if self._has_exits:
            columns["knocked_out"] = self.knocked_out
        if self._has_exercise:
            columns["exercise"] = self.exercise
        if self._has_issuer:
            columns["by_issuer"] = self.by_issuer
        if self._has_rights:
            columns["rights_left"] = self.rights_left
        if self.payment_times.size:
            is_now = np.abs(self.times[:, None] - self.payment_times) <= 1e-7 * self.horizon
            columns["payment"] = np.einsum("mp,np...->nm...", is_now, self.payments)

        if self.dates is not None:
            times = self.times.reshape(-1, *[1] * (self.y.ndim - 2))
            columns = {"time": np.broadcast_to(times, self.y.shape), **columns}
        columns = {name: values.ravel() for name, values in columns.items()}
        return pd.DataFrame(columns, self._index(len(self.y)))

    def _index(self, n_paths: int) -> pd.Index:
        dates = self.dates
        levels = [pd.Index(self.times, name="time") if dates is None else dates.rename("date")]
        if n_paths > 1:
            levels.insert(0, pd.RangeIndex(n_paths, name="path"))
        if self.y.ndim > 2:
            levels.append(
                pd.Index(
                    [*map(as_cell, self._contracts)] or range(self.y.shape[2]), name="contract"
                )
            )
        return pd.MultiIndex.from_product(levels) if len(levels) > 1 else levels[0]

    def _derivative(self, order: int, of_next_move: bool = False) -> Array:
        found = derivative(self._evaluation, order, of_next_move)
        if not self._evaluation.is_between.any():  # Else the values have said it.
            warn_of([self._evaluation.doubt])
        points = self._beyond.points
        if order == 2 and not points.all():
            warn_of([gamma_doubt(self._evaluation, found[None, ~points])])
        if points.any():
            found[points] = self._beyond.greeks[0][order - 1]
            warn_of([*self._beyond.greek_doubts, self._beyond.greek_doubt(order)])
        return self._shaped(found)

    def _shaped(self, values: Array) -> Array:
        return values if self._evaluation.design.bsde.is_system else values[:, :, 0]

    def __getstate__(self) -> dict[str, Any]:
        """The arrays, all computed, without the solver and the paths."""
        lazy = "y_error", "z", "delta", "gamma", "sensitivities", "_next_move", "_record"
        state = self.__dict__.copy()
        if "_evaluation" in state:
            state |= {name: getattr(self, name) for name in lazy}
        return {name: v for name, v in state.items() if name not in ("_evaluation", "_beyond")}

    def _repr_html_(self) -> str:
        if len(self.y) == 1 and len(self._names) <= _MAX_SHOWN_STATES:
            with suppress(ValueError):  # The solver has no Greeks.
                return html_card("Valuation", "of one path", self.to_frame().to_html(max_rows=12))
        figures = {"mean": self.y.mean(axis=0)}
        figures |= {f"{p} %": np.percentile(self.y, p, axis=0) for p in (5, 95)}
        columns = {name: values.ravel() for name, values in figures.items()}
        table = pd.DataFrame(columns, self._index(1)).to_html(max_rows=12)
        return html_card("Valuation", f"of {len(self.y):,} path(s): the value y", table)

    def __repr__(self) -> str:
        return f"Valuation(y: {self.y.shape}, t from {self.times[0]:g} to {self.times[-1]:g})"


class SeveralSolvers(ABC):
    """An estimator that holds a pipeline for each of its contracts."""

    @property
    @abstractmethod
    def pipelines(self) -> list[Any]: ...

    @abstractmethod
    def valuation(self, X: Any, times: Any) -> tuple[Valuation, list[str | None]]:
        """Return what `valuation_of` does."""


def next_move_of(valuation: Valuation) -> NextMove:
    if not {"_evaluation", "_parts", "_next_move"} & set(vars(valuation)):
        raise ValueError("This Valuation was saved by an earlier sigbsde. Call value_at again.")
    return NextMove(*valuation._next_move)  # noqa: SLF001


@public
def value_at(
    estimator: Any,
    X: Any,
    times: Any = None,
    *,
    parameters: Mapping[str, Any] | None = None,
    rights_used: Any = None,
) -> Valuation:
    """Value a contract along paths, at any times up to its maturity.

    At the nodes the value and Z are those of `predict`. At maturity the value is the payoff, if
    the solver was fitted to a problem's own paths and payoffs; otherwise it is an estimate.

    Beyond the training paths no network is asked. A solver that knows its problem simulates on
    from there, as `price` does. Any other gives NaN, with a warning.

    Parameters
    ----------
    estimator : fitted Pipeline, solver or search
        An ordinary fit.
    X : Paths or array
        What its `predict` takes. The paths may end before maturity.
    times : float or array of float, optional
        By default every time at which `X` is observed, up to maturity. Between two observations
        the earlier one holds. A path from dated prices also takes its dates.
    parameters : dict, optional
        Values for the parameters that were trained over a range: a number, or one for each path.
        A single path is valued at each of several values. Simulated paths bring their own.
    rights_used : list of times or dates, optional
        For an `Exercise` of several rights, when they were used; ``[]`` if none was. By default
        they were used wherever the solver's rule says so.

    Returns
    -------
    Valuation
    """
    if parameters:
        X = with_parameters(estimator, X, parameters)
    valuation, doubts = valuation_of(estimator, X, times, rights_used)
    warn_of(doubts)
    return valuation


def valuation_of(
    estimator: Any, X: Any, times: Any, rights_used: Any = None
) -> tuple[Valuation, list[str | None]]:
    """Return what `value_at` does, and its doubts, of which the first is about the paths' end."""
    if isinstance((steps := steps_of(estimator))[-1], SeveralSolvers) and rights_used is None:
        return steps[-1].valuation(X, times)
    fitted = fitted_state(solver := solver_of(estimator))
    if len(steps) == 2 and type(steps[0]) is SignatureTransformer:  # Its transform would warn.
        features = readable(solver, segments_of(segmented_paths(steps[0], X)))
    else:
        features = readable(solver, solver_input(estimator, X))
    segmented, (chosen, dates, expired) = features.segmented, _choose_times(features, times)
    doubts = [expired or (segmented.alignment.doubt if segmented else None), *features.doubts]
    doubts += [*path_doubts(fitted, features), stale_dividends(features, chosen)]
    if segmented is not None:
        # Delta and gamma come later, when the user's arrays may have changed.
        features = replace(features, segmented=segmented.frozen(segmented.parameters))
        if segmented.selection.dates is not None:
            check_lined_up(problem_of(fitted), segmented.paths)
    if rights_used is not None:
        paths = segmented.paths if segmented else None
        rights_used = as_observed_times("rights_used", rights_used, paths, may_be_empty=True)
    lifecycle = Lifecycle(solver.net_.module_, fitted, features, rights_used)
    doubts += decide_the_past(lifecycle, estimator, chosen.max())
    evaluation = Evaluation(lifecycle, chosen)
    doubts += [evaluation.doubt] * bool(evaluation.is_between.any())
    beyond = SimulatingOn(evaluation, estimator)
    names = segmented.segmentation.names if segmented else None
    return Valuation(beyond, dates, names), doubts + beyond.doubts


def lifetime_ends(valuation: Valuation) -> Array:
    return valuation._lifetime_ends  # noqa: SLF001


def networks_z(valuation: Valuation) -> Array:
    """Return Z, (n, m, k, n_noises), with no simulation beyond the training paths."""
    return valuation._networks_z  # noqa: SLF001


def with_parameters(estimator: Any, X: Any, parameters: Mapping[str, Any]) -> Paths:
    if not isinstance(first := steps_of(estimator)[0], SignatureTransformer):
        raise TypeError("parameters needs the whole pipeline and paths, and not their Segments.")
    paths = as_paths(first, X)
    if len(paths) == 1 and isinstance(parameters, Mapping):
        paths = paths[np.zeros(max(1, *map(np.size, parameters.values())), int)]
    selection = record_of(paths)
    given = selection.given | as_parameters(parameters, len(paths))
    return paths_from(replace(selection, given=given), paths.functionals, paths.names)


def _choose_times(features: Features, times: Any) -> tuple[Array, Any, str | None]:
    """Return the times to value at, their dates, and a doubt if the paths outlast the contract."""
    grid, paths = features.grid, features.segmented.paths if features.segmented else None
    observed = grid.node_times[: features.n_reached] if paths is None else paths.times
    return chosen_times(paths, observed, grid.times[0], grid.times[-1], times)


def chosen_times(
    paths: Paths | None, observed: Array, start: float, horizon: float, times: Any
) -> tuple[Array, Any, str | None]:
    """Return the same, for paths that are `observed` at some times."""
    dates, expired = None if paths is None else record_of(paths).dates, None
    slack = SAME_DATE * max(abs(start), abs(horizon))
    if times is None:
        if observed[-1] > horizon + slack:
            expired = (
                f"The contract expired at t = {horizon:g}, and the paths run to {observed[-1]:g}. "
                "There are no values after it."
            )
        times = observed[(observed >= start - slack) & (observed <= horizon + slack)]
    chosen = as_observed_times("times", times, paths)
    if chosen.max() > horizon + slack:
        raise ValueError(
            f"The contract has expired by t = {chosen.max():g}: its maturity is {horizon:g}."
        )
    if chosen.min() < start - slack:
        raise ValueError(f"t = {chosen.min():g} is before the contract's start at {start:g}.")
    if chosen.max() > observed[-1] + slack:
        raise ValueError(
            f"The paths end at t = {observed[-1]:g}, so there is no value yet for {chosen.max():g}."
        )
    rows = np.searchsorted(observed, chosen + slack, side="right") - 1
    if dates is None or np.abs(observed[rows] - chosen).max() > slack:
        return chosen, None, expired
    return chosen, dates[rows], expired
