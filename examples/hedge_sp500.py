"""Hedge a three-month lookback daily, over rolling windows of the S&P 500.

The prices, from 1999 to 2018, are those that the `arch` package ships, credited there to Yahoo!
Finance.
"""

from pathlib import Path

import numpy as np
from arch.data import sp500
from sklearn.pipeline import make_pipeline

from sigbsde import BSDESolverRegressor, Paths, SignatureTransformer, hedging, plotting, problems

N_DAYS, SIGMA, RATE = 63, 0.2, 0.02


def main(n_paths=100_000, max_epochs=20, seed=0):
    problem = problems.lookback_call(SIGMA, horizon=N_DAYS / 252, rate=RATE)
    X, y = problem.simulate(n_paths, n_steps=4 * N_DAYS, random_state=seed)
    solver = BSDESolverRegressor(problem.driver, max_epochs=max_epochs, random_state=seed)
    pipe = make_pipeline(SignatureTransformer(order=2, n_segments=N_DAYS), solver).fit(X, y)

    # A window starts every week. The payoff scales with the price, so each can start at 1.
    close = sp500.load()["Close"]
    windows = np.lib.stride_tricks.sliding_window_view(close.to_numpy(), N_DAYS + 1)[::5]
    windows = windows / windows[:, :1]
    prediction = pipe.predict(Paths(windows, times=np.arange(N_DAYS + 1) / 252))
    payoff = windows[:, -1] - windows.min(axis=1)

    exact_z = problem.solution(prediction.times, prediction.x)[1]
    strategies = {
        "learned": hedging.hedge_ratio(prediction, problem.forward),
        "closed form": (exact_z / (SIGMA * windows[:, :, None]))[:, :-1],
        "no hedge": np.zeros_like(prediction.z),
    }
    profits = {
        name: hedging.backtest(prediction, shares, payoff, rate=RATE)
        for name, shares in strategies.items()
    }
    print(f"Profit and loss over {len(windows)} windows, as a share of the first price:")
    for name, profit in profits.items():
        print(f"  {name:12} mean {profit.mean():+.3%}   s.d. {profit.std():.3%}")

    Path("output").mkdir(exist_ok=True)
    display = plotting.HedgingErrorDisplay(profits["learned"]).plot(name="learned")
    plotting.HedgingErrorDisplay(profits["closed form"]).plot(display.ax_, name="closed form")
    display.figure_.savefig("output/hedge_sp500.png")

    # A contract that is still running, straight from pandas.
    recent = close["2018-11-01":]
    running = pipe.predict(Paths.from_pandas(recent / recent.iloc[0], day_count="bus/252"))
    today = np.flatnonzero(np.isfinite(running.y[0]))[-1]
    value = running.y[0, today] * recent.iloc[0]
    delta = hedging.hedge_ratio(running, problem.forward)[0, today, 0]
    print(f"Sold on 2018-11-01: on {recent.index[-1].date()} worth {value:.1f}, delta {delta:.2f}")
    return profits


if __name__ == "__main__":
    main()
