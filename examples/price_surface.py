"""One fit prices a call at every spot from 80 to 120 and every volatility from 0.1 to 0.3."""

import numpy as np
from sklearn.pipeline import make_pipeline

from sigbsde import BSDESolverRegressor, Paths, SignatureTransformer, Uniform, problems, value_at


def main(n_paths=300_000, max_epochs=40):
    problem = problems.european_call(Uniform(80, 120), rate=0.03, sigma=Uniform(0.1, 0.3))
    X, y = problem.simulate(n_paths, n_steps=100, random_state=0)
    solver = BSDESolverRegressor(problem.driver, max_epochs=max_epochs, random_state=0)
    pipe = make_pipeline(SignatureTransformer(n_segments=10), solver).fit(X, y)

    spots = np.linspace(80, 120, 9)
    just_begun = Paths(spots[:, None], times=[0.0])
    today = value_at(pipe, just_begun, parameters={"sigma": 0.15})
    exact = problem.solution(today.times, today.x)[0]
    columns = spots, today.y, exact, today.delta[..., 0], today.sensitivities["sigma"]
    for row in np.column_stack(columns):
        print("spot {:5.1f}: {:7.3f} (exact {:7.3f}), delta {:.3f}, vega {:5.2f}".format(*row))


if __name__ == "__main__":
    main()
