"""Scorers for ``scoring=``, and measures of a solver's error.

scikit-learn's string scorers, such as "r2", expect one array from `predict` and so do not apply.
"""

import copy
from typing import Any, NamedTuple

import numpy as np
from sklearn.base import clone
from sklearn.pipeline import make_pipeline

from sigbsde._pipelines import solver_input, solver_of, steps_of
from sigbsde._types import Array
from sigbsde.features._transformer import SignatureTransformer, segmentation_of
from sigbsde.paths._paths import Paths
from sigbsde.solver._regressor import fitted_state, replication
from sigbsde.solver.training._net import SolverNet

__all__ = [
    "SegmentBias",
    "neg_replication_rmse",
    "replication_error",
    "replication_r2",
    "segment_bias",
]


def replication_error(estimator: Any, X: Any, y: Any) -> Array:
    """Return g − (Y0 − ∫f dt + ∫Z dW) on each path, in the shape of `y`.

    `estimator` is a fitted pipeline, solver or search, and `X` needs its Brownian path. Z moves
    within each segment as the scheme has it; `sigbsde.hedging.backtest` trades at the nodes alone.
    """
    if isinstance(estimator, SolverNet):  # From a scoring callback.
        return y - estimator.predict(X)
    return replication(solver_of(estimator), solver_input(estimator, X), y)[1]


def replication_r2(estimator: Any, X: Any, y: Any) -> float:
    """Scorer: the R² of the replicated terminal value, as the solver's `score` gives it."""
    if isinstance(estimator, SolverNet):
        return estimator.score(X, y)
    return solver_of(estimator).score(solver_input(estimator, X), y)


def neg_replication_rmse(estimator: Any, X: Any, y: Any) -> float:
    """Scorer: minus the root mean square of `replication_error`, in the units of `y`."""
    return -float(np.sqrt(np.mean(replication_error(estimator, X, y) ** 2)))


class SegmentBias(NamedTuple):
    """The result of `segment_bias`."""

    bias: Any
    """How far `y0_` is estimated to lie above its limit for short segments."""
    stderr: Any
    """The standard error of that. A bias within two of them is not told apart from noise."""
    refined_y0: Any
    """Y0 with the finer segments."""


def segment_bias(pipeline: Any, X: Any, y: Any) -> SegmentBias:
    """Estimate the bias that the segments' length gives Y0, by solving with twice as many.

    `pipeline` is fitted on `X` and `y`, and is left as it is. The difference of the two Y0 is
    extrapolated at the scheme's order. The bias of the simulation's own steps is not included.
    """
    solver, steps = solver_of(pipeline), steps_of(pipeline)
    positions = [i for i, step in enumerate(steps) if isinstance(step, SignatureTransformer)]
    if not positions:
        raise TypeError("segment_bias needs the Pipeline, with its SignatureTransformer.")
    y0, stderr = solver.y0_, solver.y0_stderr_
    design, finer = fitted_state(solver).design, make_pipeline(*map(clone, steps))
    finer[positions[0]].set_params(n_segments=2 * design.grid.n_segments)
    # The equation that was fitted, whatever its variables hold by now.
    finer[-1].set_params(driver=design.bsde.driver, checkpoint_dir=None)
    own: Any = design.bsde.x_events
    if own:
        finer[-1].set_params(obstacle=own[0].payoff, exercise_times=own[0].times)
    if isinstance(X, Paths):
        X = copy.copy(X)
        X.functionals = segmentation_of(steps[positions[0]]).functionals
    refined = finer.fit(X, y)[-1]
    gain = 1 / (1 - 2.0**-solver.net_.module_.order)
    # The two fits share paths, so adding their variances errs on the safe side.
    noise = (stderr**2 + refined.y0_stderr_**2) ** 0.5
    return SegmentBias(gain * (y0 - refined.y0_), gain * noise, refined.y0_)
