"""Values respect the comparison theorem, and nothing more is imposed on them."""

import pickle

import numpy as np
import pytest
import torch
from numpy.testing import assert_array_equal
from support import BRIEF, fit, undertrained

from sigbsde import problems

pytestmark = undertrained
CALL = problems.european_call()
X, PAYOFF = CALL.simulate(2_000, 10, 0)
FINAL, FRESH = X.states[:, -1, 0], CALL.simulate(5_000, 10, 1)[0]


def bounds(y, **settings):
    found = fit(CALL, X, y, **BRIEF | {"max_epochs": 1} | settings)[-1]._record.design.bounds
    return np.column_stack([found.floor, found.ceiling]).tolist()


@pytest.mark.parametrize("settings", [{}, {"scheme": "euler", "network": "mlp"}])
def test_a_book_of_long_short_digital_and_forward(settings):
    y = np.column_stack([PAYOFF, -PAYOFF, FINAL > 100, FINAL - 100])
    pipe = fit(CALL, X, y, **BRIEF | {"max_epochs": 6} | settings)
    values = pickle.loads(pickle.dumps(pipe)).predict(FRESH).y
    assert_array_equal(values.min(axis=(0, 1))[[0, 2]], 0)
    assert_array_equal(values.max(axis=(0, 1))[[1, 2]], [0, 1])
    assert values[..., 3].min() < -5


def test_y0_of_a_worthless_option_is_not_negative():
    y = np.maximum(FINAL - np.sort(FINAL)[-2], 0)
    found = [fit(CALL, X, y, random_state=seed, **BRIEF)[-1].y0_ for seed in range(6)]
    assert min(found) == 0


@pytest.mark.parametrize(
    ("y", "driver", "expected"),
    [
        (FINAL, None, [0, np.inf]),  # Fresh paths end below the least of these.
        (FINAL.clip(90, 120), None, [90, 120]),
        (FINAL.clip(90, 120), CALL.driver, [0, 120]),
        (PAYOFF, lambda t, x, y, z: -0.1 * z.norm(dim=1), [0, np.inf]),
        (PAYOFF, lambda t, x, y, z: -0.1 + 0 * t, [-np.inf, np.inf]),
        (PAYOFF, lambda t, x, y, z: -(x[:, 0] - 130).relu(), [-np.inf, np.inf]),
        (PAYOFF, lambda t, x, y, z: -1.0 * ((t - 0.5).abs() < 0.05), [-np.inf, np.inf]),
    ],
)
def test_the_driver_must_hold_a_bound_up(y, driver, expected):
    assert bounds(y, driver=driver) == [expected]


def test_an_equation_that_leans_on_another():
    y = np.column_stack([PAYOFF, PAYOFF])
    for weight, floor in ((0.1, 0), (-0.1, -np.inf)):
        found = bounds(y, driver=lambda t, x, y, z, a=weight: y @ torch.tensor([[0, a], [0, 0]]))
        assert found == [[0, np.inf], [floor, np.inf]]
    assert bounds(y, driver=lambda t, x, y, z: 0.1 * z.flip(1)[..., 0])[0][0] == -np.inf


def test_an_obstacle_lifts_the_ceiling():
    contract = {"obstacle": lambda t, x: x[:, 0] - 100, "exercise_times": [0.4]}
    assert bounds(FINAL > 100, **contract) == [[0, np.inf]]
