"""Where the values of `Paths` come from: arrays, or a recipe that generates them."""

import mmap
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from sigbsde._checks import check_finite
from sigbsde._persistence import pack, unpack
from sigbsde._types import Array
from sigbsde.paths._cache import PathCache, shared
from sigbsde.paths._dynamics import Chunk, Dynamics
from sigbsde.paths._jumps import JumpEvents, Jumps
from sigbsde.paths._ranges import Parameters, Ranges
from sigbsde.paths._running import sums_from_zero
from sigbsde.sampling._importance import Proposal
from sigbsde.sampling._normals import normals

_READ_VALUES, _RELEASE_CHUNKS = 2**17, 32
# Part of what a seed means: with another block size, every seed would give other paths.
_BLOCK_VALUES, _UNIFORM_BLOCK = 2**15, 2**10
_RANGE_STREAM, _CROSSING_STREAM, _FIRST_JUMP_STREAM = 2**16, 2**16 + 1, 2**17


@dataclass(frozen=True)
class Variation:
    """A request for other paths than those at hand.

    seed : gives fresh paths; None keeps the Brownian paths.
    refinement : into how many steps each is cut. W keeps its values at the old times.
    proposal : a law to draw W from, in place of the present one.
    repeats : how many paths in a row share each draw from the ranges.
    """

    seed: int | None = None
    refinement: int = 1
    proposal: Proposal | None = None
    repeats: int = 1


class Source(Protocol):
    """Numbered paths on one grid.

    paid : for each, the terminal value of the problem that they were simulated from, if known.
    """

    times: Array
    n_states: int
    n_brownian: int
    dtype: np.dtype[Any]
    chunk_size: int
    proposal: Proposal | None
    paid: Array | None

    @property
    def ranges(self) -> Ranges:
        """What varies from path to path."""

    @property
    def jumps(self) -> Jumps | None:
        """The law of the paths' jumps."""

    def parameters(self, rows: Array) -> Parameters:
        """The values of the parameters that have a range."""

    def verify(self) -> None:
        """Raise if the paths are no longer what they were."""

    def note_fit(self) -> None:
        """Learn that a transformer is being fitted to some of the paths."""

    def read(self, rows: Array) -> Chunk:
        """The paths with these sorted numbers."""

    def varied(self, variation: Variation) -> "Source | None":
        """Other paths, or None if this source cannot make any."""


class Arrays:
    """Paths in memory or in a memory map."""

    proposal: Proposal | None = None
    paid: Array | None = None
    ranges = Ranges()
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
        self.chunk_size = max(1, _READ_VALUES // (states.shape[1] * self.n_states))

    def parameters(self, rows: Array) -> Parameters:
        return {}

    def verify(self) -> None:
        """Arrays are checked as they are read."""

    def note_fit(self) -> None:
        """They are at hand already."""

    def read(self, rows: Array) -> Chunk:
        if rows[0] // self.chunk_size % _RELEASE_CHUNKS == 0:
            _release(self.states)
            _release(self.brownian)
        brownian = None if self.brownian is None else _take("brownian", self.brownian, rows)
        return Chunk(
            _take("states", self.states, rows), brownian, self.events and self.events.of(rows)
        )

    def varied(self, variation: Variation) -> None:
        return None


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

    Path numbers fall into blocks of a fixed size, each with its own random streams, so a path is
    the same in whatever company it is read. W is drawn on `times`, and each of `refinements` then
    cuts every step into that many with a Brownian bridge.
    """

    dtype: np.dtype[Any] = np.dtype(np.float64)
    proposal: Proposal | None = None
    paid: Array | None = None
    repeats = 1

    def __init__(
        self,
        dynamics: Dynamics,
        times: Array,
        seed: int,
        refinements: tuple[int, ...] = (),
        proposal: Proposal | None = None,
        repeats: int = 1,
    ) -> None:
        self.proposal, self.repeats = proposal, repeats
        self.dynamics, self.seed, self.refinements = dynamics, seed, refinements
        self.n_states, self.n_brownian = dynamics.n_states, dynamics.n_brownian
        self.block_size = max(1, _BLOCK_VALUES // ((len(times) - 1) * self.n_brownian))
        self.factor = int(np.prod(refinements))
        points = np.arange((len(times) - 1) * self.factor + 1) / self.factor
        self.times = np.interp(points, np.arange(len(times)), times)
        path_values = len(self.times) * max(self.n_states, self.n_brownian)
        self.chunk_size = self.block_size * max(
            1, dynamics.chunk_values // (path_values * self.block_size)
        )
        self.cache = self._new_cache()
        self.witness = self._first_path_ends()

    @property
    def ranges(self) -> Ranges:
        return self.dynamics.ranges

    @property
    def jumps(self) -> Jumps | None:
        return self.dynamics.jumps

    def parameters(self, rows: Array) -> Parameters:
        return self._from_ranges(rows)[0]

    def crossing_draws(self, rows: Array) -> Array:
        """A uniform for each path, which decides what it touches between the grid's points."""
        return self._uniforms(_CROSSING_STREAM, rows, 1)

    def _from_ranges(self, rows: Array) -> tuple[Parameters, dict[int, Array]]:
        if not self.ranges:
            return {}, {}
        draws = self._uniforms(_RANGE_STREAM, rows // self.repeats, len(self.ranges))
        return self.ranges.place(draws)

    def _uniforms(self, stream: int, rows: Array, width: int) -> Array:
        """They depend on the seed and the path's number alone, and not on the grid."""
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
        if not self.dynamics.may_change:
            return np.empty(0)
        return self._generate(np.arange(min(self.block_size, 4)))[0][:, -1]

    def verify(self) -> None:
        """Refuse to regenerate other paths than those that the terminal values came from."""
        if not np.allclose(self._first_path_ends(), self.witness, rtol=1e-9, atol=0):
            raise ValueError(
                "The model no longer generates the paths that it did at simulate(). Its drift, "
                "diffusion or x0 reads a variable that has since changed, or draws random numbers "
                "of its own. Simulate again."
            )

    def varied(self, variation: Variation) -> "Recipe":
        finer = (variation.refinement,) if variation.refinement > 1 else ()
        return Recipe(
            self.dynamics,
            self.times[:: self.factor],
            self.seed if variation.seed is None else variation.seed,
            self.refinements + finer,
            variation.proposal or self.proposal,
            variation.repeats,
        )

    def note_fit(self) -> None:
        self.cache.note_fit()

    def read(self, rows: Array) -> Chunk:
        if (chunk := self.cache.recall(rows)) is None:
            self.cache.keep(rows, chunk := self._generate(rows))
        return chunk

    def _new_cache(self) -> PathCache:
        return PathCache((len(self.times), self.n_states), (len(self.times), self.n_brownian))

    def _generate(self, rows: Array) -> Chunk:
        starts, steps = self._draw(rows)
        brownian = sums_from_zero(steps)
        parameters, drawn = self._from_ranges(rows)
        for state, values in drawn.items():
            starts[:, state] = values

        def draws(jump: int, width: int) -> Array:
            return self._uniforms(_FIRST_JUMP_STREAM + jump, rows, width)

        chunk = self.dynamics.integrate(self.times, starts, steps, brownian, draws, parameters)
        try:
            check_finite("The simulation", chunk.states, rows)
        except ValueError as error:
            raise ValueError(
                f"{error} The index is [path, step, state]. Use more steps, or keep the drift and "
                "diffusion defined wherever a step can land (such as below zero)."
            ) from None
        return chunk

    def _draw(self, rows: Array) -> tuple[Array, Array]:
        """The starts, and W's increments."""
        size, d = self.block_size, self.n_brownian
        blocks, which = np.unique(rows // size, return_inverse=True)
        generators, places = [self._generator(block) for block in blocks.tolist()], rows % size

        def of_each_block(draw: Callable[[np.random.Generator, int], Array]) -> Array:
            return np.stack([draw(rng, size) for rng in generators])[which, places]

        if self.dynamics.draws_starts:
            starts = of_each_block(self.dynamics.starts)
        else:
            starts = self.dynamics.starts(generators[0], len(rows))
        uniforms = of_each_block(np.random.Generator.random) if self.proposal else np.empty(0)
        roots = np.sqrt(np.diff(self.times))[:: self.factor]  # A refined step has equal parts.
        steps = normals(generators, which, places, np.repeat(roots, d))
        for level, cuts in enumerate(self.refinements, start=1):
            generators = [self._generator(block, level) for block in blocks.tolist()]
            roots = np.repeat(roots, cuts)
            parts = normals(generators, which, places, np.repeat(roots, d))
            parts = parts.reshape(len(rows), -1, cuts, d)
            parts -= parts.mean(axis=2, keepdims=True)
            parts += steps.reshape(len(rows), -1, 1, d) / np.sqrt(cuts)
            steps = parts
        steps = steps.reshape(len(rows), -1, d)
        if self.proposal is not None:
            self.proposal.add_drift(self.times, steps, uniforms)
        return starts, steps

    def __getstate__(self) -> dict[str, Any]:
        state = {name: v for name, v in vars(self).items() if name not in ("keeper", "paid")}
        return state | {"dynamics": pack(self.dynamics)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "model" in state:  # From format 1, where a saved callable may hold paths.
            model = unpack(state.pop("model"), "model")
            dynamics = getattr(model, "_dynamics", model)
            vars(self).update(state, refinements=(), factor=1, dynamics=dynamics)
            self.cache = PathCache()
        else:
            vars(self).update(state, dynamics=unpack(state["dynamics"], "model"))
            self.cache = shared(state, self._new_cache())
