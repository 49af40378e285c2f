"""Whether the paths' own slopes explain what a bump does to them.

They do unless a payment jumps, and then a pathwise derivative would leave that out without a sign.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from sigbsde._types import Array
from sigbsde.engine._scouts import far_out
from sigbsde.pricing._jumps import Bumped, TrialPaths, uneven
from sigbsde.pricing.sensitivities._arguments import Argument
from sigbsde.pricing.sensitivities._slopes import Neighbourhood

# The bump, as a share of the scales. A model that refuses one gets the next.
_BUMPS = np.outer(0.1 / 2 ** np.arange(7), [1, -1]).ravel()
# A close check is repeated on so many pieces of the bump.
_N_PIECES = 8
# The share of the slopes that may stay unexplained. It joins the bar.
_SLIGHT = 0.01


class Check(NamedTuple):
    """What was `found` along a `direction` of one argument's entries."""

    direction: Array
    found: Bumped

    def holds(self, tolerance: Array | float) -> bool:
        slight = np.minimum(_SLIGHT * self.found.size, tolerance)
        return bool((self.found.unexplained <= slight).all())


class Continuity(TrialPaths):
    """Checks of the payments, without smoothing or any rule of exercise."""

    def __init__(self, around: Neighbourhood) -> None:
        super().__init__(around.plain, around.drawing)
        self.around = around

    def check(self, argument: Argument) -> Check | None:
        """Return None if the model takes no bump."""
        direction = uneven(self.around.scales(argument))
        for bump in _BUMPS:
            along = partial(self._along, argument, direction, bump)
            if (check := far_out(partial(along, 1))) is not None:
                # A slope that turns leaves a little too. Pieces remove that, but not a jump's part.
                is_close = check.holds(np.inf) and not check.holds(self.around.pricer.tolerance)
                return far_out(partial(along, _N_PIECES)) if is_close else check
        return None

    def changes_payments(self, argument: Argument) -> bool:
        """Return whether a bump may change what is paid on paths that stay as they are."""
        arguments, plain = self.around.arguments, self.around.plain
        if not arguments.is_read(argument):
            return False
        flows, direction = plain.flows(0, self.noise), uneven(self.around.scales(argument))

        def values(bump: float) -> Array:
            bumped = arguments.estimator(plain, {argument: bump * direction})
            return replace(flows, seasoned=bumped.on_rungs[0], rate=bumped.rate).value()

        for bump in _BUMPS:
            if (found := far_out(partial(values, bump))) is not None:
                return not np.array_equal(found, self.values.T)
        return True

    def _along(self, argument: Argument, direction: Array, bump: float, n_pieces: int) -> Check:
        def values(share: float) -> Array:
            changes = {argument: share * direction}
            return self.around.arguments.estimator(self.around.plain, changes).draws(0, self.noise)

        return Check(direction, self.bumped(values, bump, n_pieces))
