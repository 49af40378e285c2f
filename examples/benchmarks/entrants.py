"""The race's problems, as a user states them. This loads no peer, for a fair cold start."""

import numpy as np

from sigbsde import FBSDE, GeometricBrownianMotion, KnockOut, price, problems


def _call_on(underlying, sigma=0.2, rate=0.05, **terms):
    def terminal(times, states):
        return np.maximum(underlying(states[..., 0]) - 100, 0)

    return FBSDE(GeometricBrownianMotion(100.0, rate, sigma), terminal, discount=rate, **terms)


def _worst_of():
    sigmas, matrix = [0.2, 0.22, 0.25, 0.28, 0.3], 0.5 + 0.5 * np.eye(5)
    return FBSDE(
        GeometricBrownianMotion([100.0] * 5, 0.03, sigmas, correlation=matrix),
        lambda times, states: np.maximum(100 - states[:, -1].min(axis=1), 0),
        discount=0.03,
    )


def _daily_barrier():
    barrier = KnockOut(lambda t, x: 130 - x[:, 0], monitoring=np.arange(1, 251) / 250)
    return _call_on(lambda prices: prices[:, -1], 0.25, 0.03, events=[barrier])


def _default_risk():
    import published

    return published.default_risk()


PROBLEMS = {
    "call": lambda: _call_on(lambda prices: prices[:, -1]),
    "Asian on 50 dates": lambda: _call_on(lambda prices: prices[:, 1:].mean(axis=1)),
    "worst-of-five put": _worst_of,
    "daily barrier": _daily_barrier,
    "Bermudan put": problems.bermudan_put,
    "max-call, d = 5": lambda: problems.bermudan_max_call(5),
    "HJB, d = 100": problems.hjb,
    "default risk, d = 100": _default_risk,
    "lookback": problems.lookback_call,
    "Phoenix note": problems.phoenix_note,
}


def quote(name, rtol, seed, **options):
    n_steps = 50 if "Asian" in name else None
    return price(PROBLEMS[name](), rtol=rtol, n_steps=n_steps, random_state=seed, **options)
