"""
Bermudan options
================

A put, a call on the better of two stocks, and an Asian put. The learned rule gives a lower bound on
each price, and the learned hedge gives an upper one. The plot shows when the rule exercises.
"""

from pathlib import Path

from matplotlib import pyplot
from sklearn.pipeline import make_pipeline

from sigbsde import BSDESolverRegressor, SignatureTransformer, problems


def main(n_paths=100_000, max_epochs=20):
    figure, ax = pyplot.subplots(layout="constrained")
    for make in (problems.bermudan_put, problems.bermudan_max_call, problems.bermudan_asian_put):
        problem = make()
        n_segments = 2 * len(problem.exercise_times)  # Every date must be a node.
        X, y = problem.simulate(n_paths, n_steps=10 * n_segments, random_state=0)
        solver = BSDESolverRegressor(
            problem.driver,
            obstacle=problem.obstacle,
            exercise_times=problem.exercise_times,
            max_epochs=max_epochs,
            random_state=0,
        )
        pipe = make_pipeline(SignatureTransformer(order=2, n_segments=n_segments), solver).fit(X, y)
        lower, upper = solver.y0_bounds_
        found = pipe.predict(X[:2_000])
        exercised = (found.exercise.cumsum(axis=1) > 0).mean(axis=0)
        ax.step(found.times / problem.horizon, exercised, where="post", label=make.__name__)
        print(
            f"{make.__name__}: {lower:.4f} to {upper:.4f} (± {solver.y0_error_:.4f}), "
            f"reference {problem.reference or 'not known'}"
        )

    ax.set(xlabel="share of the contract's life", ylabel="share of paths that have exercised")
    ax.legend()
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/early_exercise.png")


if __name__ == "__main__":
    main()
