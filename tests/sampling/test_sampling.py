"""Simulations that depart from plain Monte Carlo: thinned grids, and importance sampling."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from sigbsde import SDE, GeometricBrownianMotion, Jumps
from sigbsde.contract._grid import Grid
from sigbsde.paths._paths import paths_from
from sigbsde.paths._selection import Selection
from sigbsde.paths._sources import Recipe, Sampling
from sigbsde.sampling._importance import Proposal
from sigbsde.sampling._noise import Noise

GBM = GeometricBrownianMotion([1.0, 2.0], 0.1, 0.3)


def sampled(model, n_paths, n_steps, **sampling):
    recipe = Recipe(model, np.linspace(0, 1, n_steps + 1), 0, Sampling(**sampling))
    return paths_from(Selection(recipe, range(n_paths)))


def test_coarser_grids_keep_every_node_and_date():
    """With 52 dates and 10 segments, the nodes fall between the points of a plain coarser grid."""
    times = np.linspace(0, 1, 209)
    grid = Grid(times, np.arange(11) * 208 // 10)
    coarse, middle, fine = (grid.thinned(times[4::4], stride) for stride in (4, 2, 1))
    for points in (coarse, middle):
        assert np.isin([*grid.nodes, *range(0, 209, 4)], points).all()
    assert (len(coarse) < 65, len(middle) < 115, len(fine)) == (True, True, 209)


@pytest.mark.parametrize("has_feedback", [False, True])
def test_the_likelihood_undoes_any_drift(has_feedback):
    rng, nodes = np.random.default_rng(0), np.array([0, 0.25, 0.5, 1])
    feedback = 0.3 * rng.normal(size=(3, 2, 2)) if has_feedback else None
    proposal = Proposal(nodes, np.array([0.3, 0.3, 0.4]), rng.random((2, 3, 2)), feedback)
    X = sampled(GBM, 100_000, 8, proposal=proposal)
    at_nodes = X.brownian[:, np.searchsorted(X.times, nodes)]
    increments = np.diff(at_nodes, axis=1) / np.sqrt(np.diff(nodes))[:, None]
    ratios = np.exp(proposal.log_likelihood(increments))
    assert_allclose(ratios.mean(axis=0), 1, atol=0.01)
    assert ratios.max() <= 1 / 0.3
    grown = X.states[:, -1] / [1, 2] / np.exp(0.1)
    assert grown.mean() > 1.1
    assert_allclose(ratios[:, -1] @ grown / len(X), 1, atol=0.01)


@pytest.mark.parametrize(
    ("intensity", "marks", "mean"),
    [(1e-7, stats.uniform(1, 1), 1.5e-7), (2.0, stats.bernoulli(1e-6), 2e-6)],
)
def test_weights_undo_the_sampling_of_rare_jumps_and_marks(intensity, marks, mean):
    model = SDE(0.0, lambda t, x: 0.0, lambda t, x: 0.0, jumps=Jumps(intensity, marks))
    times = np.array([0.0, 1.0])
    noise = Noise.on_bridge(times, 1, 0, 2**19)
    noise = replace(noise, is_wide=True, wide_jumps=(1 + 4 * int(intensity), 2))
    states = model.evolve(times, np.zeros((len(noise), 1)), noise.brownian(times), noise.jump, {})[
        0
    ]
    weights = noise.weights
    assert weights.mean() == pytest.approx(1, abs=0.01)
    assert weights @ states[:, -1, 0] / len(noise) == pytest.approx(mean, rel=0.3)
