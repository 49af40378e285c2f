"""
A price surface in one fit
==========================

With a ``Uniform`` in place of the spot and of the volatility, one fit prices a call at every spot
from 80 to 120 and every volatility from 0.1 to 0.3. It gives delta and vega too.
"""

from pathlib import Path

import numpy as np
from matplotlib import pyplot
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

    figure, ax = pyplot.subplots(layout="constrained")
    for sigma in (0.1, 0.2, 0.3):
        found = value_at(pipe, just_begun, parameters={"sigma": sigma})
        (line,) = ax.plot(spots, problem.solution(found.times, found.x)[0], linewidth=1)
        ax.plot(spots, found.y, "o", color=line.get_color(), label=f"σ = {sigma}")
    ax.set(xlabel="spot", ylabel="price", title="The solver (dots) and Black–Scholes (lines)")
    ax.legend()
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/price_surface.png")


if __name__ == "__main__":
    main()
