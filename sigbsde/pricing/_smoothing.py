"""Smoothing a payoff that jumps, as a digital's or a barrier's on dates does.

With all other normals fixed, the payoff is a function of the first, which sets W's end. A search
finds its largest jump. The mean over that normal is then split there, and each side is drawn on its
own and weighted by its chance. That is unbiased wherever the split falls, since the search does not
read the normal itself. Where it finds the only jump, the draws are continuous in the other normals,
which is what Sobol points need, and in today's state, which is what differences need.
"""

from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from sigbsde._types import Array
from sigbsde.pricing._estimator import Estimator
from sigbsde.pricing._monte_carlo import MonteCarlo
from sigbsde.sampling._noise import Noise

# The values of the first normal that are scanned, and how often the steepest gap is then halved.
_SCAN, _N_HALVINGS = np.array([-3.0, -1.2, -0.4, 0.4, 1.2, 3.0]), 6
# The secant rule's steps towards a barrier. They stay within the scanned values.
_N_SECANTS = 2


class Smoothed(MonteCarlo):
    """Monte Carlo whose draws on the lowest rung are split at their largest jump."""

    takes_wide_paths = False  # It sets the first normal itself.
    n_searched = len(_SCAN) + _N_HALVINGS

    def cost(self, level: int) -> float:
        return super().cost(level) * (1 if level else 1 + 0.7 * self.n_searched)

    def chunk_size(self, level: int) -> int:
        return super().chunk_size(level) * (1 if level else 2)

    def draws(self, level: int, noise: Noise, move: Any = 0.0) -> Array:
        if level:
            return super().draws(level, noise, move)
        chance, uniform = ndtr(self._split(noise, move)), ndtr(noise.first).clip(1e-12, 1 - 1e-12)
        below = self._given(ndtri(uniform * chance), noise, move)
        above = self._given(-ndtri(uniform * (1 - chance)), noise, move)
        return above + chance * (below - above)

    def _given(self, first: Array | float, noise: Noise, move: Any) -> Array:
        """Return the plain draws with these values of the first normal."""
        return super().draws(0, noise.with_first(first), move)

    def _split(self, noise: Noise, move: Any) -> Array:
        """Return the first normal at each path's largest jump."""
        scanned = np.array([self._given(first, noise, move) for first in _SCAN])
        paths = np.arange(len(noise))
        gap = np.abs(np.diff(scanned, axis=0)).sum(axis=1).argmax(axis=0)
        low, high = _SCAN[gap], _SCAN[gap + 1]
        at_low, at_high = scanned[gap, :, paths].T, scanned[gap + 1, :, paths].T
        for _ in range(_N_HALVINGS):
            found = self._given(middle := (low + high) / 2, noise, move)
            is_below = np.abs(found - at_low).sum(axis=0) > np.abs(at_high - found).sum(axis=0)
            low, at_low = np.where(is_below, low, middle), np.where(is_below, at_low, found)
            high, at_high = np.where(is_below, middle, high), np.where(is_below, found, at_high)
        return (low + high) / 2


class SmoothedBarrier(Smoothed):
    """The same, split where a path just reaches a barrier on a date. Its distance shows the way."""

    n_searched = _N_SECANTS + 1

    def _split(self, noise: Noise, move: Any) -> Array:
        def margin(first: Array) -> Array:
            return self.flows(0, noise.with_first(first), move).margin.clip(max=1e300)

        old, new = np.zeros(len(noise)), np.ones(len(noise))
        at_old = margin(old)
        for _ in range(_N_SECANTS):
            rise = (at_new := margin(new)) - at_old
            step = np.divide(at_new * (new - old), rise, out=0 * new, where=rise != 0)
            old, at_old, new = new, at_new, (new - step).clip(_SCAN[0], _SCAN[-1])
        return new


def smoothed(estimator: Estimator) -> Smoothed | None:
    """Return it smoothed, if it is plain Monte Carlo."""
    if type(estimator) is not MonteCarlo:
        return None
    is_on_dates = any(not event.is_continuous for event in estimator.seasoned.knock_outs)
    kind = SmoothedBarrier if is_on_dates else Smoothed
    return kind(estimator.seasoned, estimator.survey, estimator.ladder)
