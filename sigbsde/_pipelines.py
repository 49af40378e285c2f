"""Finding the solver in whatever a user has fitted."""

from typing import Any

from sklearn.pipeline import Pipeline

from sigbsde.solver._regressor import BSDESolverRegressor


def best_of(estimator: Any) -> Any:
    return getattr(estimator, "best_estimator_", estimator)


def solver_of(estimator: Any) -> BSDESolverRegressor:
    model = best_of(estimator)
    solver = model[-1] if isinstance(model, Pipeline) else model
    if not isinstance(solver, BSDESolverRegressor):
        raise TypeError(
            "Expected a BSDESolverRegressor, a Pipeline that ends in one, or a fitted search over "
            f"either; got {type(solver).__name__}."
        )
    return solver


def solver_input(estimator: Any, X: Any) -> Any:
    model = best_of(estimator)
    return model[:-1].transform(X) if isinstance(model, Pipeline) and len(model) > 1 else X
