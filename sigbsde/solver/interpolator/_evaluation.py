"""A fitted solver's Y, Z, delta and gamma at any times."""

import copy
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property, partial
from weakref import WeakKeyDictionary

import numpy as np
import torch
from scipy.interpolate import make_interp_spline
from torch import Tensor

from sigbsde._checks import check_memory
from sigbsde._types import Array
from sigbsde.contract._event import History
from sigbsde.contract._payments import Payments
from sigbsde.contract._regimes import in_regime, repeated
from sigbsde.features._paths_at_times import PathFunction, PathsAtTimes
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
# Of a state's spread in training. Users' functions are bumped in float64.
_BUMP = 1e-4
# Of the spread of g: how far the interpolator may miss the nodes' values without a warning.
_MAX_GAP = 0.05
# Gamma's noise, over the spread of g and the squares of the states' spreads, is up to about so many
# times that gap. Above the second figure it is real, whatever the gap.
_GAMMA_NOISE, _SURE_GAMMA = 20.0, 0.03
# A 95 % interval in standard deviations, under Laplace's law: a network's errors have heavy tails.
_QUANTILE = np.log(20) / np.sqrt(2)
# A decision that holds over so many bars is clear, and leaves the value no error.
_CLEAR = 3.0

_REFIT = (
    "This solver has values at its nodes alone, and no delta or gamma: it was saved by sigbsde "
    "0.1, or its fit said why. Refit it, or ask for y and z with times= among its nodes, {}."
)
_Derivative = Callable[[PathFunction, int, Array], Array]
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
            self._require_interpolator()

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

    def gamma_doubt(self, gamma: Array) -> str | None:
        """Say if a contract's `gamma` is, on the whole, too small to tell from noise."""
        assert self.fitted.interpolation is not None
        scales, gains = self.design.scales, self.design.scales.x_gain[: gamma.shape[-1]]
        share = min(_GAMMA_NOISE * self.fitted.interpolation.gap, _SURE_GAMMA)
        noise = share * scales.scale[:, None, None] * np.outer(gains, gains)
        sizes = np.sqrt(np.mean(gamma**2, axis=(0, 1)))
        is_noise = (sizes <= noise + 1e-300).all(axis=(1, 2)) & sizes.any(axis=(1, 2))
        if not is_noise.any():
            return None
        which = f" of contracts {np.flatnonzero(is_noise).tolist()}" * self.design.bsde.is_system
        return (
            f"The gamma{which} is no larger than the network's noise, of up to "
            f"{noise[is_noise].max():.2g}. It says only that the value is nearly linear there."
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

    def _require_interpolator(self) -> None:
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
        own = self.segmented.segmentation.locked_in(np.empty(0), {})
        self.follows_locked_in = own.moves_between_nodes
        is_later = self.is_between | (self.nodes == self.design.grid.n_segments)
        if not (self.follows_locked_in and is_later.any()):
            return
        for rows, paths in self.segmented.at(self.times, len(self.x)):
            for i in np.flatnonzero(is_later).tolist():
                self.locked_in[rows, i] = paths.read(paths.locked_in(i), i)

    def _chunks(self, width: int) -> Iterator[tuple[slice, PathsAtTimes, Array, Inputs]]:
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
        for rows, paths, x, inputs in self._chunks(self.z[:, 0, 0].size):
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
            self._observed(np.where(self.is_between, self.times, np.nan), len(x), history_at)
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

    def _observed(
        self, times: Array, n_paths: int, history_at: Callable[[int], History]
    ) -> Payments:
        horizon = self.design.grid.times[-1]
        return Payments.observed(self.payments.events, times, horizon, n_paths, history_at)

    @own_modes()
    def derivative(self, order: int, of_next_move: bool = False) -> Array:
        """Return delta or gamma: in the present state, or else in its next move."""
        self._require_interpolator()
        d, scales = self.design.layout.n_states, self.design.scales
        shape = (*self.after.shape[1:], *[d] * order)
        check_memory(f"An array of shape {shape}", 8 * int(np.prod(shape)), "Ask for fewer times.")
        result = np.empty(shape)
        spread = np.divide(
            1, scales.x_gain, out=np.ones(len(scales.x_gain)), where=scales.x_gain > 0
        )
        sizes = _BUMP * spread[:d]
        for rows, paths, _, inputs in self._chunks(
            len(self.after) * self.x.shape[2] * d ** (order - 1)
        ):
            slopes = paths.next_move_slopes if of_next_move else paths.slopes
            found = self._of_interpolator(paths, slopes, inputs, order, sizes)
            found = in_regime(found.reshape(-1, *result[rows].shape), self.regimes[rows])
            result[rows] = (found.T / self.discounts[rows].T).T
            # Where the contract ends, what it then pays has the derivatives.
            exact = paths.slopes if order == 1 else paths.bends
            for i, is_maturity in enumerate(self.is_paid_out.tolist()):
                if (stops := self.outcome.ends[rows, i] | is_maturity).any():
                    paid = self._last_payment(paths, rows, i, is_maturity)
                    result[rows, i][stops] = exact(paid, i, sizes)[stops]
        result[self.outcome.knocked_out] = 0
        return result

    def _of_interpolator(
        self, paths: PathsAtTimes, slopes: _Derivative, inputs: Inputs, order: int, sizes: Array
    ) -> Array:
        """Differentiate the interpolator in the states, which functionals follow by `slopes`."""
        d, scales, times = len(sizes), self.design.scales, range(len(self.times))
        bump = inputs.state.new_zeros(len(inputs.state), d, requires_grad=True)
        # The discount factor stays, and a short rate's shift from its curve moves with it.
        moved = torch.cat([bump, *[0 * bump[:, :1], bump[:, :1]][: self.design.layout.n_market]], 1)

        def following(readings: list[PathFunction], first: int) -> Tensor:
            """Return how their columns from the `first` on move with the bump."""

            def stacked(derivative: _Derivative) -> Tensor:
                parts = [derivative(own, i, sizes)[:, first:] for i, own in enumerate(readings)]
                return torch.from_numpy(np.stack(parts, axis=1)).flatten(0, 1)

            change = torch.einsum("nfs,ns->nf", stacked(slopes), bump)
            if order == 1:
                return change
            return change + torch.einsum("nfst,ns,nt->nf", stacked(paths.bends), bump, bump) / 2

        if paths.columns:
            moved = torch.cat([moved, following([paths.x_of for _ in times], d)], dim=1)
        memory = inputs.memory
        if self.follows_locked_in:
            amounts = following([*map(paths.locked_in, times)], 0) * torch.tensor(
                scales.locked_in_gain
            )
            memory = memory + torch.nn.functional.pad(
                amounts, (0, memory.shape[1] - amounts.shape[1])
            )
        moved = torch.nn.functional.pad(moved, (0, self.x.shape[2] - moved.shape[1]))
        state = inputs.state + moved * torch.tensor(scales.x_gain)
        found = self.interpolator(inputs.clock, state, memory)[0] * torch.tensor(scales.scale)
        n_regimes = len(self.after)
        found = found.unflatten(0, (n_regimes, -1)).transpose(0, 1).flatten(1)
        for step in range(order):
            columns = [
                torch.autograd.grad(
                    part.sum(), bump, retain_graph=True, create_graph=step + 1 < order
                )[0]
                for part in found.T
            ]
            found = torch.cat(columns, dim=1)
        return found.unflatten(1, (n_regimes, -1)).transpose(0, 1).numpy()

    def _last_payment(
        self, paths: PathsAtTimes, rows: slice, i: int, is_maturity: bool
    ) -> PathFunction:
        """Return a function that gives all that is paid at the i-th time, if the contract ends."""
        regimes = self.lifecycle.regimes(self.times[[i]], is_after=False)[rows]
        ends, by_issuer = self.outcome.ends[rows, i], self.outcome.by_issuer[rows, i]

        def reading(times: Array, states: Array, point: int) -> Array:
            # To go on would be the worst of all for whoever has chosen to end it.
            after = np.where(by_issuer, -WORTHLESS, WORTHLESS)
            if is_maturity:
                payoff = paths.segmentation.payoff(times, states, paths.parameters)
                after = np.where(ends, after, payoff)
            now = self._observed(
                times[[point]], len(states), lambda _: paths.history(times, states, point)
            )
            # A bump must not open or close a right.
            now = replace(now, is_due=self.payments.is_due[rows, i, None]).in_regimes()
            values = now.value(repeated(after[:, None], now.n_regimes))
            return in_regime(values.reshape(-1, *regimes.shape), regimes)[:, 0]

        return reading
