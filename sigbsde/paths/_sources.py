"""Where the values of `Paths` come from: arrays, or a recipe that generates them.

Either is a source of numbered paths on one grid, and `read` returns those with some sorted numbers.
"""

import mmap
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from sigbsde._checks import check_finite
from sigbsde._types import Array
from sigbsde.callables._keywords import NO_CONSTANTS, Constants
from sigbsde.paths._cache import PathCache
from sigbsde.paths._dynamics import CACHE_VALUES, Chunk, Dynamics
from sigbsde.paths._jumps import JumpEvents, Jumps
from sigbsde.paths._ranges import Parameters, Ranges
from sigbsde.paths._running import sums_from_zero
from sigbsde.sampling._importance import Proposal
from sigbsde.sampling._normals import normals
from sigbsde.saving._packing import pack, unpack
from sigbsde.saving.legacy._paths import recipe_attributes

# Part of what a seed means: with another block size, every seed would give other paths.
_BLOCK_VALUES, _UNIFORM_BLOCK = 2**15, 2**10
# Keys of independent random streams. Jump j takes the last plus j. They too are part of a seed.
_RANGE_STREAM, _CROSSING_STREAM = 2**16, 2**16 + 1
FIRST_JUMP_STREAM = 2**17


@dataclass(frozen=True, eq=False)
class Sampling:
    """How a simulation departs from plain Monte Carlo on its own grid.

    proposal : a law to draw W from, for importance sampling.
    repeats : how many paths in a row share each draw from the ranges.
    """

    proposal: Proposal | None = None
    repeats: int = 1


PLAIN = Sampling()


class Arrays:
    """Paths in memory or in a memory map."""

    ranges, constants = Ranges(), NO_CONSTANTS
    jumps: Jumps | None = None
    events: JumpEvents | None = None

    def __init__(
        self,
        states: Array,
        brownian: Array | None,
        times: Array,
        jumps: Jumps | None = None,
        events: JumpEvents | None = None,
    ) -> None:
        self.jumps, self.events = jumps, events
        self.states, self.brownian, self.times = states, brownian, times
        self.n_states = states.shape[2]
        self.n_brownian = 0 if brownian is None else brownian.shape[2]
        self.dtype: np.dtype[Any] = np.dtype(np.float32 if states.dtype == np.float32 else float)
        self.chunk_size = max(1, CACHE_VALUES // (states.shape[1] * self.n_states))

    def parameters(self, rows: Array) -> Parameters:
        return {}

    def verify(self) -> None:
        """Do nothing: arrays are checked as they are read."""

    def read(self, rows: Array) -> Chunk:
        states = _take("states", self.states, rows)
        brownian = None if self.brownian is None else _take("brownian", self.brownian, rows)
        return Chunk(states, brownian, self.events and self.events.of(rows))


def _release(values: Any) -> None:
    """Unmap the pages read from a file, or the whole file would end up in resident memory."""
    # A copy-on-write map would lose the user's changes.
    if isinstance(values, np.memmap) and values.mode != "c" and hasattr(mmap, "MADV_DONTNEED"):
        while isinstance(values, np.ndarray):
            values = values.base
        if isinstance(values, mmap.mmap):
            values.madvise(mmap.MADV_DONTNEED)


def _take(name: str, values: Array, rows: Array) -> Array:
    _release(values)
    consecutive = (np.diff(rows) == 1).all()
    chunk = values[rows[0] : rows[-1] + 1] if consecutive else values[rows]
    # float32 would lose the small steps of a large price in the sums that follow.
    chunk = np.asarray(chunk, dtype=np.float64).view()
    chunk.flags.writeable = False  # It may be the user's own array.
    check_finite(name, chunk, rows)
    return chunk


class Recipe:
    """Paths generated when read.

    Path numbers fall into blocks of a fixed size, each with its own random streams, so a path is
    the same whichever others are read with it.

    paid : each path's terminal value g, if they were simulated from a problem and it is known.
    witness : where the first few paths ended when the recipe was made, for `verify`.
    """

    dtype: np.dtype[Any] = np.dtype(np.float64)
    paid: Array | None = None
    sampling = PLAIN

    def __init__(
        self, dynamics: Dynamics, times: Array, seed: int, sampling: Sampling = PLAIN
    ) -> None:
        self.dynamics, self.seed, self.sampling, self.times = dynamics, seed, sampling, times
        self.n_states, self.n_brownian = dynamics.n_states, dynamics.n_brownian
        self.block_size = max(1, _BLOCK_VALUES // ((len(times) - 1) * self.n_brownian))
        path_values = len(times) * max(self.n_states, self.n_brownian)
        self.chunk_size = self.block_size * max(
            1, dynamics.chunk_values // (path_values * self.block_size)
        )
        self.witness = self._first_path_ends()

    @property
    def ranges(self) -> Ranges:
        return self.dynamics.ranges

    @property
    def jumps(self) -> Jumps | None:
        return self.dynamics.jumps

    @property
    def constants(self) -> Constants:
        return self.dynamics.constants

    def parameters(self, rows: Array) -> Parameters:
        """Return these paths' values of the parameters that have a range."""
        return self._from_ranges(rows)[0]

    def crossing_draws(self, rows: Array) -> Array:
        """Return a uniform for each path, which decides barrier touches between grid points."""
        return self._uniforms(_CROSSING_STREAM, rows, 1)

    def _from_ranges(self, rows: Array) -> tuple[Parameters, dict[int, Array]]:
        if not self.ranges:
            return {}, {}
        draws = self._uniforms(_RANGE_STREAM, rows // self.sampling.repeats, len(self.ranges))
        return self.ranges.place(draws)

    def _uniforms(self, stream: int, rows: Array, width: int) -> Array:
        """Return uniforms (n, width) that depend on the seed and path number, not on the grid."""
        blocks, which = np.unique(rows // _UNIFORM_BLOCK, return_inverse=True)
        draws = np.empty((len(blocks), _UNIFORM_BLOCK, width))
        for block, out in zip(blocks, draws, strict=True):
            self._generator(int(block), stream).random(out=out)
        return draws[which, rows % _UNIFORM_BLOCK]

    def _generator(self, *key: int) -> np.random.Generator:
        return np.random.Generator(
            np.random.SFC64(np.random.SeedSequence(self.seed, spawn_key=key))
        )

    def _first_path_ends(self) -> Array:
        if self.dynamics.is_coupled:  # It is dear, and only ever a copy that no user can reach.
            return np.empty(0)
        return self._generate(np.arange(min(self.block_size, 4))).states[:, -1]

    def verify(self) -> None:
        """Raise if the model no longer generates the paths that the terminal values came from."""
        if not np.allclose(self._first_path_ends(), self.witness, rtol=1e-9, atol=0):
            raise ValueError(
                "The model no longer generates the paths that it did at simulate(). Its drift, "
                "diffusion or x0 reads a variable that has since changed, or draws random numbers "
                "of its own. Simulate again."
            )

    def read(self, rows: Array) -> Chunk:
        return self.cache.read(rows, self._generate)

    @cached_property
    def cache(self) -> PathCache:
        return PathCache((len(self.times), self.n_states), (len(self.times), self.n_brownian))

    def _generate(self, rows: Array) -> Chunk:
        starts, brownian = self.draw(rows)
        parameters, drawn = self._from_ranges(rows)
        for state, values in drawn.items():
            starts[:, state] = values

        def draws(jump: int, width: int) -> Array:
            return self._uniforms(FIRST_JUMP_STREAM + jump, rows, width)

        return self.dynamics.evolve(self.times, starts, brownian, draws, parameters)

    def draw(self, rows: Array) -> tuple[Array, Array]:
        """Return the starts and W."""
        size, d = self.block_size, self.n_brownian
        blocks, which = np.unique(rows // size, return_inverse=True)
        generators, places = [self._generator(block) for block in blocks.tolist()], rows % size

        def of_each_block(draw: Callable[[np.random.Generator, int], Array]) -> Array:
            return np.stack([draw(rng, size) for rng in generators])[which, places]

        if callable(self.dynamics.x0):
            starts = of_each_block(self.dynamics.starts)
        else:
            starts = self.dynamics.starts(generators[0], len(rows))
        proposal, times = self.sampling.proposal, self.times
        uniforms = of_each_block(np.random.Generator.random) if proposal else np.empty(0)
        steps = normals(generators, which, places, np.repeat(np.sqrt(np.diff(times)), d))
        steps = steps.reshape(len(rows), -1, d)
        if proposal is not None:
            proposal.add_drift(times, steps, uniforms)
        return starts, sums_from_zero(steps)

    def __getstate__(self) -> dict[str, Any]:
        state = {name: v for name, v in vars(self).items() if name not in ("cache", "paid")}
        return state | {"dynamics": pack(self.dynamics)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__ = recipe_attributes(state, unpack)
