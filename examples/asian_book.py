"""
Nine Asian strikes in one fit
=============================

A payoff with several columns is a *book*. Its contracts share the paths, the signatures and the
network, so nine cost little more than one. These are calls on the geometric mean, which have a
closed form to compare with.
"""

from pathlib import Path

import numpy as np
from matplotlib import pyplot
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

    figure, ax = pyplot.subplots(layout="constrained")
    ax.errorbar(strikes, solver.y0_ - problem.reference, solver.y0_error_, fmt="o", capsize=3)
    ax.axhline(0, color="grey", linewidth=1)
    ax.set(xlabel="strike", ylabel="Y0 less the closed form", title="Errors, with their 95 % bars")
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/asian_book.png")


if __name__ == "__main__":
    main()
