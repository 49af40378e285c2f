"""
A lookback, from start to finish
================================

Price and hedge a lookback call, draw the training and the solution beside the closed form, and save
and reload the solver. This is what ``make demo`` runs.
"""

from pathlib import Path

import joblib
import numpy as np
from matplotlib import pyplot
from sklearn.pipeline import Pipeline

from sigbsde import BSDESolverRegressor, SignatureTransformer, plotting, problems


def main(n_paths=100_000, max_epochs=20):
    problem = problems.lookback_call()
    X, y = problem.simulate(n_paths, n_steps=1_000, random_state=0, verbose=True)
    transformer = SignatureTransformer(order=3, n_segments=20, verbose=True)
    solver = BSDESolverRegressor(
        problem.driver, max_epochs=max_epochs, verbose=True, random_state=0
    )
    pipe = Pipeline([("sig", transformer), ("bsde", solver)]).fit(X, y)
    print(f"Y0 = {solver.y0_:.6f} ± {solver.y0_error_:.6f}   closed form {problem.reference:.6f}")

    output = Path("output")
    output.mkdir(exist_ok=True)
    transformer.set_params(verbose=False)
    fresh, _ = problem.simulate(5, n_steps=1_000, random_state=1)
    figure = pyplot.figure(figsize=(10, 7), layout="constrained")
    top, bottom = figure.subplots(2, 2)
    plotting.TrainingDisplay.from_estimator(pipe, reference=problem.reference, ax=top)
    plotting.SolutionDisplay.from_estimator(pipe, fresh, solution=problem.solution, ax=bottom)
    figure.savefig(output / "lookback.png")
    print(f"Wrote {output / 'lookback.png'}")

    joblib.dump(pipe, output / "lookback.joblib")
    reloaded = joblib.load(output / "lookback.joblib")
    np.testing.assert_array_equal(reloaded.predict(fresh).z, pipe.predict(fresh).z)
    print(f"Saved {output / 'lookback.joblib'}; reloaded, it predicts the same.")


if __name__ == "__main__":
    main()
