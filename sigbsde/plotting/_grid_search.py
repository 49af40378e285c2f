"""The scores of a search."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from sigbsde._types import Array
from sigbsde.plotting._axes import panels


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
