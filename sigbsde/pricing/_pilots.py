"""Pilot runs, which try other ways to draw, and scouts, which look for what a sample lacks."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from sigbsde._types import Array
from sigbsde.pricing._methods import Methods
from sigbsde.pricing._monte_carlo import MonteCarlo
from sigbsde.pricing._simulation import Simulation
from sigbsde.sampling._sobol import Points

# The least nominal microseconds of a pilot run that may take its time.
PILOT_COST = 1e5
# Smoothing takes many values a path, so it is tried only with this much work ahead on the lowest
# rung, which is all that it smooths.
_SMOOTHING_COST = 1e6
# A pilot's variance is itself uncertain by about a half, so it must need this share of the work. A
# smooth payoff goes on to gain more from Sobol points, so it need not win at a pilot's size.
_CLEARLY_LESS, _SMOOTH_ENOUGH = 0.6, 1.5
# Wide paths that look for what the sample lacks, and the weight below which one counts as rare.
_N_SCOUTS, _RARE = 512, 0.1


class Pilots:
    """Each method returns the better simulation, which is the one given if nothing else pays.

    unseen : what the last scouts found beyond the sample, if that was too little to go on wide.
    """

    unseen: Array | float = 0.0

    def __init__(self, methods: Methods) -> None:
        self.methods = methods
        self.may_smooth = self.may_rotate = self.may_control = True

    def tried(self, best: Simulation, tolerance: Array, cost: float) -> Simulation:
        """Try what has not been tried, and may save much of the `cost` that lies ahead."""

        def better(rival: Simulation | None, share: float = _CLEARLY_LESS) -> Simulation:
            is_better = rival and rival.work_for(tolerance) < share * best.work_for(tolerance)
            return rival if rival and is_better else best

        if self.may_rotate:  # A sample that lacks its tail would seem to have little noise.
            best = self.scouted(best, tolerance)
        is_wide = best.drawing.is_wide
        if self.may_smooth and not is_wide and cost * best.base_share > _SMOOTHING_COST:
            self.may_smooth = False
            if scenarios := best.scenarios.improved(self.methods.smoothed):
                best = better(best.with_estimators(scenarios, PILOT_COST), _SMOOTH_ENOUGH)
                # The search works best on W's end.
                self.may_rotate &= best.scenarios is not scenarios
        if self.may_rotate:
            self.may_rotate = False
            while (best := better(last := best.without_base())) is last:
                pass
            if best.samples[0].plan.construction.n_dimensions > 1:
                best = better(best.on_principal_components())
            return better(_far_out(best.widened)) if may_widen(best) else best
        if not self.may_control or is_wide:
            return best
        if scenarios := best.scenarios.improved(lambda e: self.methods.with_less_noise(e, cost)):
            chosen = better(best.with_estimators(scenarios, PILOT_COST))
            self.may_control, best = chosen is not best, chosen
        return best

    def scouted(self, best: Simulation, tolerance: Array) -> Simulation:
        """Look for paths that pay beyond all of the sample's. If they matter, go on wide."""
        if not may_widen(best):
            return best
        sums, plan = best.sums[0], replace(best.samples[0].plan, is_wide=True)

        def search() -> Simulation | None:
            noise = plan.noise(Points.of(plan.seed + 8, range(1), range(_N_SCOUTS)))
            draws, weights = best.scenarios.unweighted(0, noise), noise.weights
            beyond = draws - draws.clip(sums.least[..., None], sums.greatest[..., None])
            tails = np.abs((beyond * weights * (weights < _RARE)).mean(axis=-1)).max(axis=0)
            matters = (tails > np.maximum(best.figure.noise, tolerance / 4)).any()
            self.unseen = 0.0 if matters else tails
            return best.widened() if matters else None

        return _far_out(search) or best


def may_widen(simulation: Simulation) -> bool:
    """A network has its own importance sampling, and smoothing sets the first normal itself."""
    estimators = simulation.scenarios.estimators
    return not simulation.drawing.is_wide and all(isinstance(e, MonteCarlo) for e in estimators)


def _far_out(work: Callable[[], Simulation | None]) -> Simulation | None:
    """Return the result of work on wide paths, or None if the problem is undefined there."""
    try:
        with np.errstate(all="ignore"):
            return work()
    except (ValueError, ArithmeticError):
        return None
