"""
Optimal execution
=================

Sell a position against price impact, guided by a signal that remembers the order flow. The rate of
selling depends on the solution, so this is a coupled equation.

Selling at the rate a costs IMPACT a², holding q costs RISK q², and what is left at the end costs
PENALTY q². The price is expected to rise at SIGNAL times the mean order flow so far. By
Pontryagin's principle the best rate is Y / (2 IMPACT), with Y the marginal cost of the position.
"""

from pathlib import Path

import numpy as np
from matplotlib import pyplot

import sigbsde

IMPACT, RISK, PENALTY, SIGNAL = 0.5, 0.5, 1.0, 1.5


def mean_flow(times, states):
    return sigbsde.running_average(times, states[:, :, 1])


# Y is a(t) q less a multiple of the signal, where a' = a² / (2 IMPACT) − 2 RISK.
_LEVEL, _SPEED = 2 * np.sqrt(IMPACT * RISK), np.sqrt(RISK / IMPACT)
EXECUTION = sigbsde.FBSDE(
    sigbsde.CoupledSDE(
        [1.0, 0.0],
        drift=lambda t, x, y, z: np.column_stack([-y / (2 * IMPACT), 0 * y]),
        diffusion=lambda t, x, y, z: np.array([[[0.0], [1.0]]]),
        names=["position", "flow"],
    ),
    terminal=lambda times, states: 2 * PENALTY * states[:, -1, 0],
    driver=lambda t, x, y, z: 2 * RISK * x[:, 0] - SIGNAL * x[:, 2],
    functionals=[mean_flow],
    reference=_LEVEL / np.tanh(_SPEED + np.arctanh(_LEVEL / (2 * PENALTY))),
)


def main(rtol=0.02, max_epochs=6):
    pipe = sigbsde.solve(EXECUTION, rtol, random_state=0, bsde__max_epochs=max_epochs)
    print(f"{pipe[-1].y0_:.4f} ± {pipe[-1].y0_error_:.4f}, Riccati {EXECUTION.reference:.4f}")

    found = sigbsde.value_at(pipe, sigbsde.simulate(pipe, n_paths=6, random_state=1)[0])
    figure = pyplot.figure(figsize=(10, 3), layout="constrained")
    curves = {
        "signal": SIGNAL * found.x[..., 2],
        "rate of selling": found.y / (2 * IMPACT),
        "position": found.x[..., 0],
    }
    for ax, (title, values) in zip(figure.subplots(1, 3), curves.items(), strict=True):
        ax.plot(found.times, values.T, linewidth=1)
        ax.set(title=title, xlabel="time")
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/execution.png", dpi=90)


if __name__ == "__main__":
    main()
