"""A time grid cut into segments."""

import numpy as np

from sigbsde._types import Array
from sigbsde.contract._schedule import points_of, thinned


class Grid:
    """The `times` of a grid, and the `nodes` at which it is cut into segments.

    Attributes
    ----------
    nodes : the indices of the segments' ends.
    middles : the index of the point nearest to each segment's centre.
    fractions : how far through its segment each of those lies.
    tilts : for each step, the weight of ΔW in ∫(s − centre) dW, scaled to give unit variance.
    slopes : the slope of that weight on a segment of unit length; 0 for a single step.
    """

    def __init__(self, times: Array, nodes: Array) -> None:
        n_steps, n_segments = len(times) - 1, len(nodes) - 1
        self.times, self.nodes, self.n_segments = times, nodes, n_segments
        self.node_times = times[self.nodes]
        self.lengths = np.diff(self.node_times)
        # Wide enough for a grid that passed through float32, and far below any step.
        self.slack = min(1e-7 * np.abs(times).max(), 1e-2 * np.diff(times).min())

        self.middles = np.empty(n_segments, dtype=np.intp)
        self.slopes = np.zeros(n_segments)
        self.tilts = np.zeros(n_steps)
        for i, (first, last) in enumerate(self.spans()):
            offsets = (times[first : last + 1] - times[first]) / self.lengths[i] - 0.5
            self.middles[i] = first + np.argmin(np.abs(offsets))
            if last - first > 1:
                centres = (offsets[1:] + offsets[:-1]) / 2
                self.slopes[i] = 1 / np.sqrt(np.sum(centres**2 * np.diff(offsets)))
                self.tilts[first:last] = centres * self.slopes[i] / np.sqrt(self.lengths[i])
        self.fractions = (times[self.middles] - self.node_times[:-1]) / self.lengths

    def spans(self) -> list[tuple[int, int]]:
        return list(zip(self.nodes[:-1].tolist(), self.nodes[1:].tolist(), strict=True))

    def reached(self, n_reached: int) -> Array:
        """Return the nodes' times, with NaN after the first `n_reached`."""
        return np.where(np.arange(len(self.nodes)) < n_reached, self.node_times, np.nan)

    def nodes_at(self, dates: Array) -> Array:
        """Return the numbers of the nodes that fall on any of the dates."""
        return np.flatnonzero(np.isin(self.nodes, points_of(self.times, dates)))

    def thinned(self, dates: Array, stride: int) -> Array:
        """Return about every `stride`-th point, with all the nodes and `dates` among them."""
        return thinned(self.times, np.union1d(self.nodes, points_of(self.times, dates)), stride)

    def segment_of(self, points: Array) -> Array:
        """The segment that goes on from each point, or the last one at the end."""
        return np.minimum(np.searchsorted(self.nodes, points, "right") - 1, self.n_segments - 1)

    def locate(self, times: Array) -> tuple[Array, Array]:
        """The last point at or before each time, and its segment."""
        points = np.searchsorted(self.times, times + self.slack, side="right") - 1
        return points, self.segment_of(points)
