"""Sums of draws over blocks of Sobol points, here or on joblib's workers.

The blocks, and the order in which their sums are added, do not depend on the workers.
"""

import functools
import pickle
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import BrokenExecutor
from itertools import chain, islice, tee
from typing import NamedTuple

import cloudpickle
import joblib
from threadpoolctl import ThreadpoolController

from sigbsde._threads import keep_scratch_memory
from sigbsde._types import Array
from sigbsde.estimation._scrambles import Sums
from sigbsde.sampling._noise import Noise
from sigbsde.sampling._sobol import Points

# Scrambles, and positions in each.
Block = tuple[range, range]
Job = list[Block]
# How often the work goes on after a process of the pool has died.
_N_RETRIES = 2


class Task(NamedTuple):
    """`draw` maps noise to draws (..., n_paths), and `noise_of` maps points to that noise."""

    draw: Callable[[Noise], Array]
    noise_of: Callable[[Points], Noise]
    seed: int

    def run(self, job: Job) -> Sums:
        keep_scratch_memory()
        parts = (
            Sums.of(self.draw(self.noise_of(Points.of(self.seed, *block))), block[0])
            for block in job
        )
        return functools.reduce(Sums.__add__, parts)


@functools.cache
def blas() -> ThreadpoolController:
    """Return BLAS's thread pools. Its threads only slow these small products, and the workers."""
    return ThreadpoolController().select(user_api="blas")


def results(task: Task, jobs: Iterable[Job], n_jobs: int | None) -> Generator[Sums, None, None]:
    """Yield each job's sums in order. Jobs are taken only as workers come free."""
    first = list(islice(jobs := iter(jobs), 2))
    jobs = chain(first, jobs)
    if len(first) < 2 or joblib.effective_n_jobs(n_jobs) == 1:
        yield from map(task.run, jobs)
        return
    try:
        # As bytes it is pickled once, and travels with each job, so no worker holds its only copy.
        packed = cloudpickle.dumps(task)
    except (TypeError, pickle.PicklingError) as error:
        raise TypeError(
            f"The problem cannot be sent to workers: {error}. Pass n_jobs=1."
        ) from error
    for retries_left in range(_N_RETRIES, -1, -1):
        sent, unfinished = tee(jobs)
        try:
            for sums in joblib.Parallel(n_jobs, return_as="generator", batch_size=1)(
                joblib.delayed(_run)(packed, job) for job in sent
            ):
                next(unfinished)
                yield sums
        except BrokenExecutor:
            if not retries_left:
                raise
            jobs = unfinished
        else:
            return


def _run(packed: bytes, job: Job) -> Sums:
    with blas().limit(limits=1):
        return _unpacked(packed).run(job)


@functools.lru_cache(maxsize=1)
def _unpacked(packed: bytes) -> Task:
    return pickle.loads(packed)
