"""Time and peak memory of the paper's largest case, and of ten times as many paths."""

from harness import in_new_process, percent, pipeline, publish

from sigbsde import problems


def _run(n_paths):
    problem = problems.lookback_call()
    X, y = problem.simulate(n_paths, 5_000, 1)
    transformer, solver = pipeline(problem, 1, {"n_segments": 20})
    segments = transformer.fit_transform(X)
    error = solver.fit(segments, y).y0_ / problem.reference - 1
    return sum(field.nbytes for field in segments._features.arrays.values()) / 1e9, error


def main():
    runs = {n_paths: in_new_process(_run, n_paths) for n_paths in (100_000, 1_000_000)}
    rows = [
        [
            f"{n:,}",
            f"{seconds / runs[100_000][0]:.1f}×",
            f"{peak:.2f} GB",
            f"{features:.2f} GB",
            percent(abs(error)),
        ]
        for n, (seconds, peak, (features, error)) in runs.items()
    ]
    publish("scale", ["paths", "time", "peak memory", "of which features", "error of Y0"], rows)
