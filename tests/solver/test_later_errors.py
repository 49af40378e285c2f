"""The bar of later values, where the fit cannot simulate more futures of a past."""

import numpy as np
import pytest
from support import BRIEF, fit, undertrained

from sigbsde import FBSDE, BrownianMotion, KnockOut, value_at


@undertrained
@pytest.mark.filterwarnings("ignore::sigbsde.AccuracyWarning")
def test_paths_that_are_knocked_out_do_not_narrow_the_bar_of_the_others():
    """About one path in 25 stays within the barriers, and the network has hardly learned those."""
    wave = np.pi / 1.2
    problem = FBSDE(
        BrownianMotion(),
        lambda times, states: np.cos(wave * states[:, -1, 0]),
        knock_out=KnockOut(lambda t, x: 0.6 - np.abs(x[:, 0])),
    )
    X, y = problem.simulate(3_000, 20, 0)
    pipe = fit(problem, X, 2 * y, order=1, **BRIEF)  # Further paths would not have these payoffs.
    found = value_at(pipe, X[:1_000], [0.95])
    truth = 2 * np.exp(-(wave**2) * 0.05 / 2) * np.cos(wave * found.x[..., 0])
    assert (np.abs(found.y - truth) < found.y_error)[~found.knocked_out].mean() > 0.9
