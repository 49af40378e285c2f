"""Models with memory: a user's own function of W, fractional Brownian motion and rough Bergomi."""

import pickle

import memory_models
import numpy as np
import pytest
from memory_models import DELAY, delayed, last
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from support import fitted

from sigbsde import (
    FBSDE,
    SDE,
    Curve,
    Exercise,
    FractionalBrownianMotion,
    GeometricBrownianMotion,
    KnockOut,
    Paths,
    RoughBergomi,
    Simulator,
    price,
    solve,
    value_at,
)

pytestmark = pytest.mark.filterwarnings("ignore::sigbsde.AccuracyWarning")
WEIGHTS = memory_models.loadings(delayed)


def positive_part(times, states):
    return states[:, -1, 0].clip(min=0)


def bachelier(mean, spread):
    return mean * stats.norm.cdf(mean / spread) + spread * stats.norm.pdf(mean / spread)


def so_far(X, n_steps, with_brownian=True):
    known = slice(n_steps + 1)
    brownian = X.brownian[:1, known] if with_brownian else None
    return Paths(X.states[:1, known], brownian, X.times[known])


def stock(times, brownian):
    return 36 * np.exp(0.04 * times[:, None] + 0.2 * brownian)


def test_any_grid_holds_the_models_steps_and_the_states_stay_between_them():
    X = FBSDE(DELAY.forward, last, fixings=[0.555]).simulate(5, 10, 0)[0]
    is_own = X.times != 0.555
    assert_allclose(X.times[is_own], np.linspace(0, 1, 101))
    assert_allclose(X.states[:, is_own], delayed(X.times[is_own], X.brownian[:, is_own]))
    assert_array_equal(X.states[:, 56], X.states[:, 55])


@pytest.mark.parametrize("n_steps", [0, 45])
def test_price_goes_on_from_the_brownian_path(n_steps):
    X = DELAY.simulate(1, 100, 3)[0]
    problem = pickle.loads(pickle.dumps(FBSDE(DELAY.forward, positive_part)))
    quote = price(problem, so_far(X, n_steps) if n_steps else None, rtol=0.01, random_state=0)
    mean = memory_models.true_values(delayed, X, False)[0, n_steps]
    truth = bachelier(mean, np.linalg.norm(WEIGHTS[n_steps:]) / 10)
    assert abs(quote.value - truth) < 1.5 * quote.error < 0.02 * truth


@pytest.mark.parametrize("last_move", [-0.3, 0.5])
def test_within_a_step_nothing_is_known_of_its_shock(last_move):
    problem = FBSDE(Simulator(lambda times, w: w, step=0.25), positive_part)
    X = Paths([[0, 0.1, 0.1]], [[0, 0.1, last_move]], [0, 0.25, 0.4])
    quote = price(problem, X, rtol=3e-3, random_state=0)
    assert abs(quote.value - bachelier(0.1, 0.75**0.5)) < 1.5 * quote.error < 0.002


def test_a_plain_mean_is_over_the_models_own_steps():
    model = Simulator(lambda times, w: times[:, None] ** 2 + 0 * w, step=0.25)
    quote = price(FBSDE(model, lambda times, states: states[:, :, 0].mean(axis=1)))
    assert quote.value == pytest.approx(np.mean(np.linspace(0, 1, 5) ** 2))


def test_without_a_step_price_takes_the_limit():
    def integral(times, brownian):
        return np.pad(
            (brownian[:, :-1] * np.diff(times)[:, None]).cumsum(1), [(0, 0), (1, 0), (0, 0)]
        )

    quote = price(FBSDE(Simulator(integral), positive_part), rtol=5e-3, random_state=0)
    assert abs(quote.value - bachelier(0, 3**-0.5)) < 1.5 * quote.error < 0.01 * quote.value


@pytest.mark.long
def test_exercise_has_both_bounds_on_any_workers():
    def put(times, states):
        return (40 - states[:, -1, 0]).clip(min=0)

    events = [Exercise(np.arange(1, 11) / 10, put)]
    problem = FBSDE(Simulator(stock, step=0.1), put, discount=0.06, events=events)
    quote, again = (price(problem, rtol=3e-3, n_jobs=n, random_state=0) for n in (1, 2))
    assert abs(quote.value - 4.44253) < 1.5 * quote.error < 0.03
    assert again.value == quote.value
    lower, upper = fitted(problem, 10, 4_000, 2)[-1].y0_bounds_
    assert lower - 0.03 < 4.44253 < upper + 0.03


@pytest.mark.long
def test_the_delay_equation_is_solved_saved_and_valued_on_any_day():
    pipe = pickle.loads(pickle.dumps(solve(DELAY, rtol=0.01, random_state=0)))
    assert abs(pipe[-1].y0_ - 0.26719) < 1.5 * pipe[-1].y0_error_ < 0.005
    X = DELAY.simulate(300, 100, 1)[0]
    found = value_at(pipe, X, X.times[[33, 70]])
    errors = np.abs(found.y - memory_models.true_values(delayed, X, True)[:, [33, 70]])
    assert np.mean(errors <= found.y_error) > 0.9
    assert np.median(found.y_error) < 0.15


def test_beyond_the_training_paths_it_needs_the_brownian_path():
    pipe = fitted(FBSDE(Simulator(stock, step=0.1), last), 10, 1_000, 1)
    times = np.linspace(0, 0.5, 6)
    brownian = 16 * times[None, :, None]
    states = stock(times, brownian)
    found = value_at(pipe, Paths(states, brownian, times), 0.5)
    assert abs(found.y.item() - states[0, -1, 0] * np.exp(0.03)) < 1.5 * found.y_error.item() < 2
    assert np.isnan(found.delta).all()
    assert np.isnan(value_at(pipe, Paths(states, times=times), 0.5).y).all()


BAD_FUNCTIONS = {
    "looks ahead": lambda times, w: w - times[:, None] * w[:, -1:],
    "looks ahead: its states up to t = 0 ": lambda times, w: np.roll(w, -1, axis=1),
    "returned shape": lambda times, w: w[:, 1:],
    r"add \[..., None\]": lambda times, w: w[..., 0],
    "contains NaN": lambda times, w: np.where(w < 0, np.nan, w),
    "no random numbers": lambda times, w: w + np.random.default_rng().normal(size=w.shape),
    "each row by itself": lambda times, w: w - w.mean(axis=0),
    "up to t = 0.[5-9]": lambda times, w: np.where(times[:, None] > 0.5, w[:, -1:], w),
}


@pytest.mark.parametrize(("cause", "function"), BAD_FUNCTIONS.items(), ids=range(8))
def test_a_function_that_is_no_model_is_refused(cause, function):
    with pytest.raises(ValueError, match=cause):
        FBSDE(Simulator(function), last)


def test_what_it_cannot_serve_is_refused():
    problem, X = FBSDE(DELAY.forward, last), DELAY.simulate(1, 100, 0)[0]
    wrong = Paths(X.states[:, :9] + X.times[:9, None], X.brownian[:, :9], X.times[:9])
    sparse = Paths(X.states[:, :9:2], X.brownian[:, :9:2], X.times[:9:2])
    for cause, call in {
        "goes on from the Brownian path": lambda: price(problem, so_far(X, 8, False)),
        "At t = 0.01 X has the states": lambda: price(problem, wrong),
        "every multiple": lambda: price(problem, sparse),
        "no Greeks": lambda: price(problem, greeks=True),
        "no multiple of step": lambda: FBSDE(DELAY.forward, last, horizon=0.555),
        "List the dates": lambda: FBSDE(DELAY.forward, last, events=[Exercise("continuous", 0.0)]),
        "within a step": lambda: FBSDE(DELAY.forward, last, events=[Exercise([0.555], 0.0)]),
        "discrete": lambda: FBSDE(DELAY.forward, last, events=[KnockOut(lambda t, x: 1 - x[:, 0])]),
    }.items():
        with pytest.raises(ValueError, match=cause):
            call()


@pytest.mark.parametrize("name", ["simulate", "drift", "diffusion"])
def test_a_subclass_that_would_be_ignored_is_refused(name):
    kind = type("Own", (GeometricBrownianMotion,), {name: lambda self, *args: 0.0})
    with pytest.raises(TypeError, match=f"overrides {name}.*Simulator"):
        FBSDE(kind(100, 0.0, 0.2), last)


def test_a_subclass_that_passes_its_own_methods_is_taken():
    class Own(SDE):
        def __init__(self):
            super().__init__(0.0, self.drift, lambda t, x: 0.0)

        def drift(self, t, x):
            return 2.0

    assert_allclose(FBSDE(Own(), last).simulate(2, 4)[1], 2)


@pytest.mark.parametrize("hurst", [0.05, 0.5, 0.9, 1.0])
def test_fractional_brownian_motion_has_its_covariance_on_any_grid(hurst):
    times = np.array([0, 0.01, 0.3, 0.31, 1.0, 2.5])
    unit_steps = (np.tri(6, 5, -1) * np.sqrt(np.diff(times))).T[..., None]
    values = FractionalBrownianMotion(hurst).function(times, unit_steps)[..., 0]
    powers = times ** (2 * hurst)
    truth = (powers + powers[:, None] - np.abs(times - times[:, None]) ** (2 * hurst)) / 2
    assert_allclose(values.T @ values, truth, atol=1e-7)


def test_fractional_brownian_motion_goes_on_from_its_states_alone():
    times, seen = np.array([0.2, 0.5, 1.0]), np.array([0.9, -0.3])
    powers = times**0.4
    covariance = (powers + powers[:, None] - np.abs(times - times[:, None]) ** 0.4) / 2
    weights = np.linalg.solve(covariance[:2, :2], covariance[:2, 2])
    truth = bachelier(weights @ seen, np.sqrt(1 - weights @ covariance[:2, 2]))
    X = Paths([[0, *seen]], times=[0, 0.2, 0.5])
    problem = FBSDE(FractionalBrownianMotion(0.2), positive_part)
    quote = price(problem, X, n_steps=10, rtol=5e-3, random_state=0)
    assert abs(quote.value - truth) < 1.5 * quote.error < 0.01 * truth


@pytest.mark.parametrize("rate", [0.3, Curve([0.5, 2.0], [0.1, 0.4])], ids=["number", "curve"])
def test_rough_bergomi_grows_at_its_rate_and_remembers_as_without(rate):
    terms = {"hurst": 0.1, "eta": 1.5, "rho": -0.7}
    plain, growing = (RoughBergomi(100, 0.04, rate=r, **terms) for r in (0.0, rate))
    X, grown = (model.simulate(3, 20, 0) for model in (plain, growing))
    factors = rate.discount(X.times) if isinstance(rate, Curve) else np.exp(-rate * X.times)
    assert_allclose(grown.states[..., 0] * factors, X.states[..., 0])
    later, still = X.times[10:], np.zeros((1, 11, 3))
    variances = [
        model.after(own.times[:11], own.states[:1, :11], None, {})
        .evolve(later, own.states[:1, 10], still, None, {})
        .states[..., 1]
        for model, own in ((plain, X), (growing, grown))
    ]
    assert_allclose(*variances)
    assert growing.__replace__(eta=1.0).rate == rate


@pytest.mark.usefixtures("nodes_only")
def test_fixings_come_before_the_models_steps_in_solve_as_in_price():
    model = Simulator(lambda times, w: times[:, None] ** 2 + 1e-3 * w, step=0.125)
    problem = FBSDE(model, lambda times, states: states[:, 1:, 0].mean(axis=1), fixings=[0.5])
    solver = solve(problem, rtol=0.01, random_state=0, bsde__max_epochs=1)[-1]
    assert [solver.y0_, price(problem).value] == pytest.approx([0.625, 0.625], abs=1e-3)
