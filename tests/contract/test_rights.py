"""The issuer's rights, several rights and `when`, against enumeration and lattices."""

import itertools
from dataclasses import replace

import lattices
import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from support import fitted, undertrained

from sigbsde import (
    FBSDE,
    CashFlow,
    Exercise,
    GeometricBrownianMotion,
    KnockOut,
    Paths,
    hedging,
    problems,
    risk,
    solve,
    value_at,
)
from sigbsde.contract._payments import Payments, Settlement
from sigbsde.solver.schemes._variants import Transitions

pytestmark = [undertrained, pytest.mark.filterwarnings("ignore:Values between the nodes")]
N_DATES, RIGHTS = 8, 3


def assert_bounded(solver, truth, gap):
    (lower, upper), errors = solver.y0_bounds_, solver.y0_bounds_stderr_
    assert lower - 3 * errors[0] < truth < upper + 3 * errors[1]
    assert lower <= solver.y0_ <= upper < lower + gap * truth
    assert abs(solver.y0_ - truth) < 1.5 * solver.y0_error_


def game_value(steps, left, terminal):
    """Play out every choice of a list of (event, amount, is_due)."""
    if not steps:
        return terminal
    (event, amount, is_due), rest = steps[0], steps[1:]
    waiting = game_value(rest, left, terminal)
    if not is_due or not event.is_decision:
        return waiting + amount * is_due
    goes_on = event.rights > 1 and left > 1
    using = amount + (game_value(rest, left - 1, terminal) if goes_on else 0)
    return (max if event.by == "holder" else min)(using, waiting)


@pytest.mark.parametrize("seed", range(6))
def test_the_backward_rules_give_the_value_of_the_game_tree(seed):
    rng, dates = np.random.default_rng(seed), [1.0, 2.0, 3.0, 4.0]
    several, single = rng.permutation(["holder", "issuer"]).tolist()
    events = [
        CashFlow(dates, 0),
        Exercise(dates, 0, by=several, rights=3),
        Exercise(dates, 0, by=single),
    ]
    events = tuple(events[i] for i in rng.permutation(3))
    amounts, is_due = rng.normal(size=(30, 4, 3, 1)), rng.random((30, 4, 3, 1)) < 0.7
    payments, terminal = Payments(events, amounts, is_due).in_regimes(), rng.normal(size=30)
    value = np.tile(terminal, 3)[:, None, None]
    for date in reversed(range(4)):
        value = payments.at([date]).value(value)
    for used, path in itertools.product(range(3), range(30)):
        steps = list(zip(events * 4, amounts[path].ravel(), is_due[path].ravel(), strict=True))
        assert value[30 * used + path] == pytest.approx(game_value(steps, 3 - used, terminal[path]))


def test_sums_along_a_route_are_those_of_a_backward_loop():
    generator = torch.Generator().manual_seed(0)
    stops, uses = torch.rand(2, 60, 12, 2, generator=generator) < torch.tensor([0.1, 0.3]).view(
        2, 1, 1, 1
    )
    uses[40:], stops[:, 0] = False, False
    route = Transitions(Settlement(0, stops, stops, uses & ~stops, stops, {}), 3)
    residuals = torch.randn(60, 11, 2, generator=generator)
    for fading in (0.8, 1.0):
        error, found = torch.zeros(60, 2), route.faded_sums(residuals, fading)
        for i in reversed(range(11)):
            error = residuals[:, i] + fading * route.back(i + 1, error)
            assert_allclose(found[:, i], error, atol=1e-5)
    assert_allclose(
        route.by_path((residuals * route.alive).sum(dim=1)), route.back(0, error)[:20], atol=1e-5
    )


def test_the_lattices_give_the_published_values():
    lattice, values = lattices.swing_put(5)
    found = [lattice.at(100, values[0, rights]) for rights in (1, 3, 5)]
    assert_allclose(found, [problems.swing_put(rights=n).reference for n in (1, 3, 5)], rtol=2e-5)
    assert lattices.game_put(110, n_dates=320) == pytest.approx(
        problems.game_put(spot=110).reference, rel=1e-3
    )


@pytest.fixture(scope="module")
def swing():
    problem = problems.swing_put(n_dates=N_DATES, rights=RIGHTS)
    pipe = fitted(problem, 32, 16_000, 10, sig__n_segments=N_DATES)
    return pipe, problem.simulate(3_000, 32, 1)[0], *lattices.swing_put(RIGHTS, N_DATES)


def test_several_rights_have_true_bounds(swing):
    pipe, _, lattice, values = swing
    assert_bounded(pipe[-1], lattice.at(100, values[0, RIGHTS]), 0.01)


def test_values_follow_the_rights_that_the_rule_has_used(swing):
    pipe, X, lattice, values = swing
    found = pipe.predict(X)
    uses = found.exercise & ~found.ends
    assert_array_equal(found.rights_left[:, 1:], RIGHTS - uses.cumsum(axis=1)[:, :-1])
    assert (found.rights_left[found.ends] == 1).all()
    assert_allclose(found.payments, (uses * (100 - found.x[..., 0]))[:, 1:])
    for date, left in itertools.product(range(3, N_DATES), range(1, RIGHTS + 1)):
        rows = found.rights_left[:, date] == left
        errors = found.y[rows, date] - lattice.at(found.x[rows, date, 0], values[date, left])
        assert np.abs(errors).mean() < 0.25


def test_a_user_says_which_rights_were_used(swing):
    pipe, _, lattice, values = swing
    path = Paths([[100.0, 93.0, 88.0, 95.0, 90.0]], times=[0, 0.125, 0.25, 0.375, 0.45])
    for used in ([], [0.25], [0.25, 0.125]):
        today = value_at(pipe, path, 0.45, rights_used=used)
        truth = lattice.back(values[4, RIGHTS - len(used)], 0.05)
        assert today.y.item() == pytest.approx(lattice.at(90, truth), abs=0.4)
        slope = (lattice.at(91, truth) - lattice.at(89, truth)) / 2
        assert today.delta.item() == pytest.approx(slope, abs=0.08)
        assert today.to_frame()["rights_left"].item() == RIGHTS - len(used)
        assert today.payments.tolist() == [[7 * (0.125 in used), 12 * (0.25 in used), 0]]
    for used, message in [
        (2, "not their number"),
        ([0.25, 0.25], "twice"),
        ([0.75], "after the paths"),
        ([0.125, 0.25, 0.375], "has ended"),
    ]:
        with pytest.raises(ValueError, match=message):
            value_at(pipe, path, rights_used=used)


def test_a_swing_is_hedged_and_its_exposure_falls_by_what_it_pays(swing):
    pipe, X, _, _ = swing
    found = value_at(pipe, X)
    profit, unhedged = (hedging.backtest(found, s) for s in (None, 0 * found.delta))
    assert abs(profit.mean()) < 4 * profit.std() / len(X) ** 0.5 + 0.05
    assert profit.std() < 0.2 * unhedged.std()
    profile = risk.exposure(pipe, X, [0.125, 1.0])
    assert profile.discounted_epe[1] < 0.4 * profile.discounted_epe[0]


@pytest.mark.usefixtures("nodes_only")
def test_more_rights_than_dates_and_one_at_time_zero_give_a_strip_of_options():
    def put(times, states):
        return np.maximum(105 - states[:, -1, 0], 0)

    model = GeometricBrownianMotion(100.0, 0.05, 0.2)
    strip = FBSDE(model, put, discount=0.05, events=[Exercise([0, 0.5, 1], put, rights=9)])
    calls = [
        problems.european_call(100.0, strike=105.0, rate=0.05, sigma=0.2, horizon=t)
        for t in (0.5, 1, 1)
    ]
    truth = 5 + sum(c.reference - 100 + 105 * np.exp(-0.05 * c.horizon) for c in calls)
    assert_bounded(fitted(strip, 24, 16_000, 6, sig__n_segments=6)[-1], truth, 0.01)


@pytest.mark.usefixtures("nodes_only")
def test_two_parties_have_true_bounds_and_each_acts_in_its_turn():
    problem = problems.callable_convertible()
    pipe = fitted(problem, 40, 16_000, 6, sig__n_segments=10)
    assert_bounded(pipe[-1], problem.reference, 0.015)
    found = pipe.predict(problem.simulate(2_000, 40, 1)[0])
    shares = 0.9 * found.x[..., 0]
    assert_allclose(found.y[found.by_issuer], 1.5 + np.maximum(110, shares[found.by_issuer]))
    converts = found.exercise & ~found.by_issuer
    assert shares[converts].min() >= 99.9
    assert found.by_issuer.any()
    assert_array_equal(found.ends, found.exercise)


@pytest.mark.long
@pytest.mark.usefixtures("nodes_only")
@pytest.mark.parametrize(("n_above", "window"), [(3, 5), (0, 1)], ids=["3 of 5", "always"])
def test_a_soft_call_agrees_with_a_lattice(n_above, window):
    terms = {"n_days": 40, "every": 4, "n_above": n_above, "window": window}
    pipe = fitted(problems.soft_call_convertible(**terms), 40, 16_000, 10, sig__n_segments=10)
    assert_bounded(pipe[-1], lattices.soft_call_convertible(**terms), 0.008)


@pytest.mark.long
@pytest.mark.usefixtures("nodes_only")
def test_a_game_is_carried_to_its_limit():
    """With 40 dates alone it would be worth 6 % more."""
    solver = solve(problems.game_put(spot=95.0, penalty=6.0), 0.025, random_state=0)[-1]
    assert_bounded(solver, lattices.game_put(95.0, 6.0), 0.15)


@pytest.mark.parametrize(
    ("events", "message"),
    [
        ([Exercise([0.5, 1], 1.0, rights=2)] * 2, "Only one"),
        ([Exercise([0.5, 1], 1.0, rights=2), Exercise("continuous", 1.0)], "any time"),
        ([Exercise([0.5], 1.0, when=lambda times, states: states[:, -1, 0])], "when returned 1"),
        ([Exercise([0.5], 1.0, when=lambda times, states: states > 0)], "when returned shape"),
    ],
)
def test_rights_that_cannot_be_solved_are_refused(events, message):
    model = GeometricBrownianMotion(100.0, 0.0, 0.0)
    with pytest.raises(ValueError, match=message):
        fitted(FBSDE(model, lambda times, states: states[:, -1, 0], events=events), 10, 100)


def price(times, states):
    return states[:, -1, 0]


def with_a_right(*events, **terms):
    right = Exercise([0.5, 0.75], lambda times, states: 2 * price(times, states), **terms)
    return FBSDE(GeometricBrownianMotion(100.0, 0.0, 0.2), price, events=[*events, right])


def test_delta_on_the_edge_of_when_is_the_payoffs():
    pipe = fitted(with_a_right(when=lambda times, states: states[:, -1, 0] >= 110), 8, 1_000, 1)
    found = value_at(pipe, Paths([[100.0, 110.0]], times=[0, 0.5]), 0.5)
    assert found.delta.item() == pytest.approx(2)


def test_a_right_that_is_said_to_be_used_after_a_knock_out_pays_nothing():
    pipe = fitted(
        with_a_right(KnockOut(lambda t, x: 115 - x[:, 0], 0, [0.25]), rights=2), 8, 1_000, 1
    )
    paths = Paths([[100.0, 120.0, 105.0], [100.0, 110.0, 105.0]], times=[0, 0.25, 0.5])
    assert value_at(pipe, paths, rights_used=[0.5]).payments.tolist() == [[0], [210]]


@pytest.mark.usefixtures("nodes_only")
@pytest.mark.parametrize("terms", [{"by": "issuer"}, {"when": lambda times, x: x[:, -1, 0] > 90}])
def test_a_checkpoint_is_not_taken_for_other_rights(terms, tmp_path):
    fitted(with_a_right(), 8, 300, 1, bsde__checkpoint_dir=tmp_path)
    with pytest.raises(ValueError, match="events"):
        fitted(with_a_right(**terms), 8, 300, 1, bsde__checkpoint_dir=tmp_path)


@pytest.mark.usefixtures("nodes_only")
def test_a_memory_that_few_paths_show_lets_training_go_on_with_other_paths():
    problem = with_a_right(when=lambda times, states: states[..., 0].max(axis=1) > 165)
    pipe = fitted(problem, 8, 300, 1, bsde__warm_start=True, bsde__batches_per_epoch=2)
    for seed in range(1, 7):
        pipe.fit(*problem.simulate(300, 8, seed))
    assert len(pipe[-1].history_) == 7


@pytest.mark.long
@pytest.mark.usefixtures("nodes_only")
def test_the_bar_of_a_soft_call_at_any_time_covers_what_the_segments_cannot_see():
    """The call comes as soon as the price reaches 120, so it is a barrier with a rebate of 110."""

    def shares(times, states):
        return 0.9 * price(times, states)

    def called(times, states):
        return np.maximum(110, shares(times, states))

    call = Exercise("continuous", called, by="issuer", when=lambda times, x: x[:, -1, 0] >= 120)
    model = GeometricBrownianMotion(100.0, 0.04, 0.3)
    soft = FBSDE(
        model, lambda times, x: np.maximum(100, shares(times, x)) + 12, discount=0.04, events=[call]
    )
    barrier = replace(soft, events=[KnockOut(lambda t, x: 120 - x[:, 0], 110.0)])
    found, truth = (fitted(p, 640, 8_000, 4, sig__n_segments=80)[-1] for p in (soft, barrier))
    assert abs(found.y0_ - truth.y0_) < found.y0_error_ + truth.y0_error_ < 1
