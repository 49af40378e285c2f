"""The course of a fit."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from sigbsde._pipelines import solver_of
from sigbsde.plotting._axes import panels


class TrainingDisplay:
    """Y0 and the loss through training, in two panels. The artists are in ``lines_``.

    Parameters
    ----------
    y0, train_loss, valid_loss : array of shape (n_epochs,)
        From the history.
    estimate : (float, float), optional
        The final Y0 and its standard error.
    reference : float, optional
        The true Y0.
    error : float, optional
        The half-width of the final Y0's bar. By default, two standard errors.
    """

    def __init__(
        self,
        y0: ArrayLike,
        train_loss: ArrayLike,
        valid_loss: ArrayLike,
        *,
        estimate: tuple[float, float] | None = None,
        reference: float | None = None,
        error: float | None = None,
    ) -> None:
        self.y0, self.train_loss, self.valid_loss = map(np.asarray, (y0, train_loss, valid_loss))
        self.estimate, self.reference, self.error = estimate, reference, error

    @classmethod
    def from_estimator(
        cls, estimator: Any, *, reference: Any = None, column: int = 0, ax: Any = None
    ) -> Self:
        """Draw the history of a fitted pipeline or solver."""
        solver = solver_of(estimator)
        history, estimate, error = solver.history_, None, None
        if hasattr(solver, "y0_"):
            estimate = np.ravel(solver.y0_)[column], np.ravel(solver.y0_stderr_)[column]
        if hasattr(solver, "y0_error_"):  # A solver saved by release 0.1 has none.
            error = np.ravel(solver.y0_error_)[column]
        return cls(
            [np.ravel(value)[column] for value in history[:, "y0"]],
            history[:, "train_loss"],
            history[:, "valid_loss"],
            estimate=estimate,
            reference=np.ravel(reference)[column] if np.ndim(reference) else reference,
            error=error,
        ).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on two Axes, or within one."""
        self.figure_, self.ax_ = panels(ax, 2)
        value, loss = self.ax_
        epochs = np.arange(1, len(self.y0) + 1)
        self.lines_ = value.plot(epochs, self.y0, marker=".", label="network")
        if self.reference is not None:
            self.lines_.append(value.axhline(self.reference, color="k", ls="--", label="exact"))
        if self.estimate is not None:
            y0, stderr = self.estimate
            error, label = self.error, "held out, 95 %"
            if error is None:
                error, label = 2 * stderr, "held out, ± 2 s.e."
            value.errorbar(epochs[-1], y0, error, fmt="D", color="C3", capsize=4, label=label)
        self.lines_ += loss.semilogy(epochs, self.train_loss, label="training")
        self.lines_ += loss.semilogy(epochs, self.valid_loss, label="held out")
        for panel, name in ((value, "$Y_0$" if self.estimate else "mean $Y_0$"), (loss, "loss")):
            panel.set(xlabel="epoch", ylabel=name)
            panel.locator_params(axis="x", integer=True)
            panel.legend()
        value.ticklabel_format(axis="y", useOffset=False)
        return self
