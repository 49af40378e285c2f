"""Pilot runs, which try other ways to draw, and scouts, which look for what a sample lacks."""

from dataclasses import replace

import numpy as np

from sigbsde._types import Array
from sigbsde.engine._clock import NOTICEABLE_WORK
from sigbsde.engine._sample import MAX_GROWTH
from sigbsde.engine._scouts import N_SCOUTS, beyond, far_out
from sigbsde.pricing._methods import Methods
from sigbsde.pricing._simulation import Simulation
from sigbsde.pricing._smoothing import smoothed
from sigbsde.sampling._noise import Noise
from sigbsde.sampling._sobol import Points

# The least nominal microseconds of a pilot run that may take its time.
PILOT_COST = 5e4
# A pilot's variance is itself uncertain by about a half, so it must need this share of the work. A
# smooth payoff goes on to gain more from Sobol points, so it need not win at a pilot's size.
CLEARLY_LESS, _SMOOTH_ENOUGH = 0.6, 1.5


class Pilots:
    """Each method returns the better simulation, which is the one given if nothing else pays.

    found : what the last scouts found beyond the sample's range, as a part of the value.
    unseen : the same while the sample stays plain and so lacks it, and zero once it is wide.
    """

    unseen: Array | float = 0.0
    found: Array | float = 0.0

    def __init__(self, methods: Methods) -> None:
        self.methods = methods
        # Which trials are still to come: smoothing, other paths, and a better control variate.
        self.may_smooth = self.may_redraw = self.may_control = True

    def tried(self, best: Simulation, tolerance: Array, cost: float) -> Simulation:
        """Try what has not been tried, and may save much of the `cost` that lies ahead."""

        def better(rival: Simulation | None, share: float = CLEARLY_LESS) -> Simulation:
            is_better = rival and rival.work_for(tolerance) < share * best.work_for(tolerance)
            return rival if rival and is_better else best

        if self.may_redraw:  # A sample that lacks its tail would seem to have little noise.
            best = self.scouted(best, tolerance)
        is_wide = best.drawing.is_wide
        # Smoothing takes many values a path, and helps the lowest rung alone.
        if self.may_smooth and not is_wide and cost * best.base_share > NOTICEABLE_WORK:
            self.may_smooth = False
            if scenarios := best.scenarios.improved(smoothed):
                best = better(best.with_estimators(scenarios, PILOT_COST), _SMOOTH_ENOUGH)
                # Its search works best on a bridge, whose first normal sets W's end.
                self.may_redraw &= best.scenarios is not scenarios
        if self.may_redraw:
            self.may_redraw = False
            if best.samples[0].plan.construction.n_dimensions > 1:
                best = better(best.on_principal_components())
            return better(far_out(best.widened)) if may_widen(best) else best
        if not self.may_control or is_wide:
            return best
        if scenarios := best.scenarios.improved(lambda e: self.methods.with_less_noise(e, cost)):
            chosen = better(best.with_estimators(scenarios, PILOT_COST))
            self.may_control, best = chosen is not best, chosen
        return best

    def scouted(self, best: Simulation, tolerance: Array) -> Simulation:
        """Look for paths that pay beyond all of the sample's. If they matter, go on wide.

        Wide paths can have far more noise. So where what is found is within the tolerance, the
        plain sample grows towards it instead, for as long as that costs less.
        """
        small = np.maximum(best.figure.noise, tolerance / 4)
        if not may_widen(best) or (tails := far_out(lambda: _tails(best, small))) is None:
            return best
        self.unseen = self.found = tails
        # With fewer points than the scouts had, a wide sample might lose it again.
        if (tails <= small).all() or (wide := far_out(lambda: best.widened(N_SCOUTS))) is None:
            return best
        wide_work = wide.cost_to_reach(tolerance + 1e-150)  # A contract that has ended aims at 0.
        most_work = min(wide_work, self.methods.resources.clock.work_left())
        if (tails <= tolerance).all() and MAX_GROWTH * best.spent < most_work:
            best.samples[0].grow(MAX_GROWTH)
            best.read()
            return best
        self.unseen = 0.0
        return wide


def _tails(simulation: Simulation, small: Array) -> Array:
    """Return the size of what wide paths add to the value, beyond the lowest sample's range."""
    sums, plan = simulation.sums[0], replace(simulation.samples[0].plan, is_wide=True)

    def party(number: int) -> tuple[Array, Noise]:
        noise = plan.noise(Points.of(plan.seed + 8, range(number, number + 1), range(N_SCOUTS)))
        return simulation.scenarios.unweighted(0, noise), noise

    return np.abs(beyond(party, sums, sums.counts.sum(), small)).max(axis=0)


def may_widen(simulation: Simulation) -> bool:
    estimators = simulation.scenarios.estimators
    return not simulation.drawing.is_wide and all(e.takes_wide_paths for e in estimators)
