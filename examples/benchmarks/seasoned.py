"""Contracts in mid-life, each with its true value as a function of the observed path.

No truth shares code with `price`. Each takes the times, the states (p, n_states) and any
parameters, and is smooth enough in the last state to be differenced.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
import published
from lattices import Lattice
from scipy import integrate, interpolate, special, stats

import sigbsde
from sigbsde import FBSDE, CashFlow, GeometricBrownianMotion, KnockOut, Paths, Uniform, problems

N_STEPS = 240
MONTHS = np.arange(1, 13) / 12


class Case(NamedTuple):
    problem: FBSDE
    truth: Callable
    rtol: float = 1e-3
    options: Mapping = {}


def call(price, strike, tau, rate, sigma, growth=None):
    growth, spread = rate if growth is None else growth, sigma * np.sqrt(tau)
    d1 = (np.log(price / strike) + growth * tau) / spread + spread / 2
    forward = price * np.exp(growth * tau)
    return np.exp(-rate * tau) * (forward * special.ndtr(d1) - strike * special.ndtr(d1 - spread))


def digital(price, strike, tau, rate, sigma):
    d2 = (np.log(price / strike) + (rate - sigma**2 / 2) * tau) / (sigma * np.sqrt(tau))
    return np.exp(-rate * tau) * special.ndtr(d2)


def markov(value):
    """Turn a function of the time left in one year and of the first state into a truth."""
    return lambda times, states, **parameters: value(1 - times[-1], states[-1, 0], **parameters)


def geometric_asian(times, states, rate=0.05, sigma=0.2):
    tau, logs = 1 - times[-1], np.log(states[:, 0])
    mean = np.trapezoid(logs, times) + tau * logs[-1] + (rate - sigma**2 / 2) * tau**2 / 2
    variance = sigma**2 * tau**3 / 3
    return np.exp(-rate * tau) * call(np.exp(mean + variance / 2), 100, 1, 0, variance**0.5)


def lookback(times, states, rate=0.05, sigma=0.2):
    """Goldman, Sosin and Gatto (1979)."""
    tau, price, low = 1 - times[-1], states[-1, 0], states[:, 0].min()
    spread, power = sigma * tau**0.5, 2 * rate / sigma**2
    a = (np.log(price / low) + rate * tau) / spread + spread / 2
    reflected = np.exp(-rate * tau) * (low / price) ** power * special.ndtr(power * spread - a)
    return call(price, low, tau, rate, sigma) + price * (reflected - special.ndtr(-a)) / power


def up_and_out(tau, price, barrier=125.0, rate=0.03, sigma=0.15):
    def below(start):
        low, high = (call(start, strike, tau, rate, sigma) for strike in (100, barrier))
        return low - high - (barrier - 100) * digital(start, barrier, tau, rate, sigma)

    return below(price) - (barrier / price) ** (2 * rate / sigma**2 - 1) * below(barrier**2 / price)


def merton(tau, price, rate=0.03, sigma=0.15, intensity=0.4, mean=-0.5, std=0.4):
    n, gain = np.arange(30), mean + std**2 / 2
    growth = rate - intensity * np.expm1(gain) + n * gain / tau
    given = call(price, 100, tau, rate, np.sqrt(sigma**2 + n * std**2 / tau), growth)
    return stats.poisson.pmf(n, intensity * tau) @ given


def heston(times, states, rate=0.03, kappa=2.0, theta=0.04, sigma=0.3, rho=-0.6):
    """By Lewis's integral, on fixed points so that it can be differenced."""
    tau, (price, variance) = 1 - times[-1], states[-1]
    u = np.arange(0.01, 400, 0.02)
    b = kappa - rho * sigma * (1j * u + 0.5)
    root = np.sqrt(b**2 + sigma**2 * (u**2 + 0.25))
    ratio, decay = (b - root) / (b + root), np.exp(-root * tau)
    exponent = kappa * theta * ((b - root) * tau - 2 * np.log((1 - ratio * decay) / (1 - ratio)))
    exponent += variance * (b - root) * (1 - decay) / (1 - ratio * decay)
    waves = np.exp(1j * u * (np.log(price / 100) + rate * tau) + exponent / sigma**2).real
    weight = np.sqrt(price * 100) * np.exp(-rate * tau / 2) / np.pi
    return price - weight * 0.02 * np.sum(waves / (u**2 + 0.25))


def exchange(times, states):
    """Margrabe (1978), for volatilities of 0.2 and 0.3 with a correlation of 0.4."""
    return call(*states[-1], 1 - times[-1], 0.0, np.sqrt(0.04 + 0.09 - 0.8 * 0.06))


def zero_bond(times, states, rate=0.03, a=0.1, sigma=0.02, maturity=5.0):
    """Under Hull–White, on a flat curve."""
    t, duration = times[-1], -np.expm1(-a * (maturity - times[-1])) / a
    convexity = sigma**2 / (4 * a) * -np.expm1(-2 * a * t) * duration**2
    return 100 * np.exp(-rate * (maturity - t) - duration * (states[-1, 0] - rate) - convexity)


def on_dates(dates, rule, terminal, rate, sigma, level=100.0):
    """By backward quadrature. `rule` maps a date's number, the prices and the values after it."""
    lattice, before = Lattice(rate, sigma, level, 2e-4, 3.5), {}

    def truth(times, states):
        if not before:
            values = terminal(lattice.prices)
            for i in reversed(range(len(dates))):
                before[i] = values = rule(i, lattice.prices, values)
                values = lattice.back(values, dates[i] - dates[i - 1] * (i > 0))
        i = np.searchsorted(dates, times[-1])
        dt = dates[i] - times[-1]
        moves = np.log(lattice.prices / states[-1, 0]) - (rate - sigma**2 / 2) * dt
        weights = np.exp(-(moves**2) / (2 * sigma**2 * dt))
        return np.exp(-rate * dt) * np.atleast_2d(before[i])[-1] @ weights / weights.sum()

    return truth


def finite_differences(terminal, change, obstacle=None, spacing=0.002, largest=0.25):
    """By explicit steps in log prices. `change` maps t, prices, V, S V' and S² V'' to −∂V/∂t."""
    logs, found = np.arange(-1.6, 1.6, spacing) + spacing / 2, {}
    prices, n_parts = 100 * np.exp(logs), int(3 * largest**2 / (N_STEPS * spacing**2)) + 1

    def truth(times, states):
        if not found:
            values, dt = terminal(prices), 1 / (N_STEPS * n_parts)
            for step in range(N_STEPS * n_parts - 1, -1, -1):
                slope, bend = np.gradient(values, spacing), np.diff(values, 2) / spacing**2
                bend = np.pad(bend - slope[1:-1], 1)
                values = values + dt * change((step + 0.5) * dt, prices, values, slope, bend)
                values = values if obstacle is None else np.maximum(values, obstacle(prices))
                if step % n_parts == 0:
                    found[step // n_parts] = values
        return interpolate.CubicSpline(prices, found[round(times[-1] * N_STEPS)])(states[-1, 0])

    return truth


def put(strike):
    return lambda prices: np.maximum(strike - prices, 0)


def spread(prices):
    return np.maximum(prices - 95, 0) - 2 * np.maximum(prices - 105, 0)


def two_rates(y, held):
    """Lending at 1 % and borrowing at 6 %, for a stock that grows at 1 % (Bergman, 1995)."""
    return -0.01 * y + 0.05 * (abs(held - y) + held - y) / 2


def smile(t, prices):
    return 0.15 + 0.15 * (0.5 + 2 * t) * (prices - 120) ** 2 / (prices**2 + 120**2)


def hjb(times, states):
    """By the Cole–Hopf transform, an integral over a noncentral chi-square."""
    scale = 2 * (1 - times[-1])
    law = stats.ncx2(states.shape[1], np.sum(states[-1] ** 2) / scale + 1e-12, scale=scale)
    radii = np.linspace(0, np.sqrt(law.isf(1e-14)), 4_001)[1:]
    return -np.log(
        integrate.simpson(np.r_[0, law.pdf(radii**2) * 4 * radii / (1 + radii**2)], dx=radii[0])
    )


def utility(tau, x):
    (normals, weights), counts = np.polynomial.hermite_e.hermegauss(150), np.arange(30)[:, None]
    ends = x - 0.3 * counts + np.sqrt(0.25 * tau + 0.16 * counts) * normals
    means = np.exp(np.sqrt(1 + ends**2) - np.tanh(ends)) @ weights / weights.sum()
    return np.log(stats.poisson.pmf(counts[:, 0], tau) @ means)


def last(function):
    return lambda times, states: function(states[:, -1, 0])


def _cases():
    stock, vanilla = GeometricBrownianMotion(100, 0.05, 0.2), last(lambda s: np.maximum(s - 100, 0))
    redemption, quarters = lambda s: np.where(s < 80, s, 100.0), MONTHS[2::3]
    swing_dates, half_years = np.arange(1, 11) / 10, np.arange(1, 11) / 2
    pair = GeometricBrownianMotion([100, 95], 0.0, [0.2, 0.3], correlation=[[1, 0.4], [0.4, 1]])
    ranges = problems.european_call(Uniform(80, 120), sigma=Uniform(0.1, 0.4))
    return {
        "call": Case(problems.european_call(), markov(lambda tau, s: call(s, 100, tau, 0.05, 0.2))),
        "call, over ranges": Case(
            ranges, markov(lambda tau, s, sigma: call(s, 100, tau, 0.05, sigma))
        ),
        "call, on Euler steps": Case(
            FBSDE(
                sigbsde.SDE(100, lambda t, x: 0.05 * x, lambda t, x: 0.4 * x),
                vanilla,
                discount=0.05,
            ),
            markov(lambda tau, s: call(s, 100, tau, 0.05, 0.4)),
        ),
        "digital": Case(
            FBSDE(stock, last(lambda s: 10.0 * (s > 100)), discount=0.05),
            markov(lambda tau, s: 10 * digital(s, 100, tau, 0.05, 0.2)),
        ),
        "exchange of two stocks": Case(
            FBSDE(pair, lambda t, x: np.maximum(x[:, -1, 0] - x[:, -1, 1], 0)), exchange
        ),
        "geometric Asian": Case(problems.asian_book([100]), geometric_asian),
        "lookback": Case(problems.lookback_call(0.2, spot=100, rate=0.05), lookback),
        "lookback, in the limit of a grid": Case(
            problems.lookback_call(0.2, 1, "discrete", spot=100, rate=0.05), lookback, 3e-3
        ),
        "continuous barrier": Case(problems.barrier_call(), markov(up_and_out), 3e-3),
        "monthly barrier": Case(
            problems.barrier_call(monitoring=12),
            on_dates(
                MONTHS,
                lambda i, s, v: v * (s < 125),
                lambda s: np.maximum(s - 100, 0),
                0.03,
                0.15,
                125,
            ),
        ),
        "autocallable": Case(
            FBSDE(
                stock,
                last(redemption),
                discount=0.05,
                events=[
                    CashFlow(quarters, last(lambda s: 2.0 * (s > 80))),
                    KnockOut(lambda t, x: 80 * np.exp(0.3) - x[:, 0], 100.0, quarters[:-1]),
                ],
            ),
            on_dates(
                quarters,
                lambda i, s, v: 2 * (s > 80) + np.where((s > 80 * np.exp(0.3)) & (i < 3), 100, v),
                redemption,
                0.05,
                0.2,
                80,
            ),
            3e-4,
        ),
        "Merton call": Case(problems.merton_call(), markov(merton)),
        "Heston call": Case(
            FBSDE(
                sigbsde.Heston(100, 0.04, rate=0.03, kappa=2, theta=0.04, sigma=0.3, rho=-0.6),
                vanilla,
                discount=0.03,
            ),
            heston,
            2e-3,
        ),
        "local volatility": Case(
            problems.local_volatility_call(),
            finite_differences(
                lambda s: np.maximum(s - 100, 0),
                lambda t, s, v, d, g: smile(t, s) ** 2 / 2 * g + 0.03 * (d - v),
                largest=0.45,
            ),
        ),
        "zero bond under Hull–White": Case(
            FBSDE(
                sigbsde.HullWhite(0.03, 0.1, 0.02),
                last(lambda r: 100 + 0 * r),
                horizon=5.0,
                discount=lambda t, x: x[:, 0],
            ),
            zero_bond,
            1e-4,
        ),
        "Bermudan put": Case(
            problems.bermudan_put(),
            on_dates(
                swing_dates, lambda i, s, v: np.maximum(v, put(40)(s)), put(40), 0.06, 0.2, 40
            ),
        ),
        "American put": Case(
            problems.american_put(),
            finite_differences(
                put(100),
                lambda t, s, v, d, g: 0.15**2 / 2 * g + 0.03 * (d - v),
                put(100),
                0.001,
                0.15,
            ),
            2e-3,
        ),
        "swing put, three rights": Case(
            problems.swing_put(n_dates=10, rights=3),
            on_dates(
                swing_dates,
                lambda i, s, v: np.vstack([v[:1], np.maximum(v[1:], put(100)(s) + v[:-1])]),
                lambda s: np.zeros((4, len(s))),
                0.05,
                0.3,
            ),
            options={"rights_used": []},
        ),
        "callable convertible": Case(
            problems.callable_convertible(),
            on_dates(
                half_years,
                lambda i, s, v: 1.5 + np.maximum(0.9 * s, np.minimum(v, np.maximum(110, 0.9 * s))),
                lambda s: np.maximum(100, 0.9 * s),
                0.04,
                0.3,
            ),
            5e-4,
        ),
        "spread under two rates": Case(
            FBSDE(
                GeometricBrownianMotion(100, 0.01, 0.2),
                last(spread),
                lambda t, x, y, z: two_rates(y, z[:, 0] / 0.2),
            ),
            finite_differences(
                spread,
                lambda t, s, v, d, g: 0.02 * g + 0.01 * d + two_rates(v, d),
                spacing=0.001,
                largest=0.2,
            ),
            1e-2,
        ),
        "HJB, d = 2": Case(problems.hjb(2), hjb, 1e-2),
        "exponential utility under jumps": Case(
            published.exponential_utility(), markov(utility), 1e-2
        ),
    }


CASES = _cases()


def observed(problem, rng):
    """Return a path up to a random day that is no date of the contract, on which it still lives."""
    while True:
        paths = problem.forward.simulate(1, N_STEPS, rng, horizon=problem.horizon)
        n_points = rng.integers(2, N_STEPS - 4)
        times, states = paths.times[:n_points], paths.states[:, :n_points]
        is_out = False
        for event in filter(None, [*problem.events, problem.knock_out]):
            if isinstance(event, KnockOut):
                seen = np.isin(times.round(9), event.dates.round(9)) | event.is_continuous
                is_out |= (event.distance(times, states[0])[seen] <= 0).any()
        if not is_out and (n_points - 1) % 4:
            return Paths(states, times=times, parameters=paths.parameters)


def true_figures(truth, X):
    """Return the value, and delta and gamma in the first state."""
    states, parameters = X.states[0], {n: v.item() for n, v in X.parameters.items()}
    size = 2e-4 * max(abs(states[-1, 0]), 1)

    def value(move):
        moved = states.copy()
        moved[-1, 0] += move
        return float(truth(X.times, moved, **parameters))

    down, middle, up = value(-size), value(0), value(size)
    return np.array([middle, (up - down) / (2 * size), (up + down - 2 * middle) / size**2])
