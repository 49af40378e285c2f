"""The value's derivatives in the parameters that have a range. The path so far stays as it is."""

import warnings
from dataclasses import replace

import numpy as np

from sigbsde._types import Array
from sigbsde.features._features import Features
from sigbsde.solver._state import Fitted
from sigbsde.solver.interpolator._evaluation import Evaluation
from sigbsde.solver.schemes._scheme import Scheme

# Of a parameter's spread in training: wide enough for a network in float32.
_BUMP = 0.01


def sensitivities(
    scheme: Scheme, fitted: Fitted, features: Features, times: Array
) -> dict[str, Array]:
    """(n, m, k) for each name, by central differences."""
    names, result = features.layout.parameters, {}
    for column, name in enumerate(names, start=-len(names)):
        if not (gain := fitted.design.scales.x_gain[column]):
            raise ValueError(f"{name} had one value in training, so there is no sensitivity to it.")
        with warnings.catch_warnings(action="ignore"):  # The values themselves have given them.
            up, down = (
                Evaluation(scheme, fitted, _bumped(features, name, column, size), times).y
                for size in (_BUMP / gain, -_BUMP / gain)
            )
        result[name] = (up - down) * gain / (2 * _BUMP)
    return result


def _bumped(features: Features, name: str, column: int, size: float) -> Features:
    x, origin, payoff = features.x.astype(np.float64), features.origin, features.payoff
    x[..., column] += size
    if origin is not None:
        given = origin.selection.given | {name: origin.selection.given[name] + size}
        origin = replace(origin, selection=replace(origin.selection, given=given))
        if payoff is not None:
            times = origin.segmentation.grid.times
            chunks = (paths for _, paths in origin.paths(times[-1:], len(x)))
            payoff = np.concatenate(
                [m.segmentation.payoff(times, m.paths, m.parameters) for m in chunks]
            )
    return replace(features, x=x, origin=origin, payoff=payoff)
