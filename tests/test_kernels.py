"""The compiled loops against NumPy, and the other shortcuts against the long way."""

from functools import partial

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal
from pytorch_optimizer import SOAP
from scipy.integrate import cumulative_trapezoid

import sigbsde
from sigbsde.contract._payments import Settlement
from sigbsde.models._growth import grown
from sigbsde.sampling._normals import normals
from sigbsde.signatures._backends import BACKENDS
from sigbsde.signatures._chen import signatures
from sigbsde.signatures._streams import Streams
from sigbsde.signatures._terms import Terms
from sigbsde.solver.schemes._adjoint import Adjoint
from sigbsde.solver.schemes._variants import Transitions
from sigbsde.solver.training import _soap


def test_the_normals_are_numpys_in_the_tails_too():
    generators = [np.random.Generator(np.random.SFC64(seed)) for seed in (5, 6)]
    which, places = np.array([0, 0, 0, 1, 1]), np.array([0, 2, 2, 1, 3])
    scales = np.linspace(1, 2, 100_000)
    found = normals(generators, which, places, scales)
    exact = np.array([rng.standard_normal((4, len(scales))) for rng in generators])[which, places]
    assert np.abs(exact).max() > 4
    assert_allclose(found, exact * scales, rtol=1e-12)


@pytest.mark.parametrize("size", [1e-9, 1, 100, 400])
def test_growth_is_the_exponential_up_to_overflow(size):
    rng = np.random.default_rng(0)
    starts, drifts = rng.uniform(0.5, 1, (2, 6, 3))
    sigmas, times = np.array([0.0, 1, 2]), np.linspace(0, 2, 37)
    brownian = size * rng.normal(size=(6, 37, 3))
    brownian[4, 5, 1] = np.nan
    with np.errstate(over="ignore"):
        exact = starts[:, None] * np.exp(drifts[:, None] * times[:, None] + sigmas * brownian)
    found = grown(starts, drifts, sigmas, times, brownian)
    assert_allclose(found, exact, rtol=1e-14 * max(1, size), atol=1e-300)


@pytest.mark.parametrize("shape", [(4, 9), (4, 9, 3), (4, 1, 2), (0, 9, 2), (2, 9, 2, 3)])
@pytest.mark.parametrize("dtype", [np.float64, np.float32, np.int64])
def test_running_functionals_take_any_array(shape, dtype):
    rng = np.random.default_rng(1)
    states = np.asfortranarray(10 * rng.normal(size=shape)).astype(dtype)[::-1]
    if dtype == np.float64:
        states[:1, 4:5] = np.nan
    times = np.sort(rng.random(shape[1]))
    for name in ("minimum", "maximum"):
        found = getattr(sigbsde, f"running_{name}")(times, states)
        assert_array_equal(found, getattr(np, name).accumulate(states, axis=1), strict=True)
    exact = cumulative_trapezoid(states.astype(float), times, axis=1, initial=0)
    assert_allclose(sigbsde.running_integral(times, states), exact, atol=1e-12)


def test_an_integral_refuses_times_of_another_length():
    with pytest.raises(ValueError, match="times has shape"):
        sigbsde.running_integral(np.arange(9.0), np.ones((2, 5, 1)))


def test_the_optimiser_takes_the_librarys_steps():
    def trained(make):
        generator = torch.Generator().manual_seed(0)
        shapes = [(4, 4), (4,), (3, 200), (3, 2, 4)]
        weights = [torch.randn(s, generator=generator).double().requires_grad_() for s in shapes]
        optimizer = make(weights, lr=0.01)
        for _ in range(20):
            for weight in weights:
                weight.grad = torch.randn(weight.shape, generator=generator).double()
            optimizer.step()
        return torch.cat([weight.detach().ravel() for weight in weights])

    options = {"precondition_frequency": _soap.PERIOD, "max_precondition_dim": _soap.MAX_LENGTH}
    exact = trained(partial(SOAP, betas=_soap.BETAS, weight_decay=0, **options))
    assert_allclose(trained(_soap.SOAP), exact, atol=1e-6)


def test_the_weighted_sum_of_residuals_is_the_backward_recursion():
    generator = torch.Generator().manual_seed(0)
    residuals, by_y, moves = 0.3 * torch.randn(3, 50, 6, 2, generator=generator)
    by_z = 0.3 * torch.randn(50, 6, 2, 2, generator=generator)
    stops = torch.rand(50, 7, 2, generator=generator) < 0.2
    own_z = torch.eye(2)[:, :, None] * by_z[:, :, :, None]
    weights = Adjoint(torch.diag_embed(by_y), own_z, moves, 1.0, None, 0)
    exact = torch.zeros(50, 2)
    for i in reversed(range(6)):
        exact = weights.step(i, residuals[:, i], exact * ~stops[:, i + 1])
    assert not weights.coupled
    route = Transitions(Settlement(0, stops, stops, stops & False, stops, {}))
    assert_allclose(weights.total(residuals, route), exact, atol=1e-5)


@pytest.mark.parametrize(
    ("n_states", "with_time", "order"), [(1, True, 4), (3, False, 3), (1, False, 1)]
)
@pytest.mark.parametrize("n_paths", [1, 45])
def test_signatures_side_by_side_are_esigs(n_states, with_time, order, n_paths):
    """The segments are uneven, and the streams fill no whole number of lanes."""
    pytest.importorskip("esig")
    rng = np.random.default_rng(order)
    times, nodes = np.sort(rng.random(30)), np.array([0, 1, 9, 29])
    streams = Streams(times, 5 + rng.normal(size=(n_paths, 30, n_states)), nodes, with_time)
    exact = BACKENDS["esig"](streams, Terms("signature", streams.n_channels, order))
    assert_allclose(signatures(streams, order), exact, rtol=1e-11, atol=1e-11)
