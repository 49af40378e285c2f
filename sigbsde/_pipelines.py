"""Building a problem's pipeline, and finding the solver in whatever a user has fitted."""

from typing import Any

import numpy as np
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline

from sigbsde._fbsde import FBSDE, as_problem
from sigbsde._public import public
from sigbsde.features._transformer import SignatureTransformer
from sigbsde.portfolio._portfolio import Portfolio
from sigbsde.solver._regressor import BSDESolverRegressor

# Beyond this many states, their signature has too many terms, and their mean's is taken.
MANY_STATES = 8


@public
def pipeline_for(problem: FBSDE | Portfolio, **params: Any) -> Pipeline:
    """Return the unfitted Pipeline that has all that a problem says.

    Parameters
    ----------
    problem : FBSDE or Portfolio
        Its driver, events and functionals apply to whatever paths are fitted, your own too.
    **params
        Parameters of the steps "sig" and "bsde", such as ``sig__n_segments=20``. With over three
        states, the signature's order is 2 by default, and with over eight it is their mean's.

    Examples
    --------
    >>> from sigbsde import pipeline_for, problems
    >>> pipeline_for(problems.bermudan_put(), sig__order=2)["sig"].order
    2
    """
    if not isinstance(problem := as_problem(problem), FBSDE):
        raise TypeError(f"problem must be an FBSDE, got {problem!r}.")
    if unknown := [name for name in params if not name.startswith(("sig__", "bsde__"))]:
        raise TypeError(
            f"Got an unexpected keyword argument {unknown[0]!r}. The pipeline's parameters begin "
            "with sig__ or bsde__."
        )
    n_states = problem.forward.n_states
    transformer = SignatureTransformer(3 if n_states <= 3 else 2, problem=problem)
    if n_states > MANY_STATES and "sig__channels" not in params:
        transformer.projection = np.full((n_states, 1), 1 / n_states)
    solver = BSDESolverRegressor(
        problem.driver, obstacle=problem.obstacle, exercise_times=problem.exercise_times
    )
    return Pipeline([("sig", transformer), ("bsde", solver)]).set_params(**params)


def steps_of(estimator: Any) -> list[Any]:
    """The estimators that data pass through, from within pipelines, searches and frozen models."""
    if isinstance(estimator, FrozenEstimator):
        return steps_of(estimator.estimator)
    if isinstance(estimator, Pipeline):
        steps = [step for _, step in estimator.steps if step not in (None, "passthrough")]
        return [inner for step in steps for inner in steps_of(step)]
    if hasattr(estimator, "best_estimator_"):
        return steps_of(estimator.best_estimator_)
    return [estimator]


def solver_of(estimator: Any) -> BSDESolverRegressor:
    solver = steps_of(estimator)[-1]
    if not isinstance(solver, BSDESolverRegressor):
        raise TypeError(
            "Expected a BSDESolverRegressor, a Pipeline that ends in one, or a fitted search over "
            f"either; got {type(solver).__name__}."
            + " For this, fit pipeline_for(portfolio)."
            * hasattr(solver, "pipelines")
        )
    return solver


def solver_input(estimator: Any, X: Any) -> Any:
    for step in steps_of(estimator)[:-1]:
        X = step.transform(X)
    return X
