"""Pictures of a fit, in the manner of scikit-learn's displays. They need matplotlib.

Each display is made by ``from_estimator``, which draws it, and keeps ``figure_``, ``ax_`` and the
artists. For k equations, `column` picks one.
"""

from collections.abc import Callable
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from sigbsde._pipelines import solver_of
from sigbsde._types import Array
from sigbsde.metrics import replication_error
from sigbsde.solver._prediction import Prediction

__all__ = ["GridSearchDisplay", "HedgingErrorDisplay", "SolutionDisplay", "TrainingDisplay"]


def _axes(ax: Any, n_panels: int) -> tuple[Any, Any]:
    """The figure, and one Axes or an array of two. One given Axes is split where two are needed."""
    if ax is None:
        try:
            from matplotlib import pyplot
        except ImportError as error:
            raise ImportError("Plotting needs matplotlib: pip install matplotlib.") from error
        return pyplot.subplots(1, n_panels, figsize=(5.5 * n_panels, 4), layout="constrained")
    axes = np.ravel(ax)
    figure = axes[0].figure
    if len(axes) == 1 < n_panels:
        axes[0].set_axis_off()
        axes = np.array([axes[0].inset_axes([0, bottom, 1, 0.4]) for bottom in (0.6, 0)])
    if len(axes) != n_panels:
        raise ValueError(f"ax must be one Axes or {n_panels} of them, got {len(axes)}.")
    return figure, axes if n_panels > 1 else axes[0]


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
    """

    def __init__(
        self,
        y0: ArrayLike,
        train_loss: ArrayLike,
        valid_loss: ArrayLike,
        *,
        estimate: tuple[float, float] | None = None,
        reference: float | None = None,
    ) -> None:
        self.y0, self.train_loss, self.valid_loss = map(np.asarray, (y0, train_loss, valid_loss))
        self.estimate, self.reference = estimate, reference

    @classmethod
    def from_estimator(
        cls, estimator: Any, *, reference: Any = None, column: int = 0, ax: Any = None
    ) -> Self:
        """Draw the history of a fitted pipeline or solver."""
        solver = solver_of(estimator)
        history, estimate = solver.history_, None
        if hasattr(solver, "y0_"):
            estimate = np.ravel(solver.y0_)[column], np.ravel(solver.y0_stderr_)[column]
        return cls(
            [np.ravel(value)[column] for value in history[:, "y0"]],
            history[:, "train_loss"],
            history[:, "valid_loss"],
            estimate=estimate,
            reference=np.ravel(reference)[column] if np.ndim(reference) else reference,
        ).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on two Axes, or within one."""
        self.figure_, self.ax_ = _axes(ax, 2)
        value, loss = self.ax_
        epochs = np.arange(1, len(self.y0) + 1)
        self.lines_ = value.plot(epochs, self.y0, marker=".", label="network")
        if self.reference is not None:
            self.lines_.append(value.axhline(self.reference, color="k", ls="--", label="exact"))
        if self.estimate is not None:
            y0, stderr = self.estimate
            label = "held out, ± 2 s.e."
            value.errorbar(epochs[-1], y0, 2 * stderr, fmt="D", color="C3", capsize=4, label=label)
        self.lines_ += loss.semilogy(epochs, self.train_loss, label="training")
        self.lines_ += loss.semilogy(epochs, self.valid_loss, label="held out")
        for panel, name in ((value, "$Y_0$" if self.estimate else "mean $Y_0$"), (loss, "loss")):
            panel.set(xlabel="epoch", ylabel=name)
            panel.locator_params(axis="x", integer=True)
            panel.legend()
        value.ticklabel_format(axis="y", useOffset=False)
        return self


class SolutionDisplay:
    """Y and Z along a few paths, in two panels. The artists are in ``lines_``.

    Parameters
    ----------
    times : array of shape (n_segments + 1,)
        The nodes.
    y, z : arrays of shape (n_paths, n_segments + 1) and (n_paths, n_segments)
        The solver's values.
    exact : pair of arrays, optional
        The true `y` and `z`.
    """

    def __init__(
        self, times: Array, y: Array, z: Array, *, exact: tuple[Array, Array] | None = None
    ) -> None:
        self.times, self.y, self.z, self.exact = times, y, z, exact

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Any,
        *,
        solution: Callable[[Array, Array], tuple[Array, Array]] | None = None,
        n_paths: int = 5,
        component: int = 0,
        column: int = 0,
        ax: Any = None,
    ) -> Self:
        """Draw the first paths of `X` and one `component` of Z, beside a problem's `solution`."""
        prediction: Prediction = estimator.predict(X[:n_paths])

        def pick(y: Array, z: Array) -> tuple[Array, Array]:
            z = z[:, : len(prediction.times) - 1, ..., component]
            return np.atleast_3d(y)[..., column], np.atleast_3d(z)[..., column]

        exact = None if solution is None else pick(*solution(prediction.times, prediction.x))
        return cls(prediction.times, *pick(prediction.y, prediction.z), exact=exact).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on two Axes, or within one."""
        self.figure_, self.ax_ = _axes(ax, 2)
        self.lines_ = []
        for i, (panel, values) in enumerate(zip(self.ax_, (self.y, self.z), strict=True)):
            times = self.times[: values.shape[1]]
            lines = panel.plot(times, values.T, marker="o", markersize=4, linewidth=1.5)
            lines[0].set_label("solver")
            if self.exact is not None:
                lines += panel.plot(times, self.exact[i].T, "k--", linewidth=0.8)
                lines[-1].set_label("exact")
                panel.legend()
            panel.set(xlabel="time", ylabel=("value $Y$", "hedge $Z$")[i])
            self.lines_ += lines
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
        """Draw the replication errors on paths that have their Brownian path."""
        errors = replication_error(estimator, X, y)
        return cls(errors.reshape(len(errors), -1)[:, column]).plot(ax, name="replication")

    def plot(self, ax: Any = None, *, name: str = "hedge") -> Self:
        """Draw on one Axes, which may be shared. The outer bins also hold the farthest 1 %."""
        self.figure_, self.ax_ = _axes(ax, 1)
        errors = self.errors
        _, _, self.bars_ = self.ax_.hist(
            np.clip(errors, *np.quantile(errors, [0.005, 0.995])),
            bins=int(np.clip(2 * np.sqrt(len(errors)), 5, 60)),
            density=True,
            alpha=0.6,
            label=f"{name}: mean {errors.mean():.2g}, s.d. {errors.std():.2g}",
        )
        self.ax_.set(xlabel="hedging error", ylabel="density")
        self.ax_.locator_params(axis="x", nbins=6)
        self.ax_.legend()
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
        """Draw a fitted search's mean test scores, at the best of any other parameters."""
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
        self.figure_, self.ax_ = _axes(ax, 1)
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
