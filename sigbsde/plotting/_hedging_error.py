"""The spread of a hedge's errors."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from sigbsde.metrics import replication_error
from sigbsde.plotting._axes import literal, panels, show_legend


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
