"""A fitted solver's Y and Z at any times, and the error of Y."""

import copy
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from weakref import WeakKeyDictionary

import numpy as np
import torch
from scipy.interpolate import make_interp_spline
from torch import Tensor

from sigbsde._types import Array
from sigbsde.contract._event import History
from sigbsde.contract._payments import Payments
from sigbsde.contract._regimes import in_regime
from sigbsde.features._paths_at_times import PathsAtTimes
from sigbsde.solver import _inference
from sigbsde.solver._batches import SegmentDataset
from sigbsde.solver._lifecycle import WORTHLESS, Lifecycle, Outcome
from sigbsde.solver._state import Interpolation, UnusualPasts
from sigbsde.solver._torch_modes import own_modes
from sigbsde.solver._training_range import excess
from sigbsde.solver.interpolator._network import (
    Inputs,
    Interpolator,
    load_interpolator,
    memory_of,
    with_locked_in,
)
from sigbsde.solver.interpolator._unusual_pasts import are_unseen, distances

# The values that are computed at a time. More is fewer calls, and more memory.
_CHUNK_VALUES = 2**21
# Of the spread of g: how far the interpolator may miss the nodes' values without a warning.
_MAX_GAP = 0.05
# A 95 % interval in standard deviations, under Laplace's law: a network's errors have heavy tails.
_QUANTILE = np.log(20) / np.sqrt(2)
# A decision that holds over so many bars is clear, and leaves the value no error.
_CLEAR = 3.0

_REFIT = (
    "This solver has values at its nodes alone, and no delta or gamma: it was saved by sigbsde "
    "0.1, or its fit said why. Refit it, or ask for y and z with times= among its nodes, {}."
)
_LOADED = WeakKeyDictionary[Interpolation, Interpolator]()


class Evaluation:
    """Arrays are in the user's units, (n, m, k, ...), whether or not the equations are a system.

    nodes : the node at each time, or −1 between two.
    after : the value just after each time's events, as `Lifecycle` has it.
    waiting : the same, also where the holder exercises between nodes. `after` is then `WORTHLESS`.
    is_simulated : where a simulation has taken the place of the networks, (n, m, 1).
    regimes : how many rights have been used then.
    locked_in : the amounts at each time, (n, m, n_scenarios).
    """

    @own_modes()
    def __init__(self, lifecycle: Lifecycle, times: Array) -> None:
        scheme, fitted, features = lifecycle.scheme, lifecycle.fitted, lifecycle.features
        self.lifecycle, self.fitted, self.features, self.times = lifecycle, fitted, features, times
        self.design, self.segmented, grid = fitted.design, features.segmented, features.grid
        gaps = np.abs(times[:, None] - grid.node_times)
        self.nodes = np.where(gaps.min(axis=1) <= grid.slack, gaps.argmin(axis=1), -1)
        self.is_between = self.nodes < 0
        if self.is_between.any():
            self.require_interpolator()

        shape = self.design.bsde.n_regimes, len(features), len(times), self.design.bsde.n_equations
        n_noises = self.design.n_brownian + self.design.bsde.n_basis
        self.after, self.z = np.empty(shape), np.full((*shape, n_noises), np.nan)
        self.x = features.x[:, self.nodes].astype(np.float64)
        self.payments = features.payments.at(self.nodes)
        self.payments.is_due[:, self.is_between] = False
        if not self.is_between.all():
            after, z = lifecycle.at_nodes
            z = np.concatenate([z, np.full_like(z[:, :, :1], np.nan)], axis=2)
            self.after, self.z = after[:, :, self.nodes], z[:, :, self.nodes]
        self.waiting = self.after.copy() if self.design.bsde.is_american else self.after
        self.last_nodes = grid.node_times.searchsorted(times + grid.slack) - 1
        self.locked_in, self.follows_locked_in = features.locked_in[:, self.last_nodes], False
        if fitted.interpolation is not None and self.segmented is not None:
            self._follow_locked_in()
            with torch.inference_mode():
                data = SegmentDataset(features, None, self.design.scales)
                reads = fitted.interpolation.reads_fixings
                batches = _inference.batches(scheme, data)
                memory = [memory_of(scheme, batch, self.design, reads) for batch in batches]
                self.memory = torch.cat(memory).cpu().numpy()
            self._fill_between()
        self.discounts = features.layout.market.discounts(self.x)
        self.is_simulated = np.zeros((*shape[1:3], 1), bool)
        self.outcome = self._outcome(self.after)
        self.regimes = lifecycle.regimes(times, is_after=True)
        self.z = in_regime(self.z, self.regimes) / self.discounts[..., None]
        self.z[self.outcome.knocked_out] = 0

    def _outcome(self, after: Array) -> Outcome:
        return self.lifecycle.outcome(
            self.times, self.payments, after, self.discounts, self.is_simulated
        )

    @property
    def is_paid_out(self) -> Array:
        """Which times are maturity, where the payoff is known."""
        return (self.nodes == self.design.grid.n_segments) & self.lifecycle.is_paid_out

    def traits(self) -> Array:
        """Return what a squared error may grow with, (n, m, 3, k): 1, x² and Z²."""
        scales, shown = self.design.scales, self.design.layout.market.removed_from
        x = np.square(shown((self.x - scales.x_centre) * scales.x_gain)).mean(axis=2, keepdims=True)
        z = np.square(np.nan_to_num(self.z)).sum(axis=3) * (self.discounts / scales.scale) ** 2
        return np.stack(np.broadcast_arrays(1.0, x, z), axis=2)

    @cached_property
    def errors(self) -> Array:
        """The half-widths of 95 % intervals for `waiting`, (n, m, k), or NaN if unknown."""
        if (known := self.fitted.errors) is None:
            return np.full(self.after.shape[1:], np.nan)
        at_nodes, between = make_interp_spline(known.times, known.sizes, 1, axis=1)(self.times)
        sizes = np.where(self.is_between[:, None], between, at_nodes) + known.bias**2
        squares = sizes * (self.traits() * known.mix).sum(axis=2)
        if (unusual := known.unusual_pasts) is not None:
            squares += unusual.slope * self._distances(unusual)[..., None] ** 2
        # Just beyond the last training path nothing was measured, so the value's move is in doubt.
        fringe = excess(self.fitted, self.times, self.x)[..., None]
        return self.design.scales.scale * (_QUANTILE * np.sqrt(squares) + fringe)

    @property
    def has_unseen_past(self) -> Array | bool:
        if self.fitted.errors is None or (known := self.fitted.errors.unusual_pasts) is None:
            return False
        return are_unseen(known, self._distances(known))

    def _distances(self, known: UnusualPasts) -> Array:
        then = self.features.locked_in[:, self.last_nodes]
        return distances(known, self.design.scales.scale, self.last_nodes, then, self.locked_in)

    def y_errors(self) -> Array:
        """Return how far Y may be off, given how far the value after each time's events may."""
        errors = np.where(self.is_paid_out[:, None], 0, self.errors)
        held = np.where(self.is_simulated, self.waiting, self.design.bounds.clip(self.waiting))
        low, high = (
            self._outcome(held + side * np.nan_to_num(errors)).y for side in (-_CLEAR, _CLEAR)
        )
        moves = np.maximum(high - self.outcome.y, self.outcome.y - low)
        result = np.minimum(moves, errors / self.discounts) + self._unpasted(held)
        result[self.outcome.knocked_out] = 0
        if (start := self.fitted.estimate).y0 is not None and start.y0_error is not None:
            result[np.ix_(self.lifecycle.is_at_start, self.nodes == 0)] = start.y0_error
        return result

    def _unpasted(self, held: Array) -> Array | float:
        """Return how far Y may be off beside the boundary of exercise at any time.

        The true value meets the payoff smoothly. The nodes' value plus its gain meets it at an
        angle, and so misses by a part of the gain, wherever that could turn the decision.
        """
        if self.design.exercise_gain is None:
            return 0.0
        gains = np.abs(self.design.exercise_gain[1]).max(axis=2) * self.design.scales.scale
        gain = gains[self.design.grid.locate(self.times)[1]] * ~self.is_paid_out[:, None]
        low, high = (self._outcome(held + side * gain).ends for side in (-1, 1))
        return (low != high) * ~self.is_simulated * gain / 2 / self.discounts

    def lifetime_ends(self) -> Array:
        """Return where exercise ends the contract in an exposure, (n, m, k).

        Exercise at any time is looked for at the nodes alone, which misses the crossings between
        them. The best rule for the nodes alone makes up for that: its boundary lies nearer by the
        mean overshoot of a segment. So the contract's life has the right law, to first order.
        """
        if self.design.exercise_gain is None:
            return self.outcome.ends
        scheme = copy.copy(self.lifecycle.scheme)
        scheme.exercise_gain = None
        after = Lifecycle(scheme, self.fitted, self.features).at_nodes[0][:, :, self.nodes]
        ends = self._outcome(np.where(self.is_simulated, self.after, after)).ends
        return ends & ~self.is_between[:, None]

    def take(self, after: Array, points: Array) -> None:
        """Take these values at some `points` (n, m), whose `errors` are known."""
        self.waiting[:, points] = after[:, points]
        if self.design.bsde.is_american:  # Where it is right to exercise, to wait is worth as much.
            ends = self._outcome(self.waiting - np.nan_to_num(self.errors))
            after = np.where(ends.ends & ~ends.by_issuer, WORTHLESS, after)
        self.after[:, points], self.is_simulated[points] = after[:, points], True
        self.outcome = self._outcome(self.after)

    def leave_out(self, points: Array) -> None:
        self.outcome.leave_out(points)
        self.z[points] = np.nan

    @property
    def doubt(self) -> str | None:
        """Why values between the nodes, delta and gamma may be wrong."""
        interpolation = self.fitted.interpolation
        if interpolation is None or interpolation.gap <= _MAX_GAP:
            return None
        return (
            f"Values between the nodes, delta and gamma are rough: they miss the nodes' values by "
            f"{interpolation.gap:.0%} of the spread of g. Raise max_epochs, use more paths, or "
            "declare what the payoff remembers as functionals."
        )

    @property
    def interpolator(self) -> Interpolator:
        interpolation = self.fitted.interpolation
        assert interpolation is not None
        if interpolation not in _LOADED:
            _LOADED[interpolation] = (
                load_interpolator(self.design, interpolation).double().requires_grad_(False)
            )
        return _LOADED[interpolation]

    def require_interpolator(self) -> None:
        if self.fitted.interpolation is None:
            nodes = np.array2string(self.design.grid.node_times, precision=4, threshold=8)
            raise ValueError(_REFIT.format(nodes))
        if self.segmented is None:
            raise ValueError(
                "Segments that were pickled keep nothing between their nodes. Pass the pipeline "
                "and the paths."
            )

    def _follow_locked_in(self) -> None:
        """Bring the amounts up to each time, if they can change between the nodes."""
        assert self.segmented is not None
        if not self.design.layout.n_locked_in:
            return
        self.follows_locked_in = self.segmented.segmentation.locks_in_between_nodes
        is_later = self.is_between | (self.nodes == self.design.grid.n_segments)
        if not (self.follows_locked_in and is_later.any()):
            return
        for rows, paths in self.segmented.at(self.times, len(self.x)):
            for i in np.flatnonzero(is_later).tolist():
                self.locked_in[rows, i] = paths.read(paths.locked_in(i), i)

    def chunks(self, width: int) -> Iterator[tuple[slice, PathsAtTimes, Array, Inputs]]:
        assert self.segmented is not None
        size = max(1, _CHUNK_VALUES // (len(self.times) * (100 + width)))
        for rows, paths in self.segmented.at(self.times, size):
            x = paths.x()
            memory = self.memory[rows][:, paths.segments]
            if self.follows_locked_in:
                memory = with_locked_in(memory, self.locked_in[rows], self.design.scales)
            yield rows, paths, x, self._inputs(paths, self.times, x, paths.past(), memory)

    def _inputs(
        self, paths: PathsAtTimes, times: Array, x: Array, past: Array, memory: Array
    ) -> Inputs:
        assert self.fitted.interpolation is not None
        arrays = x, past, memory
        return self.interpolator.inputs(
            self.fitted.interpolation,
            np.tile(times, len(x)),
            np.tile(paths.segments, len(x)),
            *(array.reshape(len(x) * len(times), -1) for array in arrays),
        )

    def _fill_between(self) -> None:
        scales, between = self.design.scales, self.is_between
        no_z = between | (self.nodes == self.design.grid.n_segments)
        if not no_z.any():
            return
        for rows, paths, x, inputs in self.chunks(self.z[:, 0, 0].size):
            with torch.inference_mode():
                value, coefficients = self.interpolator(*inputs)
                z = self.interpolator.z(coefficients).numpy().reshape(self.z[:, rows].shape)
            after = self._in_units(value, self.times, paths)
            if self.interpolator.is_anchored and between.any():
                after += self._offsets(rows, paths)
            if self.design.bsde.is_american and between.any():
                self.waiting[:, rows, between] = after[:, :, between]
                after = np.where(self._exercises_early(rows, paths, x), WORTHLESS, after)
            self.after[:, rows, between], self.x[rows, between] = (
                after[:, :, between],
                x[:, between],
            )
            self.z[:, rows, no_z] = scales.scale[:, None] * z[:, :, no_z]

    def _at_last_nodes(self, rows: slice, paths: PathsAtTimes, x: Array) -> Array:
        """Return the interpolator's value at the node before each time, were `x` the state then."""
        times = self.design.grid.node_times[paths.segments]
        (whole, since) = np.split(paths.past(), 2, axis=2)
        past = np.concatenate([whole - since, 0 * since], axis=2)
        inputs = self._inputs(paths, times, x, past, self.memory[rows][:, paths.segments])
        return self._in_units(self.interpolator(*inputs)[0], times, paths)

    def _offsets(self, rows: slice, paths: PathsAtTimes) -> Array:
        """Return how far the interpolator misses the last node's value, fading to the next node."""
        grid, segments = self.design.grid, paths.segments
        own = self._at_last_nodes(
            rows, paths, self.features.x[rows][:, segments].astype(np.float64)
        )
        left = (grid.node_times[segments + 1] - self.times) / grid.lengths[segments]
        return (self.lifecycle.at_nodes[0][:, rows][:, :, segments] - own) * left[:, None]

    def _in_units(self, value: Tensor, times: Array, paths: PathsAtTimes) -> Array:
        trend, scales = self.interpolator.trend(times, paths.segments), self.design.scales
        return scales.level + scales.scale * (
            value.numpy().reshape(len(self.after), -1, *trend.shape) + trend
        )

    def _exercises_early(self, rows: slice, paths: PathsAtTimes, x: Array) -> Array:
        """Note what exercise offers between nodes, and return where the holder should take it.

        Just before a node, waiting for it costs less than the interpolator's error. So the present
        state is also put to the last node's rule, which weighs a whole segment's wait.
        """
        earlier = self.design.grid.node_times[paths.segments]

        def as_if_earlier(i: int) -> History:
            history = paths.history_at(i, x)
            return history._replace(times=history.times.clip(max=earlier[i]))

        now, then = (
            self.observed(np.where(self.is_between, self.times, np.nan), len(x), history_at)
            for history_at in (partial(paths.history_at, x=x), as_if_earlier)
        )
        for offers in (now, then):
            offers.is_due[:, :, [not event.is_continuous for event in offers.events]] = False
        np.copyto(self.payments.amounts[rows], now.amounts, where=now.is_due)
        self.payments.is_due[rows] |= now.is_due

        market, x_then = self.design.layout.market, x.copy()
        if market.width:
            x_then[..., market.n_states] = self.features.discounts(rows)[:, paths.segments, 0]
        waiting = self._at_last_nodes(rows, paths, x_then)

        def is_taken(offers: Payments, x: Array, after: Array) -> Array:
            own = offers.without(lambda event: event.by != "holder").scaled(market.discounts(x))
            return self.lifecycle.settle(own, after).exercised

        return is_taken(then, x_then, waiting) & is_taken(now, x, np.full_like(waiting, WORTHLESS))

    def observed(
        self, times: Array, n_paths: int, history_at: Callable[[int], History]
    ) -> Payments:
        horizon = self.design.grid.times[-1]
        return Payments.observed(self.payments.events, times, horizon, n_paths, history_at)
