import matplotlib
import pytest
from support import fit

from sigbsde import problems

matplotlib.use("agg")


@pytest.fixture(scope="session")
def lookback():
    """A problem, its paths and payoffs, and a pipeline that tests must leave as it is."""
    problem = problems.lookback_call()
    X, y = problem.simulate(20_000, 1_000, 11)
    return problem, X, y, fit(problem, X, y, n_segments=20, max_epochs=10)


@pytest.fixture(scope="session")
def call():
    """The same for a Black–Scholes call."""
    problem = problems.european_call()
    X, y = problem.simulate(20_000, 100, 12)
    return problem, X, y, fit(problem, X, y, n_segments=10, max_epochs=10)


@pytest.fixture(scope="session")
def small():
    """Few paths, for tests that need no accuracy."""
    problem = problems.good_deal_call()
    return problem, *problem.simulate(600, 20, 13)


@pytest.fixture
def nodes_only(monkeypatch):
    """Skip the network for values between the nodes, which is a fifth of a fit's time."""
    monkeypatch.setattr("sigbsde.solver._fitting.fit_bridge", lambda *args: None)
