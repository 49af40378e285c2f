"""Sensitivities against differences of closed forms and of QuantLib's engines."""

from dataclasses import replace

import joblib
import numpy as np
import pandas as pd
import pytest
import QuantLib as ql
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import ndtr
from scipy.stats import poisson
from stand_in import DEVICE, StandIn

import sigbsde
from sigbsde import (
    FBSDE,
    SDE,
    AccuracyWarning,
    CashFlow,
    Curve,
    Exercise,
    GeometricBrownianMotion,
    KnockOut,
    Paths,
    Portfolio,
    Trade,
    price,
    problems,
)
from sigbsde.pricing.sensitivities import _choice, _scores

MARKET = {"x0": 100.0, "rate": 0.03, "sigma": 0.25, "discount": 0.04}
PILLARS, ZEROS = np.array([0.25, 0.5, 0.8, 1.5, 3.0]), np.array([0.01, 0.02, 0.025, 0.03, 0.02])


def call(times, states):
    return np.maximum(states[:, -1, 0] - 100, 0)


def put(times, states):
    return np.maximum(100 - states[:, -1, 0], 0)


def digital(times, states):
    return 1.0 * (states[:, -1, 0] > 100)


def black(forward, spread, strike=100.0):
    """Return the call and the digital, not discounted."""
    d2 = np.log(forward / strike) / spread - spread / 2
    return forward * ndtr(d2 + spread) - strike * ndtr(d2), ndtr(d2)


def black_scholes(x0, rate, sigma, discount, left=1.0):
    return np.exp(-discount * left) * np.array(black(x0 * np.exp(rate * left), sigma * left**0.5))


def on_one_stock(terminal, **terms):
    model = GeometricBrownianMotion(MARKET["x0"], MARKET["rate"], MARKET["sigma"])
    return FBSDE(model, terminal, discount=MARKET["discount"], **terms)


def slopes(function, point, step=1e-5):
    """Return central differences in each entry, with the entries' axes last."""
    found = {}
    for name, given in point.items():
        given, rows = np.asarray(given, float), []
        for place in np.ndindex(given.shape):
            bump = np.zeros(given.shape)
            bump[place] = bump[place[::-1]] = size = step * max(abs(given[place]), 0.1)
            up, down = (function(**point | {name: given + side * bump}) for side in (1, -1))
            rows.append((up - down) / (2 * size) * (len(place) < 2 or place[0] != place[1]))
        found[name] = np.moveaxis(rows, 0, -1).reshape(np.shape(rows[0]) + given.shape)
    return found


def assert_inside(quote, truth, share, slack=1e-7):
    """The truth is near each bar, and no bar is over a `share` of that argument's largest entry."""
    assert quote.converged
    assert set(quote.sensitivities) == set(truth)
    for name, true in truth.items():
        found, error = quote.sensitivities[name]
        size = np.abs(true).max()
        assert np.shape(found) == np.shape(error) == true.shape, name
        assert np.all(np.abs(found - true) <= 2 * error + slack * size), (name, found, error, true)
        assert np.all(error <= share * size), (name, error, true)


def quoted(problem, X=None, **options):
    return price(problem, X, **{"sensitivities": True, "random_state": 0} | options)


@pytest.fixture
def bumped(monkeypatch):
    """The names of the arguments that get bumps of their own."""
    names, by_bumps = set(), _choice.by_bumps

    def spy(around, entry, *args):
        names.add(entry.argument.name)
        return by_bumps(around, entry, *args)

    monkeypatch.setattr(_choice, "by_bumps", spy)
    return names


def test_a_book_of_a_call_and_a_digital():
    book = on_one_stock(lambda t, s: np.c_[call(t, s), 50 * digital(t, s)])
    quote, truth = quoted(book), slopes(lambda **m: black_scholes(**m) * [1, 50], MARKET)
    assert_inside(quote, truth, 0.02)
    assert_array_equal(quote.delta[:, 0], quote.sensitivities["x0"][0])
    assert quote.gamma is None
    assert quote.to_frame().loc[(1, "d_sigma"), "value"] == quote.sensitivities["sigma"][0][1]


def test_in_mid_life_the_spot_is_todays_and_the_past_stays():
    relative = on_one_stock(lambda t, s: np.maximum(s[:, -1, 0] - s[:, 0, 0], 0))
    quote = quoted(relative, Paths([[100, 90, 108]], times=[0, 0.3, 0.6]), greeks=True)
    truth = slopes(lambda **m: black_scholes(**m, left=0.4)[0], MARKET | {"x0": 108.0})
    assert_inside(quote, truth, 0.01)
    assert quote.delta[0] == pytest.approx(truth["x0"], abs=2 * quote.delta_error[0])


@pytest.mark.parametrize("level", [85.0, 99.0])
def test_a_continuous_barrier(level):
    def down_and_out(x0, rate, sigma, discount):
        mirrored = black_scholes(level**2 / x0, rate, sigma, discount)[0]
        return (
            black_scholes(x0, rate, sigma, discount)[0]
            - (level / x0) ** (2 * rate / sigma**2 - 1) * mirrored
        )

    problem = on_one_stock(call, events=[KnockOut(lambda t, x: x[:, 0] - level)])
    assert_inside(quoted(problem, rtol=3e-3), slopes(down_and_out, MARKET), 0.2)


def geometric_basket(n_stocks, is_digital):
    rng = np.random.default_rng(0)
    loadings = rng.uniform(0.3, 0.8, n_stocks)
    correlation = np.outer(loadings, loadings) + np.diag(1 - loadings**2)
    x0, sigma = rng.uniform(80, 120, n_stocks), rng.uniform(0.15, 0.4, n_stocks)

    def terminal(times, states):
        mean = np.exp(np.log(states[:, -1]).mean(axis=1))
        return 100.0 * (mean > 100) if is_digital else np.maximum(mean - 100, 0)

    def value(x0, rate, sigma, correlation, discount):
        spread = np.sqrt(sigma @ correlation @ sigma) / n_stocks
        growth = np.exp(
            np.interp(1, PILLARS, PILLARS * rate) - np.mean(sigma**2) / 2 + spread**2 / 2
        )
        paid = black(np.exp(np.log(x0).mean()) * growth, spread)[is_digital] * 100**is_digital
        return np.exp(-np.interp(1, PILLARS, PILLARS * discount)) * paid

    curve = Curve(PILLARS, ZEROS)
    model = GeometricBrownianMotion(x0, curve, sigma, correlation=correlation)
    point = {"x0": x0, "rate": ZEROS, "sigma": sigma, "correlation": correlation, "discount": ZEROS}
    return FBSDE(model, terminal, discount=curve), slopes(value, point)


def test_a_smooth_basket_takes_one_backward_pass(bumped):
    problem, truth = geometric_basket(12, False)
    quote = quoted(problem)
    assert_inside(quote, truth, 0.15)
    assert not bumped
    assert_array_equal(quote.sensitivities["correlation"][0].diagonal(), 0)
    assert len(quote.to_frame()) == 1 + 3 * 12 + 66 + 2 * 5


def test_the_backward_pass_is_the_same_on_a_device_and_on_workers():
    problem = geometric_basket(6, False)[0]
    own = quoted(problem, rtol=0.01).to_frame()
    with StandIn():
        assert_allclose(quoted(problem, rtol=0.01, device=DEVICE).to_frame(), own, atol=1e-6)
    with joblib.parallel_config(backend="threading"):
        assert_allclose(
            quoted(problem, rtol=1e-4, n_jobs=2).to_frame(), quoted(problem, rtol=1e-4).to_frame()
        )


def test_a_basket_that_jumps_takes_likelihood_ratios(bumped):
    problem, truth = geometric_basket(4, True)
    assert_inside(quoted(problem, rtol=2e-3), truth, 0.5)
    assert bumped == {"discount"}


def test_so_does_one_whose_payoff_holds_the_model_and_never_reads_it(bumped):
    problem, truth = geometric_basket(4, True)
    wrapped = replace(problem, terminal=lambda t, s: problem.terminal(t, s))
    assert_inside(quoted(wrapped, rtol=2e-3), truth, 0.5)
    assert bumped == {"discount"}


@pytest.mark.parametrize("most_normals", [512, 0], ids=["by likelihood ratios", "by bumps"])
def test_a_jump_that_few_bumped_paths_cross_is_in_the_bar(most_normals, monkeypatch):
    monkeypatch.setattr(_scores, "_MOST_NORMALS", most_normals)
    monkeypatch.setattr(_choice, "MOST_COST", 2e5)
    problem, truth = geometric_basket(18, True)
    quote = quoted(problem, rtol=0.02)
    for name in ("x0", "sigma", "correlation"):
        found, error = quote.sensitivities[name]
        assert np.mean(np.abs(found - truth[name]) <= error) > 0.8, name


@pytest.mark.parametrize("seed", range(4))
def test_so_it_is_for_the_greeks(seed):
    n, spread = 24, 0.25 * np.sqrt(0.4 + 0.6 / 24)
    model = GeometricBrownianMotion([100.0] * n, 0.0, 0.25, correlation=0.4 + 0.6 * np.eye(n))
    note = FBSDE(model, lambda t, s: 100 - 30.0 * (np.log(s[:, -1]).mean(axis=1) < np.log(68)))
    distance = (np.log(100 / 68) - 0.25**2 / 2) / spread
    delta = 30 * np.exp(-(distance**2) / 2) / (np.sqrt(2 * np.pi) * spread * 100 * n)
    quote = price(note, greeks=True, random_state=seed)
    assert np.all(np.abs(quote.delta - delta) <= 2 * quote.delta_error)


@pytest.mark.parametrize("noise", ["a network", "a smooth payment"])
def test_and_where_other_noise_hides_that_none_crossed(noise):
    n, spread, rate = 24, 0.25 * np.sqrt(0.4 + 0.6 / 24), 1e-4
    model = GeometricBrownianMotion([100.0] * n, 0.0, 0.25, correlation=0.4 + 0.6 * np.eye(n))
    distance = (np.log(100 / 62) - 0.25**2 / 2) / spread
    delta = 30 * np.exp(-(distance**2) / 2 - rate) / (np.sqrt(2 * np.pi) * spread * 100 * n)

    def paid(times, states):
        return 100 - 30.0 * (np.log(states[:, -1]).mean(axis=1) < np.log(62))

    if noise == "a network":
        note = FBSDE(model, paid, lambda t, x, y, z: -rate * y.clamp(min=0))
    else:
        note = FBSDE(model, lambda t, s: paid(t, s) + 1e-3 * s[:, -1].sum(axis=1), discount=rate)
        delta += 1e-3
    quote = price(note, greeks=True, random_state=2)
    assert np.all(np.abs(quote.delta - delta) <= quote.delta_error)


@pytest.mark.parametrize("size", [0.2, 5.0])
def test_a_jump_beside_a_kink_is_not_lost(size):
    (smooth, of_call), (jumping, of_digital) = geometric_basket(6, False), geometric_basket(6, True)
    both = replace(
        smooth, terminal=lambda t, s: smooth.terminal(t, s) + size / 100 * jumping.terminal(t, s)
    )
    truth = {name: of_call[name] + size / 100 * of_digital[name] for name in of_call}
    assert_inside(quoted(both, rtol=3e-3), truth, 0.5)


@pytest.mark.parametrize(
    "leave", [np.asarray, lambda s: s.view(np.float64)], ids=["copies", "raises"]
)
def test_a_payoff_that_needs_the_host_is_bumped(leave, bumped):
    problem, truth = geometric_basket(4, False)
    assert_inside(
        quoted(replace(problem, terminal=lambda t, s: problem.terminal(t, leave(s)))), truth, 0.05
    )
    assert {None, "sigma", "correlation", "rate"} <= bumped


def test_a_backward_pass_takes_a_bounded_chunk_of_the_paths(bumped):
    problem, sizes = geometric_basket(40, False)[0], []
    payoff = problem.terminal  # One that held the model would be copied, and `sizes` with it.

    def terminal(times, states):
        sizes.extend([len(states)] * (not isinstance(states, np.ndarray)))
        return payoff(times, states)

    quoted(replace(problem, terminal=terminal), rtol=3e-4)
    assert not bumped
    assert 40 * max(sizes) <= 2**17 < 4 * sum(sizes)


def test_each_stock_may_have_its_own_curve():
    rates, spots = [Curve(PILLARS, ZEROS), 0.02], np.array([100.0, 50.0])
    forwards = FBSDE(GeometricBrownianMotion(spots, rates, 0.2), lambda t, s: s[:, -1].sum(axis=1))
    quote = quoted(forwards)
    (of_curve, of_number), errors = quote.sensitivities["rate"]
    first = slopes(lambda z: 100 * np.exp(np.interp(1, PILLARS, PILLARS * z)), {"z": ZEROS})["z"]
    assert np.all(np.abs(of_curve - first) <= 2 * errors[0] + 1e-6)
    assert of_number == pytest.approx(50 * np.exp(0.02), abs=2 * errors[1])
    assert quote.sensitivities["discount"][0] == pytest.approx(-quote.value, rel=1e-3)
    assert {"d_rate[0][3]", "d_rate[1]", "d_x0[1]"} <= set(quote.to_frame().index)


def by_quantlib(engine, exercise, process):
    option = ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Put, 100), exercise)
    option.setPricingEngine(engine(process))
    return option.NPV()


def flat(rate):
    return ql.YieldTermStructureHandle(
        ql.FlatForward(0, ql.NullCalendar(), float(rate), ql.Actual365Fixed())
    )


@pytest.mark.parametrize("spot", [100.0, 60.0], ids=["at the money", "exercised today"])
def test_an_american_put(spot):
    today = ql.Settings.instance().evaluationDate

    def value(x0, rate, sigma, discount):
        volatility = ql.BlackConstantVol(
            today, ql.NullCalendar(), float(sigma), ql.Actual365Fixed()
        )
        terms = flat(discount - rate), flat(discount), ql.BlackVolTermStructureHandle(volatility)
        process = ql.BlackScholesMertonProcess(ql.QuoteHandle(ql.SimpleQuote(float(x0))), *terms)
        return by_quantlib(ql.QdFpAmericanEngine, ql.AmericanExercise(today, today + 365), process)

    problem = on_one_stock(put, events=[Exercise("continuous", put)])
    problem = replace(problem, forward=GeometricBrownianMotion(spot, 0.03, 0.25))
    quote, truth = quoted(problem, rtol=3e-3), slopes(value, MARKET | {"x0": spot}, 1e-3)
    for name, most in {"x0": 0.02, "rate": 2.0, "sigma": 1.0, "discount": 2.0}.items():
        found, error = quote.sensitivities[name]
        assert abs(found - truth[name]) <= error + 1e-4 <= most, name


@pytest.mark.parametrize(
    ("sigma", "widest"),
    [pytest.param(0.3, 0.5, marks=pytest.mark.long), pytest.param(0.8, 4, marks=pytest.mark.full)],
)
def test_hestons_numbers(sigma, widest):
    """Where the variance reaches zero, the bar of the derivative in sigma is wider than itself."""
    point = {"spot": 120.0, "variance": 0.09, "rate": 0.03, "kappa": 1.5, "theta": 0.03}
    point |= {"sigma": sigma, "rho": -0.6}

    def value(spot, rate, discount, **rest):
        terms = flat(discount), flat(discount - rate), ql.QuoteHandle(ql.SimpleQuote(float(spot)))
        model = ql.HestonModel(ql.HestonProcess(*terms, *map(float, rest.values())))
        expiry = ql.EuropeanExercise(ql.Settings.instance().evaluationDate + 365)
        return by_quantlib(ql.AnalyticHestonEngine, expiry, model)

    quote = quoted(FBSDE(sigbsde.Heston(**point), put, discount=0.03), rtol=5e-3)
    assert_inside(quote, slopes(value, point | {"discount": 0.03}, 1e-4), widest)


def test_mertons_intensity_moves_the_number_of_jumps():
    point = {"spot": 100.0, "rate": 0.03, "sigma": 0.2, "intensity": 0.8}
    point |= {"jump_mean": -0.15, "jump_std": 0.2}

    def value(spot, rate, sigma, intensity, jump_mean, jump_std, discount):
        n, growth = np.arange(30), jump_mean + jump_std**2 / 2
        forwards = spot * np.exp(rate - intensity * np.expm1(growth) + n * growth)
        calls = black(forwards, np.sqrt(sigma**2 + n * jump_std**2))[0]
        return np.exp(-discount) * poisson.pmf(n, intensity) @ calls

    quote = quoted(FBSDE(sigbsde.Merton(**point), call), rtol=3e-3)
    assert_inside(quote, slopes(value, point | {"discount": 0.0}), 0.1)


@pytest.mark.parametrize("n_pillars", [3, 20])
def test_a_payoffs_bonds_follow_the_short_rates_model(n_pillars, bumped):
    pillars = np.linspace(0.7, 5.3, n_pillars)
    zeros = 0.02 + 0.003 * pillars
    model = sigbsde.HullWhite(Curve(pillars, zeros), 0.1, 0.012)

    def value(curve, mean_reversion, sigma, discount):
        near, far = np.exp(-np.interp([2, 5], pillars, pillars * curve))
        duration = -np.expm1(-3 * mean_reversion) / mean_reversion
        spread = sigma * duration * np.sqrt(-np.expm1(-4 * mean_reversion) / (2 * mean_reversion))
        return near * np.exp(-2 * discount) * black(100 * far / near, spread, 88.0)[0]

    def option(times, states):
        return np.maximum(100 * model.bond(2.0, 5.0, states[:, -1, 0]) - 88, 0)

    quote = quoted(FBSDE(model, option, horizon=2.0, discount=lambda t, x: x[:, 0]), rtol=3e-3)
    point = {"curve": zeros, "mean_reversion": 0.1, "sigma": 0.012, "discount": 0.0}
    assert_inside(quote, slopes(value, point), 0.03)
    assert ("curve" in bumped) == (n_pillars == 3)


def test_so_do_the_catalogues():
    point = {"curve": 0.01, "mean_reversion": 0.03, "sigma": 0.01}

    def value(curve, mean_reversion, sigma):
        """With one period, it is a put on a bond."""
        duration = -np.expm1(-4 * mean_reversion) / mean_reversion
        spread = sigma * duration * np.sqrt(-np.expm1(-2 * mean_reversion) / (2 * mean_reversion))
        forward = 104.4 * np.exp(-4 * curve)
        return np.exp(-curve) * (black(forward, spread)[0] + 100 - forward)

    quote = quoted(problems.bermudan_swaption(n_periods=1), rtol=0.01)
    for name, true in slopes(value, point).items():
        found, error = quote.sensitivities[name]
        assert abs(found - true) <= 2 * error <= 0.1 * abs(true), name


def log_discount(zeros, time):
    return -np.interp(time, PILLARS, PILLARS * zeros)


def paid_late(curve):
    def terminal(times, states, observed_until=0.0):  # With a keyword, it is copied.
        return call(times, states) * curve.discount(2.5) / curve.discount(1.0)

    return terminal


@pytest.mark.parametrize("holder", ["terminal", "event", "model", "trade", "table"])
def test_a_curve_that_a_callable_holds_follows_once(holder):
    curve = Curve(PILLARS, ZEROS)
    model, terminal = GeometricBrownianMotion(100, curve, 0.25), paid_late(curve)
    curves = pd.Series({"USD": curve})
    problem = {
        "terminal": FBSDE(model, terminal, discount=curve),
        "table": FBSDE(model, lambda t, s: paid_late(curves["USD"])(t, s), discount=curve),
        "event": FBSDE(
            model, lambda t, s: 0 * put(t, s), events=CashFlow([1], terminal), discount=curve
        ),
        "model": FBSDE(model, lambda t, s: paid_late(model.rate)(t, s), discount=curve),
        "trade": Portfolio({"a": Trade(terminal, 1.0)}, model, today="2027-03-01", discount=curve),
    }[holder]

    def value(zeros):
        forward = 100 * np.exp(-log_discount(zeros, 1.0))
        return np.exp(log_discount(zeros, 2.5)) * black(forward, 0.25)[0]

    found = quoted(problem).sensitivities
    rho, error = np.add(found["rate"], found["discount"]).reshape(2, -1)
    assert np.all(np.abs(rho - slopes(value, {"zeros": ZEROS})["zeros"]) <= 2 * error)
    assert error.max() < 0.2


def test_an_equal_curve_that_is_another_object_stays():
    problem = replace(
        on_one_stock(paid_late(Curve(PILLARS, ZEROS))), discount=Curve(PILLARS, ZEROS)
    )
    assert quoted(problem).sensitivities["discount"][0][-1] == 0


def test_a_held_curve_moves_a_digitals_level():
    curve = Curve(PILLARS, ZEROS)
    problem = FBSDE(
        GeometricBrownianMotion(100, curve, 0.25),
        lambda t, s: 100 * digital(t, s * curve.discount(2.5)),
    )

    def value(zeros):
        return 100 * black(100 * np.exp(log_discount(zeros, 2.5) - log_discount(zeros, 1)), 0.25)[1]

    found, error = quoted(problem).sensitivities["rate"]
    assert np.all(np.abs(found - slopes(value, {"zeros": ZEROS})["zeros"]) <= 2 * error)
    assert error.max() < 10


@pytest.mark.parametrize("holder", ["drift", "driver", "payment today"])
def test_so_does_one_that_is_held_elsewhere(holder):
    curve = Curve(PILLARS, ZEROS)

    def log_factor(name):
        return float(np.log(curve.discount(3.0))) * (holder == name)

    problem = FBSDE(
        SDE(0.0, lambda t, x: log_factor("drift"), lambda t, x: 0.1),
        lambda t, s: np.exp(s[:, -1, 0] - 0.005),
        lambda t, x, y, z: log_factor("driver") * y,
        events=CashFlow([0.0], lambda t, s: np.full(len(s), log_factor("payment today"))),
        discount=curve,
    )
    factor = 1 if holder == "payment today" else curve.discount([1.0, 3.0]).prod()
    found, error = (part[-1] for part in quoted(problem).sensitivities["discount"])
    assert abs(found + 3 * factor) <= 2 * error < 0.02


def test_a_backward_pass_follows_a_held_curve(bumped):
    pillars = np.linspace(0.125, 2.5, 20)
    curve = Curve(pillars, np.full(20, 0.04))
    quote = quoted(replace(on_one_stock(paid_late(curve)), discount=curve))
    found, error = quote.sensitivities["discount"]
    assert np.all(
        np.abs(found + 2.5 * quote.value * (pillars == 2.5)) <= 2 * error + 2.5 * quote.error
    )
    assert "discount" not in bumped


@pytest.mark.parametrize(
    ("model", "vega"),
    [
        (GeometricBrownianMotion(100, 0.0, 0.2), 0),
        (SDE(100.0, lambda t, x: 0.0, lambda t, x: 20.0, parameters={"sigma": 0.2}), 100),
    ],
    ids=["a built-in model leaves it", "a declared parameter fills it"],
)
def test_a_keyword_with_a_default_is_treated_as_in_the_value(model, vega):
    quote = quoted(FBSDE(model, lambda t, s, sigma=0.5: sigma * s[:, -1, 0]))
    assert quote.value == pytest.approx(20 if vega else 50, rel=2e-3)
    assert quote.sensitivities["sigma"][0] == pytest.approx(vega, abs=0.2)


def test_callables_that_take_a_parameter_get_its_bumps():
    parameters = {"kappa": 0.0, "r": 0.05, "bonus": 2.0}
    model = SDE(1.0, lambda t, x, kappa: -kappa * x, lambda t, x: 0.3, parameters=parameters)
    problem = FBSDE(
        model,
        lambda times, states: states[:, -1, 0],
        lambda t, x, y, z, r: -r * y,
        horizon=2.0,
        events=[CashFlow([0.0, 1.0], lambda times, states, bonus: bonus)],
    )

    def value(x0, kappa, r, bonus, discount):
        return bonus * (1 + np.exp(-r - discount)) + x0 * np.exp(-2 * (kappa + r + discount))

    assert_inside(quoted(problem), slopes(value, parameters | {"x0": 1.0, "discount": 0.0}), 0.05)


def test_bumps_do_not_step_over_a_narrow_band():
    model = SDE(0.03, lambda t, x: 0.0, lambda t, x: 0.01, parameters={"centre": 0.04})
    band = FBSDE(model, lambda t, s, centre: 100.0 * (np.abs(s[:, -1, 0] - centre) < 0.005))

    def value(x0, centre, discount):
        return 100 * np.exp(-discount) * np.diff(ndtr((centre - x0) / 0.01 + np.r_[-0.5, 0.5]))[0]

    truth = slopes(value, {"x0": 0.03, "centre": 0.04, "discount": 0.0})
    assert_inside(quoted(band, rtol=3e-3), truth, 0.05)


def test_a_short_rate_that_is_fixed_today_moves_with_its_curve():
    def bond(zeros):
        model = sigbsde.HullWhite(Curve([0.5, 2, 5], zeros), 0.1, 0.01)
        sold = CashFlow([0.0], lambda t, s: model.bond(0.0, 5.0, s[:, -1, 0]))
        return FBSDE(model, lambda t, s: 0 * s[:, -1, 0], events=[sold])

    quote = quoted(bond([0.02, 0.025, 0.03]), bumps={"first": bond([0.021, 0.025, 0.03])})
    assert_allclose(quote.sensitivities["curve"][0], [0, 0, -5 * np.exp(-0.15)], atol=1e-4)
    assert quote.changes["first"][0] == pytest.approx(0, abs=1e-9)


def test_at_the_edge_of_a_model_bumps_go_one_way():
    def value(rho):
        return black(100.0, np.sqrt(0.2**2 + 0.3**2 - 2 * rho * 0.06))[0]

    model = GeometricBrownianMotion(
        [100, 100], 0.0, [0.2, 0.3], correlation=[[1, -0.999], [-0.999, 1]]
    )
    quote = quoted(FBSDE(model, lambda t, s: np.maximum(s[:, -1, 0] - s[:, -1, 1], 0)))
    found, error = (part[0, 1] for part in quote.sensitivities["correlation"])
    assert found == pytest.approx(slopes(value, {"rho": -0.999})["rho"], abs=2 * error)
    assert error < 0.2 * abs(found)


def test_a_dated_curve_keeps_its_own_pillars_in_mid_life():
    today, days = ql.Date(1, 3, 2027), np.array([0, 100, 400, 900])
    zeros = ql.ZeroCurve(
        [today + int(d) for d in days], [0.02, 0.02, 0.03, 0.04], ql.Actual365Fixed()
    )
    curve = Curve.from_quantlib(zeros)
    closes = pd.Series([100.0, 104.0], pd.to_datetime(["2026-03-01", "2027-03-01"]))
    bond = FBSDE(
        GeometricBrownianMotion(100, 0.0, 0.2),
        lambda t, s: np.full(len(s), 100.0),
        horizon=1.5,
        discount=curve,
    )
    quote = quoted(bond, Paths.from_pandas(closes))
    found = quote.sensitivities["discount"][0]
    assert found.shape == curve.times.shape
    assert found.sum() == pytest.approx(-0.5 * quote.value, rel=1e-5)
    assert np.abs(curve.times[np.abs(found) > 1e-6] - 0.5).max() < 0.01


@pytest.mark.parametrize(("today", "delta"), [(1.0, 1.0), (1.2, 0.0)])
def test_at_maturity_and_after_it(today, delta):
    quote = quoted(on_one_stock(call), Paths([[100, 110]], times=[0, today]))
    assert_allclose(list(quote.sensitivities.values()), [[delta, 0], *[[0, 0]] * 3], atol=1e-9)


def test_a_portfolio_has_a_row_for_each_trade():
    trades = {"a": Trade(call, 1.0, on=["A"], position=-2), "b": Trade(digital, 0.5, on=["B"])}
    model = GeometricBrownianMotion([100, 95], 0.03, [0.25, 0.3], names=["A", "B"])
    quote = quoted(Portfolio(trades, model, today="2027-03-01", discount=0.04), rtol=3e-3)

    def values(x0, rate, sigma, discount):
        first = black_scholes(x0[0], rate, sigma[0], discount)[0]
        return np.array([-2 * first, black_scholes(x0[1], rate, sigma[1], discount, 0.5)[1]])

    assert_inside(quote, slopes(values, MARKET | {"x0": [100, 95], "sigma": [0.25, 0.3]}), 0.01)
    total = quote.to_frame().loc["total", "d_discount"]
    assert total == pytest.approx(quote.sensitivities["discount"][0].sum())


def test_what_time_does_not_reach_is_nan_and_says_so():
    problem = problems.bermudan_max_call(20)
    with pytest.warns(AccuracyWarning) as warned:
        quote = quoted(problem, max_time=1.0)
    assert any("NaN, since max_time" in str(warning.message) for warning in warned)
    assert np.isnan(quote.sensitivities["discount"][0])
    assert not quote.converged


def test_a_correlation_that_cannot_move_is_nan_and_says_so():
    model = GeometricBrownianMotion([100] * 3, 0.0, 0.2, correlation=np.ones((3, 3)))
    with pytest.warns(AccuracyWarning, match="correlation are NaN, since the model takes no bump"):
        quote = quoted(FBSDE(model, call), rtol=0.01)
    assert np.isnan(quote.sensitivities["correlation"][0][0, 1])


def test_refusals():
    with pytest.raises(ValueError, match="driver that at most discounts"):
        quoted(problems.good_deal_call())
    ranged = FBSDE(GeometricBrownianMotion(100, 0.0, sigbsde.Uniform(0.1, 0.3)), call)
    with pytest.raises(ValueError, match="need one market"):
        quoted(ranged, Paths([[100.0]], times=[0.0], parameters={"sigma": 0.2}))


@pytest.mark.parametrize("seed", range(4))
def test_a_digital_too_far_out_to_matter_to_the_value_is_within_the_bars(seed):
    def value(x0):
        forward, spread = x0 * np.exp(0.018), 0.25 * 0.6**0.5
        return black(forward, spread)[0] + 100 * (1 - black(forward, spread, 55)[1])

    model = GeometricBrownianMotion(110, 0.03, 0.25)
    problem = FBSDE(model, lambda t, x: call(t, x) + 100 * (x[:, -1, 0] < 55), horizon=0.6)
    quote = price(problem, rtol=5e-3, sensitivities=True, random_state=seed)
    assert abs(quote.delta - slopes(value, {"x0": 110.0})["x0"]) < 1.5 * quote.delta_error < 0.03


@pytest.mark.filterwarnings("error::sigbsde.AccuracyWarning")
def test_the_bumps_of_the_last_day_are_rates_that_raise_no_doubt():
    so_far = Paths([[100.0, 101.0]], times=[0, 364 / 365])
    quote = price(on_one_stock(call), so_far, sensitivities=True, random_state=0)
    assert quote.sensitivities["discount"][0] == pytest.approx(-quote.value / 365, rel=0.01)


def test_as_many_rights_as_dates_are_a_strip_of_puts():
    def strip(x0, rate, sigma, discount):
        calls = [black_scholes(x0, rate, sigma, discount, t)[0] for t in (0.5, 1.0)]
        forwards = [np.exp(-discount * t) * (x0 * np.exp(rate * t) - 100) for t in (0.5, 1.0)]
        return sum(calls) - sum(forwards)

    swing = on_one_stock(lambda t, x: 0 * x[:, -1, 0], events=[Exercise([0.5, 1.0], put, rights=2)])
    quote = price(swing, rtol=0.01, sensitivities=True, random_state=0)
    for name, truth in slopes(strip, MARKET).items():
        found, error = quote.sensitivities[name]
        assert abs(found - truth) < 1.5 * error < 0.2 * abs(truth)
