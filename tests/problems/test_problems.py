"""The catalogue's payoffs and closed forms, against independent truth and with no solver."""

import heston_pde
import lattices
import numpy as np
import oracles
import published
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from sigbsde import Heston, problems


@pytest.mark.parametrize(
    ("problem", "value"),
    [
        (problems.good_deal_call("ask"), 25.525478),
        (problems.good_deal_call("bid"), 23.668293),
        (problems.lookback_call(), 0.5828175),
        (problems.lookback_call(0.05, 10.0), 0.1696847),
        (problems.hjb(), 4.590162),
    ],
)
def test_closed_forms(problem, value):
    assert problem.reference == pytest.approx(value, rel=3e-7)


def test_a_tabulated_reference_goes_with_its_parameters():
    assert problems.heston_uncertain_call(strike=90).reference is None
    assert problems.allen_cahn(dim=10).reference is None
    assert problems.bermudan_put(sigma=0.3).reference is None
    assert problems.bermudan_max_call(dim=3).reference is None
    assert problems.lookback_call(monitoring="discrete").reference is None


def test_references_against_quantlib():
    assert problems.bermudan_put().reference == pytest.approx(oracles.bermudan_put(), abs=2e-4)
    strikes = [80, 100, 120]
    assert_allclose(
        problems.asian_book(strikes).reference, [*map(oracles.geometric_asian_call, strikes)]
    )


def test_the_max_call_and_allen_cahn_references():
    value = oracles.bermudan_max_call(100, 45)
    assert problems.bermudan_max_call().reference == pytest.approx(value, rel=2e-3)
    value = heston_pde.extrapolate(oracles.allen_cahn(200), oracles.allen_cahn(400))
    assert problems.allen_cahn().reference == pytest.approx(value, rel=1e-5)


@pytest.mark.parametrize("rate", [0.05, -0.02, 0.0])
def test_the_lookback_value_and_hedge_against_quantlib(rate):
    y, z = problems.lookback_call(0.3, rate=rate).solution(
        np.array([0.5]), np.array([[[1.2, 0.9]]])
    )
    low, middle, high = (
        oracles.floating_lookback_call(spot, 0.9, rate or 1e-7, 0.3, 180)
        for spot in (1.199, 1.2, 1.201)
    )
    assert y.item() == pytest.approx(middle, rel=1e-5)
    assert z.item() == pytest.approx(0.3 * 1.2 * (high - low) / 0.002, rel=1e-4)


@pytest.mark.parametrize("n_steps", [1, 7, 100])
def test_the_continuous_lookback_is_unbiased_on_any_grid(n_steps):
    problem = problems.lookback_call()
    X, y = problem.simulate(100_000, n_steps, 0)
    minimum = X.states[:, -1, 0] - y
    assert abs(1 - np.exp(-0.01) * minimum.mean() - problem.reference) < 3.5 * stats.sem(minimum)
    _, discrete = problems.lookback_call(monitoring="discrete").simulate(100, n_steps, 0)
    assert_allclose(discrete, X[:100].states[:, -1, 0] - X[:100].states.min(axis=(1, 2)))


def test_heston_paths_price_the_call_as_quantlib_does():
    X, y = problems.heston_uncertain_call().simulate(60_000, 200, 0)
    states = X.states
    assert states[:, :, 1].min() > 0
    hedged = np.exp(-0.05) * y - 0.65 * (np.exp(-0.05) * states[:, -1, 0] - 100)
    assert abs(hedged.mean() - heston_pde.quantlib_price()) < 3.5 * stats.sem(hedged)


@pytest.mark.parametrize("rho", [-0.9, 0.6])
def test_hestons_price_keeps_its_mean_on_long_steps(rho):
    model = Heston(100, 0.2, rate=0.03, kappa=2.0, theta=0.2, sigma=0.8, rho=rho)
    final = model.simulate(400_000, 3, 0).states[:, -1]
    assert final[:, 1].min() > 0
    assert abs(final[:, 0].mean() - 100 * np.exp(0.03)) < 3.5 * stats.sem(final[:, 0])


@pytest.mark.parametrize(
    ("variance", "kappa", "theta", "sigma", "rho", "years"),
    [
        (0.0175, 1.5768, 0.0398, 0.5751, -0.5711, 1),
        (0.04, 0.5, 0.04, 1.0, -0.9, 10),
        (0.09, 0.3, 0.01, 2.0, 0.3, 1),
        (0.04, 1.0, 0.0625, 0.5, 0.0, 1),
    ],
)
def test_heston_whose_variance_reaches_zero(variance, kappa, theta, sigma, rho, years):
    settings = {"rate": 0.03, "kappa": kappa, "theta": theta, "sigma": sigma, "rho": rho}
    states = Heston(100, variance, **settings).simulate(100_000, 40, 0, horizon=years).states
    assert states[..., 1].min() == 0
    final, discount = states[:, -1], np.exp(-0.03 * years)
    put = discount * np.maximum(100 - final[:, 0], 0)
    call = oracles.heston_call(100.0, variance, 360 * years, **settings)
    for draws, mean in (
        (put, call - 100 * (1 - discount)),
        (discount * final[:, 0], 100),
        (final[:, 1], theta + (variance - theta) * np.exp(-kappa * years)),
    ):
        assert abs(draws.mean() - mean) < 3.5 * stats.sem(draws)


@pytest.mark.parametrize(("side", "sign"), [("bid", -1), ("ask", 1)])
def test_finite_differences_reproduce_the_heston_bounds(side, sign):
    value = heston_pde.extrapolate(*(heston_pde.on_grid(sign, n) for n in (1, 2)))
    assert value == pytest.approx(problems.heston_uncertain_call(side).reference, rel=3e-4)


def test_rough_bergomi_has_its_forward_variance_and_roughness():
    states = problems.rough_bergomi_call().forward.simulate(40_000, 50, 0).states
    assert_allclose(np.exp(states[:, [1, 25, 50], 1]).mean(axis=0), 0.235**2, rtol=0.1)
    assert_allclose(
        states[:, [1, 50], 1].var(axis=0), 1.9**2 * np.array([0.02, 1]) ** 0.14, rtol=0.03
    )


def test_quadrature_gives_the_reference_of_the_barrier_on_250_dates():
    assert lattices.up_and_out_call() == pytest.approx(
        published.up_and_out_call().reference, abs=1e-4
    )
