"""A portfolio's trades as problems of their own, which share the workers and the time."""

import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from joblib import Parallel, delayed, effective_n_jobs

from sigbsde._fbsde import FBSDE
from sigbsde._public import record_of
from sigbsde.portfolio._portfolio import Portfolio, naming
from sigbsde.statistics._figure import Tolerance

# The least `max_time` of a trade, in seconds.
_LEAST_TIME = 0.01


class Job(NamedTuple):
    """One unit of a trade in each scenario.

    columns : the states that those `problems` run on.
    horizon : the time to its maturity, or zero if today settles it.
    """

    name: str
    problems: list[FBSDE]
    columns: list[int]
    position: float
    horizon: float


# Maps a job, a tolerance, a `max_time` and a seed to a result and its doubts.
Work = Callable[[Job, Tolerance, Any, int], tuple[Any, list[str]]]


def jobs_of(books: list[Portfolio], keeps_all_states: bool = False) -> list[Job]:
    """Return a job for each trade, on its own underlyings alone if the models allow that."""
    first, jobs = books[0], []
    # A short rate may read any state.
    keeps_all_states |= any(callable(book.discount) for book in books)
    for name, position, *remainders in zip(
        first.names, first.positions, *map(record_of, books), strict=True
    ):
        columns = sorted({column for each in remainders for column in each.columns})
        models: Any = [book.forward.marginal(columns) for book in books]
        if keeps_all_states or None in models:
            columns, models = list(range(first.forward.n_states)), [book.forward for book in books]
        with naming(name):
            problems = [
                replace(each, columns=[*map(columns.index, each.columns)]).alone(
                    model, book.discount
                )
                for each, model, book in zip(remainders, models, books, strict=True)
            ]
        jobs.append(Job(name, problems, columns, position, remainders[0].left))
    return jobs


def for_each_trade(
    work: Work, jobs: list[Job], tolerance: Tolerance, seconds: float, n_jobs: int | None, seed: int
) -> tuple[list[Any], list[str]]:
    """Return the results and the doubts, within so many `seconds` in all.

    Trades on more states go first, since they take longest.
    """
    end, n_workers = time.time() + seconds, effective_n_jobs(n_jobs)
    seeds = np.random.default_rng(seed).integers(2**62, size=len(jobs)).tolist()
    order = np.argsort([-len(job.columns) for job in jobs], kind="stable")
    done = Parallel(n_jobs, batch_size=1)(
        delayed(_run)(work, jobs[i], tolerance, end, n_workers / (len(jobs) - place), seeds[i])
        for place, i in enumerate(order)
    )
    results, doubts = zip(*(done[place] for place in order.argsort()), strict=True)
    return list(results), [doubt for own in doubts for doubt in own]


def _run(
    work: Work, job: Job, tolerance: Tolerance, end: float, share: float, seed: int
) -> tuple[Any, list[str]]:
    seconds = None if end == np.inf else max((end - time.time()) * min(share, 1), _LEAST_TIME)
    own = tolerance._replace(atol=tolerance.atol / (abs(job.position) or 1))
    with naming(job.name):
        result, doubts = work(job, own, seconds, seed)
    return result, [f"Trade {job.name!r}: {doubt}" for doubt in doubts]
