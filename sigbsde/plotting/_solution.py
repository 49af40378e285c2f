"""Y and Z at the nodes."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np

from sigbsde._types import Array
from sigbsde.plotting._axes import panels
from sigbsde.solver._prediction import Prediction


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
