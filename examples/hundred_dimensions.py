"""Two PDEs in a hundred dimensions."""

from sklearn.pipeline import make_pipeline

from sigbsde import BSDESolverRegressor, SignatureTransformer, problems


def main(n_paths=100_000, max_epochs=20):
    for make in (problems.hjb, problems.allen_cahn):
        problem = make(dim=100)
        X, y = problem.simulate(n_paths, n_steps=10, random_state=0)
        # At order 2, all 100 states would give 10,302 terms a segment. These payoffs do not depend
        # on the past, and the solver sees every state at the nodes, so two directions are plenty.
        transformer = SignatureTransformer(order=2, projection=2)
        solver = BSDESolverRegressor(problem.driver, max_epochs=max_epochs, random_state=0)
        make_pipeline(transformer, solver).fit(X, y)
        print(
            f"{make.__name__}: Y0 = {solver.y0_:.7f} ± {solver.y0_error_:.7f}, "
            f"reference {problem.reference:.7f}"
        )


if __name__ == "__main__":
    main()
