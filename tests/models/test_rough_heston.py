"""Rough Heston, and what else the published problems with memory need."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support import fitted

from sigbsde import FBSDE, Heston, Paths, RoughHeston, metrics, price, problems
from sigbsde.models import _rough_heston

TERMS = {"rate": 0.0, "kappa": 1.5768, "theta": 0.0398, "sigma": 0.5751, "rho": -0.5711}


def call(times, states):
    return (states[:, -1, 0] - 100).clip(min=0)


@pytest.mark.parametrize("row", [20, 128, 230])
def test_the_table_has_the_inverse_gaussians_quantiles(row):
    a, normals = row / (256 - row), np.arange(-3, 4)
    t = _rough_heston._quantiles()[row, 1024 + 128 * normals]
    u = (a * t / 2 + np.sqrt(1 + (a * t) ** 2 / 4)) ** 2
    assert_allclose(stats.invgauss(a**2, scale=a**-2).cdf(u), stats.norm.cdf(normals), rtol=1e-4)


@pytest.mark.parametrize("problem", [problems.rough_heston_call(), problems.rough_heston_call(75)])
def test_calls_have_the_prices_of_the_fractional_riccati_equation(problem):
    quote = price(problem, rtol=0.01, n_steps=48, random_state=0)
    assert abs(quote.value - problem.reference) < 1.5 * quote.error


def test_at_one_half_it_is_hestons_model_in_mid_life_too():
    variances = np.r_[np.full(30, 0.09), np.full(10, 0.03)]
    X = Paths(np.c_[100 + 0 * variances, variances][None], times=np.arange(40) / 252)
    rough, plain = (
        price(FBSDE(model, call), X, rtol=5e-3, n_steps=100, random_state=0)
        for model in (RoughHeston(100, 0.0175, hurst=0.5, **TERMS), Heston(100, 0.0175, **TERMS))
    )
    assert abs(rough.value - plain.value) < 1.5 * np.hypot(rough.error, plain.error)


def test_a_day_of_high_variance_is_remembered_as_gaussian_conditioning_says():
    """With little noise the variance is linear in W, which gives 2.53 for the log contract."""
    model = RoughHeston(100, 0.04, rate=0, kappa=1.5, theta=0.04, sigma=0.05, rho=-0.7, hurst=0.1)
    times, variances = np.arange(127) / 252, np.r_[np.full(126, 0.04), 0.15]
    X = Paths(np.c_[100 + 0 * times, variances][None], times=times)
    problem = FBSDE(model, lambda times, states: -200 * np.log(states[:, -1, 0] / 100))
    assert price(problem, X, n_steps=50, rtol=3e-3, random_state=0).value == pytest.approx(
        2.53, abs=0.025
    )


def test_it_goes_on_from_its_own_variances_as_the_whole_path_did():
    model = problems.rough_heston_call().forward
    X = model.simulate(3, 30, 0)
    times, states, w = X.times, X.states, X.brownian
    for first, last in ((0, 10), (10, 20)):
        model = model.after(times[first : last + 1], states[:, first : last + 1], w, {})
        later = model.evolve(times[last:], states[:, last], w[:, last:] - w[:, [last]], None, {})
        assert_allclose(later.states, states[:, last:], rtol=1e-5, atol=1e-9)


@pytest.mark.parametrize("hurst", [0.1, 1.0])
def test_fractional_forecasts_are_the_moves_without_more_noise(hurst):
    model = problems.fractional_stopping(hurst).forward
    X, times = model.simulate(4, 300, 0), np.linspace(0, 1, 301)
    still = X.brownian[:, np.arange(301).clip(max=100)]
    states = model.function(times, still)
    past = type("Past", (), {"states": X.states[:, :101], "brownian": X.brownian[:, :101]})
    found = model.forecasts(times, past, times[[101, 300]], {})
    assert_allclose(found, states[:, [101, 300]] - states[:, [100]], atol=1e-6)


def test_a_straight_line_is_stopped_at_once_or_at_the_end():
    quote = price(
        problems.fractional_stopping(1.0, n_dates=5), n_steps=5, rtol=0.01, random_state=0
    )
    assert abs(quote.value - 0.8 * stats.norm.pdf(0)) < 1.5 * quote.error


def test_the_catalogues_closed_forms_and_its_saved_simulator():
    assert problems.delayed_stopping().reference == pytest.approx(0.447904, abs=1e-6)
    delay = pickle.loads(pickle.dumps(problems.delay_equation()))
    assert delay.reference == pytest.approx(0.26719, abs=1e-5)
    assert b"_memory" not in pickle.dumps(delay)


@pytest.mark.long
@pytest.mark.usefixtures("nodes_only")
@pytest.mark.filterwarnings("ignore::sigbsde.AccuracyWarning")
def test_the_martingale_follows_a_rough_variance():
    problem = problems.rough_bergomi_call()
    pipe, (X, y) = (
        fitted(problem, 100, 12_000, 4, sig__n_segments=10, sig__order=2),
        problem.simulate(5_000, 100, 1),
    )
    assert metrics.replication_error(pipe, X, y).std() < 0.33 * y.std()


@pytest.mark.usefixtures("nodes_only")
@pytest.mark.filterwarnings("ignore::sigbsde.AccuracyWarning")
def test_a_plain_fits_bar_spans_both_bounds_where_only_the_model_remembers():
    solver = fitted(problems.rough_bergomi_put(4), 16, 2_000, 1)[-1]
    assert solver.y0_error_ > 0.95 * (solver.y0_bounds_[1] - solver.y0_)
