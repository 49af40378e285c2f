"""A sample of Sobol points that grows until its error is small enough."""

import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass, replace
from functools import reduce
from itertools import islice, takewhile
from typing import Any, NamedTuple

import numpy as np

from sigbsde._progress import progress_bar
from sigbsde._threads import keep_scratch_memory
from sigbsde._types import Array
from sigbsde.engine._clock import NOTICEABLE_WORK, Clock
from sigbsde.engine._workers import Block, Job, results
from sigbsde.sampling._construction import Construction
from sigbsde.sampling._noise import Noise
from sigbsde.sampling._sobol import Points
from sigbsde.statistics._scrambles import N_SCRAMBLES, Sums

# The nominal microseconds of one worker's job. Less shares the work more evenly, at more overhead.
_JOB_COST = 5e4
# The most points in a scramble, and the most that it grows by before the error is looked at again.
_MAX_SIZE, MAX_GROWTH = 2**24, 4
# Fewer points in a scramble give no sure bar. A sample starts with fewer only if these would take
# so many nominal microseconds, or this share of the time left.
SURE_SIZE, _DEAR, _FIRST_SHARE = 32, 2e6, 0.1
# A device must give the host's draws on so many paths, up to this share. More paths would meet
# rarer branches.
_N_COMPARED, _AGREEMENT = 1024, 1e-5
# A device takes at most so many values and paths at a time. More is fewer calls, and more memory.
_DEVICE_VALUES, _DEVICE_PATHS = 2**25, 2**17


class Resources(NamedTuple):
    """The workers and the time that sampling may use, and any torch device for its paths."""

    n_jobs: int | None
    clock: Clock
    device: Any = None

    def part(self, share: float) -> "Resources":
        """Return them with a share of the time that is left."""
        return self._replace(clock=self.clock.part(share))

    def unhurried(self) -> "Resources":
        return self._replace(clock=Clock(None))


@dataclass(frozen=True, eq=False)
class DrawPlan:
    """What is drawn, and from which noise. It is all that a worker needs.

    draw : maps noise to draws (..., n_paths), or to each scramble's mean (..., n_scrambles).
    cost, chunk_size : as an `Estimator`'s.
    device : where the paths are made, or None for NumPy.
    """

    draw: Callable[[Noise], Array]
    cost: float
    chunk_size: int
    construction: Construction
    seed: int
    wide_jumps: tuple[int, int]
    is_wide: bool = False
    device: Any = None

    def on(self, device: Any, path_size: int) -> "DrawPlan":
        """Return it on a device, unless a user's callable fails there or gives other numbers.

        A path has `path_size` values.
        """
        n_paths = min(_N_COMPARED, self.chunk_size)
        noise = self.noise(Points.of(self.seed, range(1), range(n_paths)))
        own = self.draw(noise)
        try:
            found = np.asarray(self.draw(replace(noise, device=device)))
        except Exception:
            return self
        if not np.allclose(found, own, rtol=0, atol=_AGREEMENT * np.abs(own).max()):
            return self
        size = min(_DEVICE_VALUES // path_size, _DEVICE_PATHS)
        return replace(self, device=device, chunk_size=size)

    def noise(self, points: Points) -> Noise:
        return Noise(points, self.construction, self.is_wide, self.wide_jumps)

    def sums(self, job: Job) -> Sums:
        keep_scratch_memory()
        parts = (Sums.of(self._draws(block), block[0], len(block[1])) for block in job)
        return reduce(Sums.__add__, parts)

    def _draws(self, block: Block) -> Array:
        noise = self.noise(Points.of(self.seed, *block))
        if self.device is not None:
            with suppress(Exception):  # The host takes it, or raises what is truly wrong.
                return np.asarray(self.draw(replace(noise, device=self.device)))
        return self.draw(noise)


class Sample:
    """The `sums` of a `plan`'s draws, on `n_scrambles` scrambles of `size` points each.

    It starts with as many points as take about `work`, and at `most` so many in a scramble.
    """

    def __init__(self, plan: DrawPlan, resources: Resources, work: float, most: int) -> None:
        one_each, seconds = N_SCRAMBLES * plan.cost, max(resources.clock.time_left, 0.1)
        least = np.clip(min(_FIRST_SHARE * seconds * 1e6, _DEAR) / one_each, 1, SURE_SIZE)
        self.size = min(2 ** int(math.log2(max(work / one_each, least))), most)
        self.plan, self.n_scrambles, self.resources = plan, N_SCRAMBLES, resources
        self.sums: Sums = plan.sums(list(self._blocks(range(N_SCRAMBLES), range(self.size))))
        self.first: tuple[float, float] | None = None
        resources.clock.work += self.spent

    @property
    def spent(self) -> float:
        return self.plan.cost * self.sums.counts.sum()

    def cost_to_shrink(self, ratio: float) -> float:
        """Return the likely work for an error `ratio` times smaller, at the rate seen so far."""
        if ratio <= 1:
            return 0.0
        self.first = self.first or (self.spent, ratio)
        growth, gain = self.spent / self.first[0], self.first[1] / ratio
        rate = 0.75 if growth < 4 else min(max(math.log(gain) / math.log(growth), 0.5), 1)
        return self.spent * (min(ratio, 1e30) ** (1 / rate) - 1)

    def grow(self, ratio: float, most_cost: float = math.inf) -> None:
        """Add points, towards an error `ratio` times smaller.

        Longer scrambles gain more than further ones do, but must double.
        """
        most = max(1 + most_cost / self.spent, 1.25)
        share = min(1.15 * min(ratio, 1e3) ** 2, most) - 1
        if share < 0.8 or self.size >= _MAX_SIZE:
            more = math.ceil(self.n_scrambles * min(max(share, 0.25), 1))
            blocks = self._blocks(
                range(self.n_scrambles, self.n_scrambles + more), range(self.size)
            )
            self.n_scrambles += more
        else:
            factor = 2 ** max(1, int(math.log2(min(ratio, most, MAX_GROWTH))))
            blocks = self._blocks(
                range(self.n_scrambles), range(self.size, self.size * factor), True
            )
            self.size *= factor
        n_blocks = max(1, int(_JOB_COST / (self.plan.cost * self._chunk_size)))
        jobs = iter(lambda: list(islice(blocks, n_blocks)), [])
        clock, n_new = self.resources.clock, self.n_scrambles * self.size - self.sums.counts.sum()
        in_time = takewhile(lambda _: clock.time_left > 0, jobs)
        with ExitStack() as stack:
            sums = stack.enter_context(
                closing(results(self.plan.sums, in_time, self.resources.n_jobs))
            )
            if is_shown := n_new * self.plan.cost > NOTICEABLE_WORK:  # Even a hidden bar is slow.
                bar = stack.enter_context(progress_bar("pricing", int(n_new), "path", "auto"))
            for part in sums:
                self.sums += part
                clock.work += self.plan.cost * part.counts.sum()
                if is_shown:
                    bar.update(int(part.counts.sum()))

    @property
    def _chunk_size(self) -> int:
        return 2 ** int(math.log2(max(self.plan.chunk_size, 1)))

    def _blocks(
        self, scrambles: range, positions: range, is_abreast: bool = False
    ) -> Iterator[Block]:
        """Yield chunks. If `is_abreast` the scrambles take turns, so that time may end anywhere."""
        length = min(self._chunk_size, len(positions))
        width = self._chunk_size // length
        groups = [scrambles[i : i + width] for i in range(0, len(scrambles), width)]
        firsts = range(0, len(positions), length)
        if is_abreast:
            return ((group, positions[i : i + length]) for i in firsts for group in groups)
        return ((group, positions[i : i + length]) for group in groups for i in firsts)
