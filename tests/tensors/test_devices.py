"""On another device each figure is the one that NumPy gives, and the paths stay there."""

import pickle
import subprocess
import sys

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from sheet_terms import draw
from skorch.callbacks import Callback
from stand_in import DEVICE, StandIn
from stated_sheets import stated
from support import undertrained

import sigbsde
from sigbsde import (
    FBSDE,
    SDE,
    Curve,
    Dividends,
    GeometricBrownianMotion,
    Heston,
    SignatureTransformer,
    price,
    problems,
    solve,
)
from sigbsde.sampling._construction import Construction
from sigbsde.sampling._noise import Noise
from sigbsde.sampling._sobol import Points
from sigbsde.tensors._array import TensorArray

CURVE, PAID = Curve([0.5, 2.0], [0.01, 0.04]), Dividends([0.3], 2.0, 0.01)
CORRELATION = [[1, 0.6], [0.6, 1]]
HESTON = {"rate": CURVE, "kappa": 1.5, "theta": 0.04, "rho": -0.6}
JUMPS = {"intensity": 3.0, "jump_mean": -0.1, "jump_std": 0.2}
# Each model, and whether its steps wait for the host to check them or to find their jumps.
MODELS = {
    "Brownian": (sigbsde.BrownianMotion([0, 1], [1, 2]), False),
    "lognormal": (
        GeometricBrownianMotion([90, 99], CURVE, 0.2, correlation=CORRELATION, dividends=PAID),
        False,
    ),
    "Heston": (Heston(100, 0.04, sigma=0.3, **HESTON), False),
    "Heston near zero": (Heston(100, 0.04, sigma=1.0, **HESTON), True),
    "Hull-White": (sigbsde.HullWhite(CURVE, 0.1, 0.01), False),
    "local": (sigbsde.LocalVolatility(100, CURVE, lambda t, x: 2 / x**0.5, dividends=PAID), True),
    "Merton": (sigbsde.Merton(100, rate=0.03, sigma=0.2, **JUMPS), False),
    "SDE": (SDE([1, 2], lambda t, x: -x, lambda t, x: np.sin(x)), False),
    "rough Bergomi": (sigbsde.RoughBergomi(1, 0.04, hurst=0.1, eta=1.5, rho=-0.7), False),
    "rough Heston": (sigbsde.RoughHeston(100, 0.04, sigma=0.3, hurst=0.1, **HESTON), False),
    "fractional": (sigbsde.FractionalBrownianMotion(0.2), False),
}


def evolved(model, times, device):
    noise = Noise.on_bridge(times, model.n_brownian, 0, 32)
    starts, brownian = model.starts(np.random.default_rng(0), 32), noise.brownian(times)
    if device:
        starts, brownian = TensorArray.of(starts, device), TensorArray.of(brownian, device)
    return model.evolve(times, starts, brownian, noise.jump, {}).states


@pytest.mark.parametrize("power", [1, 2], ids=["even", "uneven"])
@pytest.mark.parametrize("name", MODELS)
def test_each_scheme_runs_on_tensors_as_its_fast_route_does(name, power):
    (model, waits_in_steps), n_waits = MODELS[name], []
    for n_steps in (10, 20):
        times = np.linspace(0, 1, n_steps + 1) ** power
        with StandIn() as device:
            found = evolved(model, times, DEVICE)
            n_waits.append(device.n_waits)
            assert isinstance(found, TensorArray)
            assert device.n_fetched < 10 * n_steps
            assert_allclose(np.asarray(found), evolved(model, times, None), rtol=1e-9, atol=1e-12)
    assert (n_waits[1] > n_waits[0]) == waits_in_steps


@pytest.mark.parametrize(("first", "width"), [(0, 7), (1020, 8), (2000, 3)])
def test_the_sobol_normals_are_the_same_there(first, width):
    points = Points.of(2**62 + 5, range(3, 5), range(2000, 2100))
    with StandIn() as device:
        found = points.normals(first, width, TensorArray.of([], DEVICE))
        assert not device.n_waits
        assert_allclose(np.asarray(found), points.normals(first, width), atol=2e-9)


def test_the_bridge_and_its_rotations_are_the_same_there():
    times = np.linspace(0, 1, 100) ** 3
    construction = Construction.bridge(times, 2).principal(np.array([[1.0, 0], [0.6, 0.8]]))
    points = Points.of(0, range(1), range(16))
    with StandIn() as device:
        found = Noise(points, construction, device=DEVICE).brownian(times)
        assert not device.n_waits
        assert_allclose(np.asarray(found), Noise(points, construction).brownian(times), atol=1e-8)


@pytest.mark.filterwarnings("ignore::sigbsde.AccuracyWarning")
@pytest.mark.parametrize("seed", [0, 2, 3, 4, 5, *range(7, 12)])
def test_random_sheets_have_the_same_price_there(seed):
    problem, X, options = stated(draw(seed))
    options |= {"rtol": 0.05, "random_state": seed}
    with StandIn():
        found = price(problem, X, device=DEVICE, **options)
    own = price(problem, X, **options)
    assert_allclose([found.value, found.error], [own.value, own.error], atol=1e-6 * abs(own.value))


def seen_by(payoff, **options):
    kinds = []

    def terminal(times, states):
        kinds.append((type(states), len(states)))
        return payoff(states[:, [len(times) // 2, -1], 0])

    problem = FBSDE(GeometricBrownianMotion(100, 0.03, 0.2), terminal)
    with StandIn() as device:
        found = price(problem, n_steps=50, rtol=3e-4, random_state=0, device=DEVICE, **options)
    own = price(problem, n_steps=50, rtol=3e-4, random_state=0, **options)
    assert found.value == pytest.approx(own.value, rel=1e-8)
    n_paths = sum(n for kind, n in kinds if kind is TensorArray)
    return n_paths, device.n_fetched, found, own


def test_only_the_draws_come_back():
    n_paths, n_fetched, found, own = seen_by(
        lambda s: np.maximum(s.mean(axis=1) - 100, 0), greeks=True
    )
    assert n_paths > 10_000
    assert n_fetched < 2 * n_paths
    assert_allclose([found.delta, found.gamma[0]], [own.delta, own.gamma[0]], rtol=1e-6)


@pytest.mark.parametrize(
    "payoff",
    [
        lambda s: np.maximum(s.view(np.float64)[:, 1] - 100, 0),
        lambda s: np.maximum(s[:, 1] - (100 if isinstance(s, np.ndarray) else 99), 0),
    ],
    ids=["it raises", "it differs"],
)
def test_a_payoff_that_cannot_run_there_runs_on_the_host(payoff):
    assert seen_by(payoff)[0] <= 4 * 1024


@pytest.mark.parametrize("kind", ["signature", "logsignature"])
@pytest.mark.parametrize(("order", "n_segments"), [(1, 2), (4, 3), (3, 10)])
def test_signatures_there_are_esigs(kind, order, n_segments):
    pytest.importorskip("esig")
    X, settings = np.random.default_rng(0).normal(size=(4, 11, 2)), (order, n_segments, kind)
    with StandIn() as device:
        found = SignatureTransformer(*settings, n_jobs=1, device=DEVICE).fit_transform(X)
    assert device.n_fetched >= found.size
    assert_allclose(
        found, SignatureTransformer(*settings, backend="esig").fit_transform(X), atol=1e-11
    )


class Sent(Callback):
    """Records how many values have gone to the `device`, after each training step."""

    def __init__(self, device, totals):
        self.device, self.totals = device, totals

    def __sklearn_clone__(self):
        return self

    def __deepcopy__(self, memo):
        return self

    def on_batch_end(self, net, training, **kwargs):
        self.totals += [self.device.n_sent] * training


@undertrained
@pytest.mark.parametrize("name", ["lookback_call", "phoenix_note", "american_put", "swing_put"])
def test_a_fit_there_sends_its_features_once(name):
    problem, totals = getattr(problems, name)(), []
    X, y = problem.simulate(400, 32, 0)
    sizes = {"bsde__max_epochs": 1, "bsde__batches_per_epoch": 5, "bsde__batch_size": 32}
    pipe = sigbsde.pipeline_for(problem, sig__n_segments=8, bsde__random_state=0, **sizes)
    own, error = pipe.fit(X, y)[-1].y0_, pipe[-1].y0_error_
    with StandIn() as device:
        pipe.set_params(bsde__device=DEVICE, bsde__callbacks=[Sent(device, totals)]).fit(X, y)
    assert len(totals) == 5
    assert totals[0] > 200 * 8
    assert not np.diff(totals).any()
    assert abs(pipe[-1].y0_ - own) < error / 2


@undertrained
def test_a_driver_there_may_keep_its_constants_on_the_host(monkeypatch):
    monkeypatch.setattr("stand_in.MixedDevices", RuntimeError)  # As a GPU raises.
    drifts = torch.tensor([0.3, -0.1], dtype=torch.float64)
    sizes = {"bsde__max_epochs": 1, "bsde__batches_per_epoch": 25, "bsde__batch_size": 32}

    def fitted(driver):
        problem = FBSDE(sigbsde.BrownianMotion([0, 0]), lambda t, s: s[:, -1].sum(axis=1), driver)
        pipe = sigbsde.pipeline_for(problem, sig__n_segments=4, bsde__random_state=0, **sizes)
        with StandIn():
            return pipe.set_params(bsde__device=DEVICE).fit(*problem.simulate(400, 8, 0))[-1]

    found = fitted(lambda t, x, y, z: z @ drifts)
    plain = fitted(lambda t, x, y, z: 0.3 * z[:, 0] - 0.1 * z[:, 1])
    assert found.y0_ == pytest.approx(plain.y0_, abs=1e-3)
    assert abs(found.y0_ - 0.2) < found.y0_error_ < 0.05


@undertrained
def test_a_solver_from_another_device_loads_without_it():
    problem, sizes = (
        problems.european_call(),
        {"bsde__max_epochs": 1, "bsde__batches_per_epoch": 20},
    )
    pipe = solve(problem, 0.01, random_state=0, device="cpu:0", **sizes)
    assert abs(pipe[-1].y0_ - problem.reference) < 1.5 * pipe[-1].y0_error_
    assert [step.device for step in pipe] == ["cpu:0", "cpu:0"]
    X = problem.simulate(5, pipe[0].n_features_in_ - 1, 1)[0]
    exact = pipe.predict(X).y
    saved = pickle.dumps(pipe.set_params(sig__device="cuda:99", bsde__device="cuda:99"))
    with pytest.warns(UserWarning, match="'cuda:99' is not available; loading on the CPU"):
        loaded = pickle.loads(saved)
    assert [step.device for step in loaded] == ["cpu", "cpu"]
    assert_allclose(loaded.predict(X).y, exact, rtol=1e-5)


@pytest.mark.parametrize("device", ["cuda:99", "gpu", torch.device("cuda", 99), 3.5])
def test_an_absent_device_is_named(device, small):
    problem, X, y = small
    calls = [
        lambda: price(problem, device=device),
        lambda: solve(problem, device=device),
        lambda: SignatureTransformer(device=device).fit(X),
        lambda: sigbsde.pipeline_for(problem, bsde__device=device).fit(X, y),
    ]
    for call in calls:
        with pytest.raises(ValueError, match=r"device=.* is not available"):
            call()


def test_a_few_sensitivities_import_no_torch():
    code = """
import sys
from sigbsde import FBSDE, GeometricBrownianMotion, price
call = FBSDE(GeometricBrownianMotion(100, 0.03, 0.2), lambda t, s: (s[:, -1, 0] - 100).clip(min=0))
assert price(call, sensitivities=True, device="cpu").sensitivities["sigma"][0] > 30
assert "torch" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", code], check=True)
