"""A fitted solver's Y, Z, delta and gamma at any times."""

import warnings
from collections.abc import Callable, Iterator
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from sigbsde._checks import check_memory
from sigbsde._types import Array
from sigbsde.features._features import Features
from sigbsde.features._paths_at_times import PathsAtTimes, Reading
from sigbsde.solver import _inference
from sigbsde.solver._batches import SegmentDataset
from sigbsde.solver._equation import obstacle_at
from sigbsde.solver._state import Fitted, Interpolation
from sigbsde.solver._torch_modes import own_modes
from sigbsde.solver.interpolator._network import Inputs, Interpolator, load_interpolator
from sigbsde.solver.schemes._scheme import Scheme

_CHUNK_VALUES = 2**21
# Of a state's spread in training. Users' functions are bumped in float64.
_BUMP = 1e-4
# Of the spread of g: how far the bridge may miss the nodes' values without a warning.
_MAX_GAP = 0.05
_REFIT = (
    "This solver has values at its nodes alone, and no delta or gamma: it was saved by sigbsde "
    "0.1, or its fit said why. Refit it, or ask for y and z with times= among its nodes, {}."
)
_LOADED = WeakKeyDictionary[Interpolation, Interpolator]()


class Evaluation:
    """Arrays are in the user's units, (n, m, k, ...), whether or not the equations are a system."""

    @own_modes()
    def __init__(self, scheme: Scheme, fitted: Fitted, features: Features, times: Array) -> None:
        self.fitted, self.design, self.times = fitted, fitted.design, times
        self.arguments, self.has_exits = (scheme, fitted, features, times), bool(features.exits)
        self.origin, grid = features.origin, features.grid
        distances = np.abs(times[:, None] - grid.node_times)
        self.nodes = np.where(distances.min(axis=1) <= grid.slack, distances.argmin(axis=1), -1)
        self.knows_payoff = fitted.design.knows_payoff and features.payoff is not None
        if (self.nodes < 0).any():
            self._require_interpolator()

        shape = len(features), len(times), fitted.design.bsde.n_equations
        n_noises = fitted.design.n_brownian + fitted.design.bsde.n_basis
        self.y, self.z = np.empty(shape), np.full((*shape, n_noises), np.nan)
        self.x, self.exercise = np.empty((*shape[:2], features.x.shape[2])), np.zeros(shape, bool)
        if (on_nodes := self.nodes >= 0).any():
            y, z, x, exercise = _inference.at_nodes(scheme, features, fitted)
            z = np.concatenate([z, np.full_like(z[:, :1], np.nan)], axis=1)
            for ours, found in ((self.y, y), (self.z, z), (self.x, x), (self.exercise, exercise)):
                ours[:, on_nodes] = found[:, self.nodes[on_nodes]]
        if fitted.interpolation is not None and self.origin is not None:
            with torch.inference_mode():
                data = SegmentDataset(features, None, self.design.scales)
                memory = [scheme.memory(batch) for batch in _inference.batches(scheme, data)]
                self.memory = torch.cat(memory).cpu().numpy()
            self._fill_between()
        self.ended, self.rebate = _inference.knock_out(
            features, times, self.y, self.z, self.exercise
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
        if (interpolation := self.fitted.interpolation) is None:
            nodes = np.array2string(self.design.grid.node_times, precision=4, threshold=8)
            raise ValueError(_REFIT.format(nodes))
        if self.origin is None:
            raise ValueError(
                "Segments that were pickled keep nothing between their nodes. Pass the pipeline "
                "and the paths."
            )
        if interpolation.gap > _MAX_GAP:
            warnings.warn(
                f"Values between the nodes, delta and gamma are rough: they miss the nodes' values "
                f"by {interpolation.gap:.0%} of the spread of g. Raise max_epochs, use more "
                "paths, or declare what the payoff remembers as functionals.",
                stacklevel=5,
            )

    def _chunks(self, width: int) -> Iterator[tuple[slice, PathsAtTimes, Array, Inputs]]:
        assert self.origin is not None
        size = max(1, _CHUNK_VALUES // (len(self.times) * (100 + width)))
        for rows, paths in self.origin.paths(self.times, size):
            x = paths.x()
            yield rows, paths, x, self._inputs(rows, paths, self.times, x, paths.past())

    def _inputs(
        self, rows: slice, paths: PathsAtTimes, times: Array, x: Array, past: Array
    ) -> Inputs:
        assert self.fitted.interpolation is not None
        arrays = x, past, self.memory[rows][:, paths.segments]
        return self.interpolator.inputs(
            self.fitted.interpolation,
            np.tile(times, len(x)),
            np.tile(paths.segments, len(x)),
            *(array.reshape(len(x) * len(times), -1) for array in arrays),
        )

    def _fill_between(self) -> None:
        scales, between = self.design.scales, self.nodes < 0
        no_z = between | (self.nodes == self.design.grid.n_segments)
        if not no_z.any():
            return
        for rows, paths, x, inputs in self._chunks(self.z[0, 0].size):
            with torch.inference_mode():
                value, coefficients = self.interpolator(*inputs)
                z = self.interpolator.z(coefficients).numpy().reshape(self.z[rows].shape)
            y = value.numpy().reshape(self.y[rows].shape) + self.interpolator.trend(self.times)
            y = self.design.bounds.clip(scales.level + scales.scale * y)
            if self.design.bsde.is_american and between.any():
                y, stops = self._with_exercise(rows, paths, x, y)
                self.exercise[rows, between] = stops[:, between]
            self.y[rows, between], self.x[rows, between] = y[:, between], x[:, between]
            self.z[rows, no_z] = scales.scale[:, None] * z[:, no_z]

    def _with_exercise(
        self, rows: slice, paths: PathsAtTimes, x: Array, continuation: Array
    ) -> tuple[Array, Array]:
        """The value between the nodes, and where to exercise.

        Just before a node, waiting for it costs less than the bridge's error. So the present state
        is also put to the last node's rule, which weighs a whole segment's wait.
        """
        design, scales = self.design, self.design.scales
        earlier = design.grid.node_times[paths.segments]
        past = paths.past()
        whole, since = np.split(past, 2, axis=2)
        past = np.concatenate([whole - since, 0 * since], axis=2)
        waiting = self.interpolator(*self._inputs(rows, paths, earlier, x, past))[0].numpy()
        waiting = waiting.reshape(continuation.shape) + self.interpolator.trend(earlier)
        paid, paid_earlier = (obstacle_at(design.bsde, t, x) for t in (self.times, earlier))
        stops = (paid >= continuation) | (paid_earlier >= scales.level + scales.scale * waiting)
        stops &= paid > design.bounds.floor + 1e-6 * scales.scale
        return np.where(stops, paid, np.maximum(continuation, paid)), stops

    @own_modes()
    def derivative(self, order: int) -> Array:
        """Delta or gamma."""
        if self.fitted.interpolation is None or self.origin is None or (self.nodes >= 0).all():
            self._require_interpolator()
        d, scales = self.design.layout.n_states, self.design.scales
        shape = (*self.y.shape, *[d] * order)
        check_memory(f"An array of shape {shape}", 8 * int(np.prod(shape)), "Ask for fewer times.")
        result = np.empty(shape)
        spread = np.divide(
            1, scales.x_gain, out=np.ones(len(scales.x_gain)), where=scales.x_gain > 0
        )
        sizes = _BUMP * spread[:d]
        for rows, paths, _, inputs in self._chunks(self.x.shape[2] * d ** (order - 1)):
            found = self._of_interpolator(paths, inputs, order, sizes)
            result[rows] = found.reshape(result[rows].shape)
            # Where the contract pays, the payment itself has the derivatives.
            exact = paths.slopes if order == 1 else paths.bends
            for i, node in enumerate(self.nodes):
                if node == self.design.grid.n_segments and self.knows_payoff:
                    result[rows, i] = exact(self._payoff(paths), i, sizes)
                if (stops := self.exercise[rows, i]).any():
                    result[rows, i][stops] = exact(self._obstacle(paths), i, sizes)[stops]
        result[self.ended] = 0
        return result

    def _of_interpolator(
        self, paths: PathsAtTimes, inputs: Inputs, order: int, sizes: Array
    ) -> Array:
        """By autograd in a bump of the states, which the functionals follow to this order."""
        d, scales, times = len(sizes), self.design.scales, range(len(self.times))
        bump = inputs.state.new_zeros(len(inputs.state), d, requires_grad=True)
        moved = torch.nn.functional.pad(bump, (0, self.x.shape[2] - d))
        if paths.columns:

            def stacked(derivative: Callable[[Reading, int, Array], Array]) -> Tensor:
                parts = [derivative(paths.x_of, i, sizes)[:, d:] for i in times]
                return torch.from_numpy(np.stack(parts, axis=1)).flatten(0, 1)

            follow = torch.einsum("nfs,ns->nf", stacked(paths.slopes), bump)
            if order == 2:
                follow = (
                    follow + torch.einsum("nfst,ns,nt->nf", stacked(paths.bends), bump, bump) / 2
                )
            moved = torch.cat([bump, follow], dim=1)
        state = inputs.state + moved * torch.tensor(scales.x_gain)
        found = self.interpolator(inputs.clock, state, inputs.memory)[0] * torch.tensor(
            scales.scale
        )
        for step in range(order):
            columns = [
                torch.autograd.grad(
                    part.sum(), bump, retain_graph=True, create_graph=step + 1 < order
                )[0]
                for part in found.T
            ]
            found = torch.cat(columns, dim=1)
        return found.numpy()

    def _payoff(self, paths: PathsAtTimes) -> Reading:
        return lambda times, states, _: paths.segmentation.payoff(times, states, paths.parameters)

    def _obstacle(self, paths: PathsAtTimes) -> Reading:
        def reading(times: Array, states: Array, point: int) -> Array:
            x = paths.x_of(times, states, point)[:, None]
            return obstacle_at(self.design.bsde, times[[point]], x)[:, 0]

        return reading
