"""Y0 and Z0, their error bars, and the bounds of Y0, in the user's units."""

from dataclasses import replace

import numpy as np

from sigbsde._types import Array
from sigbsde.contract._regimes import n_regimes_of
from sigbsde.features._features import Features
from sigbsde.solver._batches import SegmentDataset
from sigbsde.solver._inference import batches
from sigbsde.solver._start_surface import Surface, fit_surface
from sigbsde.solver._state import Bounds, Estimate
from sigbsde.solver.error_bar._held_out import HeldOutStatistics
from sigbsde.statistics._figure import Figure

# The least relative error of Y0, since the driver and the network run in float32.
FLOAT32_ROUNDING = 2e-7
# The paths on which the start surface is regressed. More lowers its noise, and takes longer.
_MAX_SURFACE_PATHS = 300_000


def estimate(
    statistics: HeldOutStatistics, budget: Figure, data: SegmentDataset, bounds: Bounds
) -> Estimate:
    """Return Y0 with its error bar and bounds. `data` has some of the `statistics`' paths."""
    scheme, moments, scales = statistics.scheme, statistics.moments, data.scales
    shift = moments["correction"].mean + budget.value + statistics.date_gain
    starts = data.features.x[:, 0]
    if (starts != starts[0]).any():
        return Estimate(shift)

    def summary(mean: Array, *errors: Array) -> tuple[Array, ...]:
        value = value_at_start(
            data.features, bounds.clip(scales.level + scales.scale * (mean + budget.value))
        )
        return value, *(
            np.hypot(scales.scale * error, FLOAT32_ROUNDING * value) for error in errors
        )

    y0, stderr, error = summary(moments["value"].mean, budget.stderr, budget.error)
    error = np.maximum(error, 2 * stderr)  # Rounding counts twice, like any standard error.
    result = Estimate(shift, starts[0].copy(), y0, stderr, error)
    result = replace(result, error_budget=error_budget(budget, scales.scale, error))
    if hedge := statistics.hedge.result(data, budget.bias + np.abs(budget.value)):
        z0, z0_error = (scales.scale[:, None] * part for part in hedge)
        result = replace(result, z0=z0, z0_error=z0_error + 2 * FLOAT32_ROUNDING * np.abs(z0))
    equation = scheme.equation
    if not equation.has_decisions or not equation.is_linear(
        next(batches(scheme, data)).x, data.features.n_noises
    ):
        return result
    (least, lower_stderr), (most, upper_stderr) = (
        summary(*bound) for bound in _dual_bounds(statistics, budget)
    )
    return replace(
        result,
        y0_bounds=(np.minimum(least, y0), np.maximum(most, y0)),  # Noise could cross them.
        y0_bounds_stderr=(lower_stderr, upper_stderr),
    )


def _dual_bounds(statistics: HeldOutStatistics, budget: Figure) -> list[tuple[Array, Array]]:
    """Return the lower and the upper bound, each with its standard error.

    A side on which no one gains by hindsight is bounded by the value of the learned rules. Both are
    for exercise at the nodes, and then take in what exercise between them may add.
    """
    moments, gain, bias = statistics.moments, statistics.date_gain, statistics.date_bias
    is_game, rules = statistics.scheme.equation.bsde.is_game, moments["value"].mean - gain
    noise = moments["dates"].stderr if is_game else 0.0
    between = {"lower": gain - bias if is_game else np.minimum(gain, 0), "upper": gain + bias}
    return [
        (moments[side].mean + added, np.hypot(moments[side].stderr, noise))
        if side in moments
        else (rules + added, budget.stderr)
        for side, added in between.items()
    ]


def unseen_bias(budget: Figure) -> Array:
    """Return the likely bias of later values: that left in Y0, plus what was taken off Y0 alone."""
    corrections = np.sqrt(np.maximum(budget.value**2 - budget.stderr**2, 0))
    return corrections + (budget.bias - budget.ranges) / 2  # That is a half-width already.


def value_at_start(features: Features, after: Array) -> Array:
    """Return Y0 (k,), given the value just `after` any events at time 0.

    With several rights, the scheme's draws have applied those events already.
    """
    if n_regimes_of(features.payments.events) > 1:
        return after
    return features.due(slice(1)).at([0]).value(after[None, None])[0, 0]


def error_budget(budget: Figure, scale: Array, error: Array) -> dict[str, Array]:
    """Return the parts of `error`, in the user's units."""
    parts = {name: scale * part for name, part in budget.parts.items()}
    return parts | {"rounding": np.maximum(error - sum(parts.values()), 0)}


def start_surface(statistics: HeldOutStatistics, data: SegmentDataset) -> Surface | None:
    """Regress Y0's correction on the start. It has no error bar, so training paths may serve."""
    layout, rows = data.features.layout, data.rows[:_MAX_SURFACE_PATHS]
    starts, n_parameters = data.features.x[rows, 0], len(layout.parameters)
    columns = np.r_[: layout.n_states, layout.n_x - n_parameters : layout.n_x]
    if not (columns := columns[np.ptp(starts[:, columns], axis=0) > 0]).size:
        return None
    draws = statistics.draws(SegmentDataset(data.features, data.targets, data.scales, rows))
    return fit_surface(starts, columns, draws["value"] - draws["start"])
