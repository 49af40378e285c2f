"""Terms that a coarse grid would miss: windows, undeclared dates, and markets that jump in time."""

import functools
import time

import numpy as np
import pytest
from joblib import parallel_config
from numpy.testing import assert_allclose
from scipy import integrate, stats

from sigbsde import (
    FBSDE,
    SDE,
    BrownianMotion,
    CashFlow,
    Exercise,
    GeometricBrownianMotion,
    KnockOut,
    Paths,
    price,
    problems,
    solve,
)
from sigbsde.engine._named_dates import named_dates

pytestmark = pytest.mark.filterwarnings("error::sigbsde.AccuracyWarning")
SIGMA = 0.25
STOCK = GeometricBrownianMotion(100.0, 0.0, SIGMA)
QUARTERS = [0.25, 0.5, 0.75, 1.0]
quoted = functools.partial(price, rtol=5e-3, random_state=0)


def black(strike, variance, forward=100.0):
    upper = np.log(forward / strike) / np.sqrt(variance) + np.sqrt(variance) / 2
    return forward * stats.norm.cdf(upper) - strike * stats.norm.cdf(upper - np.sqrt(variance))


def law(years, start=100.0):
    return stats.lognorm(SIGMA * np.sqrt(years), scale=start * np.exp(-(SIGMA**2) * years / 2))


def call(times, states):
    return np.maximum(states[:, -1, 0] - 100, 0)


def one(times, states):
    return np.ones(len(states))


def on(date, times, states):
    return states[:, np.searchsorted(times, date + 1e-9) - 1, 0]


def geometric_call(times, states):
    return np.maximum(np.exp(np.log(states[:, 1:, 0]).mean(axis=1)) - 100, 0)


def geometric_value(dates):
    variance = SIGMA**2 * np.minimum.outer(dates, dates).mean()
    return black(100, variance, 100 * np.exp((variance - SIGMA**2 * np.mean(dates)) / 2))


def survival(level, years, start):
    """The chance of staying above the level, by the reflection principle."""
    gap, spread = np.log(start / level), SIGMA * np.sqrt(years)
    above, mirrored = stats.norm.cdf(np.array([gap, -gap]) / spread - spread / 2)
    return above - start / level * mirrored


def window_barrier(first, last):
    barrier = KnockOut(lambda t, x: np.where((first <= t) & (t <= last), x[:, 0] - 92, np.inf))
    truth = law(first).expect(lambda s: survival(92, last - first, s), lb=92, ub=400)
    return FBSDE(STOCK, one, events=[barrier]), truth


def earnings_day(day):
    def diffusion(t, x):
        return x * np.where((day <= 365 * t) & (365 * t < day + 1), 2.0, SIGMA).reshape(-1, 1)

    variance = (364 * SIGMA**2 + 2.0**2) / 365
    return FBSDE(SDE(100.0, lambda t, x: 0 * x, diffusion), call), black(100, variance)


def forward_start(date):
    def payoff(times, states):
        return np.maximum(states[:, -1, 0] - on(date, times, states), 0)

    return FBSDE(STOCK, payoff), black(100, SIGMA**2 * (1 - date))


def rarely_read_date():
    """The date is read only where the price ends in a narrow band."""

    def payoff(times, states):
        return (np.abs(states[:, -1, 0] - 105) < 1) * on(0.4, times, states)

    def weighted(s):
        return s * law(0.4).pdf(s) * np.subtract(*law(0.6, s).cdf([106, 104]))

    return FBSDE(STOCK, payoff), integrate.quad(weighted, 30, 300)[0]


def rare_early_payment():
    payment = CashFlow([0.06], lambda times, states: 1e6 * (states[:, -1, 0] < 76))
    return FBSDE(STOCK, call, events=[payment]), black(100, SIGMA**2) + 1e6 * law(0.06).cdf(76)


def sought_date(is_date):
    def payoff(times, states):
        return np.maximum(states[:, -1, 0] - states[:, is_date(times), 0].sum(axis=1), 0)

    return FBSDE(STOCK, payoff), black(100, SIGMA**2 * 0.7)


def corridor(distance):
    """Pays 1 if the price stays between 80 and 125, which is a sine series."""
    width, n = np.log(125 / 80), np.arange(1, 50)
    waves = n * np.pi / width
    ends = waves * (np.exp(width / 4) - (-1.0) ** n * np.exp(-width / 4)) / (waves**2 + 1 / 4)
    terms = np.sin(n * np.pi / 2) * ends * np.exp(-(SIGMA**2) * (waves**2 + 1 / 4) / 2)
    return FBSDE(
        STOCK, one, events=[KnockOut(lambda t, x: distance(x[:, 0]))]
    ), 2 * terms.sum() / width


def turn_of_the_year(t):
    return 0.02 + 1.5 * ((t > 0.7) & (t < 0.72))


CASES = {
    "a barrier that is live for three weeks": window_barrier(0.41, 0.467),
    "a barrier that is live for two days": window_barrier(0.8, 0.8 + 2 / 365),
    "an earnings day": earnings_day(203),
    "an undeclared date": forward_start(0.83),
    "a date sought by equality": sought_date(lambda times: times == 0.3),
    "a date sought by isclose": sought_date(lambda times: np.isclose(times, 0.3)),
    "a date sought by isin": sought_date(lambda times: np.isin(times, [0.3])),
    "a date sought within a slack": sought_date(lambda times: np.abs(times - 0.3) < 1e-9),
    "a corridor as a product": corridor(lambda s: (s - 80) * (125 - s)),
    "a corridor in squared logarithms": corridor(
        lambda s: np.log(1.25) ** 2 - np.log(s / 100) ** 2
    ),
    "a date that few paths read": rarely_read_date(),
    "a rare payment early on": rare_early_payment(),
    "a spike in the discount": (
        FBSDE(STOCK, call, discount=lambda t, x: turn_of_the_year(t)),
        np.exp(-0.05) * black(100, SIGMA**2),
    ),
    "a spike in the driver": (
        FBSDE(STOCK, call, lambda t, x, y, z: -turn_of_the_year(t) * y),
        np.exp(-0.05) * black(100, SIGMA**2),
    ),
    "a mean of the fixings, beside other dates": (
        FBSDE(STOCK, geometric_call, fixings=QUARTERS, events=[CashFlow([0.1, 0.15], 0.0)]),
        geometric_value(QUARTERS),
    ),
    "a mean of all points, beside other dates": (
        FBSDE(STOCK, geometric_call, events=[CashFlow([0.01, 0.03, 0.05], 0.0)]),
        geometric_value((np.arange(2_000) + 0.5) / 2_000),
    ),
    "a digital on a fixing by its number": (
        FBSDE(STOCK, lambda times, states: 1.0 * (states[:, 2, 0] > 112), fixings=QUARTERS),
        law(0.5).sf(112),
    ),
}


@pytest.mark.parametrize(("problem", "truth"), CASES.values(), ids=CASES)
def test_price_has_the_truth_inside_its_bar(problem, truth):
    quote = quoted(problem, rtol=0.01)
    assert abs(quote.value - truth) <= 1.5 * quote.error <= 0.016 * truth


@pytest.mark.long
@pytest.mark.usefixtures("nodes_only")
@pytest.mark.parametrize("driver", [None, lambda t, x, y, z: 1e-6 * z[:, 0].abs()])
@pytest.mark.parametrize("name", ["an earnings day", "a date sought by equality"])
def test_solve_has_it_too(name, driver):
    problem, truth = CASES[name]
    problem = FBSDE(problem.forward, problem.terminal, driver)
    pipeline = solve(problem, 0.01, random_state=0, bsde__max_epochs=2)
    assert abs(pipeline[-1].y0_ - truth) <= 1.5 * pipeline[-1].y0_error_ <= 0.016 * truth
    n_steps = pipeline[0].n_features_in_ - 1
    assert pipeline.score(*pipeline[-1].problem_.simulate(500, n_steps, 1)) > 0.7


def test_n_steps_gives_a_mean_its_even_grid_whatever_the_other_dates():
    problem = FBSDE(STOCK, geometric_call, events=[CashFlow([0.07, 0.11], 0.0)])
    quote = quoted(problem, n_steps=3)
    assert abs(quote.value - geometric_value([1 / 3, 2 / 3, 1])) <= 1.5 * quote.error


@pytest.mark.long
def test_the_holder_exercises_at_the_touch_of_a_barrier():
    """Without a dividend, the call is exercised there and nowhere else."""
    model, barrier = (
        GeometricBrownianMotion(100.0, 0.1, SIGMA),
        KnockOut(lambda t, x: 115 - x[:, 0]),
    )
    american, rebated = (
        quoted(FBSDE(model, call, discount=0.1, events=events), rtol=0.02)
        for events in ([Exercise("continuous", call), barrier], [KnockOut(barrier.distance, 15.0)])
    )
    assert abs(american.value - rebated.value) <= 1.5 * np.hypot(american.error, rebated.error)


@pytest.mark.long
def test_the_bar_holds_where_the_holder_exercises_at_a_kink():
    """A capped call is exercised when the price first reaches the cap."""

    def capped(times, states):
        return np.minimum(call(times, states), 25)

    model, touch = (
        GeometricBrownianMotion(100.0, 0.05, SIGMA),
        KnockOut(lambda t, x: 125 - x[:, 0], 25.0),
    )
    truth = quoted(FBSDE(model, capped, discount=0.05, events=[touch]), rtol=1e-3)
    american = FBSDE(model, capped, discount=0.05, events=[Exercise("continuous", capped)])
    for seed in range(3):
        quote = price(american, rtol=0.03, random_state=seed)
        assert abs(quote.value - truth.value) <= 1.2 * quote.error


def test_with_memory_the_bar_spans_both_bounds():
    spitzer = np.sum((2 * np.pi * 10 * np.arange(1, 6)) ** -0.5)
    for seed in range(3):
        quote = price(problems.delayed_stopping(10), rtol=0.02, random_state=seed)
        assert abs(quote.value - spitzer) <= 1.2 * quote.error


def test_a_second_before_maturity_the_delta_is_black_and_scholes():
    left = 1 / 365 / 86_400
    observed = Paths([[100.0, 100.002]], times=[0, 1 - left])
    quote, spread = quoted(FBSDE(STOCK, call), observed, greeks=True), SIGMA * np.sqrt(left)
    assert abs(quote.value - black(100, spread**2, 100.002)) <= 1.5 * quote.error
    delta = stats.norm.cdf(np.log(1.00002) / spread + spread / 2)
    assert abs(quote.delta[0] - delta) <= 1.5 * quote.delta_error[0] < 0.05


@pytest.mark.long
@pytest.mark.parametrize("function", [price, solve])
def test_max_time_holds_on_many_states(function):
    def best(times, states):
        return np.maximum(states[:, -1].max(axis=1) - 130, 0)

    model = GeometricBrownianMotion([100.0] * 20, 0.02, SIGMA)
    problem = FBSDE(model, best, events=[Exercise(QUARTERS, best)])
    for max_time in (0.1, 2):  # The first run imports and compiles.
        start = time.thread_time()  # Other tests may be sharing the cores.
        with pytest.warns(UserWarning, match="max_time"):
            function(problem, rtol=1e-5, max_time=max_time)
    assert time.thread_time() - start < 3


@pytest.mark.parametrize("function", [price, solve])
def test_a_tolerance_below_rounding_is_refused(function):
    with pytest.raises(ValueError, match="less error than rounding"):
        function(FBSDE(STOCK, call), rtol=1e-11)


@pytest.mark.parametrize(
    "is_fixing",
    [
        lambda times: np.isclose(12 * times % 1, 0),
        lambda times: np.abs(times * 12 - np.round(times * 12)) < 1e-9,
        lambda times: np.abs(times / (1 / 12) - (times / (1 / 12)).round()) < 1e-9,
        lambda times: np.isin(360 * times, 30 * np.arange(13)),
    ],
)
def test_dates_that_are_found_by_arithmetic_on_the_times_count(is_fixing):
    def summed_calls(times, states):
        return (states[:, is_fixing(times), 0] - 100).clip(min=0).sum(axis=1)

    quote = quoted(FBSDE(STOCK, summed_calls))
    truth = black(100, SIGMA**2 * np.arange(1, 13) / 12).sum()
    assert abs(quote.value - truth) < 1.5 * quote.error


def test_other_arithmetic_on_the_times_neither_hides_dates_nor_invents_any():
    def calls(times, states):
        unit = np.exp(0 * times[..., -1]) + 0 * (states[:, :, 0].cumsum(1) - 90 * times).sum(1)
        is_fixing = np.isin(times, [0.5, 1]) & (np.round(times, decimals=3) > 0)
        return unit * (states[:, is_fixing, 0] - 100).clip(min=0).sum(axis=1)

    assert named_dates(calls, 1.0, np.empty(0), np.array([100.0])).tolist() == [0.5]


@pytest.mark.parametrize("n_stocks", [4, 20])
def test_a_rare_move_of_many_stocks_together_is_found(n_stocks):
    def beyond(times, states):
        return 1 + 1e7 * (states[:, -1].sum(axis=1) > 5 * np.sqrt(n_stocks))

    quote = quoted(FBSDE(BrownianMotion(np.zeros(n_stocks)), beyond), rtol=0.05)
    assert abs(quote.value - 1 - 1e7 * stats.norm.sf(5)) < 1.5 * quote.error < 0.4


def test_a_plain_simulation_holds_the_very_dates_of_events():
    dates = np.arange(1, 11) / 10
    problem = FBSDE(STOCK, lambda times, x: x[:, -1, 0], events=[CashFlow(dates, 1.0)])
    assert np.isin(dates, problem.simulate(2, 30)[0].times).all()


@pytest.mark.parametrize("speed", [20, 150])
def test_a_stiff_drift_has_its_true_spread(speed):
    model = SDE(90.0, lambda t, x: speed * (100 - x), lambda t, x: 100.0)
    call = FBSDE(model, lambda times, states: (states[:, -1, 0] - 100).clip(min=0))
    quote = quoted(call, rtol=0.02)
    assert abs(quote.value - 100 / np.sqrt(2 * speed * 2 * np.pi)) < 1.5 * quote.error


def test_a_model_that_overrides_simulate_is_refused():
    class Mine(SDE):
        def simulate(self, *arguments, **keywords):
            return STOCK.simulate(*arguments, **keywords)

    with pytest.raises(TypeError, match="Mine overrides simulate"):
        FBSDE(Mine(100.0, lambda t, x: 0 * x, lambda t, x: x), call)


def test_a_back_end_without_generators_gives_the_same_quote():
    problem = FBSDE(STOCK, geometric_call)
    with parallel_config(backend="multiprocessing"):
        spread = quoted(problem, rtol=3e-4, n_steps=12, n_jobs=2)
    assert_allclose(spread.value, quoted(problem, rtol=3e-4, n_steps=12).value, rtol=1e-12)
