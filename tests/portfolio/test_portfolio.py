"""Portfolios: each trade as `price` gives it alone, and against independent values."""

import pickle
from dataclasses import replace

import desk_book
import numpy as np
import pandas as pd
import portfolios
import pytest
from desk_book import HISTORY, MODEL, TODAY, Nested
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import norm
from support import fitted

from sigbsde import (
    FBSDE,
    CashFlow,
    Dividends,
    Exercise,
    GeometricBrownianMotion,
    Heston,
    HullWhite,
    KnockOut,
    LocalVolatility,
    Paths,
    Portfolio,
    Trade,
    UncertainVolatility,
    Uniform,
    hedging,
    price,
    risk,
    solve,
    value_at,
)

pytestmark = pytest.mark.filterwarnings("ignore::sigbsde.AccuracyWarning")
SPOTS = HISTORY.iloc[-1].to_numpy()


def last(times, states):
    return states[:, -1, 0]


def put(times, states):
    return (100 - states[:, -1, 0]).clip(min=0)


def ago(days):
    return TODAY - pd.Timedelta(days=days)


def book_of(trades, model=MODEL, **terms):
    return Portfolio(
        trades, model, **{"today": TODAY, "history": HISTORY, "discount": 0.03} | terms
    )


def black_call(spot, strike, sigma, tau):
    d = (np.log(spot / strike) + (0.03 + sigma**2 / 2) * tau) / (sigma * tau**0.5)
    return spot * norm.cdf(d) - strike * np.exp(-0.03 * tau) * norm.cdf(d - sigma * tau**0.5)


def test_five_seasoned_kinds_have_their_true_values_and_deltas():
    own = desk_book.sheets(5)
    quote = price(desk_book.portfolio(own), rtol=0.01, greeks=True, random_state=0)
    true, bars = portfolios.true_today(own, 2**11)
    errors = np.hypot(np.c_[quote.error, quote.delta_error], bars)
    assert (np.abs(np.c_[quote.value, quote.delta] - true) < 1.5 * errors).all()
    frame = quote.to_frame()
    assert list(frame.index) == [*own, "total"]
    assert_allclose(frame.loc["total", ["value", "error"]], quote.total)
    assert_allclose(
        frame.loc["total", ["delta_B", "theta"]], [quote.delta[:, 1].sum(), quote.theta.sum()]
    )
    assert quote.error.max() < quote.total[1] < quote.error.sum()


def test_a_lookback_is_as_price_gives_it_on_its_own_clock():
    def lookback(times, states):
        return states[:, :, 0].max(axis=1) - states[:, -1, 0]

    trade = Trade(lookback, 0.5, start=ago(100), on="B", position=-2)
    ours = price(book_of({"l": trade}), rtol=0.01, random_state=0)
    problem = FBSDE(GeometricBrownianMotion(1.0, 0.03, 0.25), lookback, horizon=0.5, discount=0.03)
    alone = price(problem, Paths.from_pandas(HISTORY["B"][ago(100) :]), rtol=0.01, random_state=1)
    assert abs(ours.value.item() + 2 * alone.value) < ours.error.item() + 2 * alone.error


def test_trades_that_start_later_have_ended_or_end_today():
    def forward_start(times, states):
        return (states[:, -1, 0] - states[:, 0, 0]).clip(min=0)

    low = HISTORY["B"][ago(10)]
    trades = {
        "later": Trade(forward_start, 0.5, start=ago(-73), on=["A"]),
        "expired": Trade(last, 0.1, start="2020-01-06", on=["A"]),
        "knocked out": Trade(
            last, 1, start=ago(50), on=["B"], events=[KnockOut(lambda t, x: x[:, 0] - low, 5.0)]
        ),
        "today": Trade(last, 30 / 365, start=ago(30), on=["C", "A"], position=-1),
        "barrier later": Trade(
            last, 0.1, start=ago(-73), on=["A"], events=[KnockOut(lambda t, x: 0.05 - t, 7.0)]
        ),
    }
    quote = price(book_of(trades), rtol=3e-3, random_state=0)
    true = [SPOTS[0] * black_call(1, 1, 0.2, 0.5), 0, 0, -SPOTS[2], 7 * np.exp(-0.03 * 0.25)]
    assert (np.abs(quote.value - true) <= 1.5 * quote.error + 1e-3).all()


def test_a_later_trade_is_not_knocked_out_by_todays_price():
    later = Trade(
        last, 0.5, start=ago(-73), on="A", events=[KnockOut(lambda t, x: x[:, 0] - 99, 0, [0])]
    )
    assert book_of({"later": later}).horizon == pytest.approx(0.7)


def test_callables_get_their_own_dates_to_the_last_digit():
    dates, levels = np.array([0.1, 0.2, 0.3, 0.7]), np.array([1e3, 1e3, 1e3, 0.0])
    steps = KnockOut(
        lambda t, x: levels[np.searchsorted(dates, t)] - x[:, 0], lambda t, x: t, dates
    )
    fixing = Trade(
        lambda times, states: states[:, times == 0.2, 0].sum(axis=1), 1.0, start=ago(100), on="A"
    )
    book = book_of(
        {"steps": Trade(last, 1.0, start=ago(57), on="A", events=[steps]), "fixing": fixing},
        discount=None,
    )
    assert_allclose(price(book, random_state=0).value, [0.7, HISTORY["A"][ago(27)]])


def test_a_close_that_a_payoff_fixes_today_stays_without_being_declared():
    def gain(times, states):
        return states[:, -1, 0] - states[:, times.searchsorted(0.2), 0]

    book = book_of({"gain": Trade(gain, 1.0, start=ago(73), on="A")}, MODEL.__replace__(rate=0.03))
    quote = price(book, greeks=True, atol=0.01, random_state=0)
    assert quote.delta[0, 0] == pytest.approx(1, abs=0.01)


def test_scenarios_move_the_market_and_leave_the_past():
    trade = Trade(
        lambda t, s: (s[:, -1, 0] - s[:, 0, 0]).clip(min=0), 1.0, start=ago(73), on="C", position=3
    )
    book, strike = book_of({"call": trade}), HISTORY["C"][ago(73)]
    crash = MODEL.__replace__(x0=0.8 * SPOTS)
    bumps = {"crash": crash, "vol": book_of({"call": trade}, MODEL.__replace__(sigma=0.4))}
    quote = price(book, bumps=bumps, n_jobs=2, random_state=0)
    base = black_call(SPOTS[2], strike, 0.3, 0.8)
    for name, terms in {
        "crash": (0.8 * SPOTS[2], strike, 0.3),
        "vol": (SPOTS[2], strike, 0.4),
    }.items():
        change, error = quote.changes[name]
        assert abs(change - 3 * (black_call(*terms, 0.8) - base)) < 1.5 * error
        assert error <= 1e-3 * quote.value
    assert price(pickle.loads(pickle.dumps(book)), bumps=bumps, random_state=0).value == quote.value


def test_todays_closes_fix_a_first_price_a_barrier_and_a_payment():
    autocall = KnockOut(lambda t, x: 0.9 * SPOTS[0] - x[:, 0], 7.0, [10 / 365])
    missed = KnockOut(lambda t, x: x[:, 0] - 0.9 * SPOTS[0], 7.0, [10 / 365])
    trades = {
        "new": Trade(lambda t, s: (s[:, -1, 0] - s[:, 0, 0]).clip(min=0), 1.0, on="A"),
        "called": Trade(last, 1.0, start=ago(10), on="A", events=[autocall]),
        "not called": Trade(last, 1.0, start=ago(10), on="A", events=[missed]),
        "coupon": Trade(last, 1.0, start=ago(10), on="A", events=[CashFlow([10 / 365], last)]),
        "between two days": Trade(last, 0.25 + 0.5 / 365, start=ago(92), on="A"),
    }
    quote = price(
        book_of(trades), bumps={"crash": MODEL.__replace__(x0=0.8 * SPOTS)}, random_state=0
    )
    change, error = quote.changes["crash"]
    true = SPOTS[0] * np.array(
        [black_call(0.8, 1, 0.2, 1) - black_call(1, 1, 0.2, 1), 0, -0.2, -0.2, 0]
    )
    assert (np.abs(change - true) <= 1.5 * error + 1e-9).all()
    assert_allclose(quote.value[[1, 4]], [7, SPOTS[0]])


def test_the_past_reaches_moving_windows_barriers_on_holidays_and_bridged_payoffs():
    def recent_high(times, states):
        return states[:, times >= times[-1] - 30 / 365, 0].max(axis=1)

    def days_seen(times, states, observed_until=0.0):
        return 365 * observed_until + 0 * states[:, -1, 0]

    history = HISTORY.copy()
    history.loc[ago(10), ["A", "B"]] = 300, np.nan
    right, barrier = Exercise("continuous", recent_high), KnockOut(lambda t, x: 200 - x.max(axis=1))
    trades = {
        "window": Trade(recent_high, 0.5, start=ago(100), on="A", events=[right]),
        "barrier": Trade(last, 1.0, start=ago(50), events=[barrier]),
        "seen": Trade(days_seen, 1.0, start=ago(50), on="C"),
    }
    quote = price(book_of(trades, history=history, discount=None), rtol=0.1, random_state=0)
    assert_allclose(quote.value, [300, 0, 50], rtol=1e-3)


def test_past_windows_keep_their_whole_length_where_edges_fall_between_closes():
    def means(times, states):
        windows = [(times >= a) & (times <= b) for a, b in [(0.031, 0.1), (0.1, 0.1777)]]
        return sum(np.trapezoid(states[:, inside, 0], times[inside]) for inside in windows)

    trades = {"means": Trade(means, 0.5, start=ago(100), on="A")}
    quote = price(book_of(trades, history=0 * HISTORY + SPOTS, discount=None), random_state=0)
    assert_allclose(quote.value, SPOTS[0] * (0.1777 - 0.031), rtol=1e-5)


def test_swings_are_simulated_beside_other_rights_and_named_where_they_cannot_be():
    swing, american = Exercise([0.2, 0.4, 0.6], put, rights=2), Exercise("continuous", put)
    book = book_of(
        {"swing": Trade(put, 1, events=[swing]), "put": Trade(put, 1, events=[american])}
    )
    assert book.simulate(3, 5, 0)[1].shape == (3, 2)
    with pytest.raises(ValueError, match=r"\['swing', 'put'\] are no one problem"):
        _ = book.problem


def test_a_dated_path_must_start_today():
    with pytest.raises(ValueError, match="the portfolio on 2027-03-01"):
        price(book_of({"put": Trade(put, 1.0)}), Paths.from_pandas(HISTORY))


def test_names_stay_text():
    names = ["007", "=1+1", "<b>"]
    quote = price(book_of({name: Trade(last, 1.0, on="A") for name in names}), rtol=0.1)
    assert list(quote.to_frame().index) == ["007", "'=1+1", "<b>", "total"]
    assert "<b>" not in quote._repr_html_().replace("<b>Quote</b>", "")


def mean(times, states):
    return states[:, 1:, 0].mean(axis=1)


def fixed(times, states):
    return states[:, np.searchsorted(times, 20 / 365), 0]


def highest(times, states):
    return states[:, :, 0].max(axis=1)


HOLED = HISTORY.drop(ago(40))
SEASONED = Trade(put, 1.0, start=ago(60), on=["A"])
BAD = {
    r"It is on \['D'\], and the model": (replace(SEASONED, on=["D"]), HISTORY),
    "20 days after its start, which is a fixing": (
        replace(SEASONED, terminal=mean, fixings=[20 / 365]),
        HOLED,
    ),
    "is a monitoring date": (
        replace(SEASONED, events=[KnockOut(lambda t, x: x[:, 0], 0, [20 / 365])]),
        HOLED,
    ),
    "20 days after its start, which is a date that its payoffs read": (
        replace(SEASONED, terminal=fixed),
        HOLED,
    ),
    "0 days after its start, which is a date": (
        replace(SEASONED, terminal=lambda t, s: s[:, 0, 0]),
        None,
    ),
    "Its payoffs read every price": (
        replace(SEASONED, terminal=highest),
        HISTORY.drop(HISTORY.index[-40:-20]),
    ),
    "Its barrier watches": (
        replace(SEASONED, events=[KnockOut(lambda t, x: x[:, 0])]),
        HISTORY[-30:],
    ),
    "ends on 2027-02-28, before today": (SEASONED, HISTORY[:-1]),
    "and the model's spot is": (SEASONED, 1.01 * HISTORY),
    "the history has": (SEASONED, HISTORY[["B"]]),
    "not positive on": (SEASONED, HISTORY.mask(HISTORY.index.to_series() == ago(9), 0.0, axis=0)),
    "barrier watches every": (
        replace(SEASONED, start=ago(5), events=[KnockOut(lambda t, x: x[:, 0])]),
        None,
    ),
    "horizon": (replace(SEASONED, horizon=0), HISTORY),
    "State its dates as fixings": (replace(SEASONED, terminal=mean), HISTORY),
    "one value for each path": (replace(SEASONED, terminal=lambda t, s: s[:, -1, [0, 0]]), HISTORY),
    "several rights": (replace(SEASONED, events=[Exercise([0.1, 0.5, 1], put, rights=2)]), HISTORY),
}


@pytest.mark.parametrize(("cause", "case"), BAD.items(), ids=range(len(BAD)))
def test_bad_input_names_the_trade_and_the_cause(cause, case):
    with pytest.raises(ValueError, match=f"Trade 'mine': .*{cause}"):
        book_of(
            {"fine": Trade(last, 1.0, start=ago(-5), on="B"), "mine": case[0]}
            if cause == "horizon"
            else {"mine": case[0]},
            history=case[1],
        )


def test_a_history_as_users_keep_it_gives_the_same():
    trades = {"high": Trade(lambda t, s: s[:, t <= 0.1, 0].max(axis=1), 1.0, start=ago(60), on="A")}
    messy = pd.concat([HISTORY, HISTORY[-3:], HISTORY[-1:].shift(1, freq="D") * 2]).assign(note="x")
    messy = messy.shift(16, freq="h").tz_localize("America/New_York").sample(frac=1, random_state=0)
    values = [price(book_of(trades, history=each)).value for each in (HISTORY, messy)]
    assert (
        values[0]
        == values[1]
        == pytest.approx(HISTORY["A"][ago(60) : ago(24)].max() * np.exp(-0.03 * 305 / 365))
    )
    assert price(book_of({"put": SEASONED}, history=None), rtol=0.1).converged


def test_local_volatilities_join_with_a_correlation():
    def flat(spot, sigma):
        return LocalVolatility(spot, 0.03, lambda t, x: sigma + 0 * x)

    model = LocalVolatility.join({"A": flat(100, 0.2), "B": flat(90, 0.3)}, [[1, 0.6], [0.6, 1]])
    plain = GeometricBrownianMotion([100, 90], 0.03, [0.2, 0.3], correlation=[[1, 0.6], [0.6, 1]])
    assert_allclose(model.simulate(9, 5, 0).states, plain.simulate(9, 5, 0).states)
    assert_allclose(model.diffusion(0, np.ones((1, 2))), plain.diffusion(0, np.ones((1, 2))))
    call = Trade(lambda t, s: (s[:, -1, 0] - 95).clip(min=0), 1.0, on="B")
    quote = price(
        Portfolio({"call": call}, model, today=TODAY, discount=0.03), rtol=3e-3, random_state=0
    )
    assert abs(quote.value - black_call(90, 95, 0.3, 1)) < 1.5 * quote.error


def test_other_models_serve_or_are_refused():
    trades = {"call": Trade(lambda t, s: (s[:, -1, 0] - 100).clip(min=0), 1.0, on="price")}
    heston = Heston(100, 0.0175, rate=0, kappa=1.5768, theta=0.0398, sigma=0.5751, rho=-0.5711)
    quote = price(Portfolio(trades, heston, today=TODAY), rtol=0.01, random_state=0)
    assert abs(quote.value - 5.785155) < 1.5 * quote.error
    with pytest.raises(ValueError, match=r"'old'.*count their times from today"):
        Portfolio({"old": Trade(last, 1, start=ago(9))}, HullWhite(0.02, 0.03, 0.01), today=TODAY)
    for model in (heston.__replace__(spot=Uniform(90, 110)), UncertainVolatility(100, 0, 0.1, 0.2)):
        with pytest.raises(ValueError, match="needs one market"):
            Portfolio(trades, model, today=TODAY)


def mixed_book():
    """A sold convertible that ends early with a coupon, a bought put, and one that has ended."""
    model = GeometricBrownianMotion(
        [100.0, 50.0], 0.03, 0.2, names=["A", "B"], dividends=[Dividends([0.3], 2.0), None]
    )

    def shares(times, states):
        return 2 * states[:, -1, 0]

    def par(times, states):
        return np.full(len(states), 100.0)

    events = [CashFlow([0.25, 0.5], 3.0), Exercise([0.25, 0.5], shares)]
    trades = {
        "convertible": Trade(par, 0.5, events=events, on="B", position=-2),
        "put": Trade(put, 1.0, start=ago(73), on="A"),
        "over": Trade(put, 0.1, start=ago(73), on="A"),
    }
    return Portfolio(trades, model, today=TODAY, discount=0.03)


@pytest.mark.usefixtures("nodes_only")
def test_as_one_problem_it_has_the_same_values():
    book = mixed_book()
    alone, whole = (
        price(each, rtol=3e-3, atol=1e-9, random_state=0) for each in (book, book.problem)
    )
    assert (np.abs(alone.value - whole.value) <= alone.error + whole.error).all()
    solver = fitted(book, 12, 2_000, 1)[-1]
    assert (np.abs(solver.y0_ - alone.value) <= 2 * solver.y0_error_ + alone.error).all()


def test_exercise_at_any_time_may_follow_the_last_coupon_of_a_short_trade():
    events = [
        CashFlow([0.1], 3.0),
        Exercise("continuous", lambda t, s: 50.0 * (t[-1] > 0.0999) + 0 * s[:, 0, 0]),
    ]
    trades = {
        "short": Trade(lambda t, s: 0 * s[:, -1, 0] + 40, 0.1, events=events, on="A"),
        "long": Trade(last, 0.2, on="A"),
    }
    quote = price(book_of(trades, discount=None).problem, rtol=0.01, random_state=0)
    assert quote.value[0] == pytest.approx(53, abs=1e-3)


@pytest.mark.long
def test_a_solved_portfolio_is_saved_valued_hedged_and_netted():
    book = mixed_book()
    settings = {"bsde__max_epochs": 2, "sig__n_jobs": 1, "random_state": 0}
    pipe = pickle.loads(pickle.dumps(solve(book, 3e-3, **settings)))
    quote = price(pipe[-1].problem_, rtol=3e-3, random_state=1)
    assert (np.abs(pipe[-1].y0_ - quote.value) <= pipe[-1].y0_error_ + quote.error).all()
    X, payoff = book.simulate(1_000, 40, 0)
    found = value_at(pipe, X)
    assert_array_equal(found.y[:, 0], np.tile(pipe[-1].y0_, (1_000, 1)))
    assert_allclose(found.y[:, -1], payoff)
    assert not found.y[:, found.times > 0.51, 0].any()
    assert not found.delta[:, found.times == 0.5, 0].any()
    assert found.by_issuer[..., 0].any()
    assert_array_equal(
        pickle.loads(pickle.dumps(value_at(pipe, X[:2]))).gamma, value_at(pipe, X[:2]).gamma
    )
    hedged = hedging.backtest(found, payoff=payoff, assets=[0, 1])
    unhedged = hedging.backtest(found, 0 * found.delta, payoff)
    assert (hedged.std(axis=0) <= 0.35 * unhedged.std(axis=0)).all()
    assert (np.abs(hedged.mean(axis=0)) <= 0.15 * hedged.std(axis=0) + 2 * pipe[-1].y0_error_).all()
    profile = risk.exposure(pipe, X, [0, 0.2, 0.7])
    assert profile.ene[0] == pytest.approx(-quote.total[0], rel=0.01)
    assert profile.discounted_epe[2] == pytest.approx(quote.value[1], abs=3 * profile.epe_stderr[2])
    with pytest.raises(TypeError, match=r"pipeline_for\(portfolio\)"):
        price(book, solver=pipe)


def test_the_nested_values_are_martingales():
    """They are the truth of the benchmarks."""
    own = desk_book.sheets(5)
    nested, today = Nested(own, 400), portfolios.true_today(own, 2**8)[0][:, 0].sum()
    first = nested.paid_today
    for prices in desk_book.daily(nested.prices, 3, np.random.default_rng(0)).swapaxes(0, 1):
        nested.step(prices)
    later = nested.values(64).sum(axis=1) + nested.paid + first
    assert abs(later.mean() - today) < 0.2 * later.std()
