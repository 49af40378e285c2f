"""Held-out statistics: Y0 and the parts of its error, from paths that were not trained on."""

from collections import defaultdict

import numpy as np
import torch

from sigbsde._checks import NotFiniteError
from sigbsde._types import Array
from sigbsde.solver._batches import SegmentDataset, Sweep
from sigbsde.solver._inference import evaluate
from sigbsde.solver._tensors import float_tensor
from sigbsde.solver.error_bar._continuous_exercise import (
    date_bias,
    date_draws,
    game_bias,
    game_draws,
)
from sigbsde.solver.error_bar._first_hedge import FirstHedge
from sigbsde.solver.error_bar._refinement import refine
from sigbsde.solver.schemes._scheme import Scheme
from sigbsde.statistics._figure import Figure
from sigbsde.statistics._running_moments import RunningMoments

Draws = dict[str, Array]
# Refinement may stop after this many paths. Fewer is faster, and judges the bias less surely.
_LEAST_REFINED = 600


class HeldOutStatistics:
    """The moments of a trained scheme's draws. More paths can be added at any time.

    hedge : the sums for Z0. `is_limit` is theirs.
    """

    def __init__(self, scheme: Scheme, is_limit: bool | None = None) -> None:
        self.hedge = FirstHedge(scheme, is_limit)
        # Y is a difference from its usual level, in float32.
        self.rounding = 1e-7 * (scheme.equation.level / scheme.equation.scale).abs().cpu().numpy()
        self.scheme, self.moments = scheme, defaultdict[str, RunningMoments](RunningMoments)
        self.loadings: Array | None = None

    def draws(self, dataset: SegmentDataset, scheme: Scheme | None = None) -> Draws:
        """Return `Scheme.evaluate`'s draws, and "value" for Y0. `scheme` may have finer steps."""
        draws = evaluate(scheme or self.scheme, dataset)
        if not all(np.isfinite(values).all() for values in draws.values()):
            raise FloatingPointError(
                "Training diverged: the held-out residuals are not finite. Lower lr, or use more "
                "segments if the driver is steep."
            )
        draws["uncontrolled"] = draws["correction"].copy()  # The controls would bias Z0.
        if (controls := draws.pop("controls", None)) is not None:
            if self.loadings is None:
                self.loadings = _loadings(draws["correction"], controls)
            draws["correction"] -= (controls * self.loadings).sum(axis=2)
        draws["value"] = draws["start"] + draws["correction"]
        if "thinned" in draws:
            equation, losses = self.scheme.equation, draws.pop("thinned")
            if equation.bsde.is_game:
                draws |= game_draws(losses, equation.bsde, equation.node_times.cpu().numpy())
            else:
                draws |= date_draws(losses)
            draws["value"] += draws["dates"]
            draws["uncontrolled"] += draws["dates"]
        return draws

    def add(self, dataset: SegmentDataset, n_scrambles: int = 0) -> Draws:
        """Add independent paths, or those of so many scrambles of Sobol points."""
        draws = self.draws(dataset)
        for name in {"value", "correction", "dates", "dates_gap"} & set(draws):
            self.moments[name].add(draws[name], n_scrambles)
        for name in {"upper", "lower"} & set(draws):
            self.moments[name].add(draws["start"] + draws[name], n_scrambles)
        if self.scheme.measures_z0:
            self.hedge.add(dataset, draws["uncontrolled"], draws["first"])
        self._refine(dataset)
        return draws

    @property
    def date_gain(self) -> Array | float:
        """What exercise between the nodes adds. It is part of "value", and not of "correction"."""
        return self.moments["dates"].mean if "dates" in self.moments else 0.0

    @property
    def date_bias(self) -> Array | float:
        if "dates" not in self.moments:
            return 0.0
        gain = self.moments["dates"].mean
        gaps = self.moments["dates_gap"]
        bsde = self.scheme.equation.bsde
        gap = np.sign(gaps.mean) * gaps.significant
        return game_bias(gain, gap, bsde.has_trigger) if bsde.is_game else date_bias(gain, gap)

    @property
    def rule_loss(self) -> Array | float:
        """The distance to the further bound. No residual shows what a rule misses in the past."""
        sides = [self.moments[name].mean for name in ("lower", "upper") if name in self.moments]
        if not self.scheme.has_memory or not sides:
            return 0.0
        gaps = np.abs(sides - (self.moments["value"].mean - self.date_gain))
        return gaps.max(axis=0)

    def budget(self) -> Figure:
        """Return what is to be added to the mean of the draws, with all the errors of that sum."""
        value = self.moments["value"]
        # A holder gains by exercise between the nodes, whatever the extrapolation says.
        shortfall = np.maximum(-self.date_gain, 0) * (not self.scheme.equation.bsde.is_game)
        own = Figure(
            shortfall + 0 * value.mean,
            value.half_width,
            value.stderr,
            segments=self.date_bias,
            network=self.rounding + self.rule_loss,
        )
        if "gain" not in self.moments:
            return own
        gain, curvature = self.moments["gain"], self.moments["curvature"]
        # A gain that noise could explain would only add that noise to Y0.
        is_taken = (np.abs(gain.mean) > 2 * gain.stderr) & self.scheme.is_corrected
        # The true second-order term lies mostly between zero and its estimate, so take half.
        bend = curvature.mean / 2 * self.scheme.is_corrected
        doubt = np.maximum(self.moments["doubt"].mean - self.rule_loss, 0)
        return own + Figure(
            gain.mean * is_taken + bend,
            gain.half_width,
            gain.stderr * is_taken,
            segments=gain.significant * ~is_taken + self.moments["remainder"].significant / 2,
            network=np.abs(curvature.mean - bend) + doubt,
        )

    @torch.no_grad()
    def _refine(self, dataset: SegmentDataset) -> None:
        scheme, features, subsegments = self.scheme, dataset.features, dataset.features.subsegments
        if subsegments is None or not (scheme.equation.has_driver or scheme.equation.has_decisions):
            return
        rows = dataset.rows[subsegments.slots[dataset.rows] >= 0]
        refined = SegmentDataset(features, dataset.targets, dataset.scales, rows)
        size = max(64, 2 * Sweep(refined).size // subsegments.parts.shape[2])
        times = float_tensor(features.grid.times[subsegments.points]).to(scheme.trend)
        for first in range(0, len(rows) if len(rows) > 1 else 0, size):
            slots = subsegments.slots[rows[first : first + size]]
            batch = refined[first : first + size][0].to(times.device)
            x, parts = (
                float_tensor(v[slots]).to(times) for v in (subsegments.x, subsegments.parts)
            )
            try:
                draws = refine(scheme, batch, times, x, parts)
            except NotFiniteError as error:
                raise ValueError(
                    f"{error} Y0's error bar needs the driver near the solution."
                ) from None
            draws["gain"] = (
                draws.pop("finer") - scheme.evaluate(batch, with_bounds=False)["correction"]
            )
            for name, values in draws.items():
                self.moments[name].add(values.cpu().double().numpy())
            if first + size >= _LEAST_REFINED and self._is_bias_negligible():
                return

    def _is_bias_negligible(self) -> bool:
        """Return whether refining more paths could hardly change the error bar."""
        parts = (self.moments[name] for name in ("gain", "remainder", "curvature", "doubt"))
        widths = sum(part.half_width for part in parts)
        return bool(np.all(widths < self.moments["value"].half_width / 6))


def _loadings(draws: Array, controls: Array) -> Array:
    """Return the coefficients (k, n_controls) of the control variates, by least squares.

    They remove the noise that a poor network adds, or one that cannot resolve a rare event's small
    value. They are zero unless a fit on each half of the paths cuts the other half's variance.
    """
    loadings = np.zeros(controls.shape[1:])
    for i in range(draws.shape[1]):
        y, x = draws[:, i], np.column_stack([np.ones(len(draws)), controls[:, i]])
        halves = slice(0, None, 2), slice(1, None, 2)
        fits = [np.linalg.lstsq(x[half], y[half], rcond=1e-7)[0] for half in halves]
        errors = [y[half] - x[half] @ fit for half, fit in zip(halves, fits[::-1], strict=True)]
        if all(
            error.var() < 0.7 * y[half].var() for error, half in zip(errors, halves, strict=True)
        ):
            loadings[i] = np.linalg.lstsq(x, y, rcond=1e-7)[0][1:]
    return loadings
