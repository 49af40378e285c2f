"""Importance sampling: W drawn with a drift, and the likelihood that undoes it.

The drift is a function of W alone, and the states follow from W as they always do. So it serves
every model, and adds no bias of its own.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp

from sigbsde._types import Array


@dataclass(frozen=True, eq=False)
class Proposal:
    """A mixture of laws for W, of which the first is the ordinary one.

    Under law c, ΔW / √Δt from node i to the next has the mean ``shifts[c - 1, i]``, and the last
    law adds ``W @ feedback[i]``. The ordinary share bounds the likelihood ratio, whatever
    the others miss.

    times : the nodes, which must be on the paths' grid.
    shares : each law's probability.
    shifts : (n_laws − 1, n_segments, n_brownian).
    feedback : (n_segments, n_brownian, n_brownian), or None.
    """

    times: Array
    shares: Array
    shifts: Array
    feedback: Array | None

    def on(self, times: Array) -> "Proposal":
        """Return about the same proposal on other nodes, with the same drift per unit of time."""
        old = np.searchsorted(self.times, (times[1:] + times[:-1]) / 2) - 1
        roots = np.sqrt(np.diff(times) / np.diff(self.times)[old])[:, None]
        feedback = None if self.feedback is None else self.feedback[old] * roots[..., None]
        return Proposal(times, self.shares, self.shifts[:, old] * roots, feedback)

    def add_drift(self, times: Array, steps: Array, uniforms: Array) -> None:
        """Add the drift to W's increments, in place. `uniforms` choose each path's law."""
        laws = np.searchsorted(np.cumsum(self.shares)[:-1], uniforms, side="right")
        rows, nodes = np.flatnonzero(laws), np.abs(times[:, None] - self.times).argmin(axis=0)
        is_last = laws[rows, None] == len(self.shifts)
        position = np.zeros((len(rows), steps.shape[2]))
        for i, length in enumerate(np.diff(self.times)):
            span = slice(nodes[i], nodes[i + 1])
            drift = self.shifts[laws[rows] - 1, i] + is_last * self._pull(i, position)
            drift /= np.sqrt(length)
            moved = steps[rows, span] + drift[:, None] * np.diff(times)[span, None]
            steps[rows, span] = moved
            position += moved.sum(axis=1)

    def log_likelihood(self, increments: Array) -> Array:
        """Return log dP/dQ up to each node, (n, n_nodes), from each segment's ΔW / √Δt."""
        logs = np.zeros((len(self.shares), len(increments), len(self.times)))
        position = np.zeros(increments[:, 0].shape)
        for i, length in enumerate(np.diff(self.times)):
            shifts = self.shifts[:, i]
            logs[1:, :, i + 1] = np.einsum("cd,nd->cn", shifts, increments[:, i])
            logs[1:, :, i + 1] -= np.sum(shifts**2, axis=1, keepdims=True) / 2
            if self.feedback is not None:
                means = shifts[-1] + self._pull(i, position)
                logs[-1, :, i + 1] = (means * (increments[:, i] - means / 2)).sum(axis=1)
            position += increments[:, i] * np.sqrt(length)
        return -logsumexp(logs.cumsum(axis=2), axis=0, b=self.shares[:, None, None])

    def _pull(self, i: int, position: Array) -> Array | float:
        # einsum, since a threaded BLAS inside the readers' threads would slow them all.
        return 0.0 if self.feedback is None else np.einsum("nd,de->ne", position, self.feedback[i])
