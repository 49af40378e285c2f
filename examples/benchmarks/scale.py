"""Time and peak memory of the paper's largest case, and of ten times as many paths."""

from harness import in_new_process, percent, publish, solve

from sigbsde import problems


def _run(n_paths):
    problem = problems.lookback_call()
    solver = solve(problem, n_paths, 5_000, 1, {"n_segments": 20})[-1]
    return abs(solver.y0_ / problem.reference - 1), solver.y0_stderr_ / problem.reference


def main():
    rows = []
    for n_paths in (100_000, 1_000_000):
        seconds, peak, errors = in_new_process(_run, n_paths)
        rows.append([f"{n_paths:,}", f"{seconds:.0f} s", f"{peak:.2f} GB"])
        rows[-1] += [percent(error, 4) for error in errors]
    publish("scale", ["paths", "time", "peak memory", "error of Y0", "standard error"], rows)
