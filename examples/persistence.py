"""Keep a solver whose driver is a lambda, then train it further."""

import tempfile
from pathlib import Path

import joblib
from sklearn.pipeline import make_pipeline

from sigbsde import BSDESolverRegressor, SignatureTransformer, problems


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


if __name__ == "__main__":
    main()
