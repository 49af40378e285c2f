import numpy as np
import pytest
from numpy.testing import assert_allclose

from sigbsde.engine._ladder import ROUGH, SMOOTH, Ladder, reference_grid


def ladder_of(seed, orders):
    """Rungs that hold some uneven dates."""
    rng = np.random.default_rng(seed)
    dates = np.r_[0, np.sort(rng.uniform(0, 2, 3)), 2]
    return Ladder.below(reference_grid(dates), dates, [(0, 2)], orders), dates


def limit_and_gap(ladder, orders):
    """Of values that are 7 in the limit, with a bias of each of the orders."""
    values = [7 + sum(np.sum(np.diff(t) ** (1 + p)) for p in orders) for t in ladder.rungs]
    return ladder.weights @ np.diff(values, prepend=0)


@pytest.mark.parametrize("seed", range(5))
def test_each_rung_holds_the_dates_and_the_rung_below(seed):
    ladder, dates = ladder_of(seed, SMOOTH)
    rungs = ladder.finer().rungs
    assert len(rungs) > 3
    for lower, upper in zip([dates, *rungs], rungs, strict=False):
        assert np.isin(lower, upper).all()


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("orders", [SMOOTH, ROUGH])
def test_the_weights_cancel_their_orders(seed, orders):
    assert_allclose(limit_and_gap(ladder_of(seed, orders)[0], orders), [7, 0], atol=1e-9)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize(("assumed", "true"), [(SMOOTH, 0.6), (SMOOTH, 2), (ROUGH, 1.5)])
def test_the_gap_covers_another_order(seed, assumed, true):
    limit, gap = limit_and_gap(ladder_of(seed, assumed)[0], [true])
    assert 0 < abs(limit - 7) <= abs(gap)
