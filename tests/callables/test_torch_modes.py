"""The state that torch is in, and the types of a user's constants, change nothing."""

import pickle
from contextlib import contextmanager

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from support import BRIEF, fit, solve, undertrained
from torch.overrides import TorchFunctionMode

from sigbsde import problems
from sigbsde.callables._precision import call_in_precision
from sigbsde.solver._batches import SegmentDataset
from sigbsde.solver._inference import batches
from sigbsde.solver._regressor import readable

pytestmark = undertrained


@contextmanager
def setting(get, put, value):
    before = get()
    put(value)
    try:
        yield
        assert get() == value
    finally:
        put(before)


MODES = {
    "no_grad": torch.no_grad,
    "inference": torch.inference_mode,
    "autocast": lambda: torch.autocast("cpu"),
    "device": lambda: torch.device("meta"),
    "anomaly": lambda: torch.autograd.set_detect_anomaly(True),
    "float64": lambda: setting(torch.get_default_dtype, torch.set_default_dtype, torch.float64),
    "bfloat16": lambda: setting(torch.get_default_dtype, torch.set_default_dtype, torch.bfloat16),
    "matmul": lambda: setting(
        torch.get_float32_matmul_precision, torch.set_float32_matmul_precision, "medium"
    ),
}


@pytest.mark.parametrize("mode", MODES.values(), ids=MODES)
def test_ambient_modes(small, mode):
    _, X, y = small

    def answers():
        kappa = torch.tensor([0.05], dtype=torch.float32, device="cpu")

        def driver(t, x, y, z):
            return kappa * z.square().sum(1).sqrt() - 0.05 * y

        pipe = pickle.loads(pickle.dumps(fit(*small, driver=driver, warm_start=True, **BRIEF)))
        return pipe.predict(X).z, pipe.score(X, y), pipe.fit(X, y)[-1].y0_

    with mode():
        found = answers()
    np.testing.assert_equal(found, answers())


@pytest.mark.parametrize(
    "product",
    [
        lambda z, a: z @ a,
        lambda z, a: (z * a).sum(1),
        lambda z, a: torch.einsum("nd,d->n", z, a),
        lambda z, a: torch.nn.functional.linear(z @ torch.eye(1), weight=a[None])[:, 0],
        lambda z, a: torch.linalg.solve(1 / a[None], z.T)[0],
    ],
)
def test_float64_constants(small, product):
    def y0(a):
        driver = lambda t, x, y, z: product(z, a) - 0.05 * y  # noqa: E731
        obstacle = lambda t, x: 25 - product(x, a)  # noqa: E731
        return fit(*small, driver=driver, obstacle=obstacle, exercise_times=[0.4], **BRIEF)[-1].y0_

    loadings = torch.tensor(np.array([0.125]))
    assert y0(loadings) == pytest.approx(y0(loadings.float()), rel=1e-5)


@pytest.mark.parametrize(
    ("own", "given"), [(torch.float32, torch.float64), (torch.float64, torch.float32)]
)
def test_writes_to_a_tensor_of_another_precision_are_kept(own, given):
    def driver(y):
        lent, doubled = torch.zeros(2, 3, dtype=own)
        lent[y > 0] = -y[y > 0]
        torch.mv(torch.eye(3, dtype=own), 2 * y, out=doubled)
        return torch.cat([lent, doubled])

    found = call_in_precision(driver, torch.tensor([3, -1, 2], dtype=given))
    assert found.tolist() == [-3, 0, -2, 6, -2, 4]


class OneDevice(TorchFunctionMode):
    """Fails as a GPU would, where the meta device forgives a tensor that was left behind."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        flat = [x for arg in args for x in (arg if isinstance(arg, list | tuple) else [arg])]
        devices = {x.device for x in flat if isinstance(x, torch.Tensor) and x.ndim}
        assert len(devices) <= 1, function
        return function(*args, **kwargs or {})


@pytest.mark.parametrize(("scheme", "network"), [("chaos", "lstm"), ("euler", "mlp")])
def test_nothing_is_tied_to_the_cpu(scheme, network, monkeypatch):
    """A training step and a prediction, with a driver and exercise, on the meta device."""
    problem = problems.bermudan_max_call(3, n_dates=5) if scheme == "chaos" else problems.hjb(3)
    pipe = solve(problem, 100, 10, scheme=scheme, network=network, **BRIEF)
    X, y = problem.simulate(7, 10, 0)
    data = SegmentDataset(
        readable(pipe[-1], pipe[0].transform(X)), y, pipe[-1]._record.design.scales
    )
    module = pipe[-1].net_.module_
    on_cpu = module.solution(next(batches(module, data)))
    batch = next(batches(module.to("meta"), data))
    monkeypatch.setattr(torch.Tensor, "isfinite", lambda self: True)  # It has no values to test.
    module.zero_grad()
    with OneDevice():
        module(batch).loss.backward()
        found = module.solution(batch)
    assert {weight.grad.device.type for weight in module.parameters()} == {"meta"}
    assert [(t.device.type, t.shape) for t in found] == [("meta", t.shape) for t in on_cpu]
    batch.noise.increment = torch.zeros(batch.noise.increment.shape)
    with OneDevice(), pytest.raises(AssertionError):
        module(batch)


def test_controls_with_float32_constants(small):
    problem, X, _ = small
    prediction, weights = fit(*small, **BRIEF).predict(X[:3]), torch.tensor([2.0])
    with_control = type(problem)(problem.forward, np.add, control=lambda t, x, y, z: z @ weights)
    assert_allclose(with_control.controls(prediction), 2 * prediction.z[..., 0])


def test_no_float64_is_sent_to_the_device(small, monkeypatch):
    """Apple's GPUs have none."""
    sent, to = [], torch.Tensor.to

    def spy(tensor, *args, **kwargs):
        moved = to(tensor, *args, **kwargs)
        if isinstance(args[0] if args else kwargs.get("device"), str | torch.device):
            sent.append(moved.dtype)
        return moved

    monkeypatch.setattr(torch.Tensor, "to", spy)
    fit(*small, device="cpu:0", **BRIEF).predict(small[1])
    assert torch.float32 in sent
    assert torch.float64 not in sent


def test_mixed_precisions_keep_their_gradients_and_their_digits():
    z, x = torch.ones(2, 1, requires_grad=True), torch.full((1, 1), 1 + 1e-9, dtype=torch.float64)
    wide, narrow = torch.ones(1, 1, dtype=torch.float64), torch.ones(1, 1)
    slopes = call_in_precision(lambda z: torch.autograd.grad(((wide @ z.T) ** 2).sum(), z)[0], z)
    assert slopes.tolist() == [[2], [2]]
    assert call_in_precision(lambda x: narrow @ x - 1, x).item() == pytest.approx(1e-9)
