"""A portfolio's quote. Each trade is priced alone, on its own underlyings and by its own method."""

import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from joblib import Parallel, delayed, effective_n_jobs

from sigbsde._fbsde import FBSDE
from sigbsde._public import record_of
from sigbsde._types import Array
from sigbsde.portfolio._portfolio import Portfolio, naming, scenarios_of
from sigbsde.pricing._quote import Quote
from sigbsde.statistics._figure import Tolerance

# Maps a problem, its bumps, a tolerance, a `max_time` and a seed to a quote and its doubts.
Pricing = Callable[[FBSDE, dict[Any, FBSDE], Tolerance, Any, int], tuple[Quote, list[str]]]
# The least `max_time` of a trade, in seconds.
_LEAST_TIME = 0.01


class _Job(NamedTuple):
    """One unit of a trade, and then its bumps. `columns` are the states that they run on."""

    name: str
    problems: list[FBSDE]
    columns: list[int]
    position: float


def quote_by_trade(
    book: Portfolio,
    bumps: Any,
    pricing: Pricing,
    tolerance: Tolerance,
    seconds: float,
    n_jobs: int | None,
    seed: int,
    keeps_all_states: bool = False,
) -> tuple[Quote, list[str]]:
    """Return the quote and its doubts, within so many `seconds`."""
    bumps = scenarios_of(book, bumps)
    books = [book, *bumps.values()]
    jobs = [_job(books, number, keeps_all_states) for number in range(len(book.names))]
    end, n_workers = time.time() + seconds, effective_n_jobs(n_jobs)
    seeds = np.random.default_rng(seed).integers(2**62, size=len(jobs)).tolist()
    results = Parallel(n_jobs, batch_size=1)(
        delayed(_priced)(
            job, [*bumps], pricing, tolerance, end, n_workers / (len(jobs) - i), seeds[i]
        )
        for i, job in enumerate(jobs)
    )
    quotes, doubts = zip(*results, strict=True)
    named = [
        f"Trade {job.name!r}: {doubt}"
        for job, own in zip(jobs, doubts, strict=True)
        for doubt in own
    ]
    return _stacked(book, jobs, quotes), named


def _job(books: list[Portfolio], number: int, keeps_all_states: bool) -> _Job:
    remainders = [record_of(book)[number] for book in books]
    columns = sorted({column for each in remainders for column in each.columns})
    models: Any = [book.forward.marginal(columns) for book in books]
    # A short rate may read any state.
    if keeps_all_states or None in models or any(callable(book.discount) for book in books):
        columns, models = list(range(books[0].forward.n_states)), [book.forward for book in books]
    with naming(name := books[0].names[number]):
        problems = [
            replace(each, columns=[*map(columns.index, each.columns)]).alone(model, book.discount)
            for each, model, book in zip(remainders, models, books, strict=True)
        ]
    return _Job(name, problems, columns, books[0].positions[number])


def _priced(
    job: _Job,
    labels: list[Any],
    pricing: Pricing,
    tolerance: Tolerance,
    end: float,
    share: float,
    seed: int,
) -> tuple[Quote, list[str]]:
    """Price it in its `share` of the time up to the `end`."""
    seconds = None if end == np.inf else max((end - time.time()) * min(share, 1), _LEAST_TIME)
    own = tolerance._replace(atol=tolerance.atol / (abs(job.position) or 1))
    with naming(job.name):
        return pricing(
            job.problems[0], dict(zip(labels, job.problems[1:], strict=True)), own, seconds, seed
        )


def _stacked(book: Portfolio, jobs: list[_Job], quotes: Any) -> Quote:
    """Return the trades' quotes as one, in money and on all of the model's states."""
    positions, d = book.positions, book.forward.n_states

    def stacked(figures: list[Any], factors: Array) -> Any:
        if figures[0] is None:
            return None
        order = np.ndim(figures[0])
        whole: Any = np.zeros((len(jobs), *[d] * order))
        for row, (job, figure) in enumerate(zip(jobs, figures, strict=True)):
            whole[(row, *np.ix_(*[job.columns] * order))] = factors[row] * figure + 0.0
        return whole

    names = "value error delta delta_error gamma gamma_error theta theta_error".split()  # noqa: SIM905
    sizes = np.abs(positions)
    figures = {
        name: stacked([getattr(q, name) for q in quotes], sizes if "error" in name else positions)
        for name in names
    }
    changes = {
        label: tuple(
            stacked([q.changes[label][i] for q in quotes], f)
            for i, f in enumerate((positions, sizes))
        )
        for label in quotes[0].changes
    }
    return Quote(
        **figures,
        changes=changes,
        budget={
            part: stacked([q.budget[part] for q in quotes], sizes) for part in quotes[0].budget
        },
        converged=all(quote.converged for quote in quotes),
        _names=book.state_names,
        _trades=book.names,
    )
