"""
Saving, and training further
============================

A solver is saved with joblib, even if its driver is a lambda. After loading, ``warm_start`` trains
it on from where it was.
"""

import tempfile
from pathlib import Path

import joblib
from sklearn.pipeline import make_pipeline

from sigbsde import BSDESolverRegressor, SignatureTransformer, plotting, problems


def main(n_paths=50_000, max_epochs=10):
    X, y = problems.european_call().simulate(n_paths, n_steps=100, random_state=0)
    solver = BSDESolverRegressor(
        lambda t, x, y, z: -0.05 * y, max_epochs=max_epochs, random_state=0
    )
    pipe = make_pipeline(SignatureTransformer(), solver).fit(X, y)

    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "call.joblib"
        joblib.dump(pipe, file)
        loaded = joblib.load(file)  # Loading runs code: load only what you trust.
        print(
            f"{file.stat().st_size / 1e3:.0f} kB; Y0 {solver.y0_:.4f}, loaded {loaded[-1].y0_:.4f}"
        )

    loaded[-1].set_params(warm_start=True)
    loaded.fit(X, y)
    print(f"after {len(loaded[-1].history_)} epochs: {loaded[-1].y0_:.4f}")

    figure = plotting.TrainingDisplay.from_estimator(loaded).figure_
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/persistence.png")


if __name__ == "__main__":
    main()
