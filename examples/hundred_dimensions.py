"""
Two PDEs in a hundred dimensions
================================

A Hamilton–Jacobi–Bellman equation and Allen–Cahn's, as Han, Jentzen and E (2018) pose them. The
plot follows each solution along a few paths.
"""

from pathlib import Path

from matplotlib import pyplot
from sklearn.pipeline import make_pipeline

from sigbsde import BSDESolverRegressor, SignatureTransformer, problems


def main(n_paths=100_000, max_epochs=20):
    figure, axes = pyplot.subplots(1, 2, figsize=(10, 4), layout="constrained")
    for make, ax in zip((problems.hjb, problems.allen_cahn), axes, strict=True):
        problem = make(dim=100)
        X, y = problem.simulate(n_paths, n_steps=10, random_state=0)
        # At order 2, all 100 states would give 10,302 terms a segment. These payoffs do not depend
        # on the past, and the solver sees every state at the nodes, so two directions are plenty.
        transformer = SignatureTransformer(order=2, projection=2)
        solver = BSDESolverRegressor(problem.driver, max_epochs=max_epochs, random_state=0)
        found = make_pipeline(transformer, solver).fit(X, y).predict(X[:8])
        ax.plot(found.times, found.y.T, marker=".")
        ax.set(title=make.__name__, xlabel="time", ylabel="Y")
        print(
            f"{make.__name__}: Y0 = {solver.y0_:.7f} ± {solver.y0_error_:.7f}, "
            f"reference {problem.reference:.7f}"
        )

    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/hundred_dimensions.png")


if __name__ == "__main__":
    main()
