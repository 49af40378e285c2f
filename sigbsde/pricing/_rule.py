"""An exercise rule by regression, as in Longstaff and Schwartz (2001), with a martingale."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sigbsde._types import Array
from sigbsde.contract._event import NodeEvent
from sigbsde.contract._payments import Settlement
from sigbsde.contract._regimes import repeated
from sigbsde.pricing._flows import Flows
from sigbsde.pricing._splines import Splines, fitted, hermite_terms, parts_of

# Up to this many states are variables themselves. Of more, the extremes and the mean alone are.
_MAX_STATES = 8


class Step(NamedTuple):
    """A node of the backward run. Values are (n_regimes × n, k), and discounted to today.

    estimate : the rule's continuation value.
    after : a draw of what the rule goes on to earn, less the martingale.
    settled : what the events do there, or None today.
    """

    node: int
    estimate: Array
    after: Array
    settled: Settlement | None


class Rule:
    """Continuation values at each node, fitted backwards on the paths of `flows`.

    has_memory : whether the events' amounts and the signature's second level are variables too.
    floor : zero where nothing that is paid is negative, so that the holder never takes nothing.
    """

    def __init__(self, flows: Flows, n_knots: int, has_memory: bool) -> None:
        self.n_knots, self.has_memory = n_knots, has_memory
        self.fits = dict[int, tuple[Splines, Array]]()
        amounts = flows.payments.amounts.min(axis=(0, 1, 2))
        self.floor = np.where(np.minimum(flows.last.min(axis=0), amounts) >= 0, 0, -np.inf)
        for _ in self.backwards(flows):
            pass

    def value(self, flows: Flows, node: int = 0) -> Array:
        """Return draws of the value just after a node, in each regime."""
        return next(step.after for step in self.backwards(flows) if step.node == node)

    def backwards(self, flows: Flows) -> Iterator[Step]:
        """Yield the nodes from the last to today. A node that has no fit yet is fitted."""
        estimate = after = repeated(flows.last, flows.n_regimes)
        times, (n_rows, k), n = flows.times[flows.nodes], after.shape, flows.n_paths
        moves = (
            np.diff(flows.chunk.brownian[:, flows.nodes], axis=1) / np.sqrt(np.diff(times))[:, None]
        )
        moves = np.ascontiguousarray(moves.transpose(1, 2, 0), np.float32)
        for node in range(len(times) - 2, -1, -1):
            value, settled = flows.before(node + 1, estimate, after, self.floor)
            yield Step(node + 1, estimate, after, settled)
            target, variables = flows.through(node, value), self._variables(flows, node)
            discounts, is_alive = flows.discounts[:, flows.nodes[node]], flows.is_alive(node)
            terms = hermite_terms(moves[node])
            if node in self.fits:
                basis = self.fits[node][0](variables)
            else:
                splines = Splines.placed(variables, self.n_knots, np.random.default_rng(node))
                own = target.reshape(-1, n, k) / discounts
                own, weights = (
                    v.swapaxes(1, 2).reshape(-1, n) for v in np.broadcast_arrays(own, is_alive)
                )
                self.fits[node] = splines, fitted(basis := splines(variables), terms, own, weights)
            estimate, martingale = (
                (part.reshape(-1, k, n).swapaxes(1, 2) * factors).reshape(n_rows, k)
                for part, factors in zip(
                    parts_of(self.fits[node][1], basis, terms),
                    (discounts, discounts * is_alive),
                    strict=True,
                )
            )
            after = target - martingale
        yield Step(0, estimate, after, None)

    def _variables(self, flows: Flows, node: int) -> Array:
        """Return what the continuation value is regressed on, (n_variables, n)."""
        point, d = flows.nodes[node], flows.chunk.states.shape[2]
        if not node:
            return np.zeros((1, flows.n_paths))
        x = flows.x[:, point].T
        parts = [x if d <= _MAX_STATES else x[d:]]
        if d > 1:  # Best-of and worst-of payoffs turn on the order of the states.
            start = np.abs(flows.position.observed.states[0])
            ranked = np.sort(flows.x[:, point, :d] / np.where(start > 0, start, 1)).T
            parts += [ranked[np.unique(np.r_[:2, -3:0] % d)], ranked.mean(axis=0)[None]]
        if d > 1 or self.has_memory:
            offers, own = flows.offers, [isinstance(e, NodeEvent) for e in flows.offers.events]
            shown = [offers.amounts, offers.is_due][: 1 + self.has_memory]
            parts += [values[:, node - 1, own].mean(axis=2).T for values in shown]
        if self.has_memory and d <= _MAX_STATES:
            # ∫(s − s₀) dX since earlier nodes s₀, which with X itself tells its averages.
            states, times = flows.chunk.states, flows.times
            for lag in sorted({min(lag, node) for lag in (1, 2, 4, 8, node)}):
                span = slice(flows.nodes[node - lag], point + 1)
                steps = np.diff(times[span])
                weights = (np.append(steps, 0) + np.append(0, steps)) / (2 * steps.sum())
                parts.append(x[:d] - np.einsum("t,nts->sn", weights, states[:, span]))
        return np.concatenate(parts)
