"""What `solve` gives for a portfolio."""

from collections.abc import Callable
from typing import Any, NoReturn, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.pipeline import Pipeline

from sigbsde._fbsde import FBSDE, terms_of
from sigbsde._public import Public
from sigbsde._types import Array
from sigbsde._valuation import SeveralSolvers, Valuation, chosen_times, value_at
from sigbsde.by_trade._fixings import with_fixings
from sigbsde.by_trade._valuation import SolvedTrade, StackedValuation
from sigbsde.callables._kept import KeptProblem
from sigbsde.features._alignment import match_columns
from sigbsde.market._market import Market
from sigbsde.paths._marginal import with_columns
from sigbsde.paths._paths import Paths
from sigbsde.portfolio._jobs import Job, for_each_trade, jobs_of
from sigbsde.portfolio._portfolio import Portfolio, check_starts_today
from sigbsde.portfolio._remainder import nothing
from sigbsde.pricing._price import Wanted, of_one_trade
from sigbsde.saving._packing import FORMAT_VERSION, check_format, pack, unpack
from sigbsde.statistics._figure import Tolerance


class PortfolioSolver(Public, SeveralSolvers, BaseEstimator):
    """The last step of what `solve` gives for a `Portfolio`: a small solver for each trade.

    `value_at` and `risk.exposure` take it, and it is saved as any solver is. Its arrays have an
    entry for each trade, scaled by its position.

    Attributes
    ----------
    y0_, y0_error_ : ndarray of shape (k,)
        Today's values, and the half-widths of their 95 % intervals.
    error_budget_ : dict
        The parts of `y0_error_`.
    converged_ : bool
    """

    y0_: Array
    y0_error_: Array
    error_budget_: dict[str, Array]
    converged_: bool
    _trades: list[SolvedTrade]
    _names: tuple[str, ...] | None
    _n_states: int
    _today: str
    _trade_names: tuple[str, ...]
    _market: Market
    _problem: KeptProblem

    @classmethod
    def _of(cls, book: Portfolio, jobs: list[Job], results: list[Any], converged: bool) -> Self:
        solver, sizes = cls(), np.abs(book.positions)
        pipelines, values, budgets = zip(*results, strict=True)
        solver.y0_, solver.converged_ = book.positions * values, converged
        solver.error_budget_ = {
            name: sizes * [budget[name] for budget in budgets]
            for name in budgets[0]
            if name != "ranges"
        }
        solver.y0_error_ = np.sum([*solver.error_budget_.values()], axis=0)
        solver._trades = [
            SolvedTrade(pipeline, job.position, job.horizon, job.columns, _loadings(book, job))
            for job, pipeline in zip(jobs, pipelines, strict=True)
        ]
        solver._names, solver._market = book.forward.names, _market_of(book)
        solver._n_states, solver._problem = book.forward.n_states, KeptProblem(book)
        solver._today, solver._trade_names = f"{book.today:%F}", book.names
        return solver

    @property
    def problem_(self) -> Portfolio:
        """The portfolio."""
        return self._problem.get()

    @property
    def pipelines(self) -> list[Any]:
        """The pipeline of one unit of each trade, or None for one that today settles."""
        return [trade.pipeline for trade in self._trades]

    def fit(self, X: Any, y: Any = None) -> NoReturn:
        """Raise TypeError: it comes from `solve` alone."""
        raise TypeError(
            "Only solve fits a PortfolioSolver. For a fit, use pipeline_for(portfolio)."
        )

    def predict(self, X: Paths) -> Valuation:
        """Return what `value_at` does."""
        return value_at(self, X)

    def valuation(self, X: Any, times: Any) -> tuple[Valuation, list[str | None]]:
        if not isinstance(X, Paths):
            raise TypeError("A portfolio is valued on Paths from today on, with their times.")
        check_starts_today(X, pd.Timestamp(self._today))
        horizon = max(trade.horizon for trade in self._trades)
        chosen, dates, expired = chosen_times(X, X.times, 0.0, horizon, times)
        columns = match_columns(X, self._n_states, self._names) or list(range(self._n_states))
        found = StackedValuation(
            self._trades, self.y0_, self._market, with_columns(X, columns), chosen
        )
        found.dates, found._names = dates, self._names or tuple(map(str, columns))  # noqa: SLF001
        found._contracts = self._trade_names  # noqa: SLF001
        return found, [expired, *found.doubts]

    def __sklearn_is_fitted__(self) -> bool:
        return True

    def __getstate__(self) -> dict[str, Any]:
        trades = [trade._asdict() for trade in self._trades]
        saved = {
            "_trades": trades,
            "_problem": self._problem.packed(),
            "_market": pack(self._market),
        }
        return vars(self) | saved | {"format_version": FORMAT_VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        check_format(state, "PortfolioSolver")
        self.__dict__.update(state, _trades=[SolvedTrade(**trade) for trade in state["_trades"]])
        self._problem, self._market = (
            KeptProblem(None, saved=state["_problem"]),
            unpack(state["_market"], "market"),
        )


def solved_by_trade(
    book: Portfolio,
    solving: Callable[[FBSDE, Tolerance, Any, int], tuple[Pipeline, list[str]]],
    tolerance: Tolerance,
    seconds: float,
    n_jobs: int,
    seed: int,
) -> tuple[Pipeline, list[str]]:
    """Return a pipeline whose last step has the trades' own, and the doubts."""
    jobs = jobs_of([book])
    if not any(job.horizon for job in jobs):
        raise ValueError("Every trade has ended, or ends today. There is nothing to solve.")

    def work(job: Job, *terms: Any) -> tuple[Any, list[str]]:
        if not job.horizon:
            quote, doubts = of_one_trade(Wanted(), None, [], job, *terms)
            return (None, quote.value, quote.budget), doubts
        pipeline, doubts = solving(with_fixings(job.problems[0]), *terms)
        return (pipeline, pipeline[-1].y0_, pipeline[-1].error_budget_), doubts

    results, doubts = for_each_trade(work, jobs, tolerance, seconds, n_jobs, seed)
    solver = PortfolioSolver._of(book, jobs, results, not doubts)  # noqa: SLF001
    return Pipeline([("sig", "passthrough"), ("bsde", solver)]), doubts


def _market_of(book: Portfolio) -> Market:
    return terms_of(FBSDE(book.forward, nothing, None, book.horizon, discount=book.discount)).market


def _loadings(book: Portfolio, job: Job) -> Array:
    """Return the matrix that takes Z on a trade's own Brownian motions to Z on all of them."""
    whole, own = book.forward, job.problems[0].forward
    if own.n_states == whole.n_states:
        return np.eye(whole.n_brownian)
    return np.linalg.pinv(own.factor) @ whole.factor[job.columns]  # type: ignore[attr-defined]
