"""A fitted solver's later values: their bars, and where a network would only extrapolate."""

import pickle
from functools import cache

import later_values
import memory_models
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.pipeline import make_pipeline

from sigbsde import (
    FBSDE,
    SDE,
    AccuracyWarning,
    BSDESolverRegressor,
    Exercise,
    GeometricBrownianMotion,
    HullWhite,
    Merton,
    Paths,
    SignatureTransformer,
    metrics,
    pipeline_for,
    problems,
    risk,
    value_at,
)
from sigbsde.paths._branches import Branches

pytestmark = pytest.mark.filterwarnings("ignore::sigbsde.AccuracyWarning")
CALL = problems.european_call()


def fitted(problem, n_steps=20, n_segments=5, n_epochs=1, n_paths=2_000):
    pipe = pipeline_for(problem, sig__n_segments=n_segments, bsde__max_epochs=n_epochs)
    return pipe.set_params(bsde__random_state=0).fit(*problem.simulate(n_paths, n_steps, 0))


def path_to(spot, t=0.5, start=100.0):
    return Paths([np.geomspace(start, spot, 11)], times=np.linspace(0, t, 11))


@pytest.fixture(scope="module")
def call():
    return fitted(CALL, n_epochs=2)


@pytest.fixture(scope="module")
def call_on_arrays():
    X, y = CALL.simulate(2_000, 20, 0)
    solver = BSDESolverRegressor(CALL.driver, max_epochs=1, random_state=0)
    return make_pipeline(SignatureTransformer(), solver).fit(Paths(X.states, X.brownian), y)


@pytest.mark.parametrize("name", ["call", "call_on_arrays"])
def test_the_bar_holds_the_truth_and_is_saved(name, request):
    pipe, X = request.getfixturevalue(name), CALL.simulate(500, 20, 1)[0]
    found = value_at(pipe, X, X.times[:-1])
    errors = np.abs(found.y - CALL.solution(found.times, found.x)[0])
    assert (errors[:, 1:] <= found.y_error[:, 1:]).mean(axis=0).min() > 0.9
    assert name != "call" or np.median(found.y_error) < 4 * np.sqrt(np.mean(errors**2))
    assert_array_equal(found.y_error[:, 0], pipe[-1].y0_error_)
    loaded = value_at(pickle.loads(pickle.dumps(pipe)), X, X.times[:-1])
    assert_array_equal(loaded.y_error, found.y_error)


def test_there_is_no_error_at_maturity(call):
    assert not value_at(call, CALL.simulate(5, 20, 1)[0], 1.0).y_error.any()


@cache
def brief_misses(name):
    return later_values.misses(
        later_values.fitted(name, "brief", 0), *later_values.CASES[name], 0, 200
    )


@pytest.mark.long
@pytest.mark.parametrize("name", ["digital", "up-and-out call", "target redemption forward"])
def test_the_bar_holds_for_payoffs_that_jump_and_remember(name):
    errors, bars = brief_misses(name)
    assert np.nanmean(np.where(np.isnan(errors), np.nan, np.abs(errors) <= bars)) > 0.9


@pytest.mark.long
@pytest.mark.parametrize("name", ["digital", "up-and-out call", "target redemption forward"])
def test_the_bar_is_under_four_times_the_error(name):
    assert later_values.summary(*brief_misses(name))[1] < 4


def test_branches_share_a_past_and_have_the_models_law():
    model = Merton(1.0, rate=0.0, sigma=0.1, intensity=3.0, jump_mean=-0.2, jump_std=0.1)
    source = Branches(model, np.linspace(0, 1, 5), 0, np.repeat([1, 3], 50), 200)
    chunk = source.read(np.arange(20_000))
    states = chunk.states.reshape(100, 200, 5)
    assert np.ptp(states[:50, :, :2], axis=1).max() < 1e-12
    assert np.ptp(states[50:, :, :4], axis=1).max() < 1e-12
    assert_allclose(np.mean(states[..., 4] / states[..., 3]), 1, atol=0.004)
    assert np.sum(chunk.jumps.times > 0.75) / 20_000 == pytest.approx(0.75, abs=0.02)


@pytest.mark.parametrize(("start", "spot"), [(100, 400), (100, 20), (1_000, 1_000)])
def test_beyond_the_training_paths_it_simulates_on(call, start, spot):
    found = value_at(call, path_to(spot, start=start), 0.5)
    y, z = CALL.solution(np.array([0.5]), np.full((1, 1, 1), spot))
    assert abs(found.y - y) <= 1.5 * found.y_error + 1e-9 < 1e-3 * spot + 0.5
    assert_allclose(found.delta[..., 0], z[..., 0] / (0.2 * spot), atol=0.01)
    assert_allclose(found.z, z, atol=0.002 * spot)


def test_a_solver_without_its_problem_gives_nan_there(call_on_arrays, call):
    with pytest.warns(AccuracyWarning, match="far outside the range.*NaN"):
        found = value_at(call_on_arrays, path_to(2_000), [0, 0.5])
    for values in (found.y, found.y_error, found.delta[..., 0], found.z[..., 0]):
        assert np.isnan(values).tolist() == [[False, True]]
    with pytest.warns(AccuracyWarning, match="value_at simulates on"):
        assert np.isnan(call.predict(path_to(2_000, 0.4)).y[0, 2])


def test_the_training_paths_bounds_do_not_hold_beyond_them():
    forward = FBSDE(GeometricBrownianMotion(100.0, 0.0, 0.1), lambda times, x: x[:, -1, 0] - 40)
    found = value_at(fitted(forward), path_to(20), 0.5)
    assert abs(found.y.item() + 20) <= 1.5 * found.y_error.item() < 0.1


def test_correlated_stocks_that_part_are_beyond_the_training_paths():
    model = GeometricBrownianMotion([100.0] * 2, 0.0, 0.25, correlation=[[1, 0.95], [0.95, 1]])
    spread = FBSDE(model, lambda times, x: (x[:, -1, 0] - x[:, -1, 1]).clip(min=0))
    pipe = fitted(spread, n_epochs=5)
    for prices in ([115, 90], [135, 80]):
        found = value_at(pipe, Paths([[[100, 100], prices]], times=[0, 0.5]), 0.5)
        assert abs(found.y.item() - prices[0] + prices[1]) < 1.5 * found.y_error.item()
    assert_allclose(found.delta[0, 0], [1, -1], atol=0.02)


def test_each_contract_of_a_book_goes_on_with_its_own_rights():
    def puts(times, states):
        return (np.array([100, 30]) - states[:, -1]).clip(min=0)

    swing = Exercise([0.2, 0.6, 0.8], puts, rights=2)
    model = GeometricBrownianMotion(100.0, 0.0, 0.2)
    pipe = fitted(FBSDE(model, lambda times, x: 0 * puts(times, x), events=[swing]))
    found = value_at(pipe, Paths([[100, 70, 2]], times=[0, 0.2, 0.5]), 0.5)
    assert found.rights_left[0, 0, 1] == 2
    assert_allclose(found.y[0, 0], found.rights_left[0, 0] * [98, 28], rtol=0.01)


def test_a_right_that_fell_due_beyond_the_training_paths_is_decided_by_simulation():
    """The gap pays nothing on any training path, so the network cannot know to wait for it."""

    def pays(times, states):
        return np.where(states[:, -1, 0] < 30, 1 + 100 * times[-1], 1 - times[-1])

    swing = Exercise([0.2, 0.6, 0.8], pays, rights=2)
    model = GeometricBrownianMotion(100.0, 0.0, 0.2)
    pipe = fitted(FBSDE(model, lambda times, x: 0 * x[:, -1, 0], events=[swing]))
    X = Paths([[100, 100, 10], [100, 10, 10]], times=[0, 0.2, 0.5])
    found = value_at(pipe, X, 0.5)
    assert found.rights_left[:, 0].tolist() == [1, 2]
    assert_allclose(found.y[:, 0], [81, 142], rtol=0.01)


def test_the_bar_holds_between_nodes_that_are_one_step_apart():
    found = value_at(fitted(CALL, 10, 10, 3, 4_000), CALL.simulate(500, 20, 1)[0], 0.95)
    errors = np.abs(found.y - CALL.solution(found.times, found.x)[0])
    assert np.mean(errors <= found.y_error) > 0.9


def test_a_plain_fits_bar_covers_the_steps_of_a_short_rates_integral():
    terms = {"horizon": 10.0, "discount": lambda t, x: x[:, 0]}
    bond = FBSDE(HullWhite(0.04, 0.05, 0.01), lambda times, x: 100 + 0 * x[:, -1, 0], **terms)
    solver = fitted(bond, 5, n_epochs=3)[-1]
    assert abs(solver.y0_ - 100 * np.exp(-0.4)) < solver.y0_error_ < 0.3
    assert solver.error_budget_["steps"] > 0.01


def test_deep_in_the_money_an_american_put_is_exercised():
    found = value_at(fitted(problems.american_put()), path_to(40, 0.45), 0.45)
    assert found.exercise.item()
    assert found.y.item() == pytest.approx(60, abs=1e-9)


@pytest.mark.long
def test_later_values_are_those_of_exercise_at_any_time():
    """On its 10 nodes alone, the put would be worth about 0.05 less."""
    pipe = fitted(problem := problems.american_put(rate=0.06), 40, 10, 10, 20_000)
    X = problem.simulate(2_000, 40, 1)[0]
    true = later_values.put_on_a_lattice(X.times[:9], X.states[:, :9], rate=0.06)
    assert abs(np.mean(value_at(pipe, X, 0.2).y[:, 0] - true)) < 0.02
    found = value_at(pipe, X, X.times[[20, 22]])
    for i, point in enumerate([21, 23]):
        true = later_values.put_on_a_lattice(X.times[:point], X.states[:, :point], rate=0.06)
        is_inside = np.abs(found.y[:, i] - true) <= found.y_error[:, i] + 0.003  # The lattice's.
        assert is_inside[found.exercise[:, i]].mean() > 0.9


@pytest.mark.parametrize("n_steps", [5, 20, 40])
def test_simulated_paths_know_their_touches_on_any_grid(n_steps):
    problem = later_values.CASES["up-and-out call"][0]
    pipe, X = fitted(problem, n_paths=400), problem.simulate(20_000, n_steps, 1)[0]
    true = later_values.CASES["up-and-out call"][1]([0], np.full((1, 1, 1), 100.0))
    profile = risk.exposure(pipe, X, [1.0])
    assert abs(profile.discounted_epe - true) < 3 * profile.epe_stderr < 0.15
    observed = value_at(pipe, Paths(X[:500].states, times=X.times), 1.0)
    assert_array_equal(observed.knocked_out[:, 0], X[:500].states.max(axis=(1, 2)) >= 130)


@pytest.mark.parametrize("is_own_payoff", [True, False])
def test_a_plain_fits_bar_covers_the_bias_of_euler_steps(is_own_payoff):
    model = SDE(100.0, lambda t, x: 0.1 * x, lambda t, x: 0.05 * x)
    X, y = FBSDE(model, lambda times, x: x[:, -1, 0], horizon=10).simulate(2_000, 20, 0)
    pipe = make_pipeline(SignatureTransformer(), BSDESolverRegressor(max_epochs=2, random_state=0))
    with pytest.warns(AccuracyWarning) as caught:
        solver = pipe.fit(X, y + (not is_own_payoff))[-1]
    assert 5 < abs(solver.y0_ - 100 * np.e - (not is_own_payoff)) < solver.y0_error_ < 15
    assert caught


def test_a_plain_fits_bar_covers_a_day_that_its_steps_miss():
    model = SDE(0.0, lambda t, x: 365.0 * (100 <= 365 * t < 101), lambda t, x: 0.1)
    solver = fitted(FBSDE(model, lambda times, x: x[:, -1, 0]), 10)[-1]
    assert 0.9 < 1 - solver.y0_ < solver.y0_error_ < 1.5


def test_the_contracts_grid_is_no_bias():
    """The model's Euler steps are exact, and the payoff counts its points."""
    model = SDE(0.0, lambda t, x: 0.0, lambda t, x: 1.0)
    pipe = fitted(FBSDE(model, lambda times, x: x[:, :, 0].max(axis=1)), 10)
    assert pipe[-1].error_budget_["steps"] < 1e-6


NOISES = {
    "kurtosis": lambda rng, shape: rng.standard_t(6, shape) / 1.5**0.5,
    "kurtosis of -2": lambda rng, shape: rng.choice([-1.0, 1.0], shape),
    "skewed": lambda rng, shape: stats.gamma(40).rvs(shape, random_state=rng) / 40**0.5 - 40**0.5,
    "autocorrelation": lambda rng, shape: (
        ((z := rng.normal(size=shape)) - 0.08 * np.roll(z, 1, axis=1)) / 1.0064**0.5
    ),
}


@pytest.mark.parametrize(("cause", "draw"), NOISES.items(), ids=NOISES)
def test_noise_that_is_not_brownian_is_refused_with_its_cause(cause, draw):
    steps = draw(np.random.default_rng(0), (4_000, 20)) / 20**0.5
    brownian = np.pad(steps.cumsum(axis=1), [(0, 0), (1, 0)])
    pipe = make_pipeline(SignatureTransformer(), BSDESolverRegressor(max_epochs=1))
    with pytest.raises(ValueError, match=f"not a Brownian motion.*{cause}"):
        pipe.fit(Paths(brownian, brownian), brownian[:, -1])


@pytest.mark.long
def test_value_score_is_the_error_of_y_and_ranks_arrays_too():
    problem = memory_models.VOLTERRA
    X, y = problem.simulate(4_000, 100, 1)
    true, on_arrays = memory_models.true_values(memory_models.volterra, X[:400], False), []
    for order in (1, 2):
        pipe = pipeline_for(problem, sig__order=order, bsde__max_epochs=3, bsde__random_state=0)
        pipe.fit(*problem.simulate(6_000, 100, 0))
        squares = (value_at(pipe, X[:400]).y - true) ** 2 / y.var()
        squared = (np.nanmean(squares) + np.nanmean(squares[:, 20:100:20])) / 2
        assert 0.5 < (1 - metrics.value_score(pipe, X, y)) / squared < 2
        on_arrays.append(metrics.value_score(pipe, Paths(X.states, X.brownian), y))
    assert on_arrays[0] + 0.02 < on_arrays[1]
