"""Diagnostics of a fit: an error if it has diverged, and warnings if Y0 may mislead."""

import contextlib
from typing import Any

import numpy as np

from sigbsde._types import Array
from sigbsde.payments._barrier import Barrier
from sigbsde.solver._batches import SegmentDataset
from sigbsde.solver._state import Scales
from sigbsde.solver.error_bar._held_out import Draws, HeldOutStatistics
from sigbsde.statistics._figure import Figure

# A bias below this share of Y0, or of the spread of g, is not worth a warning.
_NEGLIGIBLE = 2e-4
# An estimate that rests on fewer paths than this gets a warning. More would warn of sounder fits.
_FEW_PATHS = 20
_USE_SOLVE = "Use sigbsde.solve, which steers paths towards rare events, or more paths."
_UNSEEN = f"So Y0 and its error bar may both miss what they pay. {_USE_SOLVE}"


def check_converged(residuals: list[float]) -> None:
    """Raise if the held-out residual, listed before training and after each epoch, blew up."""
    if residuals[-1] > 3 * max(residuals[0], 1):
        raise FloatingPointError(
            f"Training diverged: the held-out residual rose from {residuals[0]:.3g} to "
            f"{residuals[-1]:.3g} times the spread of g. Lower lr, or use more segments if the "
            "driver is steep."
        )


def diagnose(
    statistics: HeldOutStatistics,
    budget: Figure,
    draws: Draws,
    residuals: list[float],
    unseen: SegmentDataset,
) -> list[str]:
    """Return the warnings for a plain fit. `draws` are those of the `unseen` paths."""
    scales = unseen.scales
    if statistics.scheme.equation.has_decisions:
        # A first rule that ends the contract at once leaves nothing to hedge. A better one does.
        residuals = [max(residuals[0], 1), *residuals[1:]]
    found = [
        _of_training(draws, residuals) or _of_bias(budget, _size(statistics, budget, scales)),
        _of_weights(draws)
        or of_rare_paths(statistics, budget, scales, unseen.y, _USE_SOLVE)
        or _of_rare_events(statistics, unseen),
        _of_stiffness(draws),
    ]
    return [doubt for doubt in found if doubt]


def _size(statistics: HeldOutStatistics, budget: Figure, scales: Scales) -> Array:
    """Return |Y0|, in standardised units."""
    mean = statistics.moments["value"].mean + budget.value
    return np.abs(scales.level / scales.scale + mean)


def _of_training(draws: Draws, residuals: list[float]) -> str | None:
    spread = np.sqrt(np.mean(draws["residual"] ** 2, axis=0))
    span = max(1, (len(residuals) - 1) // 4)
    # At a high rate the residual jumps about, and a fall from one of its peaks says nothing.
    before, last = min(residuals[-2 * span : -span]), residuals[-1]
    if last > 1.5 * residuals[0] + 0.05 or (last > 1.05 * residuals[0] and last > 0.5):
        return (
            f"Training diverged or overfitted: the held-out residual rose from {residuals[0]:.3g} "
            f"to {last:.3g} times the spread of g. Do not trust Y0 or Z. Lower lr, or use more "
            "paths."
        )
    if last < before * max(0.88**span, 0.5) and last > 0.02:
        return (
            f"Training ended while the held-out residual was still falling fast (from {before:.1%} "
            f"to {last:.1%} of the spread of g). Raise max_epochs."
        )
    if spread.max() > 0.7 and len(draws["residual"]) > 1:
        return (
            f"The hedge leaves {spread.max():.0%} of the spread of g, so Z is poor, and so is Y0 "
            "if the driver is nonlinear. Check that states, brownian and y belong together, or "
            "use more segments, paths or epochs."
        )
    return None


def _of_bias(budget: Figure, size: Array) -> str | None:
    excess = budget.bias / np.maximum(budget.noise, _NEGLIGIBLE * np.maximum(size, 1))
    if excess[i := int(excess.argmax())] <= 1:
        return None
    share = f"Bias makes up {budget.bias[i] / budget.error[i]:.0%} of y0_error_"
    if budget.parts["steps"][i] > budget.bias[i] / 2:
        return f"{share}, most of it from the model's steps. Simulate more, or use sigbsde.solve."
    if budget.parts["segments"][i] > budget.parts["network"][i]:
        return f"{share}, most of it from the segments' length. Raise n_segments."
    return (
        f"{share}, most of it from the errors of Y and Z within the segments. Raise n_segments, "
        "and then max_epochs."
    )


def _of_weights(draws: Draws) -> str | None:
    steepness = draws["steepness"].mean(axis=0).max() if "steepness" in draws else 0
    if steepness <= np.log(max(len(draws["start"]), 100)) / 3:
        return None
    return (
        f"The driver depends so strongly on z (the mean of ∫|∂f/∂z|² dt is {steepness:.3g}) that "
        "Y0 rests on rare paths, and its error bar is unreliable. Use sigbsde.solve, which steers "
        "paths there, or move the part of the driver that is linear in z into the forward "
        "drift."
    )


def of_rare_paths(
    statistics: HeldOutStatistics, budget: Figure, scales: Scales, targets: Any, cure: str
) -> str | None:
    """Warn where few paths carry Y0. It may also be small since the `targets` cancel."""
    cancelled = np.abs(targets).mean(axis=0) - np.abs(targets.mean(axis=0))
    size = _size(statistics, budget, scales) + cancelled / scales.scale
    n_effective = statistics.moments["value"].n_effective
    if ((size == 0) & (budget.noise == 0)).any():
        return f"Nothing is paid on any path, so Y0 is 0 unless a rarer event pays. {cure}"
    if (is_rare := (n_effective < _FEW_PATHS) & (budget.noise > 0.2 * size)).any():
        count = n_effective[is_rare].min()
        return f"Y0 rests on about {count:.0f} paths, so its error bar is rough. {cure}"
    return None


def _of_rare_events(statistics: HeldOutStatistics, unseen: SegmentDataset) -> str | None:
    """Warn of a jump or a knock-out that few paths meet, whose effect the standard error misses.

    By the rule of three, an event that none of n paths meets may still have the chance 3 / n.
    """
    features, scales, n = unseen.features, unseen.scales, statistics.moments["value"].n
    x = features.layout.market.removed_from(features.x[unseen.rows[:_FEW_PATHS], 0])
    times = features.grid.times
    if (law := features.jumps) is not None:
        expected = n * np.ptp(times) * law.rates(features.x).mean()
        if 0 < expected < _FEW_PATHS:
            return f"All the paths that give Y0 have about {expected:.2g} jumps. {_UNSEEN}"
    value = scales.level + scales.scale * statistics.moments["value"].mean
    if features.stopped is None:
        return None
    exits = features.stopped.exits
    for i, event in enumerate(features.contract.knock_outs):
        barrier = Barrier(event, i, times, features.layout.parameters)
        count = n * np.mean((exits.times < np.inf) & (exits.event == i), axis=0)
        t = np.full(len(x), times[0])
        with contextlib.suppress(ValueError):  # A rebate need not be defined off its barrier.
            at_stake = np.abs(barrier.rebate(t, x) - value) * (barrier.distance(t, x) < np.inf)
            is_large = 3 / n * at_stake.max(axis=0) > scales.scale * statistics.budget().error
            if (fewest := np.where(is_large, count, np.inf).min()) < _FEW_PATHS:
                return f"About {fewest:.0f} of {n:,} paths are knocked out. {_UNSEEN}"
    return None


def _of_stiffness(draws: Draws) -> str | None:
    stiffness = draws["stiffness"].mean(axis=0).max() if "stiffness" in draws else 0
    if stiffness <= 1:
        return None
    return (
        f"The segments are too long for this driver: |∂f/∂y| Δt is {stiffness:.3g}, so Y0 may "
        "have a large bias. Use more segments."
    )
