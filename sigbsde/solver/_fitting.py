"""The stages of a fit, which `fit` runs once and `sigbsde.solve` runs in rounds."""

import math
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sigbsde._types import Array
from sigbsde.callables._kept import KeptProblem
from sigbsde.features._features import Features
from sigbsde.solver import _training_range, _validation
from sigbsde.solver._assembly import build_scheme
from sigbsde.solver._batches import SegmentDataset, held_out_mask
from sigbsde.solver._bounds import implied_bounds
from sigbsde.solver._designing import check_parameters, continued, new_bsde, new_design
from sigbsde.solver._equation import Equation
from sigbsde.solver._inference import rms_residual, solution
from sigbsde.solver._state import Design, Estimate, Fitted, Interpolation
from sigbsde.solver._tensors import float_tensor
from sigbsde.solver._x_events import dataset_of, with_x_events
from sigbsde.solver.error_bar._continuous_exercise import exercise_gain
from sigbsde.solver.interpolator._errors import measure_errors
from sigbsde.solver.interpolator._fitting import fit_interpolator
from sigbsde.solver.training._net import SolverNet, make_net
from sigbsde.solver.training._training import load_weights, train

# With fewer paths to train on or to hold out, there is no standard error to speak of.
_MIN_PATHS = 4


@dataclass(frozen=True, eq=False)
class Trained:
    """A trained network and its data.

    residuals : the held-out residual before training and after each epoch.
    """

    net: SolverNet
    design: Design
    residuals: list[float]
    data: SegmentDataset
    held_out: Array

    @property
    def unseen(self) -> SegmentDataset:
        return self.data.of_rows(np.flatnonzero(self.held_out))

    def dataset_of(self, features: Features, targets: Array) -> SegmentDataset:
        """Return other paths as the network reads them."""
        return dataset_of(features, targets, self.design.bsde, self.data.scales)

    def with_own_payoff(self, features: Features) -> SegmentDataset:
        """Return new paths with their payoff, or the network's if it was fitted to another."""
        y, scales = features.payoff, self.data.scales
        if y is None or not self.design.knows_payoff:
            whole = with_x_events(features, self.design.bsde.x_events)
            last = solution(self.net.module_, SegmentDataset(whole, None, scales))[0][0, :, -1]
            y = (scales.level + scales.scale * last) / features.discounts()[:, -1]
        return self.dataset_of(features, y)

    def completed(
        self,
        estimate: Estimate,
        bias: Array,
        n_steps: int,
        previous: Interpolation | None,
        end: float = math.inf,
    ) -> tuple[Fitted, list[str]]:
        """Train the interpolator, and return the whole fit, with a doubt if that training failed.

        Its length follows from `n_steps`, the main network's steps, and it stops at the time `end`.
        `bias` is the standardised bias of Y0 that no residual shows, which later values share.
        """
        scheme, design, data = self.net.module_, self.design, self.data
        interpolation, doubts = None, []
        if design.bsde.is_american:
            design = replace(design, exercise_gain=exercise_gain(scheme, data))
            scheme.exercise_gain = float_tensor(design.exercise_gain)
        with ThreadPoolExecutor(1) as pool:  # The interpolator's small steps leave a core idle.
            limits = pool.submit(_training_range.learn, data.features)
            try:
                arguments = scheme, design, data, self.held_out, n_steps, previous, end
                interpolation = fit_interpolator(*arguments)
            except (FloatingPointError, ValueError) as error:
                doubts = [f"The fit stands at its nodes, but has no values between them. {error}"]
        fitted = Fitted(design, limits.result(), estimate, interpolation, self.problem())
        return self._measured(fitted, bias, end), doubts

    def with_interpolation(
        self, estimate: Estimate, bias: Array, interpolation: Interpolation | None
    ) -> Fitted:
        """Return the whole fit, with an interpolator that is already trained."""
        limits = _training_range.learn(self.data.features)
        fitted = Fitted(self.design, limits, estimate, interpolation, self.problem())
        return self._measured(fitted, bias)

    def _measured(self, fitted: Fitted, bias: Array, end: float = math.inf) -> Fitted:
        net, read = self.net, self.with_own_payoff
        n_drawn = sum(len(row["batches"]) for row in net.history) * net.batch_size
        errors = measure_errors(net.module_, fitted, self.unseen, read, bias, n_drawn, end)
        return replace(fitted, errors=errors)

    def problem(self) -> KeptProblem | None:
        """Return the paths' problem with the solver's driver, if y was its payoff."""
        contract, bsde = self.data.features.contract, self.design.bsde
        if contract.problem is None or (contract.terminal and not self.design.knows_payoff):
            return None
        if contract.terminal is None:  # It is too heavy to copy.
            return contract.problem
        return contract.problem.copied(driver=bsde.driver and bsde.driver.function)


def train_network(
    solver: Any,
    features: Features,
    y: Any,
    previous: tuple[SolverNet, Design] | None,
    end: float = math.inf,
    *,
    held_out: Array | None = None,
    is_pilot: bool = False,
) -> Trained:
    """Train with a solver's settings, from the start or from `previous`, which is left as it is.

    `previous` may be from another grid. Training is cut short once `time.monotonic` passes `end`.
    `held_out` marks the paths that it must not train on, by default those of `held_out_mask`.
    With `is_pilot`, all the epochs are a pilot run.
    """
    check_parameters(solver)
    features = with_x_events(features, features.contract.x_events)
    targets = features.settled(_validation.check_targets(y, len(features)))
    if held_out is None:
        held_out = held_out_mask(len(features), solver.validation_fraction)
    if min(held_out.sum(), (~held_out).sum()) < _MIN_PATHS:
        raise ValueError(
            f"{len(features)} paths are too few: with validation_fraction="
            f"{solver.validation_fraction}, under {_MIN_PATHS} are left to train or to hold out."
        )
    if features.driving.likelihood is None:  # Importance sampling adds a drift on purpose.
        _validation.check_brownian(features)
    _validation.check_jumps(features)
    bsde = new_bsde(solver, features, targets)
    design = new_design(solver, bsde, features, targets, np.flatnonzero(~held_out))
    if previous is not None:
        design = continued(previous[1], design)

    data = SegmentDataset(features, targets, design.scales)
    net, design, residuals = train(solver, design, data, held_out, previous, end, is_pilot)
    data = SegmentDataset(features, targets, design.scales)
    return Trained(net, design, residuals, data, held_out)


def as_it_is(
    weights: dict[str, Any], rows: Array, design: Design, features: Features, y: Array, device: Any
) -> Trained:
    """Return a network with `weights` that were trained elsewhere, as `load_weights` takes them."""
    features = with_x_events(features, design.bsde.x_events)
    data = SegmentDataset(features, targets := features.settled(y), design.scales)
    raw, columns = Equation(design.bsde, design.grid.node_times), targets.reshape(len(y), -1)
    design = replace(design, bounds=implied_bounds(features, columns, raw, design.scales))
    scheme = build_scheme(design)
    load_weights(scheme, weights, rows)
    residual = rms_residual(scheme, data)
    net = make_net(scheme, device, [])
    return Trained(net, design, [residual, residual], data, np.ones(len(y), bool))
