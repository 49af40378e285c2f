"""Nine Asian strikes in one fit."""

import numpy as np
from sklearn.pipeline import make_pipeline

from sigbsde import BSDESolverRegressor, SignatureTransformer, problems


def main(n_paths=100_000, max_epochs=20):
    strikes = np.linspace(80, 120, 9)
    problem = problems.asian_book(strikes)
    X, y = problem.simulate(n_paths, n_steps=200, random_state=0)  # y has a column a strike.
    solver = BSDESolverRegressor(problem.driver, max_epochs=max_epochs, random_state=0)
    make_pipeline(SignatureTransformer(n_segments=10), solver).fit(X, y)
    for row in zip(strikes, solver.y0_, solver.y0_error_, problem.reference, strict=True):
        print("strike {:3.0f}: {:8.4f} ± {:.4f}   closed form {:8.4f}".format(*row))


if __name__ == "__main__":
    main()
