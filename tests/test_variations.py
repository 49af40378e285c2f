"""Asking a source for other paths than it has."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sigbsde import GeometricBrownianMotion, Paths
from sigbsde.paths._paths import paths_from, selection_of
from sigbsde.paths._sources import Variation
from sigbsde.sampling._importance import Proposal

GBM = GeometricBrownianMotion([1.0, 2.0], 0.1, 0.3)


def varied(X, n_paths=None, **request):
    return paths_from(selection_of(X).varied(Variation(**request), n_paths))


def test_arrays_cannot_be_asked():
    assert selection_of(Paths(np.ones((3, 4)))).varied(Variation(seed=1)) is None


def test_fresh_paths_are_those_of_their_seed():
    assert_array_equal(
        varied(GBM.simulate(5, 8, 0), 9, seed=1).states, GBM.simulate(9, 8, 1).states
    )


def test_finer_steps_fill_in_the_same_brownian_path():
    X = GBM.simulate(20_000, 4, 0)
    finer = varied(X, refinement=3)
    finest = varied(finer, refinement=2)
    assert_allclose(finer.states[:, ::3], X.states)
    assert_allclose(finest.brownian[:, ::2], finer.brownian, atol=1e-12)
    assert_array_equal(finest[[9_000, 3]].states, finest.states[[9_000, 3]])
    steps = np.diff(finest.brownian, axis=1).reshape(len(X), -1) * 24**0.5
    assert_allclose(steps.T @ steps / len(X), np.eye(48), atol=0.04)


@pytest.mark.parametrize("has_feedback", [False, True])
def test_the_likelihood_undoes_any_steering(has_feedback):
    rng, nodes = np.random.default_rng(0), np.array([0, 0.25, 0.5, 1])
    feedback = 0.3 * rng.normal(size=(3, 2, 2)) if has_feedback else None
    proposal = Proposal(nodes, np.array([0.3, 0.3, 0.4]), rng.random((2, 3, 2)), feedback)
    X = varied(GBM.simulate(100_000, 8, 0), proposal=proposal)
    increments = np.diff(X.brownian[:, [0, 2, 4, 8]], axis=1) / np.sqrt(np.diff(nodes))[:, None]
    ratios = np.exp(proposal.log_likelihood(increments))
    assert_allclose(ratios.mean(axis=0), 1, atol=0.01)
    assert ratios.max() <= 1 / 0.3
    grown = X.states[:, -1] / [1, 2] / np.exp(0.1)
    assert grown.mean() > 1.1
    assert_allclose(ratios[:, -1] @ grown / len(X), 1, atol=0.01)
