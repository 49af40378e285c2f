"""The solver's own SOAP beside a library's and Adam, each at the best of a few settings."""

import itertools
import warnings
from functools import partial
from unittest import mock

import numpy as np
import pytorch_optimizer
import torch
from harness import SEEDS, percent, pipeline, publish, rms, timed
from skorch.callbacks import GradientNormClipping

from sigbsde import problems
from sigbsde.solver.training._net import OPTIMIZERS

CASES = {
    "lookback": (problems.lookback_call(), 200, {"n_segments": 10}),
    "Heston ask": (problems.heston_uncertain_call(), 200, {"n_segments": 10}),
    "HJB": (problems.hjb(), 10, {"order": 2, "projection": 2}),
}
TUNING_SEED = 100


def _library(betas):
    settings = {"precondition_frequency": 15, "max_precondition_dim": 160, "weight_decay": 0.0}
    return partial(pytorch_optimizer.SOAP, betas=betas, **settings)


CANDIDATES = {
    "ours": [(OPTIMIZERS["soap"], None, None)],
    "pytorch-optimizer's SOAP": list(
        itertools.product(map(_library, [(0.95, 0.95), (0.85, 0.9)]), [0.007, 0.015], [None, 0.1])
    ),
    "Adam": list(itertools.product([torch.optim.Adam], [0.007, 0.015], [None])),
}


def _run(case, seed, optimizer, lr, clip):
    """The seconds of `fit`, and the held-out residual after it."""
    problem, n_steps, signature = CASES[case]
    X, y = problem.simulate(40_000, n_steps, seed, verbose=False)
    callbacks = [GradientNormClipping(clip)] if clip else []
    transformer, solver = pipeline(problem, seed, signature, lr=lr, tol=0, callbacks=callbacks)
    segments = transformer.fit_transform(X)
    with mock.patch.dict(OPTIMIZERS, soap=optimizer), warnings.catch_warnings(action="ignore"):
        seconds, _ = timed(solver.fit, segments, y)
    return seconds, solver.history_[-1, "residual"]


def main():
    best = {
        name: min(options, key=lambda option: _run("lookback", TUNING_SEED, *option)[1])
        for name, options in CANDIDATES.items()
    }
    results = np.array([
        [[_run(case, seed, *option) for option in best.values()] for seed in SEEDS]
        for case in CASES
    ])  # fmt: skip
    seconds = results[..., 0].sum(axis=(0, 1))
    rows = [
        [
            name,
            *(percent(rms(r), 2) for r in results[:, :, i, 1]),
            f"{seconds[i] / seconds[0]:.2f}×",
        ]
        for i, name in enumerate(best)
    ]
    publish("optimizers", ["optimiser", *CASES, "time of `fit`"], rows)
