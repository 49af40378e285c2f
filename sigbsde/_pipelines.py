"""Finding the solver in whatever a user has fitted."""

from typing import Any

from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline

from sigbsde.solver._regressor import BSDESolverRegressor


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
        )
    return solver


def solver_input(estimator: Any, X: Any) -> Any:
    for step in steps_of(estimator)[:-1]:
        X = step.transform(X)
    return X
