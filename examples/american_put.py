"""
An American put
===============

Its price with an error bar, whether to exercise it along a falling path, and the boundary of
exercise that the solver has learned.
"""

from pathlib import Path

from sigbsde import Paths, plotting, problems, solve, value_at


def main(rtol=1e-3):
    problem = problems.american_put()
    pipe = solve(problem, rtol, random_state=0)
    print(f"{pipe[-1].y0_:.4f} ± {pipe[-1].y0_error_:.4f}, reference {problem.reference}")

    falling = Paths([[100.0, 96.0, 91.0, 86.0, 80.0]], times=[0, 0.11, 0.21, 0.31, 0.41])
    print(value_at(pipe, falling).to_frame())

    X = problem.forward.simulate(20_000, 160, random_state=1)
    Path("output").mkdir(exist_ok=True)
    plotting.ExerciseDisplay.from_estimator(pipe, X).figure_.savefig("output/boundary.png")


if __name__ == "__main__":
    main()
