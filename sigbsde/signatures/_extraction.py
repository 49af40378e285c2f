"""One pass over paths, in chunks, that computes their signatures and all that goes with them."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from sigbsde._checks import check_memory
from sigbsde._types import Array, Verbose
from sigbsde.paths._functionals import along_paths, gather_points
from sigbsde.paths._paths import Paths, selection_of
from sigbsde.paths._ranges import Parameters, as_columns, rows_of
from sigbsde.signatures._alignment import Alignment, match_parameters, warn_if_outside
from sigbsde.signatures._backends import BACKENDS
from sigbsde.signatures._cut import Cut
from sigbsde.signatures._detail import Detail
from sigbsde.signatures._exits import Exits
from sigbsde.signatures._features import Features, Layout
from sigbsde.signatures._moves import Moves
from sigbsde.signatures._noise import noise_shapes, noise_terms
from sigbsde.signatures._origin import Origin
from sigbsde.signatures._probes import Probes
from sigbsde.signatures._stopped import Stopping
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

    def features(self, n_detailed: int | None = None, *, is_probed: bool = True) -> Features:
        """Paths with W get a `Detail` of up to `n_detailed` of them, and `Probes`.

        Without `is_probed` they serve for Y0 alone, and have no `Moves` either.
        """
        cut, grid, alignment, n_paths = self.cut, self.grid, self.alignment, len(self.paths)
        parameters = match_parameters(self.selection.parameters(), cut.ranges)
        watch, stopping = cut.watch(), None
        observed = self.paths[:1].states.astype(np.float64)
        first, own = alignment.states(observed), rows_of(parameters, slice(1))
        columns = along_paths(cut.functionals, grid.times, first) + as_columns(own, first.shape)
        n_x, n_stops = sum(column.shape[2] for column in columns), 1
        fields, points = self._allocate(n_x), np.concatenate([grid.nodes, grid.middles])
        moves = Moves.empty(grid, alignment.observed_times, n_paths * is_probed, cut.n_states)
        payoff, probes, detail = self._payoff(first, own), None, None
        if payoff is not None:
            payoff = np.empty((n_paths, payoff.shape[1]))
        if watch is not None:
            stopping = Stopping(watch, self.selection, alignment)
            still = np.zeros((*first.shape[:2], d)) if (d := alignment.n_brownian) else None
            seen, _, stopped = stopping.read(np.arange(1), observed, columns, still)
            stopped |= {"seen_times": seen.times, "seen_paid": seen.paid}
            fields |= {n: np.empty((n_paths, *v.shape[1:]), v.dtype) for n, v in stopped.items()}
            n_stops = seen.times.shape[1]
        if alignment.n_brownian and n_detailed != 0:
            detail = Detail.empty(grid, n_paths, n_detailed, n_x, alignment.n_brownian)
        if alignment.n_brownian and is_probed:
            n_past = 2 * cut.past_channels(first).shape[2]
            probes = Probes.empty(grid, n_paths, n_x, n_past, (n_stops, alignment.n_brownian))

        def store(positions: Array, observed: Array, brownian: Any) -> None:
            states, own, stops = alignment.states(observed), rows_of(parameters, positions), None
            columns = along_paths(cut.functionals, grid.times, states)
            columns += as_columns(own, states.shape)
            x = gather_points(columns, points)
            values = {"x": x[:, : len(grid.nodes)], "x_middle": x[:, len(grid.nodes) :]}
            values["signature"] = self._signatures(states, np.float32)
            brownian = alignment.resample(brownian) if alignment.n_brownian else None
            if brownian is not None:
                values |= noise_terms(grid, brownian)
            if (steering := self.selection.source.steering) is not None:
                values["likelihood"] = np.exp(np.diff(steering.log_likelihood(values["increment"])))
            if stopping is not None:
                seen, stops, stopped = stopping.read(positions, observed, columns, brownian)
                values |= stopped | {"seen_times": seen.times, "seen_paid": seen.paid}
            if probes is not None:
                probes.record(grid, positions, columns, cut.past_channels(states), brownian, stops)
            if detail is not None:
                detail.record(grid, positions, columns, brownian)
            for name, field in fields.items():
                field[positions] = values[name]
            if is_probed:
                moves.record(grid, positions, states)
            if payoff is not None:
                paid = self._payoff(states, own)
                payoff[positions] = np.nan if paid is None else paid

        self._visit(store)
        warn_if_outside(parameters, fields["x"][:, 0], cut.ranges)
        return Features(
            grid=grid,
            layout=Layout(cut.n_states, n_x, *self.terms, tuple(parameters)),
            n_reached=alignment.n_reached,
            signature=fields.pop("signature"),
            x=fields.pop("x"),
            exits=Exits(fields.pop("seen_times"), fields.pop("seen_paid")) if stopping else None,
            events=() if watch is None else watch.nodes(),
            noise=fields,
            moves=moves,
            has_obstacle=self.selection.has_obstacle,
            payoff=payoff if payoff is not None and np.isfinite(payoff).all() else None,
            probes=probes,
            detail=detail,
            origin=Origin(replace(self.selection, given=parameters), cut, alignment),
        )

    def _payoff(self, states: Array, parameters: Parameters) -> Array | None:
        if self.cut.terminal is None or self.alignment.n_reached <= self.grid.n_segments:
            return None
        try:
            return self.cut.payoff(self.grid.times, states, parameters)
        except Exception:  # Predicting does not need g, and warns that it lacks it.
            return None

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
        if self.selection.source.steering is not None:
            plan["likelihood"] = ((n_segments,), np.float32)
        check_memory(
            f"{n_paths:,} paths of {n_segments} segments and {n_x} channels",
            n_paths * sum(math.prod(s) * np.dtype(t).itemsize for s, t in plan.values()),
            "Use fewer paths or segments.",
        )
        return {name: np.empty((n_paths, *shape), dtype) for name, (shape, dtype) in plan.items()}

    def _signatures(self, states: Array, must_fit: Any) -> Array:
        streams = self.grid.cut(self.cut.channels(states), self.cut.time_augment)
        terms = self.backend(streams, self.terms)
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
