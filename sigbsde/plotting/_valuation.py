"""A contract's life along one path."""

from typing import Any, Self

import numpy as np

from sigbsde._valuation import Valuation, value_at
from sigbsde.hedging import Ledger
from sigbsde.plotting._axes import literal, panels, show_legend


class ValuationDisplay:
    """Value, delta and gamma over the dates, in three panels. The artists are in ``lines_``.

    Parameters
    ----------
    valuation : Valuation
        From `sigbsde.value_at`.
    ledger : Ledger, optional
        From `sigbsde.hedging.ledger`. Its holdings and profit take the place of delta and gamma.
    path, column, state : int
        Which path, equation, and state or asset to draw.
    """

    def __init__(
        self,
        valuation: Valuation,
        ledger: Ledger | None = None,
        *,
        path: int = 0,
        column: int = 0,
        state: int = 0,
    ) -> None:
        self.valuation, self.ledger = valuation, ledger
        self.path, self.column, self.state = path, column, state

    @classmethod
    def from_estimator(
        cls, estimator: Any, X: Any, *, column: int = 0, state: int = 0, ax: Any = None
    ) -> Self:
        """Draw the first path of `X`."""
        return cls(value_at(estimator, X[:1]), column=column, state=state).plot(ax)

    def plot(self, ax: Any = None, *, name: str | None = None) -> Self:
        """Draw on three Axes, which may be shared, or within one. `name` is shown as plain text."""
        valuation, ledger, state = self.valuation, self.ledger, self.state
        curves = {"value": valuation.y}
        if ledger is None:
            curves |= {
                "delta": valuation.delta[..., state],
                "gamma": valuation.gamma[..., state, state],
            }
        else:
            curves |= {"shares held": ledger.shares[:, :-1, ..., state], "profit": ledger.profit}
        dates = valuation.dates
        when = valuation.times if dates is None else dates.tz_localize(None).to_numpy()
        self.figure_, self.ax_ = panels(ax, 3)
        self.lines_, name = [], None if name is None else literal(name)
        for panel, (label, values) in zip(self.ax_, curves.items(), strict=True):
            curve = np.atleast_3d(values)[self.path, :, self.column]
            self.lines_ += panel.plot(when[: len(curve)], curve, marker=".", ms=3, label=name)
            panel.set(ylabel=label, xlabel="time" if dates is None else None)
            if dates is not None:
                from matplotlib.dates import ConciseDateFormatter

                panel.xaxis.set_major_formatter(
                    ConciseDateFormatter(panel.xaxis.get_major_locator())
                )
        if name:
            show_legend(self.ax_[-1])
        return self
