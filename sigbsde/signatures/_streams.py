"""Cutting paths into the streams whose signatures are taken."""

from typing import NamedTuple

import numpy as np

from sigbsde._kernels import kernel
from sigbsde._types import Array

# A move within this share of the segment's start is none. A constant that wavers in its last digit
# must not look like a signal once it is scaled.
STILL = 1e-15


class Streams(NamedTuple):
    """The segments between `nodes` of `channels` (n_paths, n_points, ·), path by path.

    with_time : whether `times` go in front, as one more channel.
    """

    times: Array
    channels: Array
    nodes: Array
    with_time: bool

    @property
    def size(self) -> int:
        return len(self.channels) * (len(self.nodes) - 1)

    @property
    def n_channels(self) -> int:
        return self.with_time + self.channels.shape[2]

    def with_basepoint(self) -> "Streams":
        """Return them with a move from zero, which takes no time, in front of the first segment."""
        channels = np.pad(self.channels, [(0, 0), (1, 0), (0, 0)])
        nodes = np.append(0, self.nodes[1:] + 1)
        return Streams(np.append(self.times[0], self.times), channels, nodes, self.with_time)

    def lead_lag(self) -> "Streams":
        """Return them with each step in halves: the channels move, and then a copy of them does."""
        twice, halves = self.channels.repeat(2, axis=1), np.arange(2 * len(self.times) - 1) / 2
        times = np.interp(halves, np.arange(len(self.times)), self.times)
        channels = np.concatenate([twice[:, 1:], twice[:, :-1]], axis=2)
        return Streams(times, channels, 2 * self.nodes, self.with_time)

    def padded(self) -> Array:
        """Return them as (size, length, n_channels).

        Shorter segments repeat their last point, which leaves their signatures unchanged.
        """
        streams = np.empty((self.size, np.diff(self.nodes).max() + 1, self.n_channels))
        _fill_streams(self.times, self.channels, self.nodes, out=streams)
        return streams


@kernel
def _fill_streams(times: Array, states: Array, nodes: Array, out: Array) -> None:
    n_clocks = out.shape[2] - states.shape[2]
    for row in range(len(out)):
        i, segment = divmod(row, len(nodes) - 1)
        span = slice(nodes[segment], nodes[segment + 1] + 1)
        for j in range(out.shape[2]):
            values = times[span] if j < n_clocks else states[i, span, j - n_clocks]
            for point in range(len(values)):
                has_moved = not abs(values[point] - values[0]) <= STILL * abs(values[0])
                out[row, point, j] = values[point] if has_moved else values[0]
            for point in range(len(values), out.shape[1]):
                out[row, point, j] = out[row, point - 1, j]
