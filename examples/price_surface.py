"""One fit prices a call at every spot from 80 to 120."""

import numpy as np
from sklearn.pipeline import make_pipeline

from sigbsde import BSDESolverRegressor, Paths, SignatureTransformer, hedging, problems


def main(n_paths=100_000, max_epochs=20):
    problem = problems.european_call(spot=(80, 120))
    X, y = problem.simulate(n_paths, n_steps=100, random_state=0)
    solver = BSDESolverRegressor(problem.driver, max_epochs=max_epochs, random_state=0)
    pipe = make_pipeline(SignatureTransformer(n_segments=10), solver).fit(X, y)

    spots = np.linspace(80, 120, 9)
    prediction = pipe.predict(Paths(spots[:, None], times=[0.0]))  # Paths that have just begun.
    exact = problem.solution(prediction.times, prediction.x)[0][:, 0]
    deltas = hedging.hedge_ratio(prediction, problem.forward)[:, 0, 0]
    for row in zip(spots, prediction.y0, exact, deltas, strict=True):
        print("spot {:5.1f}: {:7.3f} (exact {:7.3f}), delta {:.3f}".format(*row))


if __name__ == "__main__":
    main()
