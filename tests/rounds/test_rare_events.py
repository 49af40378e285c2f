"""Events that ordinary paths do not meet: `solve` must find them, and `fit` must not be silent."""

import warnings

import pytest
from scipy import stats
from support import BRIEF, fit

from sigbsde import (
    FBSDE,
    SDE,
    AccuracyWarning,
    BrownianMotion,
    Exercise,
    Jumps,
    KnockOut,
    price,
    solve,
)

pytestmark = pytest.mark.usefixtures("nodes_only")


def ordinary(times, states):
    return 1 + 0.2 * states[:, -1, 0]


def jumping(intensity, marks):
    model = SDE(0.0, lambda t, x: 0.0, lambda t, x: 1.0, jumps=Jumps(intensity, marks))
    return FBSDE(model, ordinary)


def far_barrier(level, rebate):
    barrier = KnockOut(lambda t, x: x[:, 0] + level, rebate)
    # By the reflection principle. The ordinary payoff is a martingale, worth 1 − 0.2 level there.
    truth = 1 + (rebate - 1 + 0.2 * level) * 2 * stats.norm.sf(level)
    return FBSDE(BrownianMotion(), ordinary, events=[barrier]), truth


CASES = {
    "a huge rebate": (*far_barrier(4.5, 1e5), 0.03),
    "a rebate that hides in the payoff's variance": (*far_barrier(4.4, 100.0), 5e-4),
    "a digital that hides in it": (
        FBSDE(BrownianMotion(), lambda t, s: ordinary(t, s) + 100 * (s[:, -1, 0] > 4.2)),
        1 + 100 * stats.norm.sf(4.2),
        5e-4,
    ),
    "a right far out of the money": (
        FBSDE(
            BrownianMotion(),
            lambda t, s: 0 * s[:, -1, 0],
            events=[Exercise([1.0], lambda t, s: 1.0 * (s[:, -1, 0] > 4.5))],
        ),
        stats.norm.sf(4.5),
        0.1,
    ),
    "a rare jump": (jumping(1e-5, stats.uniform(2e5, 1e5)), 1.5, 0.03),
    "a rare mark": (
        jumping(1.0, stats.rv_discrete(values=([0, 10**6], [1 - 1e-6, 1e-6]))),
        1.2,
        0.03,
    ),
}


@pytest.mark.long
@pytest.mark.parametrize(("problem", "truth", "rtol"), CASES.values(), ids=CASES)
def test_solve_has_it_inside_the_bar(problem, truth, rtol):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Rare events that the training paths lack")
        solver = solve(problem, rtol, random_state=0, sig__n_segments=4, bsde__max_epochs=2)[-1]
    assert solver.converged_
    assert abs(solver.y0_ - truth) < 1.5 * solver.y0_error_ < 1.6 * rtol * truth


@pytest.mark.parametrize("seed", range(4))
def test_price_finds_a_rare_mark_whatever_the_seed(seed):
    problem, truth, _ = CASES["a rare mark"]
    quote = price(problem, rtol=0.05, random_state=seed)
    assert abs(quote.value - truth) < 1.5 * quote.error


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize(
    ("case", "message"),
    [("a huge rebate", "paths are knocked out"), ("a rare jump", "jumps. So Y0")],
)
def test_a_plain_fit_warns(case, message):
    problem = CASES[case][0]
    with pytest.warns(AccuracyWarning, match=message):
        assert not fit(problem, *problem.simulate(1_000, 10, 0), **BRIEF)[-1].converged_
