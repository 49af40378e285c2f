"""
Uncertain volatility
====================

The volatility is only known to lie between 10 % and 20 %. The seller of a call spread is safe by
assuming the highest where gamma is positive, and the lowest elsewhere. That price is above the
Black–Scholes price at any one volatility. The plot shows where the worst case takes which.
Far below the strikes gamma is nearly zero, so the choice there is noise, and changes nothing.
"""

from pathlib import Path

import numpy as np
from matplotlib import pyplot

import sigbsde


def spread(times, states):
    return (states[:, -1, 0] - 90).clip(0, 20)


def main(rtol=0.005):
    for sigma in (0.1, 0.2):
        known = sigbsde.FBSDE(sigbsde.GeometricBrownianMotion(100.0, 0.0, sigma), spread)
        print(f"at σ = {sigma}: {sigbsde.price(known, random_state=0).value:.3f}")

    model = sigbsde.UncertainVolatility(100.0, rate=0.0, low=0.1, high=0.2, side="ask")
    pipe = sigbsde.solve(sigbsde.FBSDE(model, spread), rtol, random_state=0)
    print(f"the seller's price: {pipe[-1].y0_:.3f} ± {pipe[-1].y0_error_:.3f}")

    paths, _ = sigbsde.simulate(pipe, n_paths=150, random_state=1)
    found = sigbsde.value_at(pipe, paths, times=np.linspace(0, 0.95, 39))
    times, is_convex = np.broadcast_to(found.times, found.y.shape), found.gamma[..., 0, 0] > 0
    figure, ax = pyplot.subplots(layout="constrained")
    for label, where in {"σ = 0.2": is_convex, "σ = 0.1": ~is_convex}.items():
        ax.scatter(times[where], found.x[where, 0], s=4, label=label)
    ax.set(xlabel="time", ylabel="price of the stock")
    ax.legend(markerscale=3)
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/uncertain_volatility.png")


if __name__ == "__main__":
    main()
