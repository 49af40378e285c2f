"""Signatures with many terms, and their logarithms, by products in the tensor algebra.

A row holds the levels 1 to `order`, and level m begins at `firsts[m - 1]`. Products are arranged
so that the inner loop runs along a whole level, which fills the processor's vector registers.
Indices are unsigned, or Numba would test each for being negative and not vectorise.
"""

import numpy as np

from sigbsde._kernels import kernel
from sigbsde._types import Array
from sigbsde.signatures._streams import Streams
from sigbsde.signatures._terms import level_starts


def signatures(streams: Streams, order: int) -> Array:
    firsts = level_starts(streams.n_channels, order)
    terms = np.empty((streams.size, firsts[-1]))
    _fill_signatures(streams.padded(), firsts, out=terms)
    return terms


def logarithms(terms: Array, n_channels: int, order: int) -> Array:
    result = np.empty_like(terms)
    _fill_logarithms(terms, level_starts(n_channels, order), out=result)
    return result


@kernel
def _fill_signatures(streams: Array, firsts: Array, out: Array) -> None:
    """Take the steps from last to first. A step z turns S into exp(z) ⊗ S, so S_m becomes

    S_m + z ⊗ (S_{m−1} + z / 2 ⊗ (… + z / (m − 1) ⊗ (S_1 + z / m) …)).
    """
    starts, width = firsts.astype(np.uintp), np.uintp(streams.shape[2])
    step, terms, partial = np.empty(streams.shape[2]), np.empty(firsts[-1]), np.empty(firsts[-1])
    for row in range(len(out)):
        terms[:] = 0
        for point in range(streams.shape[1] - 1, 0, -1):
            for j in range(width):
                step[j] = streams[row, point, j] - streams[row, point - 1, j]
            for level in range(len(starts) - 1, 1, -1):
                for j in range(width):
                    partial[j] = terms[j] + step[j] * (1 / level)
                for inner in range(2, level + 1):
                    source, size = starts[inner - 2], starts[inner - 1] - starts[inner - 2]
                    for j in range(width):
                        factor, target = step[j] / (level - inner + 1), starts[inner - 1] + j * size
                        if inner == level:
                            for k in range(size):
                                terms[target + k] += factor * partial[source + k]
                        else:
                            for k in range(size):
                                added = factor * partial[source + k]
                                partial[target + k] = terms[target + k] + added
            for j in range(width):
                terms[j] += step[j]
        for word in range(len(terms)):
            out[row, word] = terms[word]


@kernel
def _fill_logarithms(terms: Array, firsts: Array, out: Array) -> None:
    """Use Horner's rule, log(1 + S) = S ⊗ (1 − S ⊗ (1/2 − S ⊗ (1/3 − …))).

    Each bracket is c + A, where A has no constant. The next one's A is c S + S ⊗ A, which is found
    in place from the top level down, and only up to the level that can still reach the result.
    """
    starts, order = firsts.astype(np.uintp), len(firsts) - 1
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
