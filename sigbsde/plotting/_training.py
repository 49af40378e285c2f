"""The course of a fit, and the scores of a search."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from sigbsde._pipelines import solver_of
from sigbsde._types import Array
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


class GridSearchDisplay:
    """A heat map of scores by order and segments. The artists are ``im_`` and ``text_``.

    Parameters
    ----------
    scores : array of shape (n_orders, n_counts)
        NaN where there is none.
    orders, n_segments : lists of int
        The rows and the columns.
    """

    def __init__(self, scores: ArrayLike, orders: list[int], n_segments: list[int]) -> None:
        self.scores, self.orders, self.n_segments = np.asarray(scores), orders, n_segments

    @classmethod
    def from_estimator(cls, search: Any, *, metric: str = "score", ax: Any = None) -> Self:
        """Draw a fitted search's mean test scores. Each cell is the best over other parameters."""
        results = search.cv_results_

        def searched(name: str) -> tuple[Array, Array]:
            keys = [
                key for key in results if key.startswith("param_") and key.endswith(f"__{name}")
            ]
            if not keys:
                raise ValueError(f"The search does not vary the transformer's {name}.")
            values = results[keys[0]].filled(search.estimator.get_params()[keys[0][6:]])
            return np.unique(values.astype(int), return_inverse=True)

        (orders, rows), (counts, columns) = searched("order"), searched("n_segments")
        scores = np.full((len(orders), len(counts)), np.nan)
        np.fmax.at(scores, (rows, columns), results[f"mean_test_{metric}"])
        return cls(scores, orders.tolist(), counts.tolist()).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on one Axes."""
        self.figure_, self.ax_ = panels(ax, 1)
        self.im_ = self.ax_.imshow(self.scores, origin="lower", aspect="auto", cmap="viridis")
        self.text_ = []
        for (row, column), score in np.ndenumerate(self.scores):
            colour = "w" if self.im_.norm(score) < 0.5 else "k"
            label = "no score" if np.isnan(score) else f"{score:.5g}"
            self.text_.append(self.ax_.text(column, row, label, ha="center", va="center", c=colour))
        self.ax_.set_xticks(range(len(self.n_segments)), self.n_segments)
        self.ax_.set_yticks(range(len(self.orders)), self.orders)
        self.ax_.set(xlabel="segments", ylabel="signature order")
        self.figure_.colorbar(self.im_, ax=self.ax_, label="mean test score")
        return self
