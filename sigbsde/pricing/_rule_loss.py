"""What an exercise rule loses against the best one, by nested simulation.

Further paths branch off where a decision is close, and give the rule's true continuation value.
That does not rest on the regression's variables, so it also shows what they miss.
"""

from dataclasses import replace

import numpy as np

from sigbsde._types import Array
from sigbsde.contract._payments import Payments, Settlement
from sigbsde.contract._regimes import onward, repeated
from sigbsde.engine._clock import Clock
from sigbsde.engine._future import CHUNK_VALUES, Future
from sigbsde.engine._sample import MAX_GROWTH, SURE_SIZE
from sigbsde.paths._dynamics import Chunk
from sigbsde.pricing._rule import MAX_DATES, BackwardStep, Rule
from sigbsde.sampling._noise import Noise

_PARTIES = ("holder", "issuer")
# A decision that holds within so many standard errors is clear. The others get more inner paths.
_CLEAR = 4.0


def rule_loss(
    rule: Rule, flows: Future, n_states: int, n_inner: int, seed: int, clock: Clock
) -> tuple[Array, Array, Array]:
    """Return what the holder loses, what the issuer loses, and their sum's half-width, each (k,).

    To first order, that is the sum over the dates of what the better decision would gain there.

    `flows` are fresh paths. About `n_states` of their states get `n_inner` paths each. Inner
    noise makes a loss too high, so the true one lies between zero and it.
    """
    rng, n_regimes = np.random.default_rng(seed), flows.n_regimes
    steps = list(rule.backwards(flows))[-2:0:-1]  # At the last node the value after is known.
    reach, candidates = _reached(flows, steps), []
    steps = [step for step in steps if _has_decision(flows, step.node)]
    for stretch in np.array_split(np.arange(len(steps)), min(len(steps), MAX_DATES) or 1):
        if stretch.size:
            step = steps[rng.choice(stretch)]
            closeness = _closeness(rule, flows, step) * (reach[step.node] > 0)
            scores = closeness.reshape(n_regimes, flows.n_paths, -1).max(axis=(0, 2))
            candidates.append((step, len(stretch), scores))
    total = sum(scores.sum() for *_, scores in candidates) + 1e-300
    gains = [np.zeros((1, flows.last.shape[1]))]
    for step, n_dates, scores in candidates:
        chances = np.minimum(scores * n_states / total, 1)
        if (rows := np.flatnonzero(rng.random(len(chances)) < chances)).size:
            truth = _continuation(rule, flows, step.node, rows, n_inner, rng, clock)[0]
            picked = _in_all_regimes(rows, flows)
            gain = _gain(rule, flows, step, picked, truth) * reach[step.node][picked]
            weights = n_dates / (chances[rows, None] * flows.n_paths)
            gains.append(gain.reshape(n_regimes, len(rows), -1).sum(axis=0) * weights)
    every = np.concatenate(gains)
    return (
        every.clip(min=0).sum(axis=0),
        -every.clip(max=0).sum(axis=0),
        2 * np.linalg.norm(every, axis=0),
    )


def _reached(flows: Future, steps: list[BackwardStep]) -> dict[int, Array]:
    """Return for each node the chance that the contract arrives there in each row's regime."""
    here, reach = np.zeros((flows.n_regimes * flows.n_paths, flows.last.shape[1])), {}
    here[: flows.n_paths] = 1
    for step in steps:
        assert step.settled is not None
        if flows.touches is not None:
            here = here * np.tile(flows.touches.survival[:, step.node - 1], (flows.n_regimes, 1))
        reach[step.node], uses = here, step.settled.uses[:, 0]
        here = here * ~step.settled.ends[:, 0]
        here = here * ~uses + np.roll(here * uses, flows.n_paths, axis=0)
    return reach


def _closeness(rule: Rule, flows: Future, step: BackwardStep) -> Array:
    """Return about one over the least error of the estimate that would change a decision."""
    size, shares = step.estimate.std(axis=0) + step.after.std(axis=0), 4.0 ** -np.arange(6)
    closeness = sum(
        rule.is_close(flows, step.node, step.estimate, s * size) / s**0.5 for s in shares
    )
    return np.asarray(closeness)


def _gain(rule: Rule, flows: Future, step: BackwardStep, rows: Array, truth: Array) -> Array:
    """Return the value of the best decisions less that of the rule's, given the `truth`."""
    payments = flows.payments_at(step.node).take(rows)
    earned = payments.following(step.estimate[rows, None], truth[:, None], rule.floor)[0]
    return (payments.value(truth[:, None]) - earned)[:, 0]


def duality_gaps(rule: Rule, flows: Future, n_inner: int, seed: int, clock: Clock) -> Array:
    """Return draws (n, 2, k) of the most that the holder and that the issuer can gain on the rule.

    Their means are the gaps to the dual bounds. For any martingale M
    that starts at zero, deciding with hindsight on the payments less M is worth at least as much as
    the best rule, whatever the rule has failed to notice of the past. With no inner paths, M is the
    regression's. With them it is that of the rule's true value (Andersen and Broadie, 2004).

    With C the value after a node and E what hindsight adds after it, hindsight adds
    best(C + E) − rule(C) before it.
    """
    rng, steps = np.random.default_rng(seed), list(rule.backwards(flows))[:-1]
    added = dict.fromkeys(_PARTIES, 0 * steps[0].after)
    for step in steps:
        payments, after = flows.payments_at(step.node), step.after
        if n_inner and step is not steps[0] and _has_decision(flows, step.node):
            after = _nested(rule, flows, step, added, n_inner, rng, clock)
        earned, settled = payments.following(step.estimate[:, None], after[:, None], rule.floor)
        survival = 1.0 if flows.touches is None else flows.touches.survival[:, step.node - 1]
        for party in _PARTIES:
            best = _with_hindsight(payments, party, settled, (after + added[party])[:, None])
            added[party] = (best - earned)[:, 0] * repeated(
                survival + 0 * flows.last, flows.n_regimes
            )
    return np.stack([added["holder"], -added["issuer"]], axis=1)[: flows.n_paths]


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
    """Return the rule's value after a node, with inner paths where its noise could matter."""
    assert step.settled is not None
    payments, ruled = flows.payments_at(step.node), step.settled.choices
    values, reach = np.maximum(step.estimate, rule.floor), np.full(step.estimate.shape, 1e30)
    size = min(SURE_SIZE, n_inner)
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
            rows = _in_all_regimes(paths, flows)
            values[rows], stderr = _continuation(rule, flows, step.node, paths, size, rng, clock)
            reach[rows] = _CLEAR * stderr
        if size == n_inner or not len(paths):
            return values
        size = min(size * MAX_GROWTH, n_inner)


def _continuation(
    rule: Rule,
    flows: Future,
    node: int,
    paths: Array,
    n_inner: int,
    rng: np.random.Generator,
    clock: Clock,
) -> tuple[Array, Array]:
    """Return the value just after a node and its standard error, each (n_regimes × n_paths, k)."""
    size, means, spreads = max(1, CHUNK_VALUES // (n_inner * flows.whole[1][0].size)), [], []
    for first in range(0, len(paths), size):
        clock.check()
        some = paths[first : first + size]
        inner = _branches(flows, node, some, n_inner, int(rng.integers(2**62)))
        draws = rule.value(inner, node).reshape(flows.n_regimes, len(some), n_inner, -1)
        means.append(draws.mean(axis=2))
        spreads.append(draws.std(axis=2, ddof=1) / np.sqrt(n_inner))
    mean, stderr = (np.concatenate(parts, axis=1) for parts in (means, spreads))
    return mean.reshape(-1, mean.shape[2]), stderr.reshape(-1, mean.shape[2])


def _in_all_regimes(paths: Array, flows: Future) -> Array:
    """Return the rows that these paths have among values in all regimes."""
    return (paths + flows.n_paths * np.c_[: flows.n_regimes]).ravel()


def _has_decision(flows: Future, node: int) -> bool:
    is_decision = [event.is_decision for event in flows.offers.events]
    return bool(flows.offers.is_due[:, node - 1, is_decision].any())


def _branches(flows: Future, node: int, paths: Array, n_inner: int, seed: int) -> Future:
    seasoned, point = flows.seasoned, flows.nodes[node]
    states, brownian = (
        part[paths, : point + 1].repeat(n_inner, axis=0) for part in flows.chunk[:2]
    )
    times, parameters = flows.times[point:], seasoned.parameters(len(states))
    noise = Noise.on_bridge(times, seasoned.model.n_brownian, seed, n_inner, len(paths))
    later = noise.brownian(times)
    model = seasoned.model.after(flows.times[: point + 1], states, brownian, parameters)
    chunk = model.evolve(times, states[:, -1], later, noise.jump, parameters)
    whole = Chunk(
        np.hstack([states[:, :-1], chunk.states]),
        np.hstack([brownian[:, :-1], brownian[:, -1:] + later]),
        chunk.jumps,
    )
    return replace(flows, chunk=whole, since=max(node, 1))
