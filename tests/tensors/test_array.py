"""NumPy code gives on tensors what it gives on arrays, in the same type and shape."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy import special, stats
from stand_in import DEVICE, MixedDevices, StandIn

import sigbsde
from sigbsde.tensors._array import TensorArray
from sigbsde.tensors._functions import FUNCTIONS
from sigbsde.tensors._ufuncs import _UFUNCS

TIMES = np.linspace(0, 1, 5)
STATES = np.random.default_rng(0).uniform(0.5, 1.5, (6, 5, 3))
NAMES = {"np": np, "t": TIMES, "special": special, "stats": stats, "sigbsde": sigbsde}
ON_THE_DEVICE = """
np.maximum(x[:, -1, 0] - 1, 0)
(x[:, -1] - 1).clip(min=0) + np.clip(x[:, 0], 0.8, 1.2) + x[:, 1].clip(None, x[:, 2])
np.where(x[:, -1].min(axis=1) < 0.7, x[:, -1, 0], 100)
np.where(x[:, 0, 0] > 1, 1, 0) * 0.1
np.where(t > 0.5, x[..., 0], t)
2.0 * (x[:, -1, 0] >= 1) + (x[:, 0, 0] < 1) / 3 - ~(x[:, 1, 1] > 1)
((x > 0.6) & (x < 1.4) | (x == 1)).all(axis=(1, 2)) ^ (x > 1.4).any((1, 2))
(x > 1).sum(axis=1) * 0.1 + (x > 1).mean(1) + np.count_nonzero(x > 1, axis=1)
np.exp(np.log(x).mean(axis=1)) ** 2 + 2**x[:, 0] + abs(-x[:, 0]) % 0.3 + x[:, 0] // 0.3
x[:, -1] @ [0.2, 0.3, 0.5] + x[:, 0].dot(np.ones(3)) + np.dot(t, x)[:, 0]
np.einsum("nts,s->nt", x, np.arange(3))
np.trapezoid(x[..., 0], t) + np.trapezoid(x, dx=0.1, axis=1)[:, 0]
np.diff(np.log(x), axis=1).std(axis=1) + x.var(1, ddof=1) + np.std(x)
x.max(axis=1, keepdims=True) - np.amin(x, axis=(1, 2), keepdims=True)
np.amax(x) + x.sum(keepdims=True)
np.maximum.accumulate(x, axis=1) - np.minimum.accumulate(x) + x.cumsum(1) * np.cumprod(x, axis=2)
np.logical_or.accumulate(x > 1.3, axis=1) & np.logical_and.accumulate(x > 0.6, axis=1)
np.maximum.reduce(x) + np.add.reduce(x, axis=0) + x.prod(0)
np.max([x[:, 0], x[:, 1]][0], axis=0)
np.sort(x[:, -1], axis=1)[:, ::-1][:, :2] + x[..., 2:0:-1][:, 0]
x[:, [1, 3], 0] + x[:, np.array([-1, 0])][..., 1] + x[:, t > 0.6, 2]
x[0, :, [0, 2]]
x[np.arange(6), x[..., 0].argmax(axis=1), 1] + (x[..., 0] > 1).argmin(1)
np.take(x, [0, -1], axis=1) + np.take_along_axis(x, np.full((6, 2, 3), -1), axis=1)
np.column_stack([np.ones(6), x[:, 0]]) + np.hstack([x[:, 0], x[:, 1, :1]])
np.concatenate([x[:, 0], np.zeros((6, 1), int)], axis=1) + np.vstack([x[:5, :4, 0], t[:4]])
np.stack([x[:, 0, 0], np.arange(6)], axis=1).T.reshape(-1, 3).flatten()
np.append(1.0, x[0, 0]) + np.pad(x[0, 1], (1, 0)) + np.tile(x[0, 0, :2], 2) + x[0, 0, :2].repeat(2)
np.interp(x, [0.7, 1.0, 1.2], [0, 3, 1])
special.ndtr(-20 * x) / special.ndtr(-10.0) + special.erf(x) + special.log_ndtr(x)
np.zeros_like(x) + np.ones_like(x, int) * np.full_like(x, 0.1) + 0 * np.empty_like(x, bool)
np.full((2, 3), 0.1, like=x) + np.ones(3, like=x) + np.zeros((2, 1), like=x)
np.asarray(t[:3], like=x)
np.moveaxis(x, 0, -1).swapaxes(0, 1).transpose(1, 0, 2)[None].squeeze()
np.expand_dims(x[:, 0, 0], 0)
np.atleast_3d(x[:, 0]) + np.atleast_2d(x[0, 0, :1])
np.atleast_1d(x[0, 0, 0]) * np.ndim(x) * np.size(x)
np.broadcast_arrays(x[:, :1], x)[0] + np.broadcast_to(x[0], np.shape(x)) + np.ravel(np.copy(x))[0]
np.linalg.cholesky(x[0].T @ x[0])
x.astype(np.float32) * 2 + 1
sum(x) + sigbsde.running_average(t, x)
sigbsde.running_minimum(t, x) * sigbsde.running_integral(t, x)
""".strip().splitlines()
ON_THE_HOST = """
np.median(x, axis=1)
np.flatnonzero(x > 1)
x.max(axis=1, initial=1.4)
np.average(x[:, 0], axis=1, weights=[1, 2, 3])
np.select([x > 1.2, x > 1], [2.0, x])
x[::-1, ::-1].round(2) if isinstance(x, np.ndarray) else np.flip(x, (0, 1)).round(2)
stats.norm.cdf(x) + special.gamma(x)
np.array([max(row) for row in x[:, 0]])
np.mean([x[:, 0], x[:, 1]], axis=0)
np.multiply.outer(x[:, 0, 0], t)
""".strip().splitlines()


def check(found, exact):
    assert (found.shape, found.dtype) == (exact.shape, exact.dtype)
    assert_allclose(np.asarray(found), exact, rtol=1e-12)


@pytest.mark.parametrize("code", ON_THE_DEVICE)
def test_usual_code_never_leaves_the_device(code):
    with StandIn() as device:
        found = eval(code, NAMES | {"x": TensorArray.of(STATES, DEVICE)})
        assert (type(found), device.n_waits) == (TensorArray, 0)
        check(found, eval(code, NAMES | {"x": STATES}))


@pytest.mark.parametrize("code", ON_THE_HOST)
def test_other_code_runs_on_the_host(code):
    with StandIn() as device:
        found = eval(code, NAMES | {"x": TensorArray.of(STATES, DEVICE)})
        assert device.n_waits
        check(found, eval(code, NAMES | {"x": STATES}))


def test_each_function_that_has_a_torch_form_is_tried():
    code = "".join(ON_THE_DEVICE + ON_THE_HOST)
    assert [name for name in FUNCTIONS if f".{name}(" not in code] == []


@pytest.mark.parametrize("name", _UFUNCS)
def test_each_elementwise_function(name):
    ufunc = getattr(np, name, None) or getattr(special, name)
    is_real = any(types.startswith("d") for types in ufunc.types)
    values = STATES[:2, :3] - 0.5 if is_real else (4 * STATES[:2, :3]).astype(int)
    with StandIn() as device:
        found = ufunc(*[TensorArray.of(values, DEVICE)[i] for i in range(ufunc.nin)])
        assert not device.n_waits
        check(found, ufunc(*values[: ufunc.nin]))


def written(x):
    total, view = np.zeros(6), x[:, 0]
    total += x[:, 1, 0]
    view *= 2
    x[:, 1:] = x[:, :-1]
    x[x > 2.5] = 0
    x[np.arange(6) > 2, 4] += np.exp(x[3:, 3], out=x[3:, 3])
    np.divide(1, x[:, 2], out=x[:, 2], where=x[:, 2] > 1)
    return x + total[:, None, None]


def test_writing_follows_numpy_through_views():
    with StandIn():
        check(written(TensorArray.of(STATES, DEVICE)), written(STATES.copy()))


@pytest.mark.parametrize(
    "code",
    [
        "np.fill_diagonal(x, 0)",
        "np.add.at(x, [0], 1)",
        "x[:, ::-1][0] = 0",
        "np.flip(x, 1)[0][:] = 0",
        "np.split(x, 2)[0][:] += 1",
    ],
)
def test_a_write_that_would_be_lost_on_a_copy_fails(code):
    with pytest.raises(ValueError, match="read-only"):
        exec(code, NAMES | {"x": TensorArray.of(np.ones((2, 2)))})


@pytest.mark.parametrize(
    "code",
    [
        "y = np.zeros((3, 2)); column = y[:, 0]; column += x; column += x",
        "y = x; y[0], y[1] = y[1], y[0]",
        "y = np.interp(x, [2.0], [5.0])",
        "y = np.interp(x, [0.0, 2.0, 2.0], [1.0, 3.0, 4.0])",
        "y = np.sign(x * np.array([1, -1, np.nan]))",
        "y = x.sum(axis=())",
        "y = np.take(x, x > 1)",
    ],
)
def test_numpys_corners(code):
    found, own = (NAMES | {"x": make([1.0, 2.0, 3.0])} for make in (TensorArray.of, np.array))
    exec(code, found)
    exec(code, own)
    assert np.shape(found["y"]) == own["y"].shape
    assert_allclose(np.asarray(found["y"]), own["y"])


def test_numpys_own_error_stands():
    with pytest.raises(ValueError, match="could not be broadcast"):
        TensorArray.of(STATES) + TIMES


def test_a_gradient_passes_through_a_sum_that_began_on_the_host():
    x, total = TensorArray.of(STATES), np.zeros(6)
    x.tensor.requires_grad_()
    total += x[:, 0, 0] ** 2
    assert_allclose(
        torch.autograd.grad(total.sum().tensor, x.tensor)[0][:, 0, 0], 2 * STATES[:, 0, 0]
    )


def test_the_stand_in_refuses_mixed_tensors():
    with StandIn(), pytest.raises(MixedDevices):
        torch.ones(2, device=DEVICE) + torch.ones(2)
