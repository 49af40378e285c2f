"""The life of a contract along paths: its values, who acts, and what is paid."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from sigbsde._types import Array
from sigbsde.contract._payments import Payments, Settlement
from sigbsde.contract._regimes import check_rights_used, in_regime, regimes_along
from sigbsde.contract._schedule import SAME_DATE, points_of
from sigbsde.features._features import Features
from sigbsde.solver._batches import SegmentDataset
from sigbsde.solver._bounds import TIE
from sigbsde.solver._carry import Carry, accrued_by_driver, carry_of
from sigbsde.solver._equation import FLOOR_MARGIN
from sigbsde.solver._inference import solution
from sigbsde.solver._state import Fitted
from sigbsde.solver.schemes._scheme import Scheme

# A continuation value that any exercise by the holder beats.
WORTHLESS = -1e30


class Outcome(NamedTuple):
    """What becomes of a contract at m times, (n, m, k), apart from `rebate` (n, k).

    The fields are those of a `Prediction`.
    """

    y: Array
    exercise: Array
    by_issuer: Array
    ends: Array
    rights_left: Array
    knocked_out: Array
    rebate: Array

    def leave_out(self, points: Array) -> None:
        """Give these `points` (n, m) no value and no decision."""
        self.y[points] = np.nan
        self.exercise[points] = self.by_issuer[points] = self.ends[points] = False


class Lifecycle:
    """A fitted contract along the paths of `features`.

    Values just after a time's events are discounted to time 0, and have a first axis of regimes.
    `rights_used` lists the times at which one of several rights was used. Without it, the solver's
    rule is followed.
    """

    def __init__(
        self, scheme: Scheme, fitted: Fitted, features: Features, rights_used: Array | None = None
    ) -> None:
        self.scheme, self.fitted, self.features = scheme, fitted, features
        self.design, self.grid, self.rights_used = fitted.design, features.grid, rights_used
        #: Whether the value at maturity is the payoff itself.
        self.is_paid_out = self.design.knows_payoff and features.payoff is not None
        events = features.payments.events
        self.several = next((j for j, event in enumerate(events) if event.rights > 1), None)
        if rights_used is not None:
            event = None if self.several is None else events[self.several]
            end = self.grid.node_times[features.n_reached - 1] + SAME_DATE * self.grid.times[-1]
            check_rights_used(event, rights_used, end)

    def on(self, features: Features) -> "Lifecycle":
        """Return the lifecycle along nearly the same paths, with the same rights used."""
        lifecycle = Lifecycle(self.scheme, self.fitted, features)
        lifecycle.used = self.used
        return lifecycle

    @cached_property
    def at_nodes(self) -> tuple[Array, Array]:
        """Y just after each node's events, (n_regimes, n, n_nodes, k), and Z from each node on."""
        design, features, scales = self.design, self.features, self.design.scales
        after, z = solution(self.scheme, SegmentDataset(features, None, scales))
        after[:, :, 0] += self.fitted.estimate.shifts(features.x[:, 0])
        after = scales.level + scales.scale * after
        if self.is_paid_out:
            after[:, :, -1] = features.payoff * features.discounts()[:, -1]
        elif design.bounds.ends_on_obstacle:
            after[:, :, -1] = WORTHLESS
        z *= scales.scale[:, None]
        if (z0 := self.fitted.estimate.z0) is not None:
            z[:, self.is_at_start, 0, :, : design.n_brownian] = z0
        return after, z

    @cached_property
    def carry(self) -> Carry:
        accrued = accrued_by_driver(self.fitted, self.features)
        return carry_of(self.features)._replace(accrued=accrued)

    @property
    def is_at_start(self) -> Array:
        """Which paths start where Y0 and Z0 were measured."""
        return (self.features.x[:, 0] == self.fitted.estimate.start).all(axis=1)

    @cached_property
    def used(self) -> Array:
        """The rights used before the first node and after each, (n, n_nodes + 1, k)."""
        features, times = self.features, self.grid.node_times
        used = np.zeros((len(features), len(times) + 1, self.design.bsde.n_equations), np.intp)
        if self.rights_used is not None:
            is_used = np.isin(np.arange(len(times)), points_of(times, self.rights_used))
            used[:, 1:] = is_used.cumsum()[:, None]
        elif self.several is not None:
            payments = features.payments.ended_by(features.exits, times, self.grid.slack)
            after = self.at_nodes[0]
            settled = self.settle(payments.scaled(features.discounts()), after)
            used[:, 1:] = regimes_along(settled.uses.reshape(after.shape))
        return used

    def take(self, node: int, after: Array) -> None:
        """Replace the network's values just after a `node`, and so the decisions that follow."""
        self.at_nodes[0][:, :, node] = after
        vars(self).pop("used", None)

    def regimes(self, times: Array, *, is_after: bool) -> Array:
        """Return how many rights are used just before or just after each time, (n, m, k)."""
        moved = times + self.grid.slack * (1 if is_after else -1)
        return self.used[:, np.searchsorted(self.grid.node_times, moved)]

    def settle(self, payments: Payments, after: Array, is_free: Any = False) -> Settlement:
        """Apply the solver's rule to discounted `payments`. Its rows are blocks of regimes."""
        floor, shape = self.design.bounds.floor, (-1, *after.shape[2:])
        if np.any(is_free):
            floor = np.where(is_free, np.minimum(floor, after), floor).reshape(shape)
        floor = floor + FLOOR_MARGIN * self.design.scales.scale
        return payments.in_regimes().settle(after.reshape(shape), floor)

    def outcome(
        self, times: Array, payments: Payments, after: Array, discounts: Array, is_free: Any = False
    ) -> Outcome:
        """Apply the events at `times`, given the value just `after` each and the `discounts`.

        `is_free` marks the points beyond the training paths, where their bounds need not hold.
        """
        design, features, grid = self.design, self.features, self.grid
        estimate = self.fitted.estimate
        exits = features.exits
        used = self.regimes(times, is_after=False)

        def own(rows: Array) -> Array:
            return in_regime(rows.reshape(after.shape), used)

        payments = payments.ended_by(exits, times, grid.slack).scaled(discounts)
        is_last = (times >= grid.times[-1] - grid.slack)[:, None]
        settled = self.settle(payments, after - is_last * TIE * design.scales.scale, is_free)
        is_exact = is_last & self.is_paid_out | is_free
        held = np.where(is_exact, after, design.bounds.clip(after))
        y = own(payments.in_regimes().value(held.reshape(-1, *after.shape[2:]))) / discounts
        if estimate.y0 is not None:  # Exactly y0_, and not its image in float32.
            y[np.ix_(self.is_at_start, times <= grid.times[0] + grid.slack)] = estimate.y0
        ends = own(settled.ended_by_choice)
        knocked_out, rebate = np.zeros(y.shape, bool), np.zeros(y[:, 0].shape)
        if exits is not None:
            since = times[:, None] - exits.times[:, None]
            knocked_out[:], rebate[:] = (since >= -grid.slack) & ~ends, exits.paid
            y = np.where(since > grid.slack, 0.0, y)
        rights = max((event.rights for event in payments.events if event.is_decision), default=0)
        flags = own(settled.exercised), own(settled.by_issuer), ends
        return Outcome(y, *flags, rights - used, knocked_out, rebate)

    def payments(self) -> tuple[Array, Array]:
        """Return the dates so far on which the contract may pay and go on, and what it paid.

        That is its cash flows and the uses of all but the last of several rights, (n, p, k).
        """
        features, payments = self.features, self.features.payments
        if not (dates := [event.dates for event in payments.events if event.may_go_on]):
            return np.empty(0), np.empty((len(features), 0, self.design.bsde.n_equations))
        nodes = self.grid.nodes_at(np.concatenate(dates))
        times = self.grid.node_times[nodes := nodes[nodes < features.n_reached]]
        payments = payments.at(nodes).ended_by(features.exits, times, self.grid.slack)
        paid = payments.cash_flows(self.design.bsde.n_equations)
        if self.several is not None:
            offered = (payments.amounts * payments.is_due)[:, :, self.several]
            paid += offered * np.diff(self.used, axis=1)[:, nodes]
        return times, paid
