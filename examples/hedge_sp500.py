"""
Hedging a lookback on the S&P 500
=================================

One solver, trained on Black–Scholes paths, hedges a three-month lookback daily over rolling windows
of real prices, with and without costs.

The prices, from 1999 to 2018, are those that the ``arch`` package ships, credited there to Yahoo!
Finance. The solver warns of the windows, mostly in 2008, that are too wild for its model.
"""

from pathlib import Path

import numpy as np
from arch.data import sp500
from matplotlib import pyplot
from sklearn.pipeline import make_pipeline

from sigbsde import (
    BSDESolverRegressor,
    Paths,
    SignatureTransformer,
    hedging,
    plotting,
    problems,
    value_at,
)

N_DAYS, SIGMA, RATE = 63, 0.2, 0.02
COST, BAND, AVERSION = 0.001, 0.05, 10.0
PROBLEM = problems.lookback_call(SIGMA, horizon=N_DAYS / 252, rate=RATE)


def black_scholes_delta(valuation):
    return PROBLEM.solution(valuation.times, valuation.x)[1] / (SIGMA * valuation.x[..., :1])


def draw(pipe, closes, file):
    """One contract on its own dates. The payoff scales with the price, so it can start at 1."""
    observed = Paths.from_pandas(closes / closes.iloc[0], day_count="bus/252", calendar="XNYS")
    valuation, figure = (
        value_at(pipe, observed),
        pyplot.figure(figsize=(9, 7), layout="constrained"),
    )
    axes = figure.subplots(3, sharex=True)
    ledger = hedging.ledger(valuation, rate=RATE)
    plotting.ValuationDisplay(valuation, ledger).plot(axes, name="learned")
    valuation.y = PROBLEM.solution(valuation.times, valuation.x)[0]
    ledger = hedging.ledger(valuation, black_scholes_delta(valuation), rate=RATE)
    plotting.ValuationDisplay(valuation, ledger).plot(axes, name="Black–Scholes")
    figure.suptitle(f"A lookback on the S&P 500, sold on {closes.index[0].date()} at a price of 1")
    figure.savefig(file, dpi=90)


def main(n_paths=100_000, max_epochs=20, seed=0, picture="output/hedge_sp500.png"):
    X, y = PROBLEM.simulate(n_paths, n_steps=4 * N_DAYS, random_state=seed)
    solver = BSDESolverRegressor(PROBLEM.driver, max_epochs=max_epochs, random_state=seed)
    pipe = make_pipeline(SignatureTransformer(order=2, n_segments=9), solver).fit(X, y)

    # A window starts every week.
    close = sp500.load()["Close"]
    windows = np.lib.stride_tricks.sliding_window_view(close.to_numpy(), N_DAYS + 1)[::5]
    windows = windows / windows[:, :1]
    valuation = value_at(pipe, Paths(windows, times=np.arange(N_DAYS + 1) / 252))
    payoff = windows[:, -1] - windows.min(axis=1)

    strategies = {
        "learned": {},
        "Black–Scholes": {"shares": black_scholes_delta(valuation)},
        "no hedge": {"shares": np.zeros_like(valuation.delta)},
        "learned, with costs": {"cost": COST},
        "learned, with costs and a band": {"cost": COST, "band": BAND},
        "learned, with costs and risk_aversion": {"cost": COST, "risk_aversion": AVERSION},
    }
    profits = {
        name: hedging.backtest(valuation, payoff=payoff, rate=RATE, **strategy)
        for name, strategy in strategies.items()
    }
    print(f"Profit and loss over {len(windows)} windows, as a share of the first price:")
    for name, profit in profits.items():
        print(f"  {name:38} mean {profit.mean():+.3%}   s.d. {profit.std():.3%}")

    Path(picture).parent.mkdir(exist_ok=True)
    draw(pipe, close["2018-01-02":].iloc[: N_DAYS + 1], picture)
    return profits


if __name__ == "__main__":
    main()
