"""Held-out statistics: Y0 and the parts of its error, from paths that were not trained on."""

from collections import defaultdict

import numpy as np
import torch

from sigbsde._checks import NotFiniteError
from sigbsde._types import Array
from sigbsde.solver._batches import SegmentDataset, Sweep
from sigbsde.solver._inference import evaluate
from sigbsde.solver._tensors import float_tensor
from sigbsde.solver.error_bar._continuous_exercise import date_bias, game_bias, is_smooth
from sigbsde.solver.error_bar._first_hedge import N_JUDGED, FirstHedge
from sigbsde.solver.error_bar._refinement import refine
from sigbsde.solver.schemes._scheme import Scheme
from sigbsde.statistics._figure import Figure
from sigbsde.statistics._running_moments import RunningMoments

Draws = dict[str, Array]


class HeldOutStatistics:
    """The moments of a trained scheme's draws. More paths can be added at any time.

    hedge : the sums for Z0, which take `is_limit`.
    loadings : the coefficients of the control variates, from the first paths.
    is_smooth : whether the value is sure to meet an obstacle smoothly, from the same paths.
    """

    def __init__(self, scheme: Scheme, is_limit: bool | None = None) -> None:
        self.hedge = FirstHedge(scheme, is_limit)
        # Y is a difference from its usual level, in float32.
        self.rounding = 1e-7 * (scheme.equation.level / scheme.equation.scale).abs().cpu().numpy()
        self.scheme, self.moments = scheme, defaultdict[str, RunningMoments](RunningMoments)
        self.loadings: Array | None = None
        self.is_smooth = False

    def draws(self, dataset: SegmentDataset, scheme: Scheme | None = None) -> Draws:
        """Return `Scheme.evaluate`'s draws, and "value" for Y0. `scheme` may have finer steps."""
        draws = evaluate(scheme or self.scheme, dataset)
        if not all(np.isfinite(values).all() for values in draws.values()):
            raise FloatingPointError(
                "Training diverged: the held-out residuals are not finite. Lower lr, or use more "
                "segments if the driver is steep."
            )
        draws["uncontrolled"] = draws["correction"].copy()
        if (controls := draws.pop("controls", None)) is not None:
            if self.loadings is None:
                self.loadings = _loadings(draws["correction"], controls)
            draws["correction"] -= (controls * self.loadings).sum(axis=2)
        draws["value"] = draws["start"] + draws["correction"] + draws.get("dates", 0)
        return draws

    def add(self, dataset: SegmentDataset, n_scrambles: int = 0) -> Draws:
        """Add independent paths, or those of so many scrambles of Sobol points."""
        draws, bsde = self.draws(dataset), self.scheme.equation.bsde
        if bsde.is_american and "dates" not in self.moments:
            self.is_smooth = is_smooth(dataset.features.take(dataset.rows[:N_JUDGED]), bsde)
        for name in {"value", "correction", "dates", "dates_gap"} & set(draws):
            self.moments[name].add(draws[name], n_scrambles)
        for name in {"upper", "lower"} & set(draws):
            self.moments[name].add(draws["start"] + draws[name], n_scrambles)
        if self.scheme.measures_z0:  # The controls would bias Z0.
            self.hedge.add(dataset, draws["uncontrolled"] + draws.get("dates", 0), draws["first"])
        self._refine(dataset, draws["uncontrolled"])
        return draws

    @property
    def date_gain(self) -> Array | float:
        """What exercise between the nodes adds. It is part of "value", and not of "correction"."""
        return self.moments["dates"].mean if "dates" in self.moments else 0.0

    @property
    def date_bias(self) -> Array | float:
        if "dates" not in self.moments:
            return 0.0
        gaps, bsde = self.moments["dates_gap"], self.scheme.equation.bsde
        gain = self.moments["dates"].mean
        if bsde.is_game:  # A gap is known no better than its noise.
            return game_bias(gain, np.maximum(gaps.significant, gaps.stderr), bsde.has_trigger)
        return date_bias(gain, np.sign(gaps.mean) * gaps.significant, is_smooth=self.is_smooth)

    @property
    def rule_loss(self) -> Array | float:
        """What an exercise rule may lose by missing some of the past, which no residual shows.

        It is taken as the distance to the further dual bound.
        """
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
    def _refine(self, dataset: SegmentDataset, corrections: Array) -> None:
        """Add the draws of `refine`. Its "gain" is the change from the rows' `corrections`."""
        scheme, features, subsegments = self.scheme, dataset.features, dataset.features.subsegments
        if subsegments is None or not (scheme.equation.has_driver or scheme.equation.has_decisions):
            return
        slots = subsegments.slots[dataset.rows]
        positions = np.flatnonzero(slots >= 0)
        size = max(64, 2 * Sweep(dataset).size // subsegments.parts.shape[2])
        times = float_tensor(features.grid.times[subsegments.points]).to(scheme.trend)
        for first in range(0, len(positions) if len(positions) > 1 else 0, size):
            some = positions[first : first + size]
            x, parts = (
                float_tensor(v[slots[some]]).to(times) for v in (subsegments.x, subsegments.parts)
            )
            try:
                found = refine(scheme, dataset[some][0].to(times.device), times, x, parts)
            except NotFiniteError as error:
                raise ValueError(
                    f"{error} Y0's error bar needs the driver near the solution."
                ) from None
            draws = {name: values.cpu().double().numpy() for name, values in found.items()}
            draws["gain"] = draws.pop("finer") - corrections[some]
            for name, values in draws.items():
                self.moments[name].add(values)
            if first + size >= N_JUDGED and self._is_bias_negligible():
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
