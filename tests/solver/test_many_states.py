"""Weights that states share."""

import pickle

import numpy as np
import published
import pytest
from numpy.testing import assert_allclose
from support import solve, undertrained

from sigbsde import FBSDE, GeometricBrownianMotion

pytestmark = [undertrained, pytest.mark.usefixtures("nodes_only")]
WORST_OF = FBSDE(
    GeometricBrownianMotion(np.full(40, 100.0), 0.0, 0.2),
    lambda times, states: states[:, -1].min(axis=1),
)


@pytest.mark.parametrize(
    "problem",
    [pytest.param(WORST_OF, marks=pytest.mark.long), published.unequal_best_of(12)],
    ids=["worst", "best"],
)
def test_an_extreme_of_many_assets_is_hedged(problem):
    settings = {"max_epochs": 3, "batch_size": 128, "order": 1, "signature": {"channels": [0]}}
    pipe = solve(problem, 8_000, 10, **settings)
    X, y = problem.simulate(2_000, 10, 1)
    assert pipe.score(X, y) > 0.8
    if problem.reference is not None:
        assert abs(pipe[-1].y0_ - problem.reference) < 1.5 * pipe[-1].y0_error_
    assert_allclose(pickle.loads(pickle.dumps(pipe)).predict(X[:5]).z, pipe.predict(X[:5]).z)
