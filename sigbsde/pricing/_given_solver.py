"""A user's fitted pipeline, carried over to what is left of the contract."""

from dataclasses import replace
from typing import Any

import numpy as np

from sigbsde._pipelines import solver_of, steps_of
from sigbsde._types import Array
from sigbsde.engine._observed import Observed
from sigbsde.features._extraction import Extraction
from sigbsde.features._features import Features
from sigbsde.features._segments import segments_of
from sigbsde.features._transformer import SignatureTransformer, segmentation_of, segmented_paths
from sigbsde.paths._paths import Paths
from sigbsde.solver._batches import SegmentDataset
from sigbsde.solver._designing import network_params, new_bsde
from sigbsde.solver._fitting import Trained, as_it_is, train_network
from sigbsde.solver._lifecycle import Lifecycle
from sigbsde.solver._regressor import fitted_state, readable
from sigbsde.solver._state import Lead, Scales


class GivenSolver:
    """It is never changed. `times` is its grid."""

    def __init__(self, estimator: Any) -> None:
        self.estimator, self.solver, steps = estimator, solver_of(estimator), steps_of(estimator)
        if len(steps) != 2 or not isinstance(steps[0], SignatureTransformer):
            raise TypeError(
                "solver must be the whole pipeline: a SignatureTransformer and a solver."
            )
        self.transformer, self.design = steps[0], fitted_state(self.solver).design
        self.segmentation = segmentation_of(self.transformer)
        self.times = self.segmentation.grid.times

    @property
    def shape(self) -> tuple[Any, ...]:
        """Its states, its Brownian motions, and the shape of one path's Y."""
        design = self.design
        return (
            design.layout.n_states,
            design.n_brownian,
            (design.bsde.n_equations,) * design.bsde.is_system,
        )

    @property
    def params(self) -> dict[str, Any]:
        """Those of a pipeline that give it the same inputs and the same network."""
        fitted, own = self.segmentation, dict(vars(self.solver))
        names = ["network", "lstm_size", "hidden_layer_sizes", *network_params(own)]
        signature = {"order": fitted.terms.order, "kind": fitted.terms.kind}
        signature |= {"time_augment": fitted.time_augment, "projection": fitted.channel_matrix}
        return {f"sig__{n}": v for n, v in signature.items()} | {
            f"bsde__{n}": own[n] for n in names
        }

    def n_segments_after(self, today: float) -> int:
        return self.design.grid.n_segments - self._nearest_node(today)

    def n_rights_used(self, observed: Observed) -> int:
        """Return how many its rule used before today."""
        segmented = segmented_paths(self.transformer, self._paths(observed))
        features = readable(self.solver, segments_of(segmented))
        lifecycle = Lifecycle(self.solver.net_.module_, fitted_state(self.solver), features)
        used = lifecycle.regimes(
            observed.times[observed.times <= self.times[-1]][-1:], is_after=False
        )
        if np.ptp(used) or self.design.bsde.n_regimes == 1:
            raise ValueError(
                "The solver's rule cannot tell which rights were used. Pass rights_used."
            )
        return int(np.max(used))

    def resumed(
        self, observed: Observed, solver: Any, features: Features, y: Array, *rest: Any
    ) -> Trained:
        """Take the place of `train_network`, with a copy of its network on the nodes of `features`.

        That reads the observed past first, and each node takes the nearest one's weights. If their
        inputs differ, a new one is trained.
        """
        old, grid = self.design, features.grid
        bsde = replace(new_bsde(solver, features, y), jump_rate=old.bsde.jump_rate)
        design = replace(old, grid=grid, bsde=bsde, validation_fraction=solver.validation_fraction)
        kinds = [
            {**d.structure, "exercise_times": 0, "validation_fraction": 0} for d in (old, design)
        ]
        layout = features.layout._replace(n_locked_in=old.layout.n_locked_in)
        if old.layout != layout or old.scheme != "chaos" or kinds[0] != kinds[1]:
            return train_network(solver, features, y, *rest)
        past = Extraction(
            replace(segmented_paths(self.transformer, self._paths(observed)), verbose=False)
        ).features()
        batch = SegmentDataset(past, None, old.scales)[np.arange(1)][0]
        first = self._nearest_node(observed.times[-1])
        lead = Lead(
            old.grid.node_times[:first],
            batch.state[:, :first].numpy(),
            batch.signature[:, :first].numpy(),
        )
        design = replace(
            design,
            lead=lead,
            exercise_gain=None,
            scales=self._scales(features, past.discounts()[0, first, 0]),
        )
        rows = [*range(first), *map(self._nearest_node, grid.node_times[:-1]), old.grid.n_segments]
        weights = self.solver.net_.module_.state_dict()
        return as_it_is(weights, np.array(rows), design, features, y, solver.device)

    def _scales(self, features: Features, discount: float) -> Scales:
        """Return its units on other nodes, for values that are discounted to today and not to 0."""
        old, scales, grid = self.design.grid, self.design.scales, features.grid
        factors = np.ones(len(scales.x_centre))
        if features.layout.n_market:  # The discount factor's own column.
            factors[features.layout.n_states] = discount
        rows = old.node_times.searchsorted(grid.node_times + old.slack) - 1
        flows = features.due(slice(1_000)).cash_flows(len(scales.level)).mean(axis=0)
        return replace(
            scales,
            x_centre=scales.x_centre / factors,
            x_gain=scales.x_gain * factors,
            level=scales.level / discount,
            scale=scales.scale / discount,
            trend=scales.trend[rows],
            flows=flows * discount / scales.scale,
            segment_gain=np.sqrt(grid.lengths * grid.n_segments / old.lengths.sum()),
        )

    def _nearest_node(self, time: float) -> int:
        return int(np.abs(self.design.grid.node_times[:-1] - time).argmin())

    def _paths(self, observed: Observed) -> Paths:
        ranges = self.segmentation.ranges.parameters
        known = {
            name: observed.parameters.get(name, np.mean(ends)) for name, ends in ranges.items()
        }
        return Paths(observed.states[None], times=observed.times, parameters=known)
