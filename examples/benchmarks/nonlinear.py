"""Second-order and mean-field problems whose solutions are known."""

import numpy as np
from scipy import integrate, linalg, ndimage
from scipy.special import ndtr

from sigbsde import FBSDE, CoupledSDE, UncertainVolatility, running_average, running_integral


def calls(weights):
    """The payoff of so many calls at each strike, on the geometric mean of the stocks."""

    def terminal(times, states):
        mean = np.exp(np.log(states[:, -1]).mean(axis=1))
        return sum(weight * np.maximum(mean - strike, 0) for strike, weight in weights.items())

    return terminal


def call_spread(dim=1):
    reference = {1: 11.2046, 5: 9.6965, 20: 9.5261}[dim]
    model = UncertainVolatility([100.0] * dim, 0.0, 0.1, 0.2)
    return FBSDE(model, calls({90: 1, 110: -1}), reference=reference)


def butterfly(side):
    return FBSDE(
        UncertainVolatility(100.0, 0.1, 0.15, 0.25, side=side),
        calls({90: 1, 100: -2, 110: 1}),
        horizon=0.25,
        discount=0.1,
        reference={"bid": 2.2977, "ask": 4.8815}[side],
    )


def asian_spread():
    """The 95/105 call spread on the running average. `asian_differences` gives its reference."""

    def terminal(times, states):
        return (running_average(times, states)[:, -1, 0] - 95).clip(0, 10)

    model = UncertainVolatility(100.0, 0.0, 0.1, 0.2)
    return FBSDE(model, terminal, functionals=[running_integral], reference=5.769)


def asian_differences(fineness):
    """Solve u_t + S u_I + ½ max σ² S² u_SS = 0 in the price S and its integral I.

    Explicit steps in S take turns with moves along I, by cubic splines.
    """
    step, n_moves = 4 / fineness, 25 * fineness
    prices, integrals = np.arange(40, 220 + step, step), np.arange(0, 108, step / 4)
    values = np.tile((integrals - 95).clip(0, 10), (len(prices), 1))
    n_steps = int(np.ceil((0.2 * prices[-1] / step) ** 2 / n_moves))
    weights = (prices[1:-1, None] / step) ** 2 / (2 * n_steps * n_moves)

    def move(share):
        for row, price in zip(values, prices, strict=True):
            row[:] = ndimage.shift(row, -share * price / n_moves * 4 / step, mode="nearest")

    for i in range(n_moves):
        move(1 if i else 0.5)
        for _ in range(n_steps):
            bends = np.diff(values, 2, axis=0)
            values[1:-1] += weights * bends * np.where(bends > 0, 0.2**2, 0.1**2)
    move(0.5)
    return values[prices == 100, 0].item()


def black_scholes(sigma, rate=0.0):
    """A call at S = K = 100 and T = 1."""
    d1 = rate / sigma + sigma / 2
    return 100 * (ndtr(d1) - np.exp(-rate) * ndtr(d1 - sigma))


def uncertain_call():
    model = UncertainVolatility(100.0, 0.0, 0.1, 0.2)
    return FBSDE(model, calls({100: 1}), reference=black_scholes(0.2))


def leland_call(cost=0.005, interval=1 / 52, sigma=0.2):
    """Hedged at that interval, with `cost` a share of each trade (Leland, 1985)."""
    number = np.sqrt(8 / np.pi) * cost / (sigma * np.sqrt(interval))

    def diffusion(t, x, y, z, gamma):
        return sigma * x * np.sqrt(1 + number * np.sign(gamma[:, 0]))

    model = CoupledSDE(100.0, lambda t, x, y, z: 0.0, diffusion)
    return FBSDE(model, calls({100: 1}), reference=black_scholes(sigma * np.sqrt(1 + number)))


def portfolio(rate=0.02, growth=0.1, sigma=0.3, power=0.5):
    """Merton's problem: the best E[X_T^power] for a wealth X, with at most 3 X in stock."""

    def in_stock(x, delta, gamma):
        best = (growth - rate) * delta / (sigma**2 * np.maximum(-gamma[:, 0], 1e-9))
        return best.clip(0, 3 * np.abs(x))

    model = CoupledSDE(
        1.0,
        lambda t, x, y, z, delta, gamma: rate * x + (growth - rate) * in_stock(x, delta, gamma),
        lambda t, x, y, z, delta, gamma: sigma * in_stock(x, delta, gamma),
    )
    best = rate + ((growth - rate) / sigma) ** 2 / (2 * (1 - power))
    return FBSDE(model, lambda t, x: x[:, -1, 0].clip(0) ** power, reference=np.exp(power * best))


def mean_impact(horizon):
    """Y0 and E[X_T] of `price_impact`: the means solve a linear ODE."""
    flow = linalg.expm(np.array([[0, -1.5], [-2, -3]]) * horizon)
    row = flow[1] - 0.3 * flow[0]
    return -row[0] / row[1], flow[0] @ [1, -row[0] / row[1]]


def price_impact(horizon=1.0, common=0.0):
    """Traders who move the price by their mean rate of trading."""
    sigma = np.array([[[0.7, common]]]) if common else 0.7
    model = CoupledSDE(
        1.0,
        lambda t, x, y, z: -1.5 * y,
        lambda t, x, y, z: sigma,
        mean_of=lambda t, x, y, z: y[:, None],
        n_common=int(common > 0),
    )
    return FBSDE(
        model,
        lambda times, states: 0.3 * states[:, -1, 0],
        lambda t, x, y, z, mean: 2 * x[:, 0] + 3 * mean[:, 0],
        horizon,
        reference=mean_impact(horizon)[0],
    )


def systemic_risk(a=1.0, q=1.0, epsilon=2.0, c=1.0, sigma=0.5, rho=0.5):
    """Banks that lend and borrow, at the rate q (m − X) − Y (Carmona, Fouque and Sun, 2015).

    m is the mean reserve given the common noise, and so σ ρ W⁰. Riccati's equation gives the
    adjoint Y = η (X − m), which is zero at the start. The second result maps times and x to the
    control.
    """
    loadings = sigma * np.array([[[np.sqrt(1 - rho**2), rho]]])
    model = CoupledSDE(
        0.0,
        lambda t, x, y, z, mean: (a + q) * (mean - x) - y[:, None],
        lambda t, x, y, z: loadings,
        mean_of=lambda t, x, y, z: x,
        n_common=1,
    )
    problem = FBSDE(
        model,
        lambda times, states, mean: c * (states[:, -1] - mean)[:, 0],
        lambda t, x, y, z, mean: -(a + q) * y + (epsilon - q**2) * (x - mean)[:, 0],
        reference=0.0,
        control=lambda t, x, y, z, mean: q * (mean - x)[:, 0] - y,
    )
    eta = integrate.solve_ivp(
        lambda left, eta: epsilon - q**2 - 2 * (a + q) * eta - eta**2,
        (0, 1),
        [c],
        rtol=1e-10,
        dense_output=True,
    ).sol
    return problem, lambda times, x: (q + eta(1 - times)[0]) * (sigma * rho * x[..., 1] - x[..., 0])
