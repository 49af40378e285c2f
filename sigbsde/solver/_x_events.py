"""The events that read x, which the solver evaluates at the nodes.

The solver's `obstacle` and `exercise_times` state such an event. It replaces any that the paths'
contract has, and acts after the other events of its date. If it is listed twice, it also acts
before them.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from sigbsde._types import Array
from sigbsde.contract._contract import Contract, with_the_instants_beside
from sigbsde.contract._event import Event, History
from sigbsde.contract._exercise import obstacle_events
from sigbsde.contract._payments import Payments
from sigbsde.contract._schedule import points_of
from sigbsde.features._features import Features
from sigbsde.features._segments import Segments, first_features, recut
from sigbsde.paths._ranges import from_columns
from sigbsde.solver._batches import SegmentDataset
from sigbsde.solver._state import BSDE, Scales
from sigbsde.solver._torch_modes import own_modes


def with_nodes_for(events: tuple[Event, ...], X: Segments) -> Segments:
    """Return `X`, cut again if the transformer did not know of these events' dates."""
    if not (dates := np.concatenate([(), *(event.dates for event in events)])).size:
        return X
    first = first_features(X)
    grid, contract = first.grid, first.contract
    if np.isin(points_of(grid.times, dates), grid.nodes).all():
        return X
    contract = replace(contract, events=contract.path_events + events)
    return recut(X, contract.grid_on(grid.times, grid.n_segments))


def solvers_contract(solver: Any, features: Features, y_shape: tuple[int, ...]) -> Contract:
    """Return the paths' contract with the solver's own exercise, as its callable is now."""
    contract, own = features.contract, obstacle_events(solver.obstacle, solver.exercise_times)
    if not own and not contract.x_events:
        return contract
    capture, problem = features.constants.capture, contract.problem
    own = tuple(replace(e, payoff=capture(e.payoff, "obstacle"), y_shape=y_shape) for e in own)
    if problem is not None and contract.terminal is not None:
        problem = problem.copied(obstacle=solver.obstacle, exercise_times=solver.exercise_times)
    events = with_the_instants_beside(contract.path_events + own)
    return replace(contract, events=events, problem=problem)


def dataset_of(features: Features, y: Array, bsde: BSDE, scales: Scales) -> SegmentDataset:
    """Return paths and their payoffs as a network that was trained on others reads them."""
    features = with_x_events(features, bsde.x_events)
    return SegmentDataset(features, features.settled(y), scales)


def with_x_events(features: Features, events: tuple[Event, ...]) -> Features:
    """Return `features` with what these events offer added to its payments."""
    if not events:
        return features
    grid, layout = features.grid, features.layout
    x = layout.market.removed_from(features.x)
    parameters = from_columns(layout.parameters, x[:, 0])

    def history_at(node: int) -> History:
        states = x[:, : node + 1, : layout.n_states]
        return History(grid.node_times[: node + 1], states, x[:, node], parameters)

    times = grid.reached(features.n_reached)
    with own_modes():
        own = Payments.observed(events[-1:], times, grid.times[-1], len(x), history_at)
    payments = features.payments.then(own)
    return replace(features, payments=own.then(payments) if len(events) > 1 else payments)
