import random
import warnings

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from skorch import NeuralNet
from support import BRIEF, fit, pipeline, solve, undertrained

from sigbsde import (
    FBSDE,
    BrownianMotion,
    BSDESolverRegressor,
    Paths,
    SignatureTransformer,
    problems,
)
from sigbsde.solver.error_bar._diagnostics import _of_training

pytestmark = undertrained


def test_what_predict_returns(lookback):
    _, X, _, pipe = lookback
    y0, z = result = pipe.predict(X[:7])
    assert (y0.shape, z.shape, result.y.shape) == ((7,), (7, 20, 1), (7, 21))
    assert_allclose(result.times, np.linspace(0, 1, 21))
    assert_array_equal(y0, pipe[-1].y0_)
    assert_array_equal(result.y[:, 0], y0)
    assert_array_equal(pipe.predict(X[:7].states[:, :, 0]).z, z)
    assert_allclose(pipe.predict(X[0].states.ravel()).z, z[:1], atol=1e-5)
    assert isinstance(pipe[-1].net_, NeuralNet)


@pytest.mark.parametrize("scheme", ["chaos", "euler"])
@pytest.mark.parametrize("network", ["lstm", "mlp"])
def test_nothing_looks_ahead(scheme, network):
    problem = problems.lookback_call(0.2)
    X, y = problem.simulate(600, 23, 0)
    pipe = fit(problem, X, y, scheme=scheme, network=network, **BRIEF)
    before = pipe.predict(X[:9])
    for i, t in enumerate(before.times[:-1]):
        states = X[:9].states
        states[:, X.times > t] *= 0.9
        after = pipe.predict(states)
        assert_array_equal(after.z[:, : i + 1], before.z[:, : i + 1])
        assert_array_equal(after.y[:, : i + 1], before.y[:, : i + 1])
        assert (after.y[:, i + 1] != before.y[:, i + 1]).any()


@pytest.mark.parametrize("seed", [5, None])
def test_fit_leaves_its_input_and_the_globals_alone(small, seed):
    problem, recipe, y = small
    states, brownian = recipe.states, recipe.brownian

    def snapshot():
        generators = np.random.get_state()[1:3], torch.get_rng_state().numpy()  # noqa: NPY002
        settings = random.getstate(), torch.get_num_threads(), torch.is_grad_enabled()
        return states.copy(), brownian.copy(), y.copy(), generators, settings

    before = snapshot()
    fit(problem, Paths(states, brownian), y, random_state=seed, **BRIEF).predict(states)
    np.testing.assert_equal(snapshot(), before)


def test_the_seed_decides_the_result(small):
    first, again, other = (fit(*small, random_state=seed, **BRIEF) for seed in (1, 1, 2))
    assert first[-1].y0_ == again[-1].y0_ != other[-1].y0_
    assert_array_equal(first.predict(small[1]).z, again.predict(small[1]).z)


def test_training_ends_when_it_stops_helping():
    noise = FBSDE(BrownianMotion(), lambda t, s: s[:, -1, 0] + np.sin(1e6 * s[:, 3, 0]))
    assert len(solve(noise, 20_000, 10, max_epochs=40, batches_per_epoch=10)[-1].history_) < 30
    assert len(solve(noise, 2_000, 10, scheme="euler", tol=0.9)[-1].history_) == 1


def test_progress_shows_on_request_and_not_in_logs(small, capsys):
    problem, X, y = small
    fit(problem, *problem.simulate(600, 20, 0), **BRIEF)
    assert capsys.readouterr() == ("", "")
    problem.simulate(10, 10, verbose=True)
    fit(problem, X, y, signature={"verbose": True}, verbose=True, **BRIEF)
    shown = capsys.readouterr().err
    assert all(f"{stage}: 100%" in shown for stage in ("simulation", "signatures", "training"))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda s, w, y: (Paths(s), y), "no Brownian path"),
        (lambda s, w, y: (Paths(s, w), y[1:]), "lengths of X and y differ"),
        (lambda s, w, y: (Paths(s, w), y * np.nan), "y contains NaN"),
        (lambda s, w, y: (Paths(s, w), None), "y is None"),
        (lambda s, w, y: (Paths(s, w)[:5], y[:5]), "too few"),
        (lambda s, w, y: (Paths(s, 0.2 * w), y), "variance of brownian does not fit times"),
        (lambda s, w, y: (Paths(s, 0 * w), y), "variance of brownian does not fit times"),
        (lambda s, w, y: (Paths(s, w, np.linspace(0, 1.2, 21)), y), "does not fit times"),
        (lambda s, w, y: (Paths(s, w, np.linspace(0, 1, 21) ** 1.3), y), "does not fit times"),
        (lambda s, w, y: (Paths(s, np.diff(w, axis=1, prepend=0)), y), "increments"),
        (lambda s, w, y: (Paths(s, w + np.linspace(0, 0.5, 21)[:, None]), y), "drift"),
        (lambda s, w, y: (Paths(s, np.dstack([w, 0.6 * w + 0.8 * np.roll(w, 1, 0)])), y), "correl"),
    ],
)
def test_bad_data(small, change, message):
    problem, X, y = small
    with pytest.raises(ValueError, match=message):
        fit(problem, *change(X.states, X.brownian, y), **BRIEF)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"driver": lambda t, x, y, z: z}, r"driver returned shape \(\d+, 1\), expected \(\d+,\)"),
        ({"driver": lambda t, x, y, z: y - x}, "driver returned shape"),
        ({"driver": lambda t, x, y, z: (100 - x[:, 0]).log()}, "driver returned NaN .* x = "),
        ({"driver": lambda t, x, y, z: (-z[:, 0]).sqrt()}, "driver returned NaN"),
        ({"driver": lambda t, x, y, z: 0.0}, "expected a torch tensor"),
        ({"driver": lambda t, x, y, z: torch.tensor(-y.numpy())}, "cannot differentiate"),
        ({"driver": 0.05}, "must be a callable"),
        ({"scheme": "rk4"}, "scheme must be one of"),
        ({"network": "gru"}, "network must be one of"),
        ({"lr": -1}, "lr must be"),
        ({"hidden_layer_sizes": (8, 0)}, "hidden_layer_sizes must be"),
        ({"validation_fraction": 1}, "validation_fraction must be"),
        ({"random_state": "a"}, "random_state must be"),
    ],
)
def test_bad_settings(small, settings, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fit(*small, **BRIEF | settings)


def test_true_brownian_paths_pass_the_checks_at_any_size():
    from sigbsde.solver._validation import check_brownian

    rng = np.random.default_rng(0)
    for seed in range(200):
        n_paths, n_steps, d = rng.integers(8, 60), rng.integers(1, 12), rng.integers(1, 6)
        X = BrownianMotion(np.zeros(d)).simulate(n_paths, n_steps, seed)
        segments = SignatureTransformer(1, rng.integers(1, n_steps + 1)).fit_transform(X)
        assert check_brownian(segments._record) is None


def test_a_driver_whose_slope_is_infinite_at_zero(small):
    solver = fit(
        *small, driver=lambda t, x, y, z: 0.05 * z.square().sum(1).sqrt() - 0.05 * y, **BRIEF
    )
    assert solver[-1].y0_ == pytest.approx(fit(*small, **BRIEF)[-1].y0_, rel=1e-4)


def test_predicting_with_other_channels(small):
    problem, X, y = small
    with pytest.raises(NotFittedError):
        BSDESolverRegressor().predict(X)
    with pytest.raises(TypeError, match="Put a SignatureTransformer in front"):
        BSDESolverRegressor().fit(X, y)
    with pytest.raises(TypeError, match="no Brownian path"):
        pipeline(problem).fit(X.states, y)
    pipe = fit(*small, **BRIEF)
    with pytest.raises(ValueError, match=r"2 channels \(states\), but 1"):
        pipe.predict(np.dstack([X.states, X.states]))
    with pytest.raises(ValueError, match="lengths differ"):
        pipe.predict(X.states[:, :9])
    with pytest.raises(ValueError, match="other channels than were fitted: signature order 2"):
        pipe[-1].predict(SignatureTransformer(2).fit_transform(X))
    with pytest.raises(ValueError, match="other times"):
        pipe[-1].predict(SignatureTransformer().fit_transform(Paths(X.states, times=2 * X.times)))
    with pytest.raises(ValueError, match="no Brownian path"):
        pipe.score(X.states, y)


@pytest.mark.parametrize("scheme", ["chaos", "euler"])
@pytest.mark.parametrize("lr", [30, 1e3, 1e12])
def test_divergence_is_never_quiet(small, scheme, lr):
    warnings.simplefilter("error", ConvergenceWarning)  # pytest restores the filters.
    with pytest.raises((ConvergenceWarning, FloatingPointError, ValueError), match="diverged"):
        fit(*small, scheme=scheme, lr=lr, max_epochs=2)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"max_epochs": 1}, "still falling fast"),
        ({"driver": lambda t, x, y, z: 3 * z[:, 0]}, "depends so strongly on z"),
        ({"driver": lambda t, x, y, z: -8 * y}, "segments are too long"),
    ],
)
def test_a_doubtful_answer_comes_with_a_warning(small, settings, message):
    with pytest.warns(ConvergenceWarning, match=message):
        fit(*small, **{"max_epochs": 2} | settings)


def test_payoffs_of_other_paths_get_a_warning(small):
    problem, X, y = small
    with pytest.warns(ConvergenceWarning, match="belong together|overfitted"):
        fit(problem, X, y[::-1], max_epochs=2)


@pytest.mark.parametrize(("earlier", "warns"), [(0.05, False), (0.12, True)])
def test_a_fall_from_a_peak_of_the_residual_is_no_reason_to_train_on(earlier, warns):
    residuals = [1.0, *[0.2] * 10, *[earlier] * 4, 0.1, *[0.04] * 5]
    doubt = _of_training({"residual": np.full((9, 1), 0.04)}, residuals)
    assert ("falling fast" in (doubt or "")) == warns


@undertrained
def test_a_barely_trained_network_has_the_right_mean_value_at_every_node():
    problem = FBSDE(BrownianMotion(), lambda t, x: x[:, -1, 0], lambda t, x, y, z: z[:, 0] / 2)
    settings = {"max_epochs": 1, "batches_per_epoch": 40, "batch_size": 4_096, "lr": 1e-6}
    pipe = fit(problem, *problem.simulate(20_000, 10, 0), **settings)
    found = pipe.predict(problem.simulate(4_000, 10, 1)[0])
    assert_allclose(found.y.mean(axis=0)[1:4], (1 - found.times[1:4]) / 2, atol=0.06)
