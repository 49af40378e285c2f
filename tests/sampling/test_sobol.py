"""Sobol points, their Brownian paths, and the statistics and differences that are taken on them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.special import ndtr

from sigbsde.sampling._construction import Construction
from sigbsde.sampling._noise import Noise
from sigbsde.sampling._sobol import MAX_DIMENSIONS, Points
from sigbsde.statistics._differences import Stencil
from sigbsde.statistics._running_moments import RunningMoments
from sigbsde.statistics._scrambles import Sums, half_width


@pytest.mark.parametrize("seed", range(3))
def test_scrambling_keeps_the_net(seed):
    u = ndtr(Points.of(seed, range(1), range(1024, 2048)).normals(0, 70))
    assert_array_equal(np.sort((u * 1024).astype(int)), np.tile(np.arange(1024), (70, 1)))
    for cells in 2 ** np.arange(11):
        assert (
            len({*zip((u[0] * cells).astype(int), (u[1] * 1024 / cells).astype(int), strict=True)})
            == 1024
        )


def test_each_point_is_normal_over_the_scrambles_whatever_is_drawn_with_it():
    normals = Points.of(0, range(4_000), range(5, 6)).normals(MAX_DIMENSIONS - 2, 4)
    assert min(stats.kstest(row, "norm").pvalue for row in normals) > 0.01
    assert np.abs(np.corrcoef(normals) - np.eye(4)).max() < 0.06
    points, rows = Points.of(1, range(3), range(100)), np.array([3, 4, 77, 150, 299])
    assert_array_equal(points.take(rows).normals(2, 5), points.normals(0, 7)[2:, rows])


@pytest.mark.parametrize("n_steps", [1, 7, 100])
def test_every_construction_has_the_covariance_of_brownian_motion(n_steps):
    times = 0.3 + np.append(0, np.random.default_rng(n_steps).random(n_steps).cumsum())
    bridge, exact = Construction.bridge(times, 2), np.minimum.outer(times, times) - 0.3
    for each in (bridge, bridge.principal(None), bridge.principal(np.array([[1, 0], [3.0, 4]]))):
        shapes = each.paths(np.eye(2 * n_steps)).reshape(2 * n_steps, -1)
        assert_allclose(shapes.T @ shapes, np.kron(exact, np.eye(2)), atol=1e-10)
    first = bridge.principal(None).first_shape
    assert np.sum(first**2) == pytest.approx(np.linalg.eigvalsh(exact)[-1], rel=1e-3)


def test_wide_paths_have_the_ordinary_law_once_weighted():
    times = np.array([0, 0.5, 2])
    noise = Noise(Points.of(0, range(1), range(2**17)), Construction.bridge(times, 2), True)
    ends = noise.brownian(times)[:, -1, 0] / 2**0.5
    assert np.mean(noise.weights * (ends > 5)) == pytest.approx(ndtr(-5), rel=0.05)
    assert np.mean(noise.weights * ends**2) == pytest.approx(1, rel=0.01)


def test_sums_merge_in_any_order():
    draws = np.random.default_rng(0).random((2, 4, 6))
    parts = [
        Sums.of(draws[:, a:b, c].reshape(2, -1), range(a, b))
        for a, b in ((0, 1), (1, 4))
        for c in (slice(2), slice(2, 6))
    ]
    assert_allclose((parts[2] + parts[0] + parts[3] + parts[1]).means, draws.mean(axis=2).T)


def test_the_bar_of_a_digital_holds_though_scrambles_agree():
    inside, n_unanimous = [], 0
    for seed, level in enumerate(np.random.default_rng(0).normal(size=400)):
        sums = Sums.of(
            1.0 * (Points.of(seed, range(16), range(64)).normals(0, 1) < level), range(16)
        )
        inside.append(abs(sums.means.mean() - ndtr(level)) <= half_width(sums.means, sums.grain))
        n_unanimous += np.ptp(sums.means) == 0
    assert n_unanimous > 20
    assert np.mean(inside) > 0.93


def test_running_moments_take_the_noise_of_sobol_points_from_their_scrambles():
    errors = []
    for seed in range(200):
        moments = RunningMoments()
        moments.add(np.random.default_rng(seed).normal(size=(8, 1)))
        moments.add(Points.of(seed, range(16), range(64)).normals(0, 1).T, 16)
        errors.append(moments.mean / moments.stderr)
        assert moments.stderr < 0.4 / np.sqrt(moments.n)
    assert 0.85 < np.std(errors) < 1.2


def test_differences_are_exact_for_a_quartic_and_cover_a_jump_in_gamma():
    signs = np.array(np.meshgrid(*[[-1.0, 1]] * 3)).reshape(3, -1)
    stencil = Stencil(np.array([0.1, 0.2, 0.3]), np.zeros(3))

    def found(function):
        means = stencil.draws(lambda move: function(*(move + np.ones((8, 3))).T), signs).mean(-1)
        return stencil.greeks(means), stencil.bias(np.abs(means))

    greeks, _ = found(lambda a, b, c: a**4 + a * b * c**2)
    assert_allclose(greeks.delta, [5, 1, 2])
    assert_allclose(greeks.gamma, [[12, 1, 2], [1, 0, 2], [2, 2, 2]], atol=1e-9)
    greeks, bias = found(lambda a, b, c: np.maximum(a - 0.999, 0) ** 2 / 2)
    assert 0.5 * bias.delta[0] < abs(greeks.delta[0] - 0.001) < bias.delta[0]
    assert 0.5 * bias.gamma[0, 0] < abs(greeks.gamma[0, 0] - 1) < 1.02 * bias.gamma[0, 0]
