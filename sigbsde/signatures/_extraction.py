"""One pass over paths, in chunks, that computes their signatures and all that goes with them."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from sigbsde._checks import check_memory
from sigbsde._types import Array, Verbose
from sigbsde.paths._functionals import with_functionals
from sigbsde.paths._paths import Paths, selection_of
from sigbsde.signatures._alignment import Alignment
from sigbsde.signatures._backends import BACKENDS
from sigbsde.signatures._cut import Cut
from sigbsde.signatures._features import Features, Layout
from sigbsde.signatures._moves import Moves
from sigbsde.signatures._noise import noise_shapes, noise_terms
from sigbsde.signatures._terms import Terms

# The solver works in float32, so float64 is kept only where it is cheap.
_MAX_FLOAT64_TERMS = 2**24
_MAX_FLOAT64_CHANNELS = 8
_CHUNK_TERMS = 2**20


class Extraction:
    """Applies a transformer's fitted state to `paths`."""

    def __init__(
        self, paths: Paths, cut: Cut, backend: str, n_jobs: int | None, verbose: Verbose
    ) -> None:
        if not len(paths):
            raise ValueError("X holds no paths.")
        self.paths, self.selection = paths, selection_of(paths)
        self.cut, self.grid, self.terms = cut, cut.grid, cut.terms
        self.backend, self.n_jobs, self.verbose = BACKENDS[backend], n_jobs, verbose
        self.alignment = Alignment(paths, cut.grid, cut.n_states, cut.names)

    def matrix(self) -> Array:
        n_paths, n_segments, dtype = (
            len(self.paths),
            self.grid.n_segments,
            self.selection.source.dtype,
        )
        check_size(self.terms, n_paths, n_segments, dtype.itemsize)
        result = np.empty((n_paths, n_segments, self.terms.size), dtype)

        def store(positions: Array, states: Array, brownian: None) -> None:
            result[positions] = self._signatures(states, dtype)

        self._visit(store)
        return result.reshape(n_paths, -1)

    def features(self) -> Features:
        grid, alignment, functionals = self.grid, self.alignment, self.cut.functionals
        probe = alignment.states(self.paths[:1].states.astype(np.float64))
        n_x = with_functionals(functionals, grid.times, probe, grid.nodes).shape[2]
        fields, points = self._allocate(n_x), np.concatenate([grid.nodes, grid.middles])
        moves = Moves.empty(grid, alignment.observed_times, len(self.paths), self.cut.n_states)

        def store(positions: Array, states: Array, brownian: Array) -> None:
            states = alignment.states(states)
            x = with_functionals(functionals, grid.times, states, points)
            values = {"x": x[:, : len(grid.nodes)], "x_middle": x[:, len(grid.nodes) :]}
            values["signature"] = self._signatures(states, np.float32)
            if alignment.n_brownian:
                values |= noise_terms(grid, alignment.resample(brownian))
            for name, field in fields.items():
                field[positions] = values[name]
            moves.record(grid, positions, states)

        self._visit(store)
        layout = Layout(self.cut.n_states, n_x, *self.terms)
        signature, x = fields.pop("signature"), fields.pop("x")
        return Features(
            grid,
            layout,
            alignment.n_reached,
            signature,
            x,
            fields,
            moves,
            self.selection.has_obstacle,
        )

    def _allocate(self, n_x: int) -> dict[str, Array]:
        n_paths, n_segments, n_terms = len(self.paths), self.grid.n_segments, self.terms.size
        check_size(self.terms, n_paths, n_segments, 4)
        small = n_paths * n_segments * n_terms <= _MAX_FLOAT64_TERMS
        x_type = np.float64 if n_x <= _MAX_FLOAT64_CHANNELS else np.float32
        plan: dict[str, tuple[tuple[int, ...], Any]] = {
            "signature": ((n_segments, n_terms), np.float64 if small else np.float32),
            "x": ((n_segments + 1, n_x), x_type),
        }
        if self.alignment.n_brownian:
            plan["x_middle"] = ((n_segments, n_x), x_type)
            for name, shape in noise_shapes(n_segments, self.alignment.n_brownian).items():
                plan[name] = (shape, np.float32)
        check_memory(
            f"{n_paths:,} paths of {n_segments} segments and {n_x} channels",
            n_paths * sum(math.prod(s) * np.dtype(t).itemsize for s, t in plan.values()),
            "Use fewer paths or segments.",
        )
        return {name: np.empty((n_paths, *shape), dtype) for name, (shape, dtype) in plan.items()}

    def _signatures(self, states: Array, must_fit: Any) -> Array:
        if (matrix := self.cut.channel_matrix) is not None:
            states = np.einsum("nts,sc->ntc", states, matrix)
        terms = self.backend(self.grid.cut(states, self.cut.time_augment), self.terms)
        if not max(terms.max(), -terms.min()) <= np.finfo(must_fit).max:
            raise ValueError(
                f"The signature overflows {np.dtype(must_fit)}. Lower the order, or rescale the "
                "states."
            )
        return terms.reshape(len(states), self.grid.n_segments, -1)

    def _visit(self, visitor: Callable[..., None]) -> None:
        path_values = self.grid.n_segments * self.terms.expanded_size
        if self.alignment.points is not None:  # Resampling may enlarge a chunk.
            path_values += len(self.grid.times) * self.paths.shape[2]
        self.selection.visit(
            visitor,
            label="signatures",
            verbose=self.verbose,
            n_jobs=self.n_jobs,
            max_chunk=max(1, _CHUNK_TERMS // path_values),
        )


def check_size(terms: Terms, n_paths: int, n_segments: int, item_size: int) -> None:
    # Even a log-signature passes through a few float64 copies of one path's full signature.
    working = 4 * 8 * terms.expanded_size
    check_memory(
        f"The {terms.kind} of order {terms.order} on {terms.n_channels} channels "
        f"({terms.size:,} terms), for {n_paths:,} paths of {n_segments} segments,",
        n_segments * (n_paths * terms.size * item_size + working),
        "Lower the order, or reduce the channels with channels= or projection=.",
    )
