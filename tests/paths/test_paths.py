import pickle
import tracemalloc

import joblib
import numpy as np
import psutil
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.model_selection import train_test_split

import sigbsde
from sigbsde import (
    FBSDE,
    SDE,
    BrownianMotion,
    GeometricBrownianMotion,
    Heston,
    Paths,
    Uniform,
    problems,
)

MODELS = {
    "brownian": BrownianMotion([0, 1], [1, 2]),
    "gbm": GeometricBrownianMotion([1, 2], 0.1, 0.3, correlation=[[1, 0.5], [0.5, 1]]),
    "sampled": GeometricBrownianMotion(lambda rng, n: rng.uniform(1, 2, n), 0.1, 0.3),
    "sde": SDE([1, 2], lambda t, x: -t * x, lambda t, x: np.sin(x[:, :, None] + np.arange(3))),
    "heston": problems.heston_uncertain_call().forward,
    "rough": problems.rough_bergomi_call().forward,
}


@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
def test_a_path_is_the_same_in_any_company(model):
    X = model.simulate(700, 200, 0)
    states, brownian = X.states, X.brownian
    rng = np.random.default_rng(0)
    for key in (slice(5, 600, 7), slice(None, None, -1), rng.integers(-700, 700, 90), [0, 0, 2]):
        assert_array_equal(X[key].states, states[key])
        assert_array_equal(X[key].brownian, brownian[key])
    assert_array_equal(model.simulate(50, 200, 0).states, states[:50])
    assert_array_equal(pickle.loads(pickle.dumps(X)).states, states)
    X._record.source.chunk_size = 13
    assert_array_equal(X.states, states)
    assert not np.array_equal(model.simulate(50, 200, 1).states, states[:50])


def test_threads_do_not_change_the_payoffs():
    one, three = (problems.lookback_call().simulate(900, 500, 0, n_jobs=n)[1] for n in (1, 3))
    assert_array_equal(one, three)


def test_a_recipe_costs_nothing_to_slice_hash_or_send():
    X = MODELS["sde"].simulate(10**9, 1_000, 0)
    assert len(pickle.dumps(X[1_000:])) < 20_000
    assert joblib.hash(X) == joblib.hash(X[:]) != joblib.hash(X[1:])
    with pytest.raises(MemoryError, match="GB"):
        np.asarray(X)


def test_selection_follows_numpy():
    values = np.random.default_rng(0).normal(size=(10, 4))
    X, mask = Paths(values), values[:, 0] > 0
    assert X.shape == (10, 4, 1)
    assert_array_equal(np.asarray(X[mask][1:])[..., 0], values[mask][1:])
    assert_array_equal(X[-1].states[0, :, 0], values[-1])
    _, held, _, rows = train_test_split(X, np.arange(10), random_state=0)
    assert_array_equal(held.states[..., 0], values[rows])
    for key in ([10], mask[1:], (slice(None), 0), [0.5]):
        with pytest.raises(IndexError):
            X[key]


def test_gbm_is_exact_and_euler_converges_to_it():
    exact = GeometricBrownianMotion(2.0, 0.1, 0.3).simulate(200, 2_000, 0, horizon=2)
    formula = 2 * np.exp((0.1 - 0.045) * exact.times[:, None] + 0.3 * exact.brownian)
    assert_allclose(exact.states, formula, rtol=1e-13)
    euler = SDE(2.0, lambda t, x: 0.1 * x, lambda t, x: 0.3 * x[:, 0])
    assert_allclose(euler.simulate(200, 2_000, 0, horizon=2).states, formula, rtol=0.015)


@pytest.mark.parametrize("name", ["brownian", "gbm", "sde", "heston"])
def test_the_diffusion_is_what_moves_the_states(name):
    X = MODELS[name].simulate(50, 1, 0, horizon=1e-10)
    sigma = MODELS[name].diffusion(0.0, X.states[:, 0])
    sigma = sigma[:, :, None] * np.eye(2) if sigma.ndim == 2 else sigma
    moves = np.einsum("nsd,nd->ns", sigma, X.brownian[:, 1])
    assert_allclose(np.diff(X.states, axis=1)[:, 0], moves, atol=1e-3 * np.abs(moves).max())


def test_running_functionals():
    times, states = np.array([0, 1, 3.0]), np.array([[[2.0], [0.0], [4.0]]])
    for name, expected in {
        "minimum": [2, 0, 0],
        "maximum": [2, 2, 4],
        "integral": [0, 1, 5],
        "average": [2, 1, 5 / 3],
    }.items():
        assert_allclose(getattr(sigbsde, f"running_{name}")(times, states)[0, :, 0], expected)


def test_a_memory_map_is_read_in_chunks(tmp_path):
    file = np.lib.format.open_memmap(tmp_path / "x.npy", "w+", np.float32, (20_000, 1_001))
    file[:] = np.linspace(0, 2, 1_001)
    transformer = sigbsde.SignatureTransformer(order=1, n_segments=2, n_jobs=2)
    transformer.fit_transform(file[:10])  # The first call in a process loads the kernels.
    for X in (lambda: file, lambda: Paths(file)[::-1]):
        tracemalloc.start()
        matrix = np.asarray(transformer.fit_transform(X()))
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < file.nbytes / 5
        assert_allclose(matrix, np.tile([0.5, 1], (20_000, 2)))
    file[12_345, 6] = np.nan
    with pytest.raises(ValueError, match=r"NaN at index \[12345, 6"):
        transformer.fit_transform(Paths(file))


@pytest.mark.parametrize("mode", ["r", "c"])
def test_a_memory_map_leaves_resident_memory_and_keeps_its_changes(tmp_path, mode):
    np.save(tmp_path / "x.npy", np.ones((16_000, 1_001)))
    file = np.load(tmp_path / "x.npy", mmap_mode=mode)
    if mode == "c":
        file[:, -1] = 3
    moves = sigbsde.SignatureTransformer(1, 1).fit_transform(file)[:, 1]
    assert_allclose(moves, 2 if mode == "c" else 0)
    if mode == "r":
        (mapped,) = (m for m in psutil.Process().memory_maps() if m.path == str(file.filename))
        assert mapped.rss < file.nbytes / 2


def test_a_model_that_changes_after_simulate_is_refused():
    sigma = [0.2]
    X = SDE(1.0, lambda t, x: 0.0, lambda t, x: sigma[0] * x).simulate(10, 10, 0)
    sigma[0] = 0.3
    with pytest.raises(ValueError, match="no longer generates"):
        np.asarray(X)


ONES = np.ones((3, 4))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Paths([[1, np.nan]]), r"states contains NaN at index \[0, 1"),
        (lambda: Paths(ONES, ONES * np.inf), "brownian contains an infinite"),
        (lambda: Paths([[1, 2], [1]]), "equal lengths"),
        (lambda: Paths([["a", "b"]]), "real numbers"),
        (lambda: Paths(np.ma.masked_equal([[1, 2]], 2)), "masked"),
        (lambda: Paths([1, 2, 3]), "single path"),
        (lambda: Paths(ONES, ONES[1:]), "lengths of states and brownian differ"),
        (lambda: Paths(ONES, ONES[:, 1:]), "not its increments"),
        (lambda: Paths(ONES, times=[0, 1]), "lengths of times and states differ"),
        (lambda: Paths(ONES, times=[0, 1, 1, 2]), r"increasing, but times\[2\]"),
        (lambda: Paths(ONES, times=[0, 1, 2, np.nan]), "times contains NaN"),
        (lambda: Paths(ONES, names=["a", "b"]), "names must be 1"),
        (lambda: SDE([1, 2], lambda t, x: x[:, 0], lambda t, x: x), "drift returned shape"),
        (lambda: SDE([1, 2], lambda t, x: x, lambda t, x: np.eye(2)), "diffusion returned shape"),
        (lambda: SDE(1, lambda t, x: x * np.nan, lambda t, x: x).simulate(5, 5), "contains NaN"),
        (lambda: BrownianMotion(lambda rng, n: 1.0), r"x0\(rng, 3\) returned"),
        (lambda: BrownianMotion().simulate(1e3, 5), "n_paths must be an integer"),
        (lambda: GeometricBrownianMotion(1, 0, [1, 2]), "sigma has shape"),
        (lambda: GeometricBrownianMotion([1, 1], 0, 1, correlation=[[1, 2], [2, 1]]), "definite"),
        (lambda: FBSDE(BrownianMotion(), lambda t, s: s).simulate(5, 5), "terminal returned"),
        (lambda: problems.good_deal_call("mid"), "side must be one of"),
    ],
)
def test_bad_input_names_its_cause(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.parametrize(
    "limit",
    [{"sigma": 0}, {"sigma": Uniform(0, 1e-4)}, {"sigma": 0, "kappa": 0}, {"sigma": 0, "rho": -1}],
)
def test_heston_without_volatility_of_variance_is_black_scholes(limit):
    model = Heston(1.0, 0.04, **{"rate": 0, "kappa": 2, "theta": 0.04, "rho": 0.5} | limit)
    X = model.simulate(200, 20, 0)
    rho, W = limit.get("rho", 0.5), X.brownian[:, -1]
    exact = np.exp(0.2 * (rho * W[:, 0] + (1 - rho**2) ** 0.5 * W[:, 1]) - 0.02)
    assert_allclose(X.states[:, -1, 0], exact, rtol=1e-3)


@pytest.mark.parametrize(
    ("start", "limit"), [(0.0, {}), (0.04, {"kappa": 0}), (0.04, {"theta": 0}), (0.0, {"theta": 0})]
)
def test_hestons_variance_has_its_mean_at_other_limits(start, limit):
    terms = {"rate": 0, "kappa": 2, "theta": 0.04, "sigma": 0.6, "rho": 1} | limit
    price, variance = Heston(1.0, start, **terms).simulate(40_000, 20, 0).states[:, -1].T
    mean = terms["theta"] + (start - terms["theta"]) * np.exp(-terms["kappa"])
    assert (price.mean(), variance.mean()) == pytest.approx((1, mean), abs=4e-3)


def test_a_singular_correlation_is_met_exactly():
    correlation = np.array([[1, -1, 0.5], [-1, 1, -0.5], [0.5, -0.5, 1]])
    loadings = GeometricBrownianMotion([1.0] * 3, 0, 1, correlation=correlation).diffusion(
        0, np.ones((1, 3))
    )
    assert_allclose(loadings[0] @ loadings[0].T, correlation, atol=1e-14)


def test_too_many_paths_are_refused_before_any_is_made():
    with pytest.raises(MemoryError, match="Use fewer paths"):
        problems.european_call().simulate(10**13, 10)
