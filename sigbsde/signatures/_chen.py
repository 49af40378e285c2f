"""Signatures by Chen's identity, and their logarithms.

A row of terms holds the levels 1 to `order`, and level m begins at `firsts[m - 1]`. Indices are
unsigned, or Numba would test each for being negative and not vectorise.
"""

import numpy as np

from sigbsde._kernels import kernel
from sigbsde._types import Array
from sigbsde.signatures._streams import STILL, Streams
from sigbsde.signatures._terms import level_starts

# More lanes lengthen the inner loops, and leave the fastest cache.
_N_LANES = 128


def signatures(streams: Streams, order: int) -> Array:
    """Return the levels 1 to `order` in esig's order, (n_streams, n_terms)."""
    firsts = level_starts(streams.n_channels, order)
    terms = np.empty((streams.size, firsts[-1]))
    _fill(streams.times, streams.channels, streams.nodes, firsts, out=terms)
    return terms


def of_steps(steps: Array, order: int) -> Array:
    """Return the same for streams with these `steps` (n_streams, length, n_channels).

    A step adds to a level what the lower levels before it give, as in `_fill`. So each level is a
    cumulative sum over all the steps at once, which suits a GPU.
    """
    before, levels = list[Array](), list[Array]()
    for level in range(1, order + 1):
        bracket = np.ones_like(steps[..., :1])
        for inner, lower in enumerate(before):
            bracket = lower + _times(bracket, steps / (level - inner))
        levels.append((bracket.swapaxes(1, 2) @ steps).reshape(len(steps), -1))
        if level < order:
            sums = _times(bracket[:, :-1], steps[:, :-1]).cumsum(axis=1)
            before.append(np.pad(sums, [(0, 0), (1, 0), (0, 0)]))
    return np.concatenate(levels, axis=1)


def _times(first: Array, second: Array) -> Array:
    """Return the tensor product along the last axes, as one flat axis."""
    product = first[..., None] * second[..., None, :]
    return product.reshape(*first.shape[:-1], first.shape[-1] * second.shape[-1])


@kernel
def _fill(times: Array, paths: Array, nodes: Array, firsts: Array, out: Array) -> None:
    """Write each stream's signature. A straight step z multiplies S by exp(z), so S_m becomes

    S_m + (S_{m−1} + (… + (S_1 + z / m) ⊗ z / (m − 1) …) ⊗ z / 2) ⊗ z.

    With a few channels, one stream's terms are too few to fill the processor's vector registers.
    So streams lie side by side, each in its own lane, and every operation runs across the lanes.
    """
    n_channels, n_clocks, n_segments = firsts[1], firsts[1] - paths.shape[2], len(nodes) - 1
    n_lanes = min(_N_LANES, len(out))  # The compiler would unroll a constant, and not vectorise it.
    terms, partial = np.empty((firsts[-1], n_lanes)), np.empty((firsts[-2], n_lanes))
    step, last = np.zeros((n_channels, n_lanes)), np.zeros((n_channels, n_lanes))
    start, longest = np.zeros((n_channels, n_lanes)), np.diff(nodes).max()
    # For each lane: its point on the grid, its segment's last, and where its path's values begin.
    point, end = np.zeros(n_lanes, np.uintp), np.zeros(n_lanes, np.uintp)
    base, values, width = np.zeros(n_lanes, np.uintp), paths.reshape(-1), np.uintp(paths.shape[2])

    def read_points(into: Array) -> None:
        for lane in range(n_lanes if n_clocks else 0):
            into[0, lane] = times[point[lane]]
        for j in range(width):
            for lane in range(n_lanes):
                into[np.uintp(n_clocks) + j, lane] = values[base[lane] + point[lane] * width + j]

    def take_step() -> None:
        """A stream that has ended stands still, which leaves its signature as it is."""
        for lane in range(n_lanes):
            point[lane] += np.uintp(point[lane] != end[lane])
        read_points(step)
        for j in range(n_channels):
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
            path, segment = divmod(row + lane, n_segments)
            base[lane] = path * paths.shape[1] * paths.shape[2]
            point[lane], end[lane] = nodes[segment], nodes[segment + 1]
        read_points(start)
        read_points(last)
        for _ in range(longest):
            take_step()
            for level in range(len(firsts) - 1, 1, -1):
                add_to_level(level)
            for j in range(n_channels):
                for lane in range(n_lanes):
                    terms[j, lane] += step[j, lane]
        for lane in range(n_streams):
            for word in range(len(terms)):
                out[row + lane, word] = terms[word, lane]


@kernel
def logarithms(terms: Array, firsts: Array) -> Array:
    """Return log(1 + S) for each row S, by Horner's rule: S ⊗ (1 − S ⊗ (1/2 − S ⊗ (1/3 − …))).

    Each bracket is c + A, where A has no constant. The next one's A is c S + S ⊗ A, which is found
    in place from the top level down, and only up to the level that can still reach the result.
    """
    starts, order = firsts.astype(np.uintp), len(firsts) - 1
    out = np.empty(terms.shape)
    for row in range(len(out)):
        own, result = terms[row], out[row]
        for power in range(order, 0, -1):
            constant = (1 if power % 2 else -1) / power
            for level in range(order - power + 1, 0, -1):
                for word in range(starts[level - 1], starts[level]):
                    result[word] = constant * own[word]
                for right in range(1, level):
                    source, size = starts[right - 1], starts[right] - starts[right - 1]
                    target = starts[level - 1]
                    for word in range(starts[level - right - 1], starts[level - right]):
                        factor = own[word]
                        for k in range(size):
                            result[target + k] += factor * result[source + k]
                        target += size
    return out
