"""Sums of draws over blocks of Sobol points, here or on joblib's workers.

The blocks, and the order in which their sums are added, do not depend on the workers.
"""

import functools
import pickle
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import BrokenExecutor
from itertools import chain, islice, tee

import cloudpickle
import joblib
from threadpoolctl import ThreadpoolController

from sigbsde.statistics._scrambles import Sums

# Scrambles, and positions in each.
Block = tuple[range, range]
Job = list[Block]
Task = Callable[[Job], Sums]
# How often the work goes on after a process of the pool has died.
_N_RETRIES = 2


@functools.cache
def blas() -> ThreadpoolController:
    """Return BLAS's thread pools. Its threads only slow these small products, and the workers."""
    return ThreadpoolController().select(user_api="blas")


def results(task: Task, jobs: Iterable[Job], n_jobs: int | None) -> Generator[Sums, None, None]:
    """Yield each job's sums in order. Jobs are taken only as workers come free."""
    first = list(islice(jobs := iter(jobs), 2))
    jobs = chain(first, jobs)
    if len(first) < 2 or joblib.effective_n_jobs(n_jobs) == 1:
        yield from map(task, jobs)
        return
    try:
        # As bytes it is pickled once, and travels with each job, so no worker holds its only copy.
        packed = cloudpickle.dumps(task)
    except (TypeError, pickle.PicklingError) as error:
        raise TypeError(
            f"The problem cannot be sent to workers: {error}. Pass n_jobs=1."
        ) from error
    # joblib's own "multiprocessing" cannot hand over results as they come. loky can.
    backend = None if joblib.parallel.get_active_backend()[0].supports_return_generator else "loky"
    for retries_left in range(_N_RETRIES, -1, -1):
        sent, unfinished = tee(jobs)
        try:
            for sums in joblib.Parallel(n_jobs, backend, return_as="generator", batch_size=1)(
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
        return _unpacked(packed)(job)


@functools.lru_cache(maxsize=1)
def _unpacked(packed: bytes) -> Task:
    return pickle.loads(packed)
