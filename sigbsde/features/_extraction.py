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
from sigbsde.features._interior_points import MAX_FLOAT64_CHANNELS, InteriorPoints
from sigbsde.features._jump_sums import JumpSums, law_of
from sigbsde.features._malliavin_weights import MalliavinWeights, curve_weights
from sigbsde.features._market_columns import market_columns
from sigbsde.features._move_sizes import MoveSizes
from sigbsde.features._noise import SegmentNoise, integrated_values, noise_terms
from sigbsde.features._offers import offers_of
from sigbsde.features._segmented_paths import SegmentedPaths
from sigbsde.features._stopping import Stopping, stopped_noise, stops_of
from sigbsde.features._subsegments import Subsegments
from sigbsde.paths._dynamics import Chunk
from sigbsde.paths._functionals import gather_points
from sigbsde.paths._jumps import intensity_at
from sigbsde.paths._ranges import Parameters, as_columns, rows_of
from sigbsde.paths._running import sums_from_zero
from sigbsde.paths._sources import Recipe
from sigbsde.payments._flows import Flows
from sigbsde.signatures._terms import Terms

# The solver works in float32, so float64 is kept only where its memory is small.
_MAX_FLOAT64_TERMS = 2**24
# The terms that are computed at a time. More is fewer calls, and leaves the processor's cache.
_CHUNK_TERMS = 2**20


class _Reading(NamedTuple):
    """A chunk's features at the nodes (`rows`), and its values on the whole grid.

    columns, policy : the parts of x, and any policy that a coupled model followed.
    noises : W and the jumps' sums, as far as they are known.
    integrated : those of x that get the terms ∫(x_s − x_0) dW.
    stops : the grid index at which a knock-out stops each path.
    gains : the discounted gains so far of a coupled model's own hedge, if it has one.
    """

    rows: PathRows
    columns: list[Array]
    policy: list[Array]
    noises: list[Any]
    integrated: Array | None
    stops: Array | None
    gains: Array | None


class Extraction:
    """Computes the features of an `segmented`'s paths.

    With `keeps_policy`, the noise also holds the Y and Z that coupled paths followed.
    """

    def __init__(self, segmented: SegmentedPaths, *, keeps_policy: bool = False) -> None:
        if not len(segmented.paths):
            raise ValueError("X holds no paths.")
        self.segmented, self.selection, self.keeps_policy = (
            segmented,
            segmented.selection,
            keeps_policy,
        )
        self.segmentation, self.alignment = segmented.segmentation, segmented.alignment
        self.grid, self.terms = self.segmentation.grid, self.segmentation.terms
        self.parameters, self.contract = segmented.parameters, self.segmentation.contract
        self.paid, source = None, self.selection.source
        is_as_simulated = self.alignment.points is None and not self.selection.given
        is_same_payoff = self.contract.terminal is self.selection.contract.terminal
        if is_as_simulated and is_same_payoff and source.paid is not None:
            self.paid = source.paid[self.selection.numbers()]
        self.stopping = Stopping(segmented) if self.contract.knock_outs else None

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
        source, n_paths, d = self.selection.source, len(self.selection), alignment.n_brownian
        first = self._read(np.arange(1), source.read(self.selection.numbers()[:1]))
        whole, n_x = self._allocate(first.rows), first.rows.x.shape[2]
        law = law_of(source.jumps, n_x, tuple(self.parameters)) if source.jumps and d else None
        n_basis, interior, subsegments = law.n_basis if law else 0, None, None
        n_moving = n_paths * has_interior
        ex_dates = self.contract.market.ex_dates
        moves = MoveSizes.empty(grid, alignment.observed_times, ex_dates, n_moving, fitted.n_states)
        if d and n_refined != 0:
            width = sum(column.shape[2] for column in first.columns + first.policy)
            subsegments = Subsegments.empty(grid, n_paths, n_refined, width, d + n_basis)
        if d and has_interior:
            n_past = 2 * fitted.past_channels(first.columns[0]).shape[2]
            n_stops = 1 if first.stops is None else first.stops.shape[1]
            n_pairs = 0 if first.integrated is None else first.integrated.shape[2] * d
            noises = {"increment": d, "tilt": d, "jump": n_basis, "x_integral": n_pairs}
            noises["gains"] = 0 if first.gains is None else first.gains.shape[2]
            interior = InteriorPoints.empty(grid, n_paths, n_x, n_past, n_stops, noises)

        def store(positions: Array, reading: _Reading) -> None:
            is_run = (np.diff(positions) == 1).all()  # A slice is filled several times faster.
            at = slice(positions[0], positions[-1] + 1) if is_run else positions

            def put(array: Array, values: Array | None) -> None:
                array[at] = np.nan if values is None else values  # g may fail on some.

            rows, columns, policy, noises, integrated, stops, gains = reading
            whole.map(put, rows)
            if interior is not None:
                channels = fitted.past_channels(columns[0])
                interior.record(
                    grid, positions, columns, channels, noises, integrated, stops, gains
                )
            if subsegments is not None:
                subsegments.record(grid, positions, columns + policy, noises)
            if has_interior:
                moves.record(grid, positions, columns[0])

        if n_paths == 1 and not d:  # One observed path is read already.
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
        )

    def _read(self, positions: Array, chunk: Chunk) -> _Reading:
        grid, alignment = self.grid, self.alignment
        states, own = alignment.states(chunk.states), rows_of(self.parameters, positions)
        functions = self.segmentation.columns(own)
        flows = Flows(self.contract.path_events, grid.times, states, own, functions)
        integrated = integrated_values(flows.columns, alignment.n_brownian)
        market = market_columns(self.contract.market, grid.times, states, own)
        columns = [states, *market, *flows.columns[1:], *as_columns(own, states.shape)]
        signature, x = self._signatures(states, np.float32), gather_points(columns, grid.nodes)
        is_reached = np.arange(len(grid.nodes)) < alignment.n_reached
        payments = flows.offered(grid.nodes, is_reached, grid.times[-1])
        payoff = self._payoff(positions, states, own)
        noises: list[Any] = []
        noise, z0_weights, policy, seen, stops, gains = None, None, [], None, None, None
        if alignment.n_brownian:
            noise, noises = self._noise(chunk, columns, integrated, own)
            z0_weights = MalliavinWeights.of(grid, self.curve, noises[0], integrated)
            if self.keeps_policy and chunk.policy is not None:
                policy = [alignment.resample(chunk.policy)]
                noise.policy = policy[0][:, grid.nodes]
                noise.policy_middle = policy[0][:, grid.middles]
            if chunk.gains is not None and alignment.points is None:
                gains = sums_from_zero(chunk.gains * (market[0][:, :-1, :1] if market else 1))
                noise.gains = np.diff(gains[:, grid.nodes], axis=1)
        if self.stopping is not None:
            seen, exits = self.stopping.exits(positions, chunk, flows)
            if market:
                exits = flows.discounted(exits, market[0][..., :1])
            if noise is not None:
                noise.stopped = stopped_noise(grid, noises, integrated, exits)
                stops = stops_of(grid, exits)
        offers = offers_of(payments, self.segmentation.remembering, grid)
        rows = PathRows(signature, x, payments, offers, payoff, noise, seen, z0_weights=z0_weights)
        return _Reading(rows, columns, policy, noises, integrated, stops, gains)

    def _noise(
        self, chunk: Chunk, columns: list[Array], integrated: Array | None, parameters: Parameters
    ) -> tuple[SegmentNoise, list[Any]]:
        grid, source, states = self.grid, self.selection.source, columns[0]
        noises: list[Any] = [self.alignment.resample(chunk.brownian)]
        noise = noise_terms(grid, noises[0], integrated)
        noise.x_middle = gather_points(columns, grid.middles)
        if source.jumps is not None and chunk.jumps is not None:
            rates = columns[-1 - bool(parameters)][..., 0]
            if self.segmentation.intensity is None:
                rates = intensity_at(source.jumps.intensity, 0.0, states[:, 0], parameters)[:, None]
            rates = np.broadcast_to(rates, states.shape[:2])
            noises.append(JumpSums(source.jumps, chunk.jumps, grid.times, rates))
            noise.jump, noise.jump_partial = noises[-1].moves(grid)
        if isinstance(source, Recipe) and (proposal := source.sampling.proposal) is not None:
            noise.likelihood = np.exp(np.diff(proposal.log_likelihood(noise.increment)))
        return noise, noises

    def _payoff(self, positions: Array, states: Array, parameters: Parameters) -> Array | None:
        if self.contract.terminal is None or self.alignment.n_reached <= self.grid.n_segments:
            return None
        if self.paid is not None:
            return self.paid[positions].reshape(len(positions), -1)
        try:
            return self.segmentation.payoff(self.grid.times, states, parameters).astype(np.float64)
        except Exception:  # Predicting does not need g, and warns that it lacks it.
            return None

    def _allocate(self, first: PathRows) -> PathRows:
        """Allocate arrays for all paths, shaped like the `first` one's rows."""
        n_paths, n_segments, n_x = len(self.selection), self.grid.n_segments, first.x.shape[2]
        check_size(self.terms, n_paths, n_segments, 4)
        noise, stopped = first.noise, first.noise.stopped if first.noise else None
        exact: list[Any] = [first.payoff, first.payments.amounts, first.offers]
        for exits in filter(None, (first.exits, stopped.exits if stopped else None)):
            exact += [exits.times, exits.paid]
        exact += [first.x, noise and noise.x_middle] * (n_x <= MAX_FLOAT64_CHANNELS)
        exact += [first.signature] * (n_paths * first.signature.size <= _MAX_FLOAT64_TERMS)

        def rounded(row: Array) -> Array:
            if any(row is other for other in exact):
                return row.astype(np.float64)
            return row.astype(np.float32) if row.dtype.kind == "f" else row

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
