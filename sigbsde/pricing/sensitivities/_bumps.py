"""One entry's derivative from bumps on the same paths. That is right for any contract.

A difference of second order is taken with the bumps h and 2h. The two extrapolate to h = 0, and
their gap and a fourth difference bound what is left, even if the value has a kink between them.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from sigbsde._checks import MISFITS
from sigbsde._types import Array
from sigbsde.engine._multilevel import SIGNIFICANT
from sigbsde.pricing._jumps import of_missed_crossings
from sigbsde.pricing._monte_carlo import MonteCarlo
from sigbsde.pricing.sensitivities._slopes import Entry, Neighbourhood, Slopes
from sigbsde.sampling._noise import Noise

# How often a bump may be halved: to stay within what the model takes, and in all.
_FITTING_HALVINGS, _MAX_HALVINGS = 3, 10


class _Stencil(NamedTuple):
    """Multiples of h, 0 first, and their weights in the differences with h, 2h, and the fourth."""

    multiples: tuple[int, ...]
    near: tuple[float, ...]
    far: tuple[float, ...]
    fourth: tuple[float, ...]


_CENTRAL = _Stencil(
    (0, -2, -1, 1, 2), (0, 0, -0.5, 0.5, 0), (0, -0.25, 0, 0, 0.25), (6, 1, -4, -4, 1)
)
_ONE_SIDED = _Stencil((0, 1, 2, 4), (-1.5, 2, -0.5, 0), (-0.75, 0, 1, -0.25), (0, 0, 0, 0))


class Bumps(Slopes):
    """With the bump `size`, which is negative for one side below the entry.

    of_rules : what exercise rules may add. Each bump has its own, which loses about as much as the
        value's, so a smaller bump has more of that error.
    """

    def __init__(
        self, around: Neighbourhood, entry: Entry, stencil: _Stencil, size: float, work: float
    ) -> None:
        own, near, far = around.estimator, np.array(stencil.near), np.array(stencil.far)
        self.stencil, self.size = stencil, size
        changes = [entry.change(multiple * size) for multiple in stencil.multiples[1:]]
        for change in changes:  # The model may refuse one, before any rule is fitted.
            around.arguments.seasoned(own.seasoned, change)
        bumped = [around.unbumped(), *(around.arguments.estimator(own, c) for c in changes)]
        weights = np.array([(4 * near - far) / 3, far - near, np.divide(stencil.fourth, 4)]) / size
        self.of_rules = np.abs(weights[0]).sum() * own.correction.error
        self.of_a_crossing = np.abs(weights[0]).max() * around.jump
        super().__init__(
            around, [entry], own, partial(_differences, bumped, weights), len(bumped), work
        )

    def read(self) -> None:
        """A sample in which no bump takes a path across a jump shows no noise from that jump."""
        super().read()
        self.unseen = of_missed_crossings(self.of_a_crossing, self.samples[0])
        self.widths[0] += self.unseen / self.goals

    @property
    def bias(self) -> Array:
        gaps, stderrs = self.limit.value[1:], self.limit.stderr[1:]
        return np.sqrt(np.maximum(gaps**2 - (SIGNIFICANT * stderrs) ** 2, 0)).sum(axis=0)

    @property
    def figures(self) -> Array:
        figures = super().figures
        figures[1] += self.bias + self.of_rules + self.unseen
        return figures

    @property
    def excess(self) -> float:
        """The largest ratio of the bias to what the other errors make slight."""
        slight = np.maximum(self.limit.noise[0] + self.of_rules + self.unseen, self.goals[0] / 4)
        return float((self.bias / slight).max())


def _differences(bumped: list[MonteCarlo], weights: Array, level: int, noise: Noise) -> Array:
    values = np.stack([estimator.draws(level, noise) for estimator in bumped])
    draws = np.einsum("wm,mkn->wkn", weights[:, 1:], values[1:] - values[0])
    return draws * noise.weights if noise.is_wide else draws


def by_bumps(around: Neighbourhood, entry: Entry, share: float, first: float, most: float) -> Array:
    """Return the derivative and its error, (2, 1, k), or NaN if the model lets it move neither way.

    The first bump is a `share` of the entry's scale. `first` and `most` are nominal microseconds.
    """
    size = share * around.scale(entry)
    if (bumps := _first(around, entry, size, first)) is None:
        return np.full((2, *around.aims([entry]).shape), np.nan)
    least, clock = size / 2**_MAX_HALVINGS, around.drawing.resources.clock
    while True:
        if bumps.excess > 1 and abs(bumps.size) > least and clock.time_left > 0:
            n_halvings = min(np.ceil(np.log2(bumps.excess) / 2), _FITTING_HALVINGS)
            most = max(most - bumps.spent, most / 2)
            bumps = Bumps(around, entry, bumps.stencil, bumps.size / 2**n_halvings, first)
        elif not bumps.grow_within(most):
            return bumps.figures


def _first(around: Neighbourhood, entry: Entry, size: float, work: float) -> Bumps | None:
    """Return central bumps if the model takes them, and else those to one side."""
    sizes = size / 2 ** np.arange(_MAX_HALVINGS)
    trials = [(_CENTRAL, h) for h in sizes[: _FITTING_HALVINGS + 1]]
    for stencil, h in trials + [(_ONE_SIDED, side * h) for h in sizes[1:] for side in (1, -1)]:
        try:
            with np.errstate(all="ignore"):
                return Bumps(around, entry, stencil, h, work)
        except MISFITS:
            continue
    return None
