"""A call under rough Bergomi, and what each signature order adds to its hedge."""

import numpy as np
from sklearn.pipeline import make_pipeline

from sigbsde import BSDESolverRegressor, SignatureTransformer, hedging, metrics, problems

N_STEPS = 200


def with_price(problem, n_paths, seed):
    """Paths, with the call's payoff and the price itself as two columns of y."""
    X, payoff = problem.simulate(n_paths, N_STEPS, seed)
    _, price = problems.rough_bergomi_call(strike=0).simulate(n_paths, N_STEPS, seed)
    return X, np.column_stack([payoff, price])


def solve(order, n_paths, max_epochs=20, seed=0):
    """Y0, its standard error, and on fresh paths two errors relative to the payoff's spread."""
    problem = problems.rough_bergomi_call()
    solver = BSDESolverRegressor(max_epochs=max_epochs, random_state=seed)
    pipe = make_pipeline(SignatureTransformer(order, n_segments=20), solver)
    pipe.fit(*with_price(problem, n_paths, seed))

    X, y = with_price(problem, n_paths // 2, seed + 1)
    prediction = pipe.predict(X)
    # The spot variance says little about the next segment, so Z / σ is no hedge. The price's own
    # Z stands in for σ.
    call, price = prediction.z[:, :, 0], prediction.z[:, :, 1]
    ratio = np.sum(call * price, axis=2) / np.sum(price**2, axis=2)
    shares = np.stack([ratio.clip(0, 1), np.ones_like(ratio)], axis=2)[..., None]
    errors = hedging.backtest(prediction, shares, y), metrics.replication_error(pipe, X, y)
    return solver.y0_[0], solver.y0_stderr_[0], *(e[:, 0].std() / y[:, 0].std() for e in errors)


def main(n_paths=100_000, max_epochs=20):
    for order in (1, 2, 3, 4):
        y0, stderr, traded, replicated = solve(order, n_paths, max_epochs)
        print(
            f"order {order}: Y0 = {y0:.5f} ± {stderr:.5f}; of the payoff's spread, trading shares "
            f"leaves {traded:.1%} and ∫Z dW leaves {replicated:.1%}"
        )


if __name__ == "__main__":
    main()
