"""Bermudan options, with bounds on their prices and the times at which to exercise."""

from sklearn.pipeline import make_pipeline

from sigbsde import BSDESolverRegressor, SignatureTransformer, problems


def main(n_paths=100_000, max_epochs=20):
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
        early = pipe.predict(X[:2_000]).exercise[:, :-1].any(axis=1).mean()
        print(
            f"{make.__name__}: {lower:.4f} to {upper:.4f} (± {solver.y0_error_:.4f}), "
            f"reference {problem.reference}; {early:.0%} of paths exercise early"
        )


if __name__ == "__main__":
    main()
