"""
Rough volatility
================

A call under rough Bergomi, hedged by shares alone and by the solver's whole martingale, which also
follows the variance. The martingale leaves less. The signature's order adds little to either.
"""

from pathlib import Path

import numpy as np
from matplotlib import pyplot
from sklearn.pipeline import make_pipeline

from sigbsde import BSDESolverRegressor, SignatureTransformer, hedging, metrics, problems, value_at

N_STEPS = 200


def solve(order, n_paths, max_epochs=20, seed=0):
    """Y0, its error bar, and on fresh paths two errors relative to the payoff's spread."""
    problem = problems.rough_bergomi_call()
    solver = BSDESolverRegressor(max_epochs=max_epochs, random_state=seed)
    pipe = make_pipeline(SignatureTransformer(order, n_segments=20), solver)
    pipe.fit(*problem.simulate(n_paths, N_STEPS, seed))

    X, y = problem.simulate(n_paths // 4, N_STEPS, seed + 1)
    # The spot variance says little about the next segment, so Z / σ is no hedge. Delta is one.
    valuation = value_at(pipe, X, np.linspace(0, 1, 21))
    errors = hedging.backtest(valuation, assets=[0]), metrics.replication_error(pipe, X, y)
    return solver.y0_, solver.y0_error_, *(error.std() / y.std() for error in errors)


def main(n_paths=100_000, max_epochs=20):
    orders, left = (1, 2, 3), []
    for order in orders:
        y0, error, traded, replicated = solve(order, n_paths, max_epochs)
        left.append((traded, replicated))
        print(
            f"order {order}: Y0 = {y0:.5f} ± {error:.5f}; of the payoff's spread, trading shares "
            f"leaves {traded:.1%} and ∫Z dW leaves {replicated:.1%}"
        )

    figure, ax = pyplot.subplots(layout="constrained")
    ax.plot(orders, left, marker="o", label=["trading shares", "∫Z dW"])
    ax.set(xticks=orders, xlabel="order", ylim=(0, 1), ylabel="share of the payoff's spread left")
    ax.legend()
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/rough_volatility.png")


if __name__ == "__main__":
    main()
