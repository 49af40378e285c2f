"""Rounds for a mean-field problem: each solves under a given mean, and then finds a better one."""

from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.pipeline import Pipeline

from sigbsde._fbsde import FBSDE
from sigbsde._types import Array
from sigbsde.callables._kept import KeptProblem
from sigbsde.contract._grid import Grid
from sigbsde.coupled._anderson import Anderson
from sigbsde.coupled._conditional_mean import ConditionalMean
from sigbsde.coupled._coupling import ADVICE, GAINING, CoupledRounds
from sigbsde.coupled._damping import has_stalled
from sigbsde.coupled._first_guess import with_mean
from sigbsde.coupled._following_mean import FollowingMean
from sigbsde.coupled._particles import Averaged, averaged, particle_noise
from sigbsde.coupled._policy_measurement import PolicyMeasurement
from sigbsde.rounds._rounds import Fit
from sigbsde.rounds._sampler import Sampler
from sigbsde.rounds._settings import Settings
from sigbsde.sampling._noise import Noise
from sigbsde.solver._fitting import Trained
from sigbsde.solver._state import Fitted
from sigbsde.statistics._figure import Figure

# The mean has settled once a round moves it by less than this share of the spread of `mean_of`.
# Less takes more rounds, and may fall below the networks' noise, which is about the second share.
_SETTLED, _NOISE = 0.02, 0.003
# The rounds without progress that count as failure. More copes with stronger coupling.
_PATIENCE = 7
# Groups of particles in a coarse round, and the most values of W. More is less noise in the mean.
_N_GROUPS, _MAX_VALUES = 2**10, 2**24
# Paths on which means are compared, and on which Y0's sensitivity to them is measured.
_N_COMPARED, _N_BUMPED = 64, 500
# Beyond this share of the spread, what the regression misses is worth a warning.
_MAX_MISS = 0.1


class MeanFieldRounds(CoupledRounds):
    """`stated` is the user's own problem.

    images : the mean that each round's solution gave.
    gaps : how far that lay from the one that the round took, relative to the spread.
    """

    def __init__(self, *args: Any, stated: FBSDE) -> None:
        super().__init__(*args)
        self.stated, self.anderson, self.gaps = stated, Anderson(), list[float]()
        self.images: list[ConditionalMean] = []
        # The mean takes up Y's errors between the nodes, and moves whenever those change.
        if not self.settings.has_many_states:
            self.settings = self.settings.with_more_segments() or self.settings
        times = self.sampler.grid(self.settings.n_steps, 1).times
        n_noises = max(self._model.mean.n_common, 1)
        self.compared = (
            times,
            Noise.on_bridge(times, n_noises, self.seed, _N_COMPARED).brownian(times),
        )
        self.found = averaged(self._model, times, self._noise(times, _N_GROUPS // 4))
        self.next_mean = self.found.mean

    @property
    def _model(self) -> FollowingMean:
        assert isinstance(self.sampler.problem.forward, FollowingMean)
        return self.sampler.problem.forward

    def run(self) -> str | None:
        limit = super().run()
        if self.is_coarse:  # It was cut short, before any round had measured the mean's part.
            self._bound(self.latest, self._model.but(policy=self.latest.policy))
        return limit

    def finished(self, n_steps: int, end: float) -> tuple[Fitted, list[str]]:
        fitted, doubts = super().finished(n_steps, end)
        return replace(fitted, problem=KeptProblem(self.stated).copied()), doubts

    @property
    def _is_far(self) -> bool:
        return super()._is_far or (self.is_coarse and self.gaps[-1] > _SETTLED)

    @property
    def _is_gaining(self) -> bool:
        is_first_fine = not self.is_coarse and len(self.bars) < 2
        return is_first_fine or len(self.gaps) < 2 or self.gaps[-1] < GAINING * self.gaps[-2]

    @property
    def _is_moving(self) -> bool:
        return self.gaps[-1] > _NOISE

    def _unsettled(self, latest: PolicyMeasurement) -> str | None:
        moves = ", ".join(f"{min(gap, 9.99):.1%}" for gap in self.gaps[-8:])
        own = f"Round after round, the mean moved by {moves} of the spread of mean_of."
        return own if self.gaps[-1] > _SETTLED else super()._unsettled(latest)

    def _doubt(self, latest: Any) -> str | None:
        miss = np.max(self.found.miss / self.found.spread)
        own = (
            f"The mean is too far from a polynomial in the common noise: {miss:.0%} of the spread "
            "of mean_of is missed, so the error bar is in doubt."
        )
        return super()._doubt(latest) or (own if miss > _MAX_MISS else None)

    def train(self, settings: Settings, fit: Fit | None = None) -> None:
        self.sampler = self._under(self.sampler, self.next_mean)
        self._compensate()
        super().train(settings, fit)
        if has_stalled(self.gaps, _PATIENCE, _SETTLED):
            unsettled = self._unsettled(self.latest)
            raise RuntimeError(f"The iteration does not contract. {unsettled} {ADVICE}")

    def _under(self, sampler: Sampler, mean: ConditionalMean) -> Sampler:
        forward: Any = sampler.problem.forward
        problem, contract = with_mean(self.stated, forward.but(mean=mean), sampler.contract)
        return replace(sampler, problem=problem, contract=contract)

    def _noise(self, times: Array, n_groups: int) -> Array:
        while n_groups > 2**8 and 4 * n_groups * len(times) * self._model.n_brownian > _MAX_VALUES:
            n_groups //= 2
        return particle_noise(self._model, times, n_groups, next(self.sampler.seeds))

    def _measure(
        self, trained: Trained, pipeline: Pipeline, sampler: Sampler, settings: Settings
    ) -> PolicyMeasurement:
        latest = super()._measure(trained, pipeline, sampler, settings)
        model, grid = self._model.but(policy=latest.policy), latest.grid
        # The particles grow with the training, or their noise would set a floor to the bar.
        n_groups = _N_GROUPS * (1 if self.is_coarse else 2 * max(1, settings.n_epochs // 12))
        self.found = averaged(model, grid.times, self._noise(grid.times, n_groups))
        self._accelerate(model.mean, self.found)
        if not self.is_coarse:
            self._bound(latest, model)
        return latest

    def _accelerate(self, taken: ConditionalMean, found: Averaged) -> None:
        values = [mean(*self.compared) for mean in (taken, found.mean)]
        self.anderson.add(*values)
        self.gaps.append(float(np.max(_size(values[1] - values[0]) / found.spread)))
        self.images.append(found.mean)
        weights, times = self.anderson.weights(found.spread, _NOISE), found.mean.times
        coefficients = np.tensordot(weights, [m.on(times).coefficients for m in self.images], 1)
        self.next_mean = replace(found.mean, coefficients=coefficients)
        self.is_near &= self.gaps[-1] < 0.5

    def _steps_bias(self, model: FollowingMean, grid: Grid) -> Array:
        """Return the bias of the mean's coefficients, from the same particles on coarser grids."""
        brownian = self._noise(grid.times, _N_GROUPS // 4)
        points = [grid.thinned(np.empty(0), stride) for stride in (4, 2, 1)]
        times = grid.times[points[0]]  # Between these, the coarsest would show its interpolation.
        means = [averaged(model, grid.times[p], brownian[:, p]).mean.on(times) for p in points]
        values = [mean(times, brownian[:_N_COMPARED, points[0]]) for mean in means]
        first, last = map(_size, np.diff(values, axis=0))
        factor = 1 / np.clip(first / (last + 1e-300) - 1, 1, 3)  # At an order from 1 to 2.
        bias = factor * (means[2].coefficients - means[1].coefficients)
        return replace(means[2], coefficients=bias).on(grid.times).coefficients

    def _segments_bias(self, grid: Grid) -> Array:
        """Return the mean's bias from the interpolator's trapezoid rule, (m,).

        That errs as the cube of the time to the next node. So the mean jumps at each node, by four
        times its average error.
        """
        nodes = grid.nodes[:-1][grid.nodes[:-1] >= 3]
        jumps = np.diff(self.found.levels, 3, axis=0)[nodes - 3]
        return jumps.sum(axis=0) / max(len(jumps), 1) / 4

    def _bound(self, latest: PolicyMeasurement, model: FollowingMean) -> None:
        """Add to the bar what the mean's residual, its steps and the segments may do to Y0."""
        found, seed = self.found, next(self.sampler.seeds)
        taken = model.mean.on(found.mean.times)

        def y0_with(shift: Array | float) -> Array:
            mean = replace(taken, coefficients=taken.coefficients + shift)
            sampler = self._under(latest.sampler, mean)
            paths = sampler.paths(_N_BUMPED, latest.grid.times, seed)
            transformer = clone(latest.pipeline[0]).fit(paths)
            reader = latest.reader._replace(sampler=sampler, transformer=transformer)
            return latest.statistics.draws(reader.dataset(paths, 0))["value"].mean(axis=0)

        y0, constant = y0_with(0.0), np.arange(len(taken.products))[:, None] == 0
        bumps = np.diag(_SETTLED * found.spread)
        slopes = np.abs([(y0_with(constant * bump) - y0) / bump.sum() for bump in bumps])

        def effect(shift: Array) -> Array:
            """Try it as it is, and with one sign throughout, in case it cancels by chance."""
            steady = _size(replace(taken, coefficients=shift)(*self.compared).mean(axis=0)[None])
            direct = np.abs(y0_with(shift) - y0)
            return np.maximum(direct, steady @ slopes)

        amplification = self.anderson.amplification(found.spread)
        residual = effect(found.mean.coefficients - taken.coefficients)
        parts = {
            "coupling": np.hypot(residual, found.noise @ slopes),
            "segments": np.abs(self._segments_bias(latest.grid)) @ slopes,
        }
        if latest.steps is not None:
            parts["steps"] = effect(self._steps_bias(model, latest.grid))
        latest.of_mean = Figure(**parts) * amplification


def _size(values: Array) -> Array:
    return np.sqrt(np.mean(values**2, axis=(0, 1)))
