"""Normals from Sobol points with Owen's scrambling.

SciPy gives the sequence. It takes longer to set up one scramble than a small price takes in all,
and cannot jump to a point, so the scrambling is done here: by a hash of the bits (Burley, 2020).
Each scramble is an independent, unbiased copy of the sequence, which gives an error bar.
"""

import functools
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc

from sigbsde._arrays import fast_route_of
from sigbsde._kernels import kernel
from sigbsde._types import Array

# Coordinates beyond these are pseudo-random. They carry little variance after a Brownian bridge.
MAX_DIMENSIONS = 1024
# The normal quantile is a cubic on each of 2^_CELL_BITS cells in each octave of the tail's
# probability, which is good to 1e-9.
_CELL_BITS = 6


class Points(NamedTuple):
    """Some points: for each, the number of its scramble and its position in the sequence."""

    seed: int
    scrambles: Array
    positions: Array

    @classmethod
    def of(cls, seed: int, scrambles: range, positions: range) -> Self:
        """Return the points at these positions, for one scramble after another."""
        numbers = np.arange(scrambles.start, scrambles.stop)
        places = np.arange(positions.start, positions.stop)
        return cls(seed, numbers.repeat(len(places)), np.tile(places, len(numbers)))

    def take(self, rows: Array) -> Self:
        return type(self)(self.seed, self.scrambles[rows], self.positions[rows])

    def normals(self, first: int, n_dimensions: int, like: Any = None) -> Array:
        """Return the coordinates from `first` on, as normals (n_dimensions, n_points).

        They are made on the device of any array that they are to be `like`.
        """
        n_sobol = min(1 << (first + n_dimensions - 1).bit_length(), MAX_DIMENSIONS)
        n_sobol = n_sobol if first < MAX_DIMENSIONS else 1
        directions = _directions(n_sobol, max(int(self.positions.max()).bit_length(), 10))
        scrambles, positions = [v if like is None else np.asarray(v, like=like) for v in self[1:]]
        return _normals(
            directions, self.seed % 2**63, scrambles, positions, range(first, first + n_dimensions)
        )


@functools.cache
def _directions(n_dimensions: int, n_bits: int) -> Array:
    """Return the direction numbers (n_dimensions, n_bits), with their 32 bits reversed."""
    engine, columns = qmc.Sobol(n_dimensions, scramble=False), []
    for bit in range(n_bits):  # In Gray-code order, point 2^(bit + 1) − 1 is that number alone.
        engine.fast_forward(2 ** (bit + 1) - 1 - engine.num_generated)
        columns.append((engine.random(1)[0] * 2**32).astype(np.int64))
    numbers = np.stack(columns, axis=1)
    return sum((numbers >> (31 - bit) & 1) << bit for bit in range(32))  # type: ignore[return-value]


@functools.cache
def _quantiles() -> Array:
    """Return the cubics of −Φ⁻¹(v / 2³³), for 1 ≤ v < 2³², by the leading bits of the float v."""
    starts = 2.0 ** np.c_[:32] * (1 + np.arange(2**_CELL_BITS) / 2**_CELL_BITS)
    widths = np.repeat(2.0 ** (np.arange(32) - _CELL_BITS), 2**_CELL_BITS)
    nodes = (1 - np.cos(np.pi * (np.arange(4) + 0.5) / 4)) / 2
    values = -ndtri((starts.reshape(-1, 1) + widths[:, None] * nodes) / 2.0**33)
    return np.ascontiguousarray(values @ np.linalg.inv(np.vander(nodes)).T)


def _mixed(key: Any, number: Any) -> Array:
    """SplitMix64 in signed integers, since torch has no arithmetic for unsigned ones."""

    def folded(bits: Array, shift: int) -> Array:
        return bits ^ (bits >> shift & 2 ** (64 - shift) - 1)

    bits = folded(key + (number + 1) * (0x9E3779B97F4A7C15 - 2**64), 30)
    bits = folded(bits * (0xBF58476D1CE4E5B9 - 2**64), 27)
    return folded(bits * (0x94D049BB133111EB - 2**64), 31)


def _plain_normals(
    directions: Array, seed: int, scrambles: Array, positions: Array, dimensions: range
) -> Array:
    low, numbers = 2**32 - 1, directions[dimensions.start : dimensions.stop]
    keys = _mixed(_mixed(seed, scrambles), np.c_[dimensions.start : dimensions.stop])
    gray, x = positions ^ positions >> 1, np.zeros((len(numbers), 1), np.int64)
    for bit in range(numbers.shape[1]):
        x = x ^ numbers[:, bit, None] * (gray >> bit & 1)
    own = keys[: len(numbers)]
    x = ((x ^ x * 0x3D20ADEA) + own) * (own >> 32 | 1)
    x = x ^ x * 0x05526C56
    x = (x ^ x * 0x53A22864) & low
    for shift, mask in enumerate((0x55555555, 0x33333333, 0x0F0F0F0F, 0x00FF00FF, 0x0000FFFF)):
        x = x >> 2**shift & mask | (x & mask) << 2**shift
    words = np.concatenate([x, _mixed(keys[len(numbers) :], positions) >> 32 & low])
    return ndtri((words + 0.5) / 2**32)


@fast_route_of(_plain_normals)
def _normals(
    directions: Array, seed: int, scrambles: Array, positions: Array, dimensions: range
) -> Array:
    result = np.empty((len(dimensions), len(positions)))
    _fill(directions, _quantiles(), seed, scrambles, positions, dimensions.start, out=result)
    return result


@kernel
def _fill(
    directions: Array,
    cubics: Array,
    seed: int,
    scrambles: Array,
    positions: Array,
    first: int,
    out: Array,
) -> None:
    def mixed(key: np.uint64, number: int) -> np.uint64:  # SplitMix64
        bits = key + np.uint64(number + 1) * np.uint64(0x9E3779B97F4A7C15)
        bits = (bits ^ bits >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
        bits = (bits ^ bits >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
        return bits ^ bits >> np.uint64(31)

    u32, n = np.uint32, len(positions)
    # A point differs from the one before it by one direction number. A run is such a stretch.
    flips, runs = np.zeros(n, np.uint8), [0]
    for i in range(1, n):
        if scrambles[i] != scrambles[i - 1] or positions[i] != positions[i - 1] + 1:
            runs.append(i)
        else:
            while not positions[i] >> flips[i] & 1:
                flips[i] += 1
    runs.append(n)
    words = np.empty(n, np.uint32)
    for row in range(len(out)):
        dimension, values = first + row, out[row]
        for run in range(len(runs) - 1):
            start, end = runs[run], runs[run + 1]
            key, own = mixed(mixed(np.uint64(seed), scrambles[start]), dimension), words[start:end]
            if dimension >= len(directions):
                for i in range(len(own)):
                    own[i] = mixed(key, positions[start] + i) >> np.uint64(32)
                continue
            numbers, word, changes = directions[dimension], 0, flips[start:end]
            for bit in range(len(numbers)):
                word ^= numbers[bit] * ((positions[start] ^ positions[start] >> 1) >> bit & 1)
            own[0] = word
            for i in range(1, len(own)):
                own[i] = word = word ^ numbers[changes[i]]
            offset, factor = u32(key), u32(key >> np.uint64(32) | np.uint64(1))
            for i in range(len(own)):  # Each bit is flipped by a hash of those below it alone.
                x = u32(own[i] ^ u32(own[i] * u32(0x3D20ADEA)))
                x = u32(u32(x + offset) * factor)
                x = u32(x ^ u32(x * u32(0x05526C56)))
                x = u32(x ^ u32(x * u32(0x53A22864)))
                x = u32(u32(x >> u32(1) & u32(0x55555555)) | u32((x & u32(0x55555555)) << u32(1)))
                x = u32(u32(x >> u32(2) & u32(0x33333333)) | u32((x & u32(0x33333333)) << u32(2)))
                x = u32(u32(x >> u32(4) & u32(0x0F0F0F0F)) | u32((x & u32(0x0F0F0F0F)) << u32(4)))
                x = u32(u32(x >> u32(8) & u32(0x00FF00FF)) | u32((x & u32(0x00FF00FF)) << u32(8)))
                own[i] = u32(x >> u32(16)) | u32(x << u32(16))
        for i in range(n):
            upper = np.int64(words[i]) >> 31
            bits = np.float64(((np.int64(words[i]) ^ -upper) & 2**31 - 1) * 2 + 1).view(np.int64)
            cell = np.uint64((bits >> 52 - _CELL_BITS) - (1023 << _CELL_BITS))
            u = (bits & 2 ** (52 - _CELL_BITS) - 1) * 2.0 ** (_CELL_BITS - 52)
            size = ((cubics[cell, 0] * u + cubics[cell, 1]) * u + cubics[cell, 2]) * u
            values[i] = (size + cubics[cell, 3]) * (2 * upper - 1)
