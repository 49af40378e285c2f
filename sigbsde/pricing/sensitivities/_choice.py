"""Choosing, for each entry, the cheapest way that is right.

the payments                    the way
are continuous, in many entries one backward pass for them all
jump, under a lognormal model   likelihood ratios, unless bumps have less noise
any others                      bumps, one entry at a time
"""

import copy
from contextlib import suppress
from dataclasses import replace

import numpy as np

from sigbsde._types import Array
from sigbsde.engine._clock import STAGE_SHARE, OutOfTimeError
from sigbsde.pricing._greeks import FIRST_BUMP, MOST_COST, MOST_TIMES
from sigbsde.pricing._pilots import PILOT_COST
from sigbsde.pricing._pricer import LEAST_SHARE
from sigbsde.pricing._regression import Regression
from sigbsde.pricing.sensitivities._arguments import Argument
from sigbsde.pricing.sensitivities._bumps import by_bumps
from sigbsde.pricing.sensitivities._continuity import Check, Continuity
from sigbsde.pricing.sensitivities._scores import by_scores
from sigbsde.pricing.sensitivities._slopes import Entry, Neighbourhood
from sigbsde.statistics._differences import BIAS_SCALE

# Up to so many entries, bumps take no longer than tensors would. An argument with more than the
# second number is not bumped.
_FEW_ENTRIES, MOST_BUMPED = 16, 1_000
# Where nothing jumps, the first bump is this share of the usual one, since it adds no noise.
_SMOOTH_BUMP = 1 / 8


class Derivatives:
    """The derivatives of the `value` after today's events, in all the arguments.

    found : for each entry that matters, its derivative and error, (2, k), or NaN.
    lacks_time : whether the time ran out before the last bump.
    """

    def __init__(self, around: Neighbourhood, value: Array) -> None:
        self.around, self.value, self.found = around, value, dict[Entry, Array]()
        self.entries = {a: around.entries_of(a) for a in around.arguments.items}
        self.first = max(PILOT_COST, around.pricer.simulation.spent / 4)
        self.most = max(MOST_COST, MOST_TIMES * around.pricer.simulation.spent)
        self.smooth = dict[Argument, Check]()
        if self._has_time:
            self._along_paths()
        self._by_bumps()

    def of(self, argument: Argument) -> Array:
        """Return its derivatives and their errors, (2, k, n_entries)."""
        figures, entries = (
            np.zeros((2, len(self.value), len(argument.entries))),
            self.entries[argument],
        )
        if not entries:
            return figures
        unknown, numbers = np.full(figures.shape[:2], np.nan), [entry.number for entry in entries]
        figures[..., numbers] = np.stack([self.found.get(e, unknown) for e in entries], axis=2)
        # They inherit what the value's sample lacks. Like the value, they have a floor.
        pricer, scales = self.around.pricer, self.around.scales(argument)[numbers]
        lacking = (pricer.result.error - pricer.figure.error) * (not pricer.lacks_a_tail)
        least = LEAST_SHARE * pricer.tolerance * pricer.varies
        figures[1][:, numbers] += np.outer(np.maximum(lacking, least), 1 / (BIAS_SCALE * scales))
        return figures

    @property
    def _has_time(self) -> bool:
        return self.around.drawing.resources.clock.time_left > 0

    @property
    def _open(self) -> list[Entry]:
        return [e for entries in self.entries.values() for e in entries if e not in self.found]

    def _along_paths(self) -> None:
        """Find what one pass over the paths gives for many entries."""
        arguments, continuity = self.around.arguments, Continuity(self.around)
        self._check(continuity, arguments.items[:1])
        if isinstance(self.around.estimator, Regression):  # Its rule jumps, whatever is paid.
            self.smooth.clear()
            return
        # What jumps with the states may do so with whatever moves them.
        others = arguments.items[1:] if self.smooth else [arguments.discount]
        if sum(len(self.entries[argument]) for argument in [*self.smooth, *others]) > _FEW_ENTRIES:
            self._check(continuity, others)
            self._by_adjoint(continuity)
        if arguments.state not in self.smooth:
            self._by_scores(continuity)

    def _check(self, continuity: Continuity, arguments: list[Argument]) -> None:
        for argument in (argument for argument in arguments if self.entries[argument]):
            if (check := continuity.check(argument)) is None:
                continue
            # A jump that is too rare to matter to the aim is still missing from a bump's sample.
            self.around.jump = np.maximum(self.around.jump, check.found.jump)
            if check.holds(self.around.pricer.tolerance):
                self.smooth[argument] = check

    def _by_adjoint(self, continuity: Continuity) -> None:
        from sigbsde.pricing.sensitivities._adjoint import Adjoint, confirmed  # It imports torch.

        if checks := confirmed(continuity, self.smooth):
            # Many small entries meet their aims in money at once, so it starts with more paths.
            work = MOST_TIMES * max(PILOT_COST, self.around.pricer.simulation.spent)
            adjoint = Adjoint(self._with_time(STAGE_SHARE), checks, work)
            while adjoint.grow_within(self.most):
                pass
            self._take(adjoint.entries, adjoint.figures)

    def _by_scores(self, continuity: Continuity) -> None:
        """Keep the entries for which the first bumps would cost more than the scores' whole aim."""
        around = self._with_time(STAGE_SHARE)
        if (scores := by_scores(around, self._open, self.value, self.first, continuity)) is None:
            return
        is_kept = np.linalg.norm(scores.widths, axis=0).max(axis=1) ** 2 * scores.spent < self.most
        is_kept |= (~is_kept).sum() > _FEW_ENTRIES  # So many bumps would each get few paths.
        scores.aims[~is_kept] = np.inf
        scores.read()
        while scores.grow_within(self.most):
            pass
        kept = [entry for entry, own in zip(scores.entries, is_kept, strict=True) if own]
        self._take(kept, scores.figures[:, is_kept])

    def _by_bumps(self) -> None:
        entries = [e for e in self._open if len(self.entries[e.argument]) <= MOST_BUMPED]
        n_entries, spent = max(len(entries), 1), self.around.pricer.simulation.spent
        first, most = (
            self.first / n_entries**0.5,
            max(2 * MOST_COST / n_entries, MOST_TIMES * spent),
        )
        arguments, smooth = self.around.arguments, [*self.smooth]
        has_rules = isinstance(self.around.estimator, Regression)
        if not (has_rules or arguments.is_read(arguments.discount)):
            smooth.append(arguments.discount)
        self.lacks_time = True
        with suppress(OutOfTimeError):
            for n_done, entry in enumerate(entries):
                if not self._has_time:
                    return
                is_smooth = entry.argument in smooth
                share = FIRST_BUMP * (_SMOOTH_BUMP if is_smooth else 1)
                around = self._with_time(1 / (n_entries - n_done))
                around.jump = around.jump * (not is_smooth or entry.argument in self.smooth)
                self._take([entry], by_bumps(around, entry, share, first, most))
            self.lacks_time = False

    def _take(self, entries: list[Entry], figures: Array) -> None:
        for entry, own in zip(entries, figures.swapaxes(0, 1), strict=True):
            if np.isfinite(own).all():
                self.found[entry] = own

    def _with_time(self, share: float) -> Neighbourhood:
        """Return the neighbourhood with a share of the time that is left."""
        around, resources = copy.copy(self.around), self.around.drawing.resources.part(share)
        around.drawing = replace(around.drawing, resources=resources)
        return around
