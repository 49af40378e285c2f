"""Cutting paths into the streams whose signatures are taken."""

import numpy as np

from sigbsde._kernels import kernel
from sigbsde._types import Array


def streams_of(times: Array, channels: Array, nodes: Array, with_time: bool) -> Array:
    """Return the segments between `nodes` as (n_paths × n_segments, length, n_channels).

    Shorter segments repeat their last point, which leaves their signatures unchanged.
    """
    shape = len(channels) * (len(nodes) - 1), np.diff(nodes).max() + 1
    streams = np.empty((*shape, with_time + channels.shape[2]))
    _fill_streams(times, channels, nodes, out=streams)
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
                # A constant that wavers in its last digit must not look like a signal once scaled.
                has_moved = not abs(values[point] - values[0]) <= 1e-15 * abs(values[0])
                out[row, point, j] = values[point] if has_moved else values[0]
            for point in range(len(values), out.shape[1]):
                out[row, point, j] = out[row, point - 1, j]
