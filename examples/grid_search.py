"""Choose the order and the segments by cross-validation."""

from pathlib import Path

from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline

from sigbsde import BSDESolverRegressor, SignatureTransformer, plotting, problems


def main(n_paths=30_000, max_epochs=8):
    problem = problems.lookback_call()
    X, y = problem.simulate(n_paths, n_steps=200, random_state=0)
    solver = BSDESolverRegressor(problem.driver, max_epochs=max_epochs, random_state=0)
    pipe = Pipeline([("sig", SignatureTransformer()), ("bsde", solver)])
    grid = {"sig__order": [1, 3], "sig__n_segments": [2, 5, 20]}
    search = GridSearchCV(pipe, grid, cv=2, n_jobs=2).fit(X, y)
    print(f"best {search.best_params_}, R² {search.best_score_:.5f}")

    Path("output").mkdir(exist_ok=True)
    plotting.GridSearchDisplay.from_estimator(search).figure_.savefig("output/grid_search.png")


if __name__ == "__main__":
    main()
