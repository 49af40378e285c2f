"""Payments on dates, against closed forms."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm
from support import BRIEF, fit, undertrained

from sigbsde import (
    FBSDE,
    BrownianMotion,
    CashFlow,
    Exercise,
    GeometricBrownianMotion,
    KnockOut,
    Paths,
    hedging,
    risk,
    solve,
    value_at,
)

pytestmark = [undertrained, pytest.mark.filterwarnings("ignore:Values between the nodes")]
RATE, SIGMA = 0.03, 0.25
DATES = np.array([92, 184, 185, 400, 731]) / 365
FIXINGS = np.append(0, DATES)
COUPONS = np.array([1.0, 2.0, -0.5, 3.0, 4.0])


def paying(principal, *events):
    return FBSDE(
        GeometricBrownianMotion(100.0, RATE, SIGMA),
        lambda times, states: np.full(len(states), principal),
        lambda t, x, y, z: -RATE * y,
        DATES[-1],
        events=events,
    )


def bond_value(times):
    left = DATES - np.c_[times]
    return (np.exp(-RATE * left) * (left > -1e-9)) @ (COUPONS + 100 * (DATES[-1] == DATES))


def gain(times, states):
    start = np.searchsorted(times, FIXINGS[times[-1] > FIXINGS][-1])
    return 100 * np.maximum(states[:, -1, 0] / states[:, start, 0] - 1, 0)


def cliquet_value(times, prices):
    """A forward-starting call for each period to come, and a call for the one that is running."""

    def call(moneyness, tau):
        spread = SIGMA * np.sqrt(tau + 1e-14)
        high = (np.log(moneyness) + RATE * tau) / spread + spread / 2
        return 100 * (moneyness * norm.cdf(high) - np.exp(-RATE * tau) * norm.cdf(high - spread))

    values = np.zeros(prices.shape)
    for start, end in zip(FIXINGS, DATES, strict=False):
        later, running = times <= start + 1e-9, (times > start + 1e-9) & (times <= end + 1e-9)
        values[:, later] += np.exp(-RATE * (start - times[later])) * call(1.0, end - start)
        strikes = prices[:, np.searchsorted(times, start - 1e-9), None]
        values[:, running] += call(prices[:, running] / strikes, (end - times[running]).clip(0))
    return values


@pytest.fixture(scope="module")
def bond():
    problem = paying(100.0, CashFlow(DATES[::-1], COUPONS[::-1]))
    return pickle.loads(pickle.dumps(fit(problem, *problem.simulate(1_000, 20, 0), **BRIEF)))


def test_a_coupon_bond_on_any_day(bond):
    assert abs(bond[-1].y0_ - bond_value([0])[0]) < 1.5 * bond[-1].y0_error_ < 2e-3
    times = np.unique([0, 0.1, 1.5, *DATES, DATES[0] + 1e-4])
    X = Paths(100 + 5 * np.sin(20 * times)[None], times=times)
    found = value_at(bond, X)
    assert_allclose(found.y[0], bond_value(times), atol=0.1)
    assert found.y[0, -1] == 104
    assert_allclose([found.payment_times, found.payments[0]], [DATES, COUPONS])
    assert_allclose(risk.exposure(bond, X).epe, found.y[0])


@pytest.mark.parametrize("times", [[0, 0.3, 1.5], [DATES[0], DATES[3]], [0, DATES[-1]]])
def test_a_back_test_pays_the_coupons_between_its_times_too(bond, times):
    found = value_at(bond, bond[-1].problem_.simulate(3, 20, 1)[0], times)
    profit = hedging.backtest(found, 0 * found.z, rate=RATE)
    assert_allclose(profit, 0, atol=0.1)  # Selling a bond at its value gains nothing.


@pytest.mark.long
def test_a_cliquet_on_uneven_dates_at_the_start_and_in_mid_life():
    problem = paying(0.0, CashFlow(DATES, gain))
    pipe = solve(problem, 2e-3, random_state=0)
    X = problem.simulate(400, 731, 1)[0]
    exact, found = cliquet_value(X.times, X.states[..., 0]), value_at(pipe, X)
    assert abs(pipe[-1].y0_ - exact[0, 0]) < 1.5 * pipe[-1].y0_error_ < 0.1
    assert np.sqrt(np.mean((found.y - exact) ** 2)) < 0.015 * exact[0, 0]
    assert_allclose(found.y[:, -1], exact[:, -1], atol=1e-5)
    assert hedging.backtest(found, rate=RATE).std() < 0.1 * found.payments.sum(axis=1).std()


@pytest.mark.usefixtures("nodes_only")
@pytest.mark.parametrize(
    ("events", "truth"),
    [
        ([CashFlow([0, 0.5, 0.5, 0.5 + 1e-12], 2.0)], 4),
        ([CashFlow([0.5, 0, 0.5], [1, 2, 4])], 7),
        ([CashFlow([0.5, 1], 2.0), KnockOut(lambda t, x: x[:, 0], monitoring=[0.5])], 3),
        ([KnockOut(lambda t, x: x[:, 0], monitoring=[0.5]), CashFlow([0.5, 1], 2.0)], 2),
        ([CashFlow([0.5, 1], 2.0), Exercise([0.5], 3.0)], 5),
        ([Exercise([0.5], 3.0), CashFlow([0.5, 1], 2.0)], 4),
        ([CashFlow([0.5], -2.0), Exercise("continuous", lambda t, s: t[-1] + 0 * s[:, 0, 0])], 0.5),
    ],
)
def test_repeated_dates_and_the_order_among_other_events(events, truth):
    problem = FBSDE(BrownianMotion(), lambda times, states: 0 * states[:, -1, 0], events=events)
    solver = fit(problem, *problem.simulate(2_000, 8, 0), **BRIEF | {"max_epochs": 20})[-1]
    assert abs(solver.y0_ - truth) <= 1.5 * solver.y0_error_ + 1e-6 < 0.2 * truth


def test_bad_amounts():
    with pytest.raises(ValueError, match="2 numbers, for 3 dates"):
        CashFlow([1, 2, 3], [1, 2])
    with pytest.raises(ValueError, match="amount contains NaN"):
        CashFlow([1], np.nan)
    with pytest.raises(ValueError, match="lie outside"):
        replace(paying(0.0, CashFlow(DATES, 1.0)), horizon=1.0)
