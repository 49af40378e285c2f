"""The standard normals of NumPy's SFC64 generator, up to rounding, in a third of its time.

Both use Marsaglia and Tsang's ziggurat. Here the generator is inlined and the sign takes no branch.
A seed's paths rest on these numbers, so they must stay NumPy's.
"""

import math
from collections.abc import Sequence

import numpy as np

from sigbsde._kernels import kernel
from sigbsde._types import Array

# NumPy's ziggurat: its layers, and where its tail begins. Other values would give other draws.
_N_LAYERS, _EDGE = 256, 3.6541528853610088


def _ziggurat() -> tuple[Array, Array, Array]:
    """Return each layer's bound for accepting 52 bits at once, x per unit, and edge density.

    The layers have equal areas. Layer 0 is the base with the tail; the rest widen from the top.
    """
    edges, height = [_EDGE], math.exp(-(_EDGE**2) / 2)
    area = _EDGE * height + math.sqrt(math.pi / 2) * math.erfc(_EDGE / math.sqrt(2))
    while len(edges) < _N_LAYERS - 1:
        edges.append(math.sqrt(-2 * math.log(area / edges[-1] + math.exp(-(edges[-1] ** 2) / 2))))
    inner, outer = np.array([_EDGE, 0, *edges[:0:-1]]), np.array([area / height, *edges[::-1]])
    heights = np.append(1, np.exp(-(outer[1:] ** 2) / 2))
    steps = np.append(outer, -outer) / 2**52  # A ninth bit gives the sign.
    return (inner / outer * 2**52).astype(np.int64), steps, heights


_BOUNDS, _STEPS, _HEIGHTS = _ziggurat()


def normals(
    generators: Sequence[np.random.Generator], which: Array, places: Array, scales: Array
) -> Array:
    """Return as row i the ``places[i]``-th run of normals from ``generators[which[i]]``.

    Each run is multiplied by `scales`. Rows must be sorted. The generators are not advanced.
    """
    states = np.array([rng.bit_generator.state["state"]["state"] for rng in generators])
    result = np.empty((len(which), len(scales)))
    _fill(states.view(np.int64), which, places, scales, out=result)
    return result


@kernel
def _fill(states: Array, which: Array, places: Array, scales: Array, out: Array) -> None:
    def advance(state: tuple[np.uint64, ...]) -> tuple[np.uint64, tuple[np.uint64, ...]]:
        a, b, c, counter = state
        bits, turned = a + b + counter, c << np.uint64(24) | c >> np.uint64(40)
        a, b = b ^ b >> np.uint64(11), c + (c << np.uint64(3))
        return bits, (a, b, turned + bits, counter + np.uint64(1))

    def uniform(bits: np.uint64) -> float:
        return np.int64(bits >> np.uint64(11)) * 2.0**-53

    state: tuple[np.uint64, ...] = (np.uint64(0), np.uint64(0), np.uint64(0), np.uint64(0))
    n_done = 0
    for row in range(len(out)):
        if row == 0 or which[row] != which[row - 1]:
            a, b, c, counter = states[which[row]]
            state, n_done = (np.uint64(a), np.uint64(b), np.uint64(c), np.uint64(counter)), 0
        values = out[row]
        if n_done > places[row]:
            for i in range(len(scales)):
                values[i] = out[row - 1, i]
        while n_done <= places[row]:
            n_done += 1
            for i in range(len(scales)):
                while True:
                    bits, state = advance(state)
                    layer, size = bits & np.uint64(255), np.int64(bits >> np.uint64(9)) & 2**52 - 1
                    x = size * _STEPS[bits & np.uint64(511)]
                    if size < _BOUNDS[layer]:
                        break
                    if layer == 0:
                        beyond, room = 1.0, 0.0
                        while 2 * room <= beyond * beyond:
                            bits, state = advance(state)
                            beyond = -math.log1p(-uniform(bits)) / _EDGE
                            bits, state = advance(state)
                            room = -math.log1p(-uniform(bits))
                        x = (_EDGE + beyond) * (-1 if size & 256 else 1)
                        break
                    bits, state = advance(state)
                    low, high = _HEIGHTS[layer], _HEIGHTS[np.int64(layer) - 1]
                    if low + (high - low) * uniform(bits) < math.exp(-x * x / 2):
                        break
                values[i] = x * scales[i]
