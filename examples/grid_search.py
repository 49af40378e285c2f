"""
A payoff that only the signature can see
========================================

The payoff is the cosine of the area that a path sweeps in the plane. No sample of the path's
positions gives that area, but level 2 of its signature does. Cross-validation finds this out: order
1 scores far worse, and its fits warn that their hedge is poor.
"""

from pathlib import Path

import numpy as np
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline

from sigbsde import FBSDE, BrownianMotion, BSDESolverRegressor, SignatureTransformer, plotting


def levy_area(times, states):
    """The signed area that a path in the plane has swept, at each time."""
    x, y = states[..., 0], states[..., 1]
    swept = (x[:, :-1] * y[:, 1:] - y[:, :-1] * x[:, 1:]) / 2
    return np.pad(swept.cumsum(axis=1), ((0, 0), (1, 0)))


# The area is not declared as a functional. Lévy's formula gives Y0.
PROBLEM = FBSDE(
    BrownianMotion([0.0, 0.0]),
    lambda times, states: np.cos(2 * levy_area(times, states)[:, -1]),
    reference=1 / np.cosh(1),
)


def main(n_paths=30_000, max_epochs=8):
    X, y = PROBLEM.simulate(n_paths, n_steps=200, random_state=0)
    solver = BSDESolverRegressor(max_epochs=max_epochs, random_state=0)
    pipe = Pipeline([("sig", SignatureTransformer()), ("bsde", solver)])
    grid = {"sig__order": [1, 2, 3], "sig__n_segments": [2, 10]}
    search = GridSearchCV(pipe, grid, cv=2, n_jobs=2).fit(X, y)
    print(f"best {search.best_params_}, R² {search.best_score_:.5f}")

    Path("output").mkdir(exist_ok=True)
    plotting.GridSearchDisplay.from_estimator(search).figure_.savefig("output/grid_search.png")


if __name__ == "__main__":
    main()
