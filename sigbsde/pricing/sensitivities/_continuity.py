"""Whether the paths' own slopes explain what a bump does to them.

They do unless a payment jumps, and then a pathwise derivative would leave that out without a sign.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from sigbsde._types import Array
from sigbsde.engine._scouts import N_SCOUTS, far_out
from sigbsde.pricing.sensitivities._arguments import Argument
from sigbsde.pricing.sensitivities._slopes import Neighbourhood
from sigbsde.sampling._noise import Noise
from sigbsde.sampling._sobol import Points
from sigbsde.statistics._differences import beyond_the_slopes

# The bump, as a share of the scales, and the paths. More of either meets rarer jumps.
_BUMP, _N_PATHS = 0.1, 4 * N_SCOUTS
# A model that refuses the bump gets the next of these.
_BUMPS = np.outer(_BUMP / 2 ** np.arange(7), [1, -1]).ravel()
# A close check is repeated on so many pieces of the bump.
_N_PIECES = 8
# The share of the slopes that may stay unexplained. It joins the bar.
_SLIGHT = 0.01


class Check(NamedTuple):
    """Along a `direction` of one argument's entries, for each contract.

    slope, size : the mean of the paths' slopes, and that of their absolute values.
    unexplained : the mean of what a bump does beyond them.
    jump : the usual size of that, where it happens.
    """

    direction: Array
    slope: Array
    size: Array
    unexplained: Array
    jump: Array

    def holds(self, tolerance: Array | float) -> bool:
        return bool((self.unexplained <= np.minimum(_SLIGHT * self.size, tolerance)).all())


class Continuity:
    """Checks on the lowest rung. Its `noise` is wide if the problem allows, to meet rare levels."""

    def __init__(self, around: Neighbourhood) -> None:
        self.around, plain = around, around.plain
        plan = around.drawing.plan(plain.draws, [plain], 0)
        points = Points.of(plan.seed + 9, range(1), range(min(_N_PATHS, plan.chunk_size)))
        self.noise = Noise(points, plan.construction, True, plan.wide_jumps)
        if (values := far_out(lambda: plain.draws(0, self.noise))) is None:
            self.noise = Noise(points, plan.construction)
            values = plain.draws(0, self.noise)
        self.values = values
        self.weights = (self.noise.weights if self.noise.is_wide else 1) / np.ones(len(self.noise))
        self.weights /= len(self.noise)

    def check(self, argument: Argument) -> Check | None:
        """Return None if the model takes no bump."""
        direction = self._direction(argument)
        for bump in _BUMPS:
            along = partial(self._along, argument, direction, bump)
            if (found := far_out(partial(along, 1))) is not None:
                # A slope that turns leaves a little too. Pieces remove that, but not a jump's part.
                is_close = found.holds(np.inf) and not found.holds(self.around.pricer.tolerance)
                return far_out(partial(along, _N_PIECES)) if is_close else found
        return None

    def changes_payments(self, argument: Argument) -> bool:
        """Return whether a bump may change what is paid on paths that stay as they are."""
        arguments, plain = self.around.arguments, self.around.plain
        if not arguments.is_read(argument):
            return False
        flows, direction = plain.flows(0, self.noise), self._direction(argument)

        def values(bump: float) -> Array:
            bumped = arguments.estimator(plain, {argument: bump * direction})
            return replace(flows, seasoned=bumped.on_rungs[0], rate=bumped.rate).value()

        for bump in _BUMPS:
            if (found := far_out(partial(values, bump))) is not None:
                return not np.array_equal(found, self.values.T)
        return True

    def _direction(self, argument: Argument) -> Array:
        """Return a random one, so that little cancels."""
        scales = self.around.scales(argument)
        return scales * np.random.default_rng(0).uniform(0.5, 1.5, len(scales))

    def _along(self, argument: Argument, direction: Array, bump: float, n_pieces: int) -> Check:
        def values(share: float) -> Array:
            changes = {argument: share * direction}
            return self.around.arguments.estimator(self.around.plain, changes).draws(0, self.noise)

        first, beyond = beyond_the_slopes(values, self.values, bump, n_pieces)
        slope, size, unexplained = (v @ self.weights for v in (first, np.abs(first), beyond))
        jump = abs(bump) * (beyond**2 @ self.weights) / np.maximum(unexplained, 1e-300)
        return Check(direction, slope, size, unexplained, jump)
