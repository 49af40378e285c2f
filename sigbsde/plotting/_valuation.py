"""A contract's life along one path, and its hedging errors and exposure over many."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from sigbsde._valuation import Valuation, value_at
from sigbsde.hedging import Ledger
from sigbsde.metrics import replication_error
from sigbsde.plotting._axes import literal, panels, show_legend
from sigbsde.risk import Exposure, exposure


class ValuationDisplay:
    """The value with its error bar, delta and gamma, in three panels. ``lines_`` has the curves.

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
            if label == "value":
                bar = np.atleast_3d(valuation.y_error)[self.path, :, self.column]
                style = {"color": self.lines_[0].get_color(), "alpha": 0.2, "linewidth": 0}
                panel.fill_between(when, curve - bar, curve + bar, **style)
            panel.set(ylabel=label, xlabel="time" if dates is None else None)
            if dates is not None:
                from matplotlib.dates import ConciseDateFormatter

                panel.xaxis.set_major_formatter(
                    ConciseDateFormatter(panel.xaxis.get_major_locator())
                )
        if name:
            show_legend(self.ax_[-1])
        return self


class HedgingErrorDisplay:
    """A histogram of hedging errors. The artists are in ``bars_``.

    Parameters
    ----------
    errors : array of shape (n_paths,)
        From `sigbsde.hedging.backtest` or `sigbsde.metrics.replication_error`.
    """

    def __init__(self, errors: ArrayLike) -> None:
        self.errors = np.asarray(errors)

    @classmethod
    def from_estimator(
        cls, estimator: Any, X: Any, y: Any, *, column: int = 0, ax: Any = None
    ) -> Self:
        """Draw the replication errors on `X`, which must carry its Brownian motion."""
        errors = replication_error(estimator, X, y)
        return cls(errors.reshape(len(errors), -1)[:, column]).plot(ax, name="replication")

    def plot(self, ax: Any = None, *, name: str = "hedge") -> Self:
        """Draw on one Axes, which may be shared. `name` is shown in the legend as plain text.

        The farthest 0.5 % on each side count in the outer bins, so as not to stretch the axis.
        """
        self.figure_, self.ax_ = panels(ax, 1)
        errors = self.errors
        _, _, self.bars_ = self.ax_.hist(
            np.clip(errors, *np.quantile(errors, [0.005, 0.995])),
            bins=int(np.clip(2 * np.sqrt(len(errors)), 5, 60)),
            density=True,
            alpha=0.6,
            label=f"{literal(name)}: mean {errors.mean():.2g}, s.d. {errors.std():.2g}",
        )
        self.ax_.set(xlabel="hedging error", ylabel="density")
        self.ax_.locator_params(axis="x", nbins=6)
        show_legend(self.ax_)
        return self


class ExposureDisplay:
    """Expected and potential exposure over time, with the negative side below zero.

    The artists are in ``lines_``.

    Parameters
    ----------
    exposure : Exposure
        From `sigbsde.risk.exposure`.
    """

    def __init__(self, exposure: Exposure) -> None:
        self.exposure = exposure

    @classmethod
    def from_estimator(cls, estimator: Any, X: Any, *, ax: Any = None, **options: Any) -> Self:
        """Draw the exposure over the paths `X`. The options go to `sigbsde.risk.exposure`."""
        return cls(exposure(estimator, X, **options)).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on one Axes."""
        profile = self.exposure
        curves = {
            f"potential, at {100 * profile.quantile:g} %": profile.pfe,
            "expected positive": profile.epe,
            "expected negative": -profile.ene,
        }
        self.figure_, self.ax_ = panels(ax, 1)
        self.lines_ = [self.ax_.plot(profile.times, v, label=name)[0] for name, v in curves.items()]
        self.ax_.set(xlabel="time", ylabel="exposure")
        self.ax_.legend()
        return self
