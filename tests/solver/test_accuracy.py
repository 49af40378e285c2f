"""Small, seeded solves against known answers. The benchmarks hold the full-size targets."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats
from support import fit, relative_error, solve, undertrained

from sigbsde import FBSDE, BrownianMotion, Paths, metrics, problems

pytestmark = pytest.mark.usefixtures("nodes_only")
without_warnings = pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")


def check_path(problem, pipe, n_steps, y_limit, z_limit):
    fresh = pipe.predict(problem.simulate(2_000, n_steps, 99)[0])
    y, z = problem.solution(fresh.times, fresh.x)
    assert relative_error(fresh.y, y) < y_limit
    assert relative_error(fresh.z, z[:, :-1]) < z_limit


def test_lookback(lookback):
    problem, _, _, pipe = lookback
    assert pipe[-1].y0_ == pytest.approx(problem.reference, rel=1e-3)
    check_path(problem, pipe, 1_000, 0.02, 0.03)


@pytest.mark.long
@pytest.mark.parametrize(
    ("problem", "n_steps", "settings", "y0_limit"),
    [
        (problems.good_deal_call("ask"), 50, {}, 3e-4),
        (problems.good_deal_call("bid"), 50, {}, 3e-4),
        (problems.zero_sum_game(), 100, {"n_segments": 10}, 6e-4),
        (
            problems.squared_integral(2),
            50,
            {"order": 2, "signature": {"kind": "logsignature"}, "max_epochs": 8},
            1e-3,
        ),
    ],
    ids=["ask", "bid", "game", "squared integral"],
)
@without_warnings
def test_value_and_hedge(problem, n_steps, settings, y0_limit):
    pipe = solve(problem, 20_000, n_steps, **{"max_epochs": 6} | settings)
    assert pipe[-1].y0_ == pytest.approx(problem.reference, rel=y0_limit)
    check_path(problem, pipe, n_steps, 0.02, 0.03)


@pytest.mark.parametrize(
    ("side", "sign"), [("ask", 1), pytest.param("bid", -1, marks=pytest.mark.long)]
)
@without_warnings
def test_heston_and_its_worst_case_shifts(side, sign):
    problem = problems.heston_uncertain_call(side)
    pipe = solve(problem, 25_000, 200, n_segments=10, batch_size=128)
    assert pipe[-1].y0_ == pytest.approx(problem.reference, rel=6e-3)
    shifts = problem.controls(pipe.predict(problem.simulate(100, 200, 1)[0]))
    on_ellipsoid = (shifts**2 / [2.5e-5, 0.25, 1e-4]).sum(axis=2)
    assert_allclose(on_ellipsoid, stats.chi2(3).ppf(0.95))
    # A call gains from a higher rate, a slower pull on the variance, and a higher inflow to it.
    assert_allclose(np.sign(shifts[0, 0]), sign * np.array([1, -1, 1]))


@pytest.mark.long
@pytest.mark.parametrize("network", ["lstm", "mlp"])
def test_euler(network):
    problem = problems.good_deal_call()
    pipe = solve(problem, 20_000, 20, scheme="euler", network=network, max_epochs=12)
    assert pipe[-1].y0_ == pytest.approx(problem.reference, rel=3e-3)
    assert 3e-4 < pipe[-1].y0_stderr_ / problem.reference < 2e-3
    check_path(problem, pipe, 20, 0.1, 0.1)


@pytest.mark.parametrize("spot", [pytest.param(0.01, marks=pytest.mark.long), 10_000.0])
@without_warnings
def test_the_defaults_serve_any_price_level(spot):
    problem = problems.good_deal_call(spot=spot, strike=0.8 * spot)
    assert solve(problem, 10_000, 20)[-1].y0_ == pytest.approx(problem.reference, rel=6e-4)


def test_small_float32_moves_of_a_large_price_on_uneven_times():
    times = np.linspace(0, 1, 48) ** 1.5
    W = np.random.default_rng(0).normal(size=(10_000, 48)) * np.sqrt(np.diff(times, prepend=0))
    W = W.cumsum(axis=1)
    X = Paths((10_000 + W).astype(np.float32), W.astype(np.float32), times)
    problem = FBSDE(BrownianMotion(), np.add, lambda t, x, y, z: 0.3 * z[:, 0] + t)
    solver = fit(problem, X, 10_000 + W[:, -1] ** 2, max_epochs=5)[-1]
    assert solver.y0_ - 10_000 == pytest.approx(1 + 0.3**2 + 0.5, abs=3e-3)


@pytest.mark.parametrize("scheme", ["chaos", "euler"])
def test_a_system_coupled_through_y_and_z(scheme):
    import torch

    A, B = np.array([[0, 0.5], [-0.5, 0]]), np.array([[0, 0.3], [0.2, 0]])
    a, b = torch.tensor(A).float(), torch.tensor(B).float()
    problem = FBSDE(
        BrownianMotion(),
        terminal=lambda times, states: states[:, -1] * [1, 2] + [1, 0],
        driver=lambda t, x, y, z: y @ a.T + z[:, :, 0] @ b.T,
    )
    # Y = p(t) X + q(t), with −p' = A p and −q' = A q + B p.
    p, q = np.split(linalg.expm(np.block([[A, 0 * A], [B, A]])) @ [1, 2, 1, 0], 2)
    pipe = solve(problem, 10_000, 20, n_segments=10, scheme=scheme)
    limit = 2e-3 if scheme == "chaos" else 0.1
    assert_allclose(pipe[-1].y0_, q, atol=limit)
    prediction = pipe.predict(problem.simulate(3, 20, 1)[0])
    assert (prediction.y.shape, prediction.z.shape) == ((3, 11, 2), (3, 10, 2, 1))
    assert_allclose(prediction.z[0, 0, :, 0], p, atol=10 * limit)


@pytest.mark.long
def test_the_signature_carries_a_past_that_the_state_lacks():
    problem = FBSDE(BrownianMotion(), lambda t, states: np.trapezoid(states[:, :, 0], t) ** 2)
    X, y = problem.simulate(12_000, 40, 0)
    first, second = (
        1
        - fit(problem, X[:10_000], y[:10_000], order=n, max_epochs=4).score(X[10_000:], y[10_000:])
        for n in (1, 2)
    )
    assert second < first / 5


@without_warnings
@pytest.mark.long
def test_a_terminal_value_without_noise():
    problem = FBSDE(
        BrownianMotion(), lambda t, s: np.zeros(len(s)), lambda t, x, y, z: x[:, 0] ** 2
    )
    assert solve(problem, 10_000, 50)[-1].y0_ == pytest.approx(0.5, rel=3e-3)
    constant = FBSDE(BrownianMotion(), lambda t, s: np.ones(len(s)), lambda t, x, y, z: -0.1 * y)
    assert solve(constant, 500, 10, max_epochs=4)[-1].y0_ == pytest.approx(np.exp(-0.1), rel=1e-5)


@undertrained
@pytest.mark.long
def test_the_error_bar_covers_the_truth():
    problem, scores = problems.european_call(), []
    for seed in range(40):
        X, y = problem.simulate(2_000, 8, seed)
        settings = {"max_epochs": 1, "batches_per_epoch": 12, "batch_size": 64}
        solver = fit(problem, X, y, n_segments=4, random_state=seed, **settings)[-1]
        scores.append((solver.y0_ - problem.reference) / solver.y0_error_)
    assert np.sum(np.abs(scores) <= 1) >= 35
    assert np.sqrt(np.mean(np.square(scores))) > 0.3  # An honest bar is not far too wide either.


@undertrained
def test_errors_in_z_do_not_bias_y0_under_a_linear_driver():
    problem = FBSDE(
        BrownianMotion(), lambda t, s: np.exp(s[:, -1, 0] / 2), lambda t, x, y, z: z[:, 0] / 2
    )
    solver = solve(problem, 200_000, 10, max_epochs=1, batches_per_epoch=2)[-1]
    assert solver.history_[-1, "residual"] > 0.3
    assert abs(solver.y0_ - np.exp(1 / 4 + 1 / 8)) < 1.75 * solver.y0_error_ < 0.025


@undertrained
def test_y0_corrects_errors_in_y_under_a_random_discount_rate():
    problem = FBSDE(
        BrownianMotion(), lambda t, s: np.ones(len(s)), lambda t, x, y, z: -(1 + x[:, 0]) * y
    )
    solver = solve(problem, 100_000, 20, n_segments=10, max_epochs=1, batches_per_epoch=1)[-1]
    assert solver.history_[-1, "residual"] > 0.3
    # The weights hold the rate over each segment, which leaves 0.011 of the network's 0.067.
    assert solver.y0_ == pytest.approx(np.exp(-1 + 1 / 6), abs=0.016)


@undertrained
def test_segment_bias_finds_the_bias_of_euler():
    problem = FBSDE(BrownianMotion(), lambda t, s: 1 + 0.01 * s[:, -1, 0], lambda t, x, y, z: -y)
    X, y = problem.simulate(2_000, 20, 0)
    pipe = fit(problem, X, y, scheme="euler", max_epochs=2)
    found = metrics.segment_bias(pipe, X, y)
    assert found.bias == pytest.approx(pipe[-1].y0_ - np.exp(-1), rel=0.1)
    assert found.stderr < found.bias / 10
    assert pipe[0].n_segments == 5
