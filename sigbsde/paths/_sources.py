"""Where the values of `Paths` come from: arrays, or a recipe that generates them."""

import mmap
from typing import TYPE_CHECKING, Any

import numpy as np

from sigbsde._checks import check_finite
from sigbsde._persistence import pack, unpack
from sigbsde._types import Array

if TYPE_CHECKING:
    from sigbsde.models._model import Model

CACHE_VALUES = 2**17
_RELEASE_CHUNKS = 32
# Part of what a seed means: with another block size, every seed would give other paths.
_BLOCK_VALUES = 2**15


class Arrays:
    """Paths in memory or in a memory map."""

    def __init__(self, states: Array, brownian: Array | None) -> None:
        self.states, self.brownian = states, brownian
        self.n_states = states.shape[2]
        self.n_brownian = 0 if brownian is None else brownian.shape[2]
        self.dtype = np.dtype(np.float32 if states.dtype == np.float32 else np.float64)
        self.chunk_size = max(1, CACHE_VALUES // (states.shape[1] * self.n_states))

    def verify(self) -> None:
        """Arrays are checked as they are read."""

    def read(self, rows: Array) -> tuple[Array, Array | None]:
        if rows[0] // self.chunk_size % _RELEASE_CHUNKS == 0:
            _release(self.states)
            _release(self.brownian)
        brownian = None if self.brownian is None else _take("brownian", self.brownian, rows)
        return _take("states", self.states, rows), brownian


def _release(values: Any) -> None:
    """Unmap the pages read from a file, or the whole file would end up in resident memory."""
    # A copy-on-write map would lose the user's changes.
    if isinstance(values, np.memmap) and values.mode != "c" and hasattr(mmap, "MADV_DONTNEED"):
        while isinstance(values, np.ndarray):
            values = values.base
        if isinstance(values, mmap.mmap):
            values.madvise(mmap.MADV_DONTNEED)


def _take(name: str, values: Array, rows: Array) -> Array:
    consecutive = (np.diff(rows) == 1).all()
    chunk = values[rows[0] : rows[-1] + 1] if consecutive else values[rows]
    # float32 would lose the small steps of a large price in the sums that follow.
    chunk = np.asarray(chunk, dtype=np.float64).view()
    chunk.flags.writeable = False  # It may be the user's own array.
    check_finite(name, chunk, rows)
    return chunk


class Recipe:
    """Paths generated when read.

    Path numbers fall into blocks of a fixed size, each with its own random stream, so a path is
    the same in whatever company it is read.
    """

    dtype = np.dtype(np.float64)

    def __init__(self, model: "Model", times: Array, seed: int) -> None:
        self.model, self.times, self.seed = model, times, seed
        self.n_states, self.n_brownian = model.n_states, model.n_brownian
        self.block_size = max(1, _BLOCK_VALUES // ((len(times) - 1) * self.n_brownian))
        path_values = len(times) * max(self.n_states, self.n_brownian)
        self.chunk_size = self.block_size * max(
            1, model._chunk_values // (path_values * self.block_size)
        )
        self.witness = self._first_path_ends()

    def _first_path_ends(self) -> Array:
        return self.read(np.arange(min(self.block_size, 4)))[0][:, -1]

    def verify(self) -> None:
        """Refuse to regenerate other paths than those that the terminal values came from."""
        if not np.allclose(self._first_path_ends(), self.witness, rtol=1e-9, atol=0):
            raise ValueError(
                "The model no longer generates the paths that it did at simulate(). Its drift, "
                "diffusion or x0 reads a variable that has since changed, or draws random numbers "
                "of its own. Simulate again."
            )

    def read(self, rows: Array) -> tuple[Array, Array]:
        """Generate the paths with these numbers, which must be sorted."""
        n_steps, size = len(self.times) - 1, self.block_size
        starts = np.empty((len(rows), self.n_states))
        steps = np.empty((len(rows), n_steps, self.n_brownian))
        blocks, firsts = np.unique(rows // size, return_index=True)
        for block, first, last in zip(blocks, firsts, [*firsts[1:], len(rows)], strict=True):
            stream = np.random.SeedSequence(self.seed, spawn_key=(int(block),))
            rng = np.random.Generator(np.random.SFC64(stream))
            wanted = rows[first:last] % size
            starts[first:last] = self.model._starts(rng, size)[wanted]
            if np.array_equal(wanted, np.arange(len(wanted))):
                rng.standard_normal(out=steps[first:last])
            else:
                steps[first:last] = rng.standard_normal((wanted[-1] + 1, *steps.shape[1:]))[wanted]
        steps *= np.repeat(np.sqrt(np.diff(self.times))[:, None], self.n_brownian, axis=1)
        brownian = np.empty((len(rows), n_steps + 1, self.n_brownian))
        brownian[:, 0] = 0
        np.cumsum(steps, axis=1, out=brownian[:, 1:])
        states = self.model._integrate(self.times, starts, steps, brownian)
        try:
            check_finite("The simulation", states, rows)
        except ValueError as error:
            raise ValueError(
                f"{error} The index is [path, step, state]. Use more steps, or keep the drift and "
                "diffusion defined wherever a step can land (such as below zero)."
            ) from None
        return states, brownian

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "model": pack(self.model)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, model=unpack(state["model"], "model"))
