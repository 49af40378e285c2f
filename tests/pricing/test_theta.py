"""Theta against the time derivative of values that are known."""

import numpy as np
import pytest
from scipy.stats import norm, poisson

from sigbsde import (
    FBSDE,
    CashFlow,
    Curve,
    Exercise,
    GeometricBrownianMotion,
    Merton,
    Paths,
    price,
    problems,
)

STOCK = GeometricBrownianMotion(100.0, 0.05, 0.2)


def call(times, states):
    return (states[:, -1, 0] - 100).clip(min=0)


def black(forward, variance):
    d = np.log(forward / 100) / variance**0.5 + variance**0.5 / 2
    return forward * norm.cdf(d) - 100 * norm.cdf(d - variance**0.5)


def assert_is_the_slope(quote, value_at_time, today, widest):
    true = (value_at_time(today + 1e-5) - value_at_time(today)) / 1e-5
    assert abs(quote.theta - true) < 1.5 * quote.theta_error < widest * abs(true)


def test_on_a_curve_and_beside_a_payment_today():
    curve = Curve([0.5, 1.0], [0.02, 0.06])
    model, events = GeometricBrownianMotion(100.0, curve, 0.2), [CashFlow([0.25], 9.0)]
    problem, X = (
        FBSDE(model, call, events=events, discount=curve),
        Paths([[100, 104]], times=[0, 0.25]),
    )

    def value(t):
        discount = curve.discount(1.0) / curve.discount(t)
        return discount * black(104 / discount, 0.04 * (1 - t))

    assert_is_the_slope(price(problem, X, greeks=True, random_state=0), value, 0.25, 0.05)


def test_with_jumps():
    def value(t):
        n, tau = np.arange(30), 1 - t
        forwards = 100 * np.exp((0.05 - 0.4 * np.expm1(-0.18)) * tau - 0.18 * n)
        return (
            np.exp(-0.05 * tau) * poisson.pmf(n, 0.4 * tau) @ black(forwards, 0.04 * tau + 0.04 * n)
        )

    model = Merton(100.0, rate=0.05, sigma=0.2, intensity=0.4, jump_mean=-0.2, jump_std=0.2)
    quote = price(FBSDE(model, call, discount=0.05), rtol=3e-3, greeks=True, random_state=0)
    assert_is_the_slope(quote, value, 0, 0.1)


@pytest.mark.parametrize("spot", [1.0, 1.1])
def test_at_and_off_a_running_extreme(spot):
    def value(t):
        return problem.solution(np.array([t]), np.array([[[spot, 1.0]]]))[0].item()

    problem, X = problems.lookback_call(), Paths([[1.0, spot]], times=[0, 0.25])
    quote = price(problem, X, rtol=0.01, greeks=True, random_state=0)
    assert_is_the_slope(quote, value, 0.25, 0.6)


def test_a_strike_that_is_set_today_stays_as_time_passes():
    problem = FBSDE(STOCK, lambda times, states: (states[:, -1, 0] - states[:, 0, 0]).clip(min=0))
    quote = price(problem, greeks=True, random_state=0)
    assert_is_the_slope(
        quote, lambda t: black(100 * np.exp(0.05 * (1 - t)), 0.04 * (1 - t)), 0, 0.05
    )


def test_where_it_is_exercised_it_is_that_of_the_payoff():
    def put(times, states):
        return (200 - 3 * times[-1] - states[:, -1, 0]).clip(min=0)

    problem = FBSDE(STOCK, put, discount=0.05, events=[Exercise("continuous", put)])
    quote = price(problem, rtol=0.01, greeks=True, random_state=0)
    assert quote.theta == pytest.approx(-3, abs=1e-3)


@pytest.mark.long
def test_under_a_nonlinear_driver():
    """The ask is Black and Scholes's with the drift r + κσ, as the catalogue's solution has it."""
    problem = problems.good_deal_call()
    start = problem.simulate(1, 1, 0)[0].states[:, :1]
    quote = price(problem, rtol=0.01, greeks=True, random_state=0)
    assert_is_the_slope(quote, lambda t: problem.solution(np.array([t]), start)[0].item(), 0, 0.5)


def test_a_rough_model_has_none():
    quote = price(problems.rough_bergomi_call(), rtol=0.2, n_steps=8, greeks=True, max_time=0.5)
    assert np.isnan([quote.theta, quote.theta_error]).all()
