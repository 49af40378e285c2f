"""Many dimensions, price surfaces, books and rough volatility, at small sizes."""

import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose
from support import solve

from sigbsde import Paths, problems

pytestmark = pytest.mark.usefixtures("nodes_only")


@pytest.mark.full
@pytest.mark.parametrize(
    ("problem", "limit"), [(problems.hjb(), 5e-4), (problems.allen_cahn(), 1e-3)]
)
def test_a_hundred_dimensions(problem, limit):
    pipe = solve(problem, 12_000, 10, 4, batch_size=128, order=2, signature={"projection": 2})
    assert pipe[-1].y0_ == pytest.approx(problem.reference, rel=limit)
    # Y0 alone would pass with no training, since it is then plain Monte Carlo.
    X, y = problem.simulate(2_000, 10, 1)
    assert pipe.score(X, y) > 0.8


@pytest.mark.long
def test_a_price_surface_has_no_single_price():
    problem = problems.european_call((80, 120))
    pipe = solve(problem, 30_000, 20, max_epochs=8)
    prediction = pipe.predict(Paths(np.linspace(80, 120, 41)[:, None], times=[0.0]))
    exact = problem.solution(prediction.times, prediction.x)[0][:, 0]
    assert_allclose(prediction.y0, exact, atol=0.005 * problems.european_call().reference)
    for name in ("y0_", "y0_stderr_", "y0_bounds_"):
        with pytest.raises(AttributeError, match="start at different points"):
            getattr(pipe[-1], name)


@pytest.mark.long
def test_a_book_of_asians():
    exact = [oracles.geometric_asian_call(strike) for strike in range(80, 121, 5)]
    solver = solve(problems.asian_book(), 20_000, 100)[-1]
    assert_allclose(solver.y0_, exact, atol=2e-3 * exact[4])
    assert solver.y0_stderr_.shape == (9,)


@pytest.mark.long
def test_rough_bergomi_against_conditional_monte_carlo():
    truth, noise = oracles.rough_bergomi_call(200_000, 20, 0)
    solver = solve(problems.rough_bergomi_call(), 60_000, 20, 3, n_segments=10, order=2)[-1]
    assert abs(solver.y0_ - truth) < 3 * np.hypot(solver.y0_stderr_, noise) < 0.025 * truth
