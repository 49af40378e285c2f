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
from sigbsde._valuation import valuation_of
from sigbsde.features._transformer import SignatureTransformer, segmentation_of
from sigbsde.paths._paths import Paths
from sigbsde.solver._batches import SegmentDataset
from sigbsde.solver._regressor import fitted_state, replication, scorable
from sigbsde.solver._torch_modes import own_modes
from sigbsde.solver._validation import check_targets, with_brownian
from sigbsde.solver._x_events import dataset_of
from sigbsde.solver.interpolator._errors import has_model, later_draws, squared_errors
from sigbsde.solver.training._net import SolverNet

__all__ = [
    "SegmentBias",
    "neg_replication_rmse",
    "replication_error",
    "replication_r2",
    "segment_bias",
    "value_score",
]

# The fewest and the most pasts on which `value_score` measures, and the futures of each. More tell
# closer solvers apart, and take longer.
_FEWEST_PASTS, _MOST_PASTS, _N_FUTURES = 256, 2_048, 8
# Without a model, it compares at so many even times.
_N_TIMES = 10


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


@own_modes()
def value_score(estimator: Any, X: Any, y: Any) -> float:
    """Scorer: 1 − (the mean squared error of Y along the paths) / Var y.

    `score` is mostly the noise that no hedge removes, so it hardly sees a better Y. This does,
    whatever the number of segments. On simulated paths it gives fresh pasts several futures each,
    as `y_error` does. Half end at nodes and half between, and every solver gets the same. On arrays
    it compares Y with what each path goes on to pay. That lowers all scores by one amount, and
    takes more paths to rank them.
    """
    solver = solver_of(estimator)
    fitted, scheme = fitted_state(solver), solver.net_.module_
    features, scales = scorable(solver, solver_input(estimator, X)), fitted.design.scales
    targets = check_targets(y, len(features))
    variance = targets.var(axis=0) + 1e-300
    if (segmented := features.segmented) is None or not has_model(fitted, segmented):
        data = SegmentDataset(with_brownian(features), features.settled(targets), scales)
        return 1 - float(np.nanmean(_squared_misses(estimator, X, data) / variance))

    def read(fresh: Any) -> SegmentDataset:
        return dataset_of(fresh, fresh.payoff, fitted.design.bsde, scales)

    selection: Any = segmented.selection
    sizes = int(np.clip(len(targets) // 4, _FEWEST_PASTS, _MOST_PASTS)), _N_FUTURES
    seed = selection.source.seed + 4 * int(selection.numbers()[0]) + 4  # Each fold has its own.
    parts = squared_errors(scheme, fitted, segmented, read, sizes, seed)
    # Where the contract has ended there is no error, and its squares are NaN.
    squares = np.nan_to_num(np.concatenate([part.squares for part in parts]))
    return 1 - float(np.mean(squares * scales.scale**2 / variance))


def _squared_misses(estimator: Any, X: Any, data: SegmentDataset) -> Array:
    """Return the squares of g + ∫f ds − Y at even times, (n, m, k), discounted to time 0.

    They are NaN beyond the training range, where there is no Y to judge.
    """
    nodes, scales = data.features.grid.node_times, data.scales
    if data.features.payments.events or data.targets is None:
        raise ValueError("With events, value_score needs simulated paths. Use a Simulator.")
    times = nodes[0] + np.ptp(nodes) * (np.arange(_N_TIMES) + 0.5) / _N_TIMES
    times = data.features.grid.times[data.features.grid.locate(times)[0]]
    drifts = scales.scale * later_draws(solver_of(estimator).net_.module_, data)[2]
    shares_left = ((nodes[1:] - times[:, None]) / np.diff(nodes)).clip(0, 1)
    paid = data.targets.reshape(len(data), 1, -1) + np.einsum("ms,nsk->nmk", shares_left, drifts)
    found = valuation_of(estimator, X, times)[0]
    return (paid - np.atleast_3d(found.y) * found.discounts[..., None]) ** 2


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
