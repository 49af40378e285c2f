import joblib
import matplotlib
import pytest
from filelock import FileLock
from support import fit

from sigbsde import problems

matplotlib.use("agg")


@pytest.fixture(scope="session")
def trained_once(tmp_path_factory, worker_id):
    """Parallel workers share a fit through a file."""
    folder = tmp_path_factory.getbasetemp()
    folder = folder if worker_id == "master" else folder.parent

    def trained(name, problem, X, y, **settings):
        with FileLock(folder / f"{name}.lock"):
            if not (folder / name).exists():
                joblib.dump(fit(problem, X, y, **settings), folder / name)
        return problem, X, y, joblib.load(folder / name)

    return trained


@pytest.fixture(scope="session")
def lookback(trained_once):
    """A problem, its paths and payoffs, and a pipeline that tests must leave as it is."""
    problem = problems.lookback_call()
    X, y = problem.simulate(20_000, 1_000, 11)
    return trained_once("lookback", problem, X, y, n_segments=20, max_epochs=6, batch_size=128)


@pytest.fixture(scope="session")
def call(trained_once):
    """The same for a Black–Scholes call."""
    problem = problems.european_call()
    X, y = problem.simulate(20_000, 100, 12)
    return trained_once("call", problem, X, y, n_segments=10, max_epochs=10)


@pytest.fixture(scope="session")
def small():
    """Few paths, for tests that need no accuracy."""
    problem = problems.good_deal_call()
    return problem, *problem.simulate(600, 20, 13)


@pytest.fixture
def nodes_only(monkeypatch):
    """Skip the values between the nodes and the later bars, which are a third of a fit's time."""
    monkeypatch.setattr("sigbsde.solver._fitting.measure_errors", lambda *args: None)
    monkeypatch.setattr("sigbsde.solver._fitting.fit_interpolator", lambda *args: None)
