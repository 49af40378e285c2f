"""How far the best decisions can be worth more than a rule's: the gap to the dual bound.

For any martingale M that starts at zero, deciding with hindsight on the payments less M is worth at
least as much as the best rule. That holds whatever the rule has failed to notice of the past. The
regression's own martingale gives such a bound for nothing. That of the rule's true value, which
nested paths give, is the tighter one of Andersen and Broadie (2004).

Either way, with C the value after a node and E what hindsight adds after it, hindsight adds

    best(C + E) − rule(C)

before it. Nested paths are spent only where their noise could change the best decision.
"""

import numpy as np

from sigbsde._types import Array
from sigbsde.contract._payments import Payments, Settlement
from sigbsde.contract._regimes import onward, repeated
from sigbsde.engine._clock import Clock
from sigbsde.engine._future import Future
from sigbsde.pricing._nested import continuation, has_decision, in_all_regimes
from sigbsde.pricing._rule import BackwardStep, Rule
from sigbsde.statistics._running_moments import RunningMoments

_PARTIES = ("holder", "issuer")
# The inner paths of a first look. A decision that holds within so many of its standard errors is
# taken to be clear, and the others get this many times the paths, and so on.
_FIRST_LOOK, _CLEAR, _GROWTH = 32, 4.0, 8


def duality_gaps(
    rule: Rule, flows: Future, n_inner: int, seed: int, clock: Clock
) -> tuple[Array, Array]:
    """Return the most that the holder and that the issuer can gain on the rule, each (k,).

    Each is the upper end of a 95 % interval. With no inner paths, M is the regression's.
    """
    rng, steps = np.random.default_rng(seed), list(rule.backwards(flows))[:-1]
    added = dict.fromkeys(_PARTIES, 0 * steps[0].after)
    for step in steps:
        payments, after = flows.payments_at(step.node), step.after
        if n_inner and step is not steps[0] and has_decision(flows, step.node):
            after = _nested(rule, flows, step, added, n_inner, rng, clock)
        earned, settled = payments.following(step.estimate[:, None], after[:, None], rule.floor)
        survival = 1.0 if flows.touches is None else flows.touches.survival[:, step.node - 1]
        for party in _PARTIES:
            best = _with_hindsight(payments, party, settled, (after + added[party])[:, None])
            added[party] = (best - earned)[:, 0] * repeated(
                survival + 0 * flows.last, flows.n_regimes
            )
    gaps = RunningMoments()
    gaps.add(np.stack([added["holder"], -added["issuer"]], axis=1)[: flows.n_paths])
    holder, issuer = np.maximum(gaps.mean + gaps.half_width, 0)
    return holder, issuer


def _with_hindsight(payments: Payments, party: str, ruled: Settlement, after: Array) -> Array:
    """Return the value before a node if the party knows `after`, and the other keeps its rule."""
    fixed = {j: taken for j, taken in ruled.choices.items() if payments.events[j].by != party}
    settled = payments.settle(after, fixed=fixed)
    return settled.paid + onward(after, settled.uses, payments.n_regimes) * ~settled.ends


def _nested(
    rule: Rule,
    flows: Future,
    step: BackwardStep,
    added: dict[str, Array],
    n_inner: int,
    rng: np.random.Generator,
    clock: Clock,
) -> Array:
    """Return the rule's value after a node, on all paths where it matters."""
    assert step.settled is not None
    payments, ruled = flows.payments_at(step.node), step.settled.choices
    values, reach = np.maximum(step.estimate, rule.floor), np.full(step.estimate.shape, 1e30)
    size = min(_FIRST_LOOK, n_inner)
    while True:
        is_open = np.zeros(values.shape, bool)
        for party, side in zip(_PARTIES * 2, (1, 1, -1, -1), strict=True):
            after = (
                np.maximum(values + side * flows.regime_signs * reach, rule.floor) + added[party]
            )
            choices = payments.settle(after[:, None], rule.floor).choices
            is_open |= np.any([choices[j] != ruled[j] for j in ruled], axis=0)[:, 0]
        paths = np.flatnonzero(is_open.reshape(flows.n_regimes, flows.n_paths, -1).any(axis=(0, 2)))
        if len(paths):
            rows = in_all_regimes(paths, flows)
            values[rows], stderr = continuation(rule, flows, step.node, paths, size, rng, clock)
            reach[rows] = _CLEAR * stderr
        if size == n_inner or not len(paths):
            return values
        size = min(size * _GROWTH, n_inner)
