"""One pass over paths, in chunks, that computes their signatures and all that goes with them."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from sigbsde._checks import NotFiniteError, check_memory
from sigbsde._types import Array
from sigbsde.features._alignment import range_doubts
from sigbsde.features._features import Features, Layout, PathRows
from sigbsde.features._interior_points import (
    MAX_FLOAT64_CHANNELS,
    MAX_VALUES,
    InteriorPoints,
    Subsegments,
)
from sigbsde.features._jump_sums import JumpSums, law_of
from sigbsde.features._malliavin_weights import MalliavinWeights, curve_weights
from sigbsde.features._market_columns import market_columns
from sigbsde.features._move_sizes import MoveSizes
from sigbsde.features._noise import FinePaths, integrated_values
from sigbsde.features._offers import offers_of
from sigbsde.features._segmented_paths import SegmentedPaths
from sigbsde.features._stopping import exits_of
from sigbsde.paths._dynamics import CACHE_VALUES, Chunk
from sigbsde.paths._functionals import gather_points
from sigbsde.paths._jumps import intensity_at
from sigbsde.paths._ranges import Parameters, as_columns, rows_of
from sigbsde.paths._running import sums_from_zero
from sigbsde.paths._sources import Recipe
from sigbsde.payments._flows import Flows
from sigbsde.signatures._terms import Terms


class _Reading(NamedTuple):
    """A chunk's features at the nodes, its states on the fitted grid, and with W its noise too."""

    rows: PathRows
    states: Array
    fine: FinePaths | None


class Extraction:
    """Computes the features of `segmented` paths.

    With `keeps_policy`, the noise also holds the Y and Z that coupled paths followed.
    """

    def __init__(self, segmented: SegmentedPaths, *, keeps_policy: bool = False) -> None:
        if not len(segmented.paths):
            raise ValueError("X holds no paths.")
        self.segmented, self.keeps_policy = segmented, keeps_policy
        self.selection, self.numbers = segmented.selection, segmented.selection.numbers()
        self.segmentation, self.alignment = segmented.segmentation, segmented.alignment
        self.grid, self.terms = self.segmentation.grid, self.segmentation.terms
        self.parameters, self.contract = segmented.parameters, self.segmentation.contract

    @cached_property
    def curve(self) -> Array:
        return curve_weights(self.grid, self.contract.dates)

    def matrix(self) -> Array:
        """Return the signatures alone, (n_paths, n_segments * n_terms)."""
        shape, dtype = (len(self.selection), self.grid.n_segments), self.selection.source.dtype
        check_size(self.terms, *shape, dtype.itemsize)
        result = np.empty((*shape, self.terms.size), dtype)

        def store(positions: Array, chunk: Chunk) -> None:
            result[positions] = self._signatures(chunk.states, dtype)

        self._visit(store)
        return result.reshape(shape[0], -1)

    def features(self, n_refined: int | None = None, *, has_interior: bool = True) -> Features:
        """Return the features. Up to `n_refined` paths with W also get their `Subsegments`.

        Without `has_interior` they serve for Y0 alone, and lack `InteriorPoints` and `MoveSizes`.
        """
        fitted, grid, alignment = self.segmentation, self.grid, self.alignment
        source, n_paths = self.selection.source, len(self.selection)
        first = self._read(np.arange(1), source.read(self.numbers[:1]))
        whole, n_x = self._allocate(first.rows), first.rows.x.shape[2]
        ex_dates, n_moving = self.contract.market.ex_dates, n_paths if has_interior else 0
        moves = MoveSizes.empty(grid, alignment.observed_times, ex_dates, n_moving, fitted.n_states)
        law, interior, subsegments = None, None, None
        if first.fine and source.jumps:
            law = law_of(source.jumps, n_x, tuple(self.parameters))
        if first.fine and has_interior:
            interior = InteriorPoints.empty(first.fine, n_paths)
        if first.fine and n_refined != 0:
            subsegments = Subsegments.empty(first.fine, n_paths, n_refined)

        def store(positions: Array, reading: _Reading) -> None:
            is_run = (np.diff(positions) == 1).all()  # A slice is filled several times faster.
            at = slice(positions[0], positions[-1] + 1) if is_run else positions

            def put(array: Array, values: Array | None) -> None:
                array[at] = np.nan if values is None else values  # g may fail on some.

            whole.map(put, reading.rows)
            if has_interior:
                moves.record(grid, positions, reading.states)
            for tables in (interior, subsegments):
                if tables and reading.fine:
                    tables.record(positions, reading.fine)

        if n_paths == 1 and not first.fine:  # One observed path is read already.
            store(np.arange(1), first)
        else:
            self._visit(lambda positions, chunk: store(positions, self._read(positions, chunk)))
        if whole.payoff is not None and not np.isfinite(whole.payoff).all():
            whole = replace(whole, payoff=None)
        return Features(
            **vars(whole),
            grid=grid,
            layout=Layout(
                fitted.n_states,
                n_x,
                *self.terms,
                tuple(self.parameters),
                fitted.market_columns.width,
                whole.offers.shape[2],
                bool(fitted.remembering),
                whole.locked_in.shape[2],
            ),
            contract=self.contract,
            n_reached=alignment.n_reached,
            moves=moves,
            interior=interior,
            subsegments=subsegments,
            segmented=self.segmented,
            jumps=law,
            constants=source.constants,
            doubts=tuple(range_doubts(self.parameters, whole.x[:, 0], fitted.ranges)),
            digest=fitted.digest,
        )

    def _read(self, positions: Array, chunk: Chunk) -> _Reading:
        grid, alignment, source = self.grid, self.alignment, self.selection.source
        states, own = alignment.states(chunk.states), rows_of(self.parameters, positions)
        functions = self.segmentation.columns(own)
        flows = Flows(self.contract.path_events, grid.times, states, own, functions)
        market = market_columns(self.contract.market, grid.times, states, own)
        discounts = market[0][..., :1] if market else np.ones((1, len(grid.times), 1))
        columns = [states, *market, *flows.columns[1:], *as_columns(own, states.shape)]
        signature, x = self._signatures(states, np.float32), gather_points(columns, grid.nodes)
        is_reached = np.arange(len(grid.nodes)) < alignment.n_reached
        payments = flows.offered(grid.nodes, is_reached, grid.times[-1])
        offers = offers_of(payments, self.segmentation.remembering, grid)
        locked_in = self.segmentation.locked_in(states, own).at_nodes(alignment.n_reached)
        payoff, seen, exits = self._payoff(positions, states, own), None, None
        if self.contract.knock_outs:
            seen, exits = exits_of(self.segmented, self.numbers[positions], chunk, flows)
        rows = PathRows(signature, x, payments, offers, locked_in, payoff, seen, None, None)
        if not alignment.n_brownian:
            return _Reading(rows, states, None)

        fine = self._fine_paths(chunk, flows, columns, discounts)
        noise = fine.by_segment()
        if isinstance(source, Recipe) and (proposal := source.sampling.proposal) is not None:
            noise.likelihood = np.exp(np.diff(proposal.log_likelihood(noise.increment)))
        if exits is not None:
            fine.stops = np.searchsorted(grid.times, exits.times)
            noise.stopped = fine.stopped(flows.discounted(exits, discounts))
        rows = replace(rows, noise=noise, z0_weights=MalliavinWeights.of(fine, self.curve))
        return _Reading(rows, states, fine)

    def _fine_paths(
        self, chunk: Chunk, flows: Flows, x: list[Array], discounts: Array
    ) -> FinePaths:
        alignment, jumps, states = self.alignment, self.selection.source.jumps, flows.states
        brownian = alignment.resample(chunk.brownian)
        integrated = integrated_values(flows.columns, alignment.n_brownian)
        fine = FinePaths(self.grid, x, self.segmentation.past_channels, brownian, integrated)
        if self.segmentation.locks_in_between_nodes:
            fine.locked_in = self.segmentation.locked_in(states, flows.parameters)
        if jumps is not None and chunk.jumps is not None:
            rates = flows.columns[-1][..., 0]
            if self.segmentation.intensity is None:
                rates = intensity_at(jumps.intensity, 0.0, states[:, 0], flows.parameters)[:, None]
            rates = np.broadcast_to(rates, states.shape[:2])
            fine.jumps = JumpSums(jumps, chunk.jumps, self.grid.times, rates)
        if self.keeps_policy and chunk.policy is not None:
            fine.policy = alignment.resample(chunk.policy)
        if chunk.gains is not None and alignment.points is None:
            fine.gains = sums_from_zero(chunk.gains * discounts[:, :-1])
        return fine

    def _payoff(self, positions: Array, states: Array, parameters: Parameters) -> Array | None:
        """Return g if the paths are complete, from their simulation where that paid the same."""
        terminal, selection, source = self.contract.terminal, self.selection, self.selection.source
        if terminal is None or self.alignment.n_reached <= self.grid.n_segments:
            return None
        is_as_simulated = self.alignment.points is None and not selection.given
        is_same = is_as_simulated and terminal is selection.contract.terminal
        if is_same and isinstance(source, Recipe) and source.paid is not None:
            return source.paid[self.numbers[positions]].reshape(len(positions), -1)
        try:
            return self.segmentation.payoff(self.grid.times, states, parameters).astype(np.float64)
        except Exception:  # Predicting does not need g, and warns that it lacks it.
            return None

    def _allocate(self, first: PathRows) -> PathRows:
        """Allocate arrays for all paths, shaped like the `first` one's rows.

        The solver works in float32. So only payments, a narrow x and few signatures keep float64.
        """
        n_paths, n_segments, n_x = len(self.selection), self.grid.n_segments, first.x.shape[2]
        check_size(self.terms, n_paths, n_segments, 4)
        noise, stopped = first.noise, first.noise.stopped if first.noise else None
        exact: list[Any] = [first.payoff, first.payments.amounts, first.offers]
        for exits in filter(None, (first.exits, stopped.exits if stopped else None)):
            exact += [exits.times, exits.paid]
        exact += [first.x, noise and noise.x_middle] * (n_x <= MAX_FLOAT64_CHANNELS)
        exact += [first.signature] * (n_paths * first.signature.size <= MAX_VALUES)

        def rounded(row: Array) -> Array:
            is_kept = row.dtype.kind != "f" or any(row is other for other in exact)
            return row if is_kept else row.astype(np.float32)

        sizes: list[int] = []
        first = first.map(rounded)
        first.map(lambda row: sizes.append(row.nbytes))
        check_memory(
            f"{n_paths:,} paths of {n_segments} segments and {n_x} channels",
            n_paths * sum(sizes),
            "Use fewer paths or segments.",
        )
        return first.map(lambda row: np.empty((n_paths, *row.shape[1:]), row.dtype))

    def _signatures(self, states: Array, must_fit: Any) -> Array:
        grid = self.grid
        terms = self.segmentation.signatures(grid.times, states, grid.nodes, self.segmented.backend)
        if not max(terms.max(), -terms.min()) <= np.finfo(must_fit).max:
            raise NotFiniteError(
                f"The signature overflows {np.dtype(must_fit)}. Lower the order, or rescale the "
                "states."
            )
        return terms

    def _visit(self, visitor: Callable[..., None]) -> None:
        path_values = self.grid.n_segments * self.terms.expanded_size
        if self.alignment.points is not None:  # Resampling may enlarge a chunk.
            path_values += len(self.grid.times) * self.selection.source.n_states
        self.selection.visit(
            visitor,
            label="signatures",
            verbose=self.segmented.verbose,
            n_jobs=self.segmented.n_jobs,
            max_chunk=max(1, CACHE_VALUES // path_values),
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
