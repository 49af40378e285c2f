"""
Path-dependent volatility
=========================

Guyon and Lekeufack's volatility is a function of the past returns and of their squares. A
``Simulator`` states it in a few lines. ``price`` then gives a call's value, and a ``DeepHedger``
that sees the prices alone hedges it better than the Black–Scholes delta does.
"""

from pathlib import Path

import numpy as np
from matplotlib import pyplot
from scipy.special import ndtr
from sklearn.pipeline import make_pipeline

from sigbsde import FBSDE, DeepHedger, Paths, SignatureTransformer, Simulator, hedging, price

N_DAYS, DAY = 60, 1 / 252
# Each of the trend and the activity is a mix of a fast and a slow moving average.
TREND_RATES, TREND_MIX = np.array([55.0, 10.0]), np.array([0.75, 0.25])
ACTIVITY_RATES, ACTIVITY_MIX = np.array([20.0, 3.0]), np.array([0.5, 0.5])


def guyon_lekeufack(times, brownian):
    """dS = s S dW, with s = 0.04 − 0.13 × trend + 0.65 √activity, in daily steps."""
    trend, activity = (np.tile(v, (len(brownian), 1)) for v in ([0.078, 0.16], [0.007, 0.016]))
    logs = np.zeros_like(brownian)
    for i, shock in enumerate(np.diff(brownian, axis=1).swapaxes(0, 1)):
        level = 0.04 - 0.13 * trend @ TREND_MIX + 0.65 * np.sqrt(activity @ ACTIVITY_MIX)
        volatility = level.clip(0, 1.5)[:, None]
        logs[:, i + 1] = logs[:, i] + volatility * shock - volatility**2 * DAY / 2
        trend = (trend + TREND_RATES * volatility * shock) * np.exp(-TREND_RATES * DAY)
        activity = (activity + ACTIVITY_RATES * volatility**2 * DAY) * np.exp(-ACTIVITY_RATES * DAY)
    return 100 * np.exp(logs)


def call(times, states):
    return (states[:, -1, 0] - 100).clip(min=0)


PROBLEM = FBSDE(Simulator(guyon_lekeufack, step=DAY), call, horizon=N_DAYS * DAY)


def spreads(training, fresh, n_trades, max_epochs=12, seed=0):
    """What each hedge leaves of the call's spread on `fresh` prices, both (n, N_DAYS + 1)."""
    times = np.arange(N_DAYS + 1) * DAY
    training, fresh = (Paths(prices, times=times) for prices in (training, fresh))
    payoff, nodes = call(times, fresh.states), slice(None, None, N_DAYS // n_trades)
    at_trades = Paths(fresh.states[:, nodes], times=times[nodes])

    # Delta takes the volatility at which Black and Scholes give the mean payoff.
    whole = np.sqrt(2 * np.pi) * call(times, training.states).mean() / 100
    left = whole * np.sqrt(1 - times[nodes][:-1, None] / times[-1])
    holdings = {"delta": ndtr(np.log(at_trades.states[:, :-1] / 100) / left + left / 2)}
    hedges = {"present price": (1, "mlp")} | {f"order {n}": (n, "lstm") for n in (1, 2, 3)}
    for name, (order, network) in hedges.items():
        hedger = DeepHedger(network=network, max_epochs=max_epochs, random_state=seed)
        pipe = make_pipeline(SignatureTransformer(order, n_trades), hedger)
        holdings[name] = pipe.fit(training, call(times, training.states)).predict(fresh)
    return {
        name: hedging.backtest(at_trades, held, payoff).std() / payoff.std()
        for name, held in holdings.items()
    }


def main(n_paths=50_000, max_epochs=12, seed=0):
    print(f"The call is worth {price(PROBLEM, rtol=5e-3, random_state=seed)}")
    training, fresh = (PROBLEM.simulate(n_paths, N_DAYS, seed + i)[0].states for i in (0, 1))
    left = spreads(training, fresh, 12, max_epochs, seed)
    for name, share in left.items():
        print(f"Trading weekly on {name} leaves {share:.1%} of its spread")

    figure, ax = pyplot.subplots(layout="constrained")
    ax.bar(list(left), list(left.values()))
    ax.set(ylabel="share of the payoff's spread left")
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/path_dependent_volatility.png")
    return left


if __name__ == "__main__":
    main()
