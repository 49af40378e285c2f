"""One pass over paths, in chunks, that computes their signatures and all that goes with them."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from sigbsde._checks import check_memory
from sigbsde._types import Array, Verbose
from sigbsde.features._alignment import Alignment, match_parameters, warn_if_outside
from sigbsde.features._exits import Exits
from sigbsde.features._features import Features, Layout
from sigbsde.features._interior_points import InteriorPoints
from sigbsde.features._jump_sums import JumpLaw, JumpSums, law_of
from sigbsde.features._move_sizes import MoveSizes
from sigbsde.features._noise import noise_terms
from sigbsde.features._origin import Origin
from sigbsde.features._segmentation import Segmentation
from sigbsde.features._stopping import Stopping
from sigbsde.features._subsegments import Subsegments
from sigbsde.paths._dynamics import Chunk
from sigbsde.paths._functionals import along_paths, gather_points
from sigbsde.paths._jumps import intensity_at
from sigbsde.paths._paths import Paths, selection_of
from sigbsde.paths._ranges import Parameters, as_columns, rows_of
from sigbsde.signatures._terms import Terms

# The solver works in float32, so float64 is kept only where it is cheap.
_MAX_FLOAT64_TERMS = 2**24
_MAX_FLOAT64_CHANNELS = 8
_CHUNK_TERMS = 2**20


class _Reading(NamedTuple):
    """A chunk's rows of the features, and what it is on the whole grid.

    columns, policy : the parts of x, and any policy that a coupled model followed.
    noises : W and the jumps' sums, as far as they are known.
    stops : where a knock-out stops them.
    """

    fields: dict[str, Array]
    columns: list[Array]
    policy: list[Array]
    noises: list[Any]
    stops: Array | None


class Extraction:
    """Applies a transformer's fitted state to `paths`.

    With `keeps_policy`, the noise of coupled paths has what they followed, for the driver.
    """

    def __init__(
        self,
        paths: Paths,
        segmentation: Segmentation,
        backend: str,
        n_jobs: int | None,
        verbose: Verbose,
        *,
        keeps_policy: bool = False,
    ) -> None:
        if not len(paths):
            raise ValueError("X holds no paths.")
        self.paths, self.selection, self.keeps_policy = paths, selection_of(paths), keeps_policy
        self.segmentation, self.grid, self.terms = (
            segmentation,
            segmentation.grid,
            segmentation.terms,
        )
        self.backend, self.n_jobs, self.verbose = backend, n_jobs, verbose
        self.alignment = Alignment(
            paths, segmentation.grid, segmentation.n_states, segmentation.names
        )
        self.parameters = match_parameters(self.selection.parameters(), segmentation.ranges)
        self.paid, selection = None, self.selection
        is_as_simulated = self.alignment.points is None and not selection.given
        if (
            is_as_simulated
            and segmentation.terminal is selection.terminal
            and selection.source.paid is not None
        ):
            self.paid = selection.source.paid[selection.numbers()]
        watch = segmentation.watch()
        self.stopping = None if watch is None else Stopping(watch, self.selection, self.alignment)

    def of(self, rows: slice) -> "Extraction":
        options = self.backend, self.n_jobs, self.verbose
        return Extraction(
            self.paths[rows], self.segmentation, *options, keeps_policy=self.keeps_policy
        )

    def matrix(self) -> Array:
        n_paths, n_segments, dtype = (
            len(self.paths),
            self.grid.n_segments,
            self.selection.source.dtype,
        )
        check_size(self.terms, n_paths, n_segments, dtype.itemsize)
        result = np.empty((n_paths, n_segments, self.terms.size), dtype)

        def store(positions: Array, chunk: Chunk) -> None:
            result[positions] = self._signatures(chunk.states, dtype)

        self._visit(store)
        return result.reshape(n_paths, -1)

    def features(self, n_refined: int | None = None, *, has_interior: bool = True) -> Features:
        """Paths with W get a `Subsegments` of up to `n_refined` of them, and `InteriorPoints`.

        Without `has_interior` they serve for Y0 alone, and have no `MoveSizes` either.
        """
        segmentation, grid, alignment, n_paths = (
            self.segmentation,
            self.grid,
            self.alignment,
            len(self.paths),
        )
        first = self._read(np.arange(1), self.selection.source.read(self.selection.numbers()[:1]))
        fields, n_x = self._allocate(first.fields), first.fields["x"].shape[2]
        d = alignment.n_brownian
        law, interior, subsegments = self._law(n_x), None, None
        n_basis = law.n_basis if law else 0
        moves = MoveSizes.empty(
            grid, alignment.observed_times, n_paths * has_interior, segmentation.n_states
        )
        if d and n_refined != 0:
            width = sum(column.shape[2] for column in first.columns + first.policy)
            subsegments = Subsegments.empty(grid, n_paths, n_refined, width, d + n_basis)
        if d and has_interior:
            n_past = 2 * segmentation.past_channels(first.columns[0]).shape[2]
            n_stops = 1 if first.stops is None else first.stops.shape[1]
            interior = InteriorPoints.empty(grid, n_paths, n_x, n_past, (n_stops, d), n_basis)

        def store(positions: Array, reading: _Reading) -> None:
            values, columns, policy, noises, stops = reading
            for name, field in fields.items():
                field[positions] = values.get(name, np.nan)  # g may fail on some paths.
            if interior is not None:
                interior.record(
                    grid, positions, columns, segmentation.past_channels(columns[0]), noises, stops
                )
            if subsegments is not None:
                subsegments.record(grid, positions, columns + policy, noises)
            if has_interior:
                moves.record(grid, positions, columns[0])

        if n_paths == 1 and not d:  # One observed path is read already.
            store(np.arange(1), first)
        else:
            self._visit(lambda positions, chunk: store(positions, self._read(positions, chunk)))
        warn_if_outside(self.parameters, fields["x"][:, 0], segmentation.ranges)
        payoff, exits = fields.pop("payoff", None), None
        if self.stopping is not None:
            exits = Exits(fields.pop("seen_times"), fields.pop("seen_paid"))
        return Features(
            grid=grid,
            layout=Layout(segmentation.n_states, n_x, *self.terms, tuple(self.parameters)),
            n_reached=alignment.n_reached,
            signature=fields.pop("signature"),
            x=fields.pop("x"),
            noise=fields,
            moves=moves,
            has_obstacle=self.selection.has_obstacle,
            payoff=payoff if payoff is not None and np.isfinite(payoff).all() else None,
            interior=interior,
            subsegments=subsegments,
            origin=Origin(replace(self.selection, given=self.parameters), segmentation, alignment),
            exits=exits,
            events=self.stopping.watch.nodes() if self.stopping else (),
            jumps=law,
        )

    def _read(self, positions: Array, chunk: Chunk) -> _Reading:
        grid, alignment, source = self.grid, self.alignment, self.selection.source
        states, own = alignment.states(chunk.states), rows_of(self.parameters, positions)
        columns = along_paths(self.segmentation.columns(own), grid.times, states)
        columns += as_columns(own, states.shape)
        fields = {"signature": self._signatures(states, np.float32)}
        fields["x"], policy, stops = gather_points(columns, grid.nodes), [], None
        noises: list[Any] = []
        if (payoff := self._payoff(positions, states, own)) is not None:
            fields["payoff"] = payoff
        if alignment.n_brownian:
            noises.append(alignment.resample(chunk.brownian))
            fields |= noise_terms(grid, noises[0])
            fields["x_middle"] = gather_points(columns, grid.middles)
        if self.keeps_policy and chunk.policy is not None:
            policy.append(alignment.resample(chunk.policy))
            fields["policy"], fields["policy_middle"] = (
                policy[0][:, points] for points in (grid.nodes, grid.middles)
            )
        if alignment.n_brownian and source.jumps is not None and chunk.events is not None:
            rates = columns[-1 - bool(own)][..., 0]
            if self.segmentation.intensity is None:
                rates = intensity_at(source.jumps.intensity, 0.0, states[:, 0], own)[:, None]
            rates = np.broadcast_to(rates, states.shape[:2])
            noises.append(JumpSums(source.jumps, chunk.events, grid.times, rates))
            fields |= noises[-1].terms(grid)
        if source.proposal is not None:
            fields["likelihood"] = np.exp(
                np.diff(source.proposal.log_likelihood(fields["increment"]))
            )
        if self.stopping is not None:
            seen, stops, stopped = self.stopping.read(positions, chunk, columns, noises)
            fields |= stopped | {"seen_times": seen.times, "seen_paid": seen.paid}
        return _Reading(fields, columns, policy, noises, stops)

    def _law(self, n_x: int) -> JumpLaw | None:
        if (jumps := self.selection.source.jumps) is None or not self.alignment.n_brownian:
            return None
        return law_of(jumps, n_x, tuple(self.parameters))

    def _payoff(self, positions: Array, states: Array, parameters: Parameters) -> Array | None:
        if self.segmentation.terminal is None or self.alignment.n_reached <= self.grid.n_segments:
            return None
        if self.paid is not None:
            return self.paid[positions].reshape(len(positions), -1)
        try:
            return self.segmentation.payoff(self.grid.times, states, parameters)
        except Exception:  # Predicting does not need g, and warns that it lacks it.
            return None

    def _allocate(self, first: dict[str, Array]) -> dict[str, Array]:
        """Room for all paths, given one."""
        n_paths, n_segments, n_x = len(self.paths), self.grid.n_segments, first["x"].shape[2]
        check_size(self.terms, n_paths, n_segments, 4)
        exact = {"payoff", "exit_paid", "seen_times", "seen_paid"}
        exact |= {"x", "x_middle"} if n_x <= _MAX_FLOAT64_CHANNELS else set()
        exact |= {"signature"} if n_paths * first["signature"].size <= _MAX_FLOAT64_TERMS else set()
        types = {name: np.dtype(np.float64 if name in exact else np.float32) for name in first}
        check_memory(
            f"{n_paths:,} paths of {n_segments} segments and {n_x} channels",
            n_paths * sum(first[name].size * dtype.itemsize for name, dtype in types.items()),
            "Use fewer paths or segments.",
        )
        return {name: np.empty((n_paths, *first[name].shape[1:]), t) for name, t in types.items()}

    def _signatures(self, states: Array, must_fit: Any) -> Array:
        terms = self.segmentation.signatures(self.grid.times, states, self.grid.nodes, self.backend)
        if not max(terms.max(), -terms.min()) <= np.finfo(must_fit).max:
            raise ValueError(
                f"The signature overflows {np.dtype(must_fit)}. Lower the order, or rescale the "
                "states."
            )
        return terms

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
