"""Adding the solver's own `obstacle` to the events that come with the paths."""

from dataclasses import replace

import numpy as np

from sigbsde.contract._event import History
from sigbsde.contract._exercise import Obstacle
from sigbsde.contract._payments import Payments
from sigbsde.contract._schedule import points_of
from sigbsde.features._features import Features
from sigbsde.features._segments import Segments, first_features, recut
from sigbsde.paths._ranges import from_columns
from sigbsde.solver._state import BSDE
from sigbsde.solver._torch_modes import own_modes


def with_nodes_for(obstacle: Obstacle | None, X: Segments) -> Segments:
    """Return `X`, cut again if the transformer did not know of the obstacle's dates."""
    if obstacle is None or obstacle.is_continuous:
        return X
    first = first_features(X)
    grid, dates = first.grid, obstacle.dates
    if np.isin(points_of(grid.times, dates), grid.nodes).all():
        return X
    contract = replace(first.contract, obstacle_dates=dates)
    return recut(X, contract.grid_on(grid.times, grid.n_segments))


def with_obstacle(features: Features, bsde: BSDE) -> Features:
    """Return `features` with the obstacle's exercise values added to its payments."""
    if bsde.obstacle is None:
        return features
    grid, layout = features.grid, features.layout
    x = layout.market.removed_from(features.x)
    parameters = from_columns(layout.parameters, x[:, 0])

    def history_at(node: int) -> History:
        states = x[:, : node + 1, : layout.n_states]
        return History(grid.node_times[: node + 1], states, x[:, node], parameters)

    times = grid.reached(features.n_reached)
    with own_modes():
        own = Payments.observed([bsde.obstacle], times, grid.times[-1], len(x), history_at)
    payments = features.payments.then(own)
    return replace(features, payments=own.then(payments) if bsde.exercises_first else payments)
