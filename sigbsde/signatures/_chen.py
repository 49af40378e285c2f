"""Signatures by Chen's identity, for many streams at once.

With a few channels, one stream's terms are too few to fill the processor's vector registers. So
streams lie side by side here, each in its own lane, and every operation runs across the lanes.
"""

import numpy as np

from sigbsde._kernels import kernel
from sigbsde._types import Array
from sigbsde.signatures._streams import STILL, Streams

# More lanes lengthen the inner loops, and leave the fastest cache.
_N_LANES = 64


def signatures(streams: Streams, order: int) -> Array:
    """Return the levels 1 to `order` in esig's order, (n_streams, n_terms)."""
    firsts = np.append(0, np.cumsum(streams.n_channels ** np.arange(1, order + 1)))
    terms = np.empty((streams.size, firsts[-1]))
    _fill(streams.times, streams.channels, streams.nodes, firsts, out=terms)
    return terms


@kernel
def _fill(times: Array, paths: Array, nodes: Array, firsts: Array, out: Array) -> None:
    """Level m begins at `firsts[m - 1]`. A straight step z multiplies S by exp(z), so S_m becomes

    S_m + (S_{m−1} + (… + (S_1 + z / m) ⊗ z / (m − 1) …) ⊗ z / 2) ⊗ z.
    """
    n_channels, n_clocks, n_segments = firsts[1], firsts[1] - paths.shape[2], len(nodes) - 1
    n_lanes = min(_N_LANES, len(out))  # The compiler would unroll a constant, and not vectorise it.
    terms, partial = np.empty((firsts[-1], n_lanes)), np.empty((firsts[-2], n_lanes))
    floats, places = np.zeros((3, n_channels, n_lanes)), np.zeros((3, n_lanes), np.uintp)
    step, start, last = floats[0], floats[1], floats[2]
    path, node, end, longest = places[0], places[1], places[2], np.diff(nodes).max()

    def move_to(point: int) -> None:
        """A stream that has ended stands still, which leaves its signature as it is."""
        for lane in range(n_lanes if n_clocks else 0):
            step[0, lane] = times[min(node[lane] + np.uintp(point), end[lane])]
        for j in range(n_clocks, n_channels):
            for lane in range(n_lanes):
                at = min(node[lane] + np.uintp(point), end[lane])
                step[j, lane] = paths[path[lane], at, np.uintp(j - n_clocks)]
        for j in range(n_channels):
            for lane in range(n_lanes if point == 0 else 0):
                start[j, lane] = step[j, lane]
            for lane in range(n_lanes):
                value, first = step[j, lane], start[j, lane]
                value = first if abs(value - first) <= STILL * abs(first) else value
                step[j, lane], last[j, lane] = value - last[j, lane], value

    def add_to_level(level: int) -> None:
        for j in range(n_channels):
            for lane in range(n_lanes):
                partial[j, lane] = terms[j, lane] + step[j, lane] * (1 / level)
        for inner in range(2, level + 1):
            share, word = 1 / (level - inner + 1), np.uintp(firsts[inner - 1])
            for prefix in range(np.uintp(firsts[inner - 2]), np.uintp(firsts[inner - 1])):
                for j in range(n_channels):
                    if inner == level:
                        for lane in range(n_lanes):
                            terms[word, lane] += partial[prefix, lane] * step[j, lane]
                    else:
                        for lane in range(n_lanes):
                            added = partial[prefix, lane] * step[j, lane] * share
                            partial[word, lane] = terms[word, lane] + added
                    word += np.uintp(1)

    for row in range(0, len(out), n_lanes):
        n_streams, terms[:] = min(n_lanes, len(out) - row), 0
        for lane in range(n_streams):
            path[lane], segment = divmod(row + lane, n_segments)
            node[lane], end[lane] = nodes[segment], nodes[segment + 1]
        move_to(0)
        for point in range(1, longest + 1):
            move_to(point)
            for level in range(len(firsts) - 1, 1, -1):
                add_to_level(level)
            for j in range(n_channels):
                for lane in range(n_lanes):
                    terms[j, lane] += step[j, lane]
        for lane in range(n_streams):
            for word in range(len(terms)):
                out[row + lane, word] = terms[word, lane]
