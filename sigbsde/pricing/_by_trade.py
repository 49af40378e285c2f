"""The quotes of a portfolio's trades, as one."""

from typing import Any

import numpy as np

from sigbsde._types import Array
from sigbsde.portfolio._jobs import Job
from sigbsde.portfolio._portfolio import Portfolio
from sigbsde.pricing._quote import Quote


def stacked_quote(book: Portfolio, jobs: list[Job], quotes: list[Quote]) -> Quote:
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

    def by_entry(figures: list[Any], factors: Array) -> Any:
        if isinstance(figures[0], list):  # There is an array for each stock's curve.
            return [by_entry(list(own), factors) for own in zip(*figures, strict=True)]
        return (np.transpose(figures) * factors).T + 0.0

    sensitivities = {
        name: tuple(
            by_entry([q.sensitivities[name][i] for q in quotes], f)
            for i, f in enumerate((positions, sizes))
        )
        for name in quotes[0].sensitivities
    }
    return Quote(
        **figures,
        sensitivities=sensitivities,
        changes=changes,
        budget={
            part: stacked([q.budget[part] for q in quotes], sizes) for part in quotes[0].budget
        },
        converged=all(quote.converged for quote in quotes),
        _names=book.state_names,
        _trades=book.names,
    )
