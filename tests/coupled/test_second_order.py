"""Drifts and diffusions that read delta and gamma."""

import pickle
from dataclasses import replace

import nonlinear
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import undertrained
from test_coupling import assert_inside

import sigbsde
from sigbsde import FBSDE, CashFlow, CoupledSDE, Curve, Paths, UncertainVolatility, Uniform
from sigbsde.coupled._central_differences import CentralDifferences
from sigbsde.models._coupled import keywords_of

pytestmark = undertrained
BRIEF = {"random_state": 0, "sig__n_segments": 4, "sig__order": 1, "bsde__batch_size": 128}
BRIEF |= {"bsde__max_epochs": 2}


@pytest.fixture(scope="module")
def bid():
    problem = nonlinear.butterfly("bid")
    return problem, sigbsde.solve(problem, 0.06, **BRIEF)


def test_a_butterflys_bid_is_below_its_price_at_any_one_volatility(bid):
    assert_inside(bid[1][-1], bid[0].reference, 0.06)
    assert bid[1][-1].y0_ < 2.6  # Black–Scholes gives 2.93 at the least.
    assert bid[1][-1].converged_
    assert bid[1][-1].error_budget_["coupling"] > 0


def test_a_loaded_solver_simulates_the_worst_volatility(bid):
    problem, loaded = bid[0], pickle.loads(pickle.dumps(bid[1]))
    X, y = sigbsde.simulate(loaded, 4_000, random_state=1)
    assert_array_equal(y, sigbsde.simulate(bid[1], 4_000, random_state=1)[1])
    assert y.mean() * np.exp(-0.025) == pytest.approx(problem.reference, rel=0.1)
    at_the_peak = np.diff(np.log(X.states[:, :2, 0])).std() / np.sqrt(X.times[1])
    assert at_the_peak == pytest.approx(0.25, rel=0.05)
    assert loaded[-1].problem_.forward.side == "bid"


@pytest.mark.long
@pytest.mark.parametrize(
    "problem",
    [
        nonlinear.call_spread(),
        nonlinear.asian_spread(),
        nonlinear.leland_call(),
        nonlinear.portfolio(),
    ],
    ids=["spread", "Asian", "Leland", "Merton"],
)
@pytest.mark.full
def test_known_values(problem):
    assert_inside(sigbsde.solve(problem, 0.02, **BRIEF)[-1], problem.reference, 0.02)


@pytest.mark.long
def test_a_digital_gets_a_warning_and_a_bar_that_holds_its_value():
    digital = replace(nonlinear.call_spread(), terminal=lambda t, x: x[:, -1, 0] > 100)
    with pytest.warns(sigbsde.AccuracyWarning, match="The payoff jumps"):
        solver = sigbsde.solve(digital, 0.2, **BRIEF)[-1]
    assert abs(solver.y0_ - 0.6401) < solver.y0_error_  # From finite differences.
    assert not solver.converged_


@pytest.mark.long
def test_cross_gamma_finds_the_worst_correlation():
    """For g = X₁X₂ it is 1, so the correlation is 0.5 and Y0 = 0.5."""

    def diffusion(t, x, y, z, gamma):
        rho = 0.5 * np.sign(gamma[:, 0, 1])
        return np.stack([1 + 0 * rho, 0 * rho, rho, np.sqrt(1 - rho**2)], axis=1).reshape(-1, 2, 2)

    model = CoupledSDE([0.0, 0.0], lambda *_: 0.0, diffusion)
    problem = FBSDE(model, lambda times, states: states[:, -1].prod(axis=1))
    assert_inside(sigbsde.solve(problem, 0.05, **BRIEF)[-1], 0.5, 0.05)


@pytest.mark.long
def test_price_goes_on_from_today_on_a_curve():
    curve = Curve([0.7, 1.0], [0.0, 0.05])
    model = UncertainVolatility(90.0, curve, 0.1, 0.2 * np.sqrt(2))
    problem = FBSDE(model, nonlinear.calls({100: 1}), discount=curve)
    quote = sigbsde.price(
        problem, Paths([[90.0, 100.0]], times=[0, 0.5]), rtol=0.01, random_state=0
    )
    assert abs(quote.value - nonlinear.black_scholes(0.2, 0.05)) < 1.5 * quote.error < 0.2


def test_the_asian_reference_is_that_of_finite_differences():
    assert nonlinear.asian_differences(2) == pytest.approx(
        nonlinear.asian_spread().reference, abs=2e-3
    )


@pytest.mark.parametrize("cross", [True, False])
def test_a_stencil_is_exact_on_a_quadratic(cross):
    rng = np.random.default_rng(0)
    slope, root, stencil = (
        rng.normal(size=4),
        rng.normal(size=(4, 4)),
        CentralDifferences(rng.random(4), cross),
    )
    bend, bumps = root + root.T, stencil.bumps
    first, second = stencil.derivatives(bumps @ slope + (bumps @ bend * bumps).sum(axis=1) / 2)
    assert_allclose(first, slope)
    assert_allclose(second, bend if cross else np.diag(bend.diagonal()))


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda t, x, y, z, gamma, *, delta: 0, ("delta", "gamma")),
        (lambda t, x, y, z, gamma=None: 0, ("gamma",)),
        (lambda t, x, y, z, gamma=2.0, delta=0.1, mean=0.0: 0, ()),
        (lambda t, x, delta, gamma: 0, ()),
    ],
)
def test_a_users_own_constant_is_left_alone(function, expected):
    assert keywords_of(function, CoupledSDE(0.0, function, function)) == expected


SPREAD = nonlinear.call_spread()
UNBOUNDED = CoupledSDE(1.0, lambda *_: 0.0, lambda t, x, y, z, delta, gamma: delta / gamma[:, 0])


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (lambda: {"forward": UncertainVolatility(100, 0, 0.3, 0.2)}, "low ≤ high"),
        (lambda: {"forward": UncertainVolatility(100, 0, 0.1, 0.2, side="mid")}, "side"),
        (lambda: {"forward": UncertainVolatility(-1, 0, 0.1, 0.2)}, "positive"),
        (lambda: {"forward": UncertainVolatility(100, 0, 0.1, Uniform(0.2, 0.3))}, "no ranges"),
        (lambda: {"forward": UncertainVolatility(Uniform(1, 2), 0, 0.1, 0.2)}, "starting point"),
        (lambda: {"forward": UncertainVolatility(100, 0, 10, 20)}, "percentage"),
        (lambda: {"forward": CoupledSDE(1.0, lambda t, x: 0, lambda *_: 1)}, "drift must take"),
        (lambda: {"forward": UNBOUNDED}, "bound what you take"),
        (lambda: {"events": [CashFlow([0.5], 1.0)]}, "nor other events"),
        (lambda: {"terminal": lambda t, x: x[:, -1] * [1, 2]}, "Sum the payoffs"),
        (lambda: {"driver": lambda t, x, y, z, gamma: y}, "Only the drift and the diffusion"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        sigbsde.solve(replace(SPREAD, **changes()))
