"""An exercise rule by regression, as in Longstaff and Schwartz (2001), with a martingale."""

import functools
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sigbsde._types import Array
from sigbsde.contract._payments import Settlement
from sigbsde.contract._regimes import repeated
from sigbsde.engine._clock import Clock
from sigbsde.engine._future import Future
from sigbsde.paths._dynamics import Chunk
from sigbsde.pricing._splines import Splines, fitted, hermite_terms, local_fit, parts_of
from sigbsde.sampling._noise import FEW_DIMENSIONS

# Where work on each of a contract's dates would be dear, at most this many stand for them all.
MAX_DATES = 12
# A decision is close if it turns within this share of the continuation value's spread.
_CLOSE = 0.5


class BackwardStep(NamedTuple):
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

    remembers : whether the contract does. Then the events' amounts and the intrinsic value are
        variables too, since they are the contract's own summary of the past.
    floor : zero where nothing that is paid is negative, so that the holder never takes nothing.
    """

    def __init__(self, flows: Future, n_knots: int, remembers: bool, clock: Clock) -> None:
        self.n_knots, self.remembers = n_knots, remembers
        self.fits = dict[int, tuple[Splines, Array]]()
        self.corrections = dict[int, tuple[Array, Array]]()
        amounts = flows.payments.amounts.min(axis=(0, 1, 2))
        if flows.touches is not None:
            amounts = np.minimum(amounts, flows.touches.rebates.min(axis=(0, 1)))
        self.floor = np.where(np.minimum(flows.last.min(axis=0), amounts) >= 0, 0, -np.inf)
        for _ in self.backwards(flows):
            clock.check()

    def value(self, flows: Future, node: int = 0) -> Array:
        """Return draws of the value just after a node, in each regime."""
        return next(step.after for step in self.backwards(flows) if step.node == node)

    def backwards(self, flows: Future) -> Iterator[BackwardStep]:
        """Yield the nodes from the last to today. A node that has no fit yet is fitted."""
        estimate = after = repeated(flows.last, flows.n_regimes)
        times, (n_rows, k), n = flows.times[flows.nodes], after.shape, flows.n_paths
        moves = np.diff(np.take(flows.chunk.brownian, flows.nodes, axis=1), axis=1)
        moves /= np.sqrt(np.diff(times))[:, None]
        moves = np.ascontiguousarray(moves.transpose(1, 2, 0), np.float32)
        for node in range(len(times) - 2, -1, -1):
            value, settled = flows.before(node + 1, estimate, after, self.floor)
            yield BackwardStep(node + 1, estimate, after, settled)
            target, variables = flows.through(node, value), self._variables(flows, node)
            discounts, is_alive = flows.discounts[:, flows.nodes[node]], flows.is_alive(node)
            terms = hermite_terms(moves[node])
            if node in self.fits:
                basis = self.fits[node][0](variables)
            else:
                # Where no path lives on there is nothing to fit, so the splines must stop there.
                living = variables[:, lives] if (lives := is_alive.any(axis=1)).any() else variables
                splines = Splines.placed(living, self.n_knots, np.random.default_rng(node))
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
            if node:
                estimate = self._sharpened(flows, node, basis, estimate, after)
        yield BackwardStep(0, estimate, after, None)

    def _sharpened(
        self, flows: Future, node: int, basis: Array, estimate: Array, after: Array
    ) -> Array:
        """Return the estimate with a second fit, to the paths whose decision is close.

        The first spends most of its basis where an error changes no decision.
        """
        n, k, is_new = flows.n_paths, estimate.shape[1], node not in self.corrections
        width = _CLOSE * estimate[:n].std(axis=0) if is_new else self.corrections[node][0]
        is_close = self.is_close(flows, node, estimate, width).reshape(-1, n, k).sum(axis=0) > 0
        discounts = np.broadcast_to(flows.discounts[:, flows.nodes[node]], (n, k))
        if is_new:
            misses = (after - estimate).reshape(-1, n, k) / discounts
            own = [
                local_fit(basis[:, rows], misses[:, rows, j]) for j, rows in enumerate(is_close.T)
            ]
            self.corrections[node] = width, np.stack(own, axis=1)
        added = (self.corrections[node][1] @ basis).swapaxes(1, 2) * discounts
        return estimate + (added.clip(-width, width) * is_close).reshape(-1, k)

    def is_close(self, flows: Future, node: int, estimate: Array, width: Array) -> Array:
        """Return where an error of this size in the estimate would change a decision."""
        settle, error = flows.payments_at(node).settle, flows.regime_signs * width
        low, high = (settle((estimate + side * error)[:, None], self.floor) for side in (-1, 1))
        flips = [low.choices[j] != high.choices[j] for j in low.choices]
        return functools.reduce(np.logical_or, flips)[:, 0]

    def _variables(self, flows: Future, node: int) -> Array:
        """Return what the continuation value is regressed on, (n_variables, n)."""
        point, d = flows.nodes[node], flows.chunk.states.shape[2]
        if not node:
            return np.zeros((1, flows.n_paths))
        x = flows.x[:, point].T
        parts = [x if d <= FEW_DIMENSIONS else x[d:]]
        if not flows.seasoned.model.is_markov:
            parts.append(_forecasts(flows, node))
        elif d > 1:  # Best-of and worst-of payoffs turn on the order of the states.
            start = np.abs(flows.seasoned.observed.states[0])
            ranked = np.sort(flows.x[:, point, :d] / np.where(start > 0, start, 1)).T
            parts += [ranked[np.unique(np.r_[:2, -3:0] % d)], ranked.mean(axis=0)[None]]
        if d > 1 or self.remembers:
            offers = flows.offers
            own = [event not in flows.seasoned.knock_outs for event in offers.events]
            shown = [offers.amounts, offers.is_due][: 1 + self.remembers]
            parts += [values[:, node - 1, own].mean(axis=2).T for values in shown]
        if self.remembers:
            parts.append(_intrinsic_value(flows, node))
        return np.concatenate(parts)


def _forecasts(flows: Future, node: int) -> Array:
    """Return the model's forecasts for 1, 4, 16, … nodes ahead and for maturity, (·, n)."""
    n_left, seen = len(flows.nodes) - 1 - node, slice(flows.nodes[node] + 1)
    leads = np.unique(np.minimum(4 ** np.arange(n_left.bit_length() // 2 + 2), n_left))
    past = Chunk(flows.chunk.states[:, seen], flows.chunk.brownian[:, seen])
    ahead = flows.times[flows.nodes[node + leads]]
    moves = flows.seasoned.model.forecasts(flows.times, past, ahead, flows.parameters)
    return moves.reshape(flows.n_paths, -1).T


def _intrinsic_value(flows: Future, node: int) -> Array:
    """Return what the rest of the contract would be worth if the states stayed as they are, (1, n).

    That is the contract's own summary of the past, such as the closes that will leave an average.
    """
    point, later = flows.nodes[node], flows.nodes[:node:-1]
    states = flows.chunk.states.copy(order="K")
    states[:, point + 1 :] = states[:, point, None]
    nodes = np.append(0, later[:: -(-len(later) // MAX_DATES)][::-1])
    still = replace(flows, nodes=nodes, chunk=flows.chunk._replace(states=states), since=1)
    value, offers = still.terminal.reshape(flows.n_paths, 1, -1), still.offers
    for i in reversed(range(len(nodes) - 1)):
        value = offers.at(slice(i, i + 1)).value(value)
    return value.mean(axis=2).T
