"""
An American put
===============

Its price with an error bar, whether to exercise it along a falling path, and the boundary of
exercise that the solver has learned.
"""

from pathlib import Path

from sklearn.pipeline import make_pipeline

from sigbsde import BSDESolverRegressor, Paths, SignatureTransformer, plotting, problems, value_at


def main(n_paths=100_000, max_epochs=20):
    problem = problems.american_put()
    X, y = problem.simulate(n_paths, n_steps=160, random_state=0)
    solver = BSDESolverRegressor(
        problem.driver,
        obstacle=problem.obstacle,
        exercise_times="continuous",
        max_epochs=max_epochs,
        random_state=0,
    )
    pipe = make_pipeline(SignatureTransformer(order=2, n_segments=40), solver).fit(X, y)
    print(f"{solver.y0_:.4f} ± {solver.y0_error_:.4f}, reference {problem.reference}")

    falling = Paths([[100.0, 96.0, 91.0, 86.0, 80.0]], times=[0, 0.11, 0.21, 0.31, 0.41])
    print(value_at(pipe, falling).to_frame())

    Path("output").mkdir(exist_ok=True)
    plotting.ExerciseDisplay.from_estimator(pipe, X[:20_000]).figure_.savefig("output/boundary.png")


if __name__ == "__main__":
    main()
