"""A prediction at the nodes: Y and Z, and where a contract is exercised."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np

from sigbsde._pipelines import solver_of
from sigbsde._types import Array
from sigbsde.plotting._axes import panels
from sigbsde.solver._prediction import Prediction
from sigbsde.solver._regressor import fitted_state

# Paths drawn as points. More show the regions better, but hide the boundary and draw slowly.
_N_DRAWN = 300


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
        self.figure_, self.ax_ = panels(ax, 2)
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


class ExerciseDisplay:
    """The exercise boundary over time, among the paths' points. It is in ``line_``.

    At each date the boundary is the level of one state that best separates the paths that exercise
    from those that hold on. If the rule depends on more than that state, the two colours overlap.

    Parameters
    ----------
    times : ndarray of shape (m,)
        The exercise dates.
    levels, exercise : ndarray of shape (n_paths, m)
        The state there, and whether to exercise.

    Attributes
    ----------
    boundary_ : ndarray of shape (m,)
        NaN where all paths do the same.
    """

    def __init__(self, times: Array, levels: Array, exercise: Array) -> None:
        self.times, self.levels, self.exercise = times, levels, exercise

    @classmethod
    def from_estimator(
        cls, estimator: Any, X: Any, *, column: int = 0, state: int = 0, ax: Any = None
    ) -> Self:
        """Draw the rule along the paths `X`. `state` is a column of the driver's x.

        It is the holder's rule, if the holder has one, and of several rights that for the first.
        """
        bsde = fitted_state(solver_of(estimator)).design.bsde
        if not (dates := list(bsde.decisions)):
            raise ValueError("This solver has no early exercise, so there is no boundary to draw.")
        prediction = estimator.predict(X)
        is_other = prediction.knocked_out | (prediction.rights_left < prediction.rights_left.max())
        is_other |= prediction.by_issuer & ("holder" in bsde.parties)
        left_out, exercise = (
            np.atleast_3d(flags)[:, dates, column] for flags in (is_other, prediction.exercise)
        )
        levels = np.where(left_out, np.nan, prediction.x[:, dates, state])
        return cls(prediction.times[dates], levels, exercise).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on one Axes."""
        self.boundary_ = np.array(list(map(_parting, self.levels.T, self.exercise.T)))
        self.figure_, self.ax_ = panels(ax, 1)
        levels, exercise = self.levels[:_N_DRAWN], self.exercise[:_N_DRAWN]
        times = np.broadcast_to(self.times, levels.shape)
        for label, mask in (("hold on", ~exercise), ("exercise", exercise)):
            self.ax_.scatter(times[mask], levels[mask], s=4, alpha=0.4, label=label)
        (self.line_,) = self.ax_.plot(self.times, self.boundary_, color="black", label="boundary")
        self.ax_.set(xlabel="time", ylabel="state")
        self.ax_.legend()
        return self


def _parting(levels: Array, exercise: Array) -> float:
    """Return the level that best separates paths that exercise from those that hold, or NaN."""
    order = np.argsort(levels)[: np.isfinite(levels).sum()]
    levels, exercise = levels[order], exercise[order]
    if exercise.all() or not exercise.any():
        return np.nan
    # For each cut, how many more are right than wrong if exercise lies below it.
    signs = np.where(exercise, 1, -1)
    cut = np.abs(2 * signs.cumsum()[:-1] - signs.sum()).argmax()
    return float(levels[cut : cut + 2].mean())
