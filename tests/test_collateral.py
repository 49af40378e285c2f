"""Collateral and initial margin, on a contract whose value is a Brownian motion."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm
from support import fitted

from sigbsde import FBSDE, BrownianMotion, CashFlow, Paths, risk

pytestmark = pytest.mark.filterwarnings("ignore::sigbsde.AccuracyWarning")
PERIOD = 0.04
# The holder pays 3 in mid-life, and gets W at the end.
PROBLEM = FBSDE(BrownianMotion(), lambda t, s: s[:, -1, 0], events=[CashFlow([0.5], -3.0)])


@pytest.fixture(scope="module")
def pipe():
    return fitted(PROBLEM, 10, 3_000, 3, sig__order=1)


@pytest.fixture(scope="module")
def X():
    """Its steps are longer than the margin period."""
    return PROBLEM.simulate(8_000, 10, 1)[0]


def test_the_exposure_is_the_move_over_the_period_and_a_payment_made_within_it(pipe, X):
    terms = risk.Collateral(margin_period=PERIOD)
    profile = risk.exposure(pipe, X, [0, 0.3, 0.5, 0.8], collateral=terms)
    assert profile.epe[0] == 0
    assert_allclose([profile.epe[1:], profile.ene[1:]], np.sqrt(PERIOD / 2 / np.pi), rtol=0.06)
    longer = risk.exposure(pipe, X, [0.6], collateral=risk.Collateral(margin_period=0.15))
    assert longer.epe.item() == pytest.approx(3, rel=0.02)


def test_a_threshold_and_a_minimum_transfer_leave_that_much_open(pipe, X):
    def epe(**terms):
        return risk.exposure(pipe, X[:2_000], [0.9], collateral=risk.Collateral(**terms)).epe.item()

    plain, w = risk.exposure(pipe, X[:2_000], [0.9]).epe.item(), X[:2_000].states[..., 0]
    assert epe(threshold=np.inf) == pytest.approx(plain, rel=1e-3)
    assert epe(threshold=0.5, margin_period=0) == pytest.approx(
        w[:, 9].clip(0, 0.5).mean(), rel=0.03
    )
    held = w[:, 0] - 3
    for i in range(1, 10):
        value = w[:, i] - 3 * (i <= 5)
        held = np.where(np.abs(value - held) < 0.4, held, value)
    true = (w[:, 9] - held).clip(min=0).mean()
    assert epe(minimum_transfer=0.4, margin_period=0) == pytest.approx(true, rel=0.08)


def test_initial_margin_is_the_moves_quantile_whatever_is_paid(pipe, X):
    terms = risk.Collateral(margin_period=PERIOD, initial_margin=0.95)
    profile = risk.exposure(pipe, X, collateral=terms)
    true = norm.ppf(0.95) * PERIOD**0.5
    assert_allclose(profile.initial_margin, [true] * 10 + [0], rtol=0.07)
    left = PERIOD**0.5 * (norm.pdf(norm.ppf(0.95)) - 0.05 * norm.ppf(0.95))
    assert profile.epe[1:].mean() == pytest.approx(left, rel=0.15)
    value, stderr = profile.mva(0.01)
    assert abs(value - 0.01 * 0.95 * true) < 2 * stderr < 0.5 * value
    assert_allclose(profile.to_frame()["initial_margin"], profile.initial_margin)


def test_observed_paths_need_a_price_at_each_call(pipe, X):
    observed = Paths(X[:500].states, times=X.times)
    found = risk.exposure(pipe, observed, [0.3], collateral=risk.Collateral(margin_period=0.1))
    assert found.epe.item() == pytest.approx(
        np.diff(observed.states[:, 2:4, 0]).clip(0).mean(), rel=0.05
    )
    with pytest.raises(ValueError, match=r"needs the prices at t = 0\.26"):
        risk.exposure(pipe, observed, [0.3], collateral=risk.Collateral(margin_period=PERIOD))
    with pytest.raises(ValueError, match="needs 1,000 paths"):
        risk.exposure(pipe, observed, collateral=risk.Collateral(initial_margin=0.99))


@pytest.mark.parametrize(
    "terms", [{"threshold": -1}, {"margin_period": np.nan}, {"initial_margin": 99}]
)
def test_bad_terms_are_refused(terms):
    with pytest.raises(ValueError, match=next(iter(terms))):
        risk.Collateral(**terms)
