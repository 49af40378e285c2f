"""Exposure, and the adjustments for default."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm
from support import fitted, undertrained

from sigbsde import FBSDE, Curve, GeometricBrownianMotion, hedging, problems, risk, value_at


@pytest.fixture(scope="module")
def profile(call):
    _, X, _, pipe = call
    return risk.exposure(pipe, X, np.linspace(0, 1, 21))


def test_a_calls_discounted_exposure_is_flat_and_its_quantile_is_the_prices(call, profile):
    problem, times = call[0], profile.times
    misses = profile.epe - problem.reference * np.exp(0.05 * times)
    assert (np.abs(misses) < 3.5 * profile.epe_stderr + 0.02).all()
    assert not profile.ene.any()
    spots = 100 * np.exp(0.03 * times + 0.2 * np.sqrt(times) * norm.ppf(0.95))
    assert_allclose(profile.pfe, problem.solution(times, spots[None, :, None])[0][0], rtol=0.02)


@pytest.mark.parametrize(("n_paths", "quantile"), [(1, 0.5), (7, 0.99), (1_300, 0.9), (1_300, 0.1)])
def test_chunks_give_the_plain_statistics(call, n_paths, quantile, monkeypatch):
    monkeypatch.setattr(risk, "_CHUNK_VALUES", 1)
    X, pipe, times = call[1][:n_paths], call[3], [0, 0.25, 1]
    values = 2 * value_at(pipe, X, times).y
    bought, sold = (risk.exposure(pipe, X, times, quantile=quantile, positions=n) for n in (2, -2))
    assert_allclose([bought.epe, sold.ene], [values.mean(axis=0)] * 2, rtol=1e-5)
    assert_allclose(bought.pfe, np.quantile(values, quantile, axis=0), rtol=1e-5)
    assert bought.cva(0.1).value == sold.dva(0.1).value
    if n_paths > 1_000:
        sampling = bought.epe_stderr - value_at(pipe, X, times).y_error.mean(axis=0)
        assert_allclose(sampling[1:], values.std(axis=0)[1:] / n_paths**0.5, rtol=0.15)


@pytest.mark.parametrize("hazard", [0.1, lambda t: 0.2 * t])
def test_a_calls_cva_is_its_price_times_the_expected_loss(call, profile, hazard):
    value, stderr = profile.cva(hazard, 0.25, rate=0.05)
    miss = abs(value - 0.75 * call[0].reference * -np.expm1(-0.1))
    assert miss < min(3 * stderr, 0.03 * value)
    assert stderr < 0.015 * value  # It has the solver's own error too.
    assert profile.dva(hazard).value == 0


def test_a_driver_that_discounts_gives_the_rate(call, profile):
    assert_allclose(profile.cva(0.1), profile.cva(0.1, rate=0.05), rtol=1e-5)
    assert profile.cva(0.1, rate=0).value > 1.02 * profile.cva(0.1).value
    _, X, y, pipe = call
    for found in (pipe.predict(X[:50]), value_at(pipe, X[:50], [0, 0.25, 1])):
        shares = np.full_like(found.z, 0.5)
        own, given = (hedging.backtest(found, shares, y[:50], rate=rate) for rate in (None, 0.05))
        assert_allclose(own, given, atol=1e-4)


@undertrained
def test_so_does_one_whose_rate_varies():
    problem = replace(problems.european_call(), driver=lambda t, x, y, z: -0.2 * t * y)
    X, y = problem.simulate(200, 8, 0)
    found = fitted(problem, 8, 500, 1, sig__n_segments=4).predict(X)
    times = found.times[1:]
    curve = Curve(times, 0.1 * times)
    own, given = (hedging.backtest(found, 0 * found.z + 1, y, rate=rate) for rate in (None, curve))
    assert_allclose(own, given, atol=1e-4)


@undertrained
def test_each_contract_of_a_book_may_have_its_own_rate():
    rates = [0.01, 0.2]
    problem = FBSDE(
        GeometricBrownianMotion(100, 0.05, 0.2),
        lambda times, states: np.maximum(states[:, -1] - [90, 110], 0),
        driver=lambda t, x, y, z: -y.new_tensor(rates) * y,
    )
    pipe, (X, y) = fitted(problem, 8, 500, 1, sig__n_segments=4), problem.simulate(100, 8, 0)
    found = value_at(pipe, X)
    for column, rate in enumerate(rates):
        terms = {"payoff": y, "cost": 0.01, "risk_aversion": 1.0}
        own, given = (hedging.backtest(found, rate=r, **terms)[:, column] for r in (None, rate))
        assert_allclose(own, given, atol=1e-4)
        alone = risk.exposure(pipe, X, positions=np.eye(2)[column])
        assert_allclose(alone.cva(0.1).value, alone.cva(0.1, rate=rate).value, rtol=1e-5)
    discounted = (found.y * np.exp(-np.outer(X.times, rates))).sum(axis=2).clip(min=0)
    assert_allclose(risk.exposure(pipe, X).discounted_epe, discounted.mean(axis=0), rtol=1e-3)


@undertrained
def test_another_driver_gives_no_rate():
    problem = replace(problems.european_call(), driver=lambda t, x, y, z: -0.05 * y + 0.1 * z[:, 0])
    X, y = problem.simulate(200, 4, 0)
    found = fitted(problem, 4, 500, 1, sig__n_segments=4).predict(X)
    own, given = (hedging.backtest(found, 0 * found.z, y, rate=rate) for rate in (None, 0))
    assert_allclose(own, given)


@pytest.mark.parametrize(
    ("terms", "message"),
    [((-0.01,), "hazard must not be negative"), ((0.1, 1.2), "recovery"), (([1, 2],), "hazard")],
)
def test_bad_credit_terms(profile, terms, message):
    with pytest.raises(ValueError, match=message):
        profile.cva(*terms)


@pytest.mark.parametrize("options", [{"quantile": 95}, {"positions": [1, 2]}])
def test_bad_options(call, options):
    with pytest.raises(ValueError, match=next(iter(options))):
        risk.exposure(call[3], call[1], **options)
