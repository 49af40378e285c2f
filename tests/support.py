import contextlib
from types import SimpleNamespace
from unittest import mock

import numpy as np
import psutil
import pytest
import torch
from sklearn.pipeline import Pipeline

from sigbsde import BSDESolverRegressor, SignatureTransformer, pipeline_for

BRIEF = {"max_epochs": 2, "batches_per_epoch": 5, "batch_size": 64}
undertrained = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")


def pipeline(problem, n_segments=5, order=3, signature=None, **solver):
    settings = {name: getattr(problem, name) for name in ("driver", "obstacle", "exercise_times")}
    return Pipeline(
        [
            ("sig", SignatureTransformer(order, n_segments, **signature or {})),
            ("bsde", BSDESolverRegressor(**settings | {"random_state": 0} | solver)),
        ]
    )


def fit(problem, X, y, **settings):
    return pipeline(problem, **settings).fit(X, y)


def solve(problem, n_paths, n_steps, max_epochs=5, **settings):
    return fit(problem, *problem.simulate(n_paths, n_steps, 21), max_epochs=max_epochs, **settings)


def fitted(problem, n_steps=20, n_paths=8_000, epochs=4, **params):
    params = {"bsde__max_epochs": epochs, "bsde__batch_size": 128, "bsde__random_state": 0} | params
    return pipeline_for(problem, **params).fit(*problem.simulate(n_paths, n_steps, 0))


def relative_error(found, exact):
    return np.linalg.norm(found - exact) / np.linalg.norm(exact)


def batch_of(noise):
    """As much of a batch as an expansion reads."""
    return SimpleNamespace(noise=noise.map(lambda values: torch.tensor(values).float()))


def spy(kind, name):
    return mock.patch.object(kind, name, autospec=True, side_effect=getattr(kind, name))


@contextlib.contextmanager
def limited(kind, size):
    process = psutil.Process()
    before = process.rlimit(kind)
    process.rlimit(kind, (size, before[1]))
    try:
        yield
    finally:
        process.rlimit(kind, before)
