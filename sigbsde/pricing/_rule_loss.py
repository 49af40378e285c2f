"""What an exercise rule loses against the best one, by nested simulation.

From states at which a decision is close, more paths give the rule's true continuation value. What
the better decision would gain there, summed over the dates, is the loss to first order. It does not
rest on the regression's variables, so it also shows what they miss.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from sigbsde._types import Array
from sigbsde.paths._dynamics import Chunk
from sigbsde.pricing._flows import Flows
from sigbsde.pricing._rule import Rule, Step
from sigbsde.sampling._noise import Noise

# Of more dates than this, one in each of so many stretches stands for the rest.
_MAX_DATES = 12
# The values that are simulated at a time.
_CHUNK_VALUES = 2**21


def rule_loss(
    rule: Rule, flows: Flows, n_states: int, n_inner: int, seed: int
) -> tuple[Array, Array, Array]:
    """Return what the holder loses, what the issuer loses, and their sum's standard error, (k,).

    `flows` are fresh paths. About `n_states` of their states get `n_inner` paths each.
    """
    rng, n_regimes = np.random.default_rng(seed), flows.n_regimes
    steps = list(rule.backwards(flows))[-2:0:-1]  # At the last node the value after is known.
    reach, candidates = _reached(flows, steps), []
    steps = [step for step in steps if _has_decision(flows, step.node)]
    for stretch in np.array_split(np.arange(len(steps)), min(len(steps), _MAX_DATES) or 1):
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
            size = max(1, _CHUNK_VALUES // (n_inner * flows.whole[1][0].size))
            parts = [
                _continuation(
                    rule, flows, step.node, rows[i : i + size], n_inner, int(rng.integers(2**62))
                )
                for i in range(0, len(rows), size)
            ]
            truth = np.concatenate(parts, axis=1).reshape(-1, gains[0].shape[1])
            picked = (rows + flows.n_paths * np.c_[:n_regimes]).ravel()
            gain = _gain(rule, flows, step, picked, truth) * reach[step.node][picked]
            weights = n_dates / (chances[rows, None] * flows.n_paths)
            gains.append(gain.reshape(n_regimes, len(rows), -1).sum(axis=0) * weights)
    every = np.concatenate(gains)
    return (
        every.clip(min=0).sum(axis=0),
        -every.clip(max=0).sum(axis=0),
        np.linalg.norm(every, axis=0),
    )


def _has_decision(flows: Flows, node: int) -> bool:
    is_decision = [event.is_decision for event in flows.offers.events]
    return bool(flows.offers.is_due[:, node - 1, is_decision].any())


def _reached(flows: Flows, steps: list[Step]) -> dict[int, Array]:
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


def _closeness(rule: Rule, flows: Flows, step: Step) -> Array:
    """Return about one over the least error of the estimate that would change a decision."""
    assert step.settled is not None
    settle: Callable[..., Any] = flows.payments_at(step.node).settle
    # Only the differences between regimes decide, so neighbours are moved opposite ways.
    signs = np.repeat((-1.0) ** np.arange(flows.n_regimes), flows.n_paths)[:, None]
    size, closeness = signs * (step.estimate.std(axis=0) + step.after.std(axis=0)), 0.0
    for share in 4.0 ** -np.arange(6):
        low, high = (
            settle((step.estimate + side * share * size)[:, None], rule.floor) for side in (-1, 1)
        )
        flips = np.any([low.choices[j] != high.choices[j] for j in low.choices], axis=0)
        closeness += flips[:, 0] / share**0.5
    return np.asarray(closeness)


def _continuation(
    rule: Rule, flows: Flows, node: int, rows: Array, n_inner: int, seed: int
) -> Array:
    """Return the rule's true value just after a node on some paths, (n_regimes, n_rows, k)."""
    position, point, dynamics = flows.position, flows.nodes[node], flows.position.dynamics
    states, brownian = (part[rows, : point + 1].repeat(n_inner, axis=0) for part in flows.chunk[:2])
    times, parameters = flows.times[point:], position.parameters(len(states))
    noise = Noise.on_bridge(times, dynamics.n_brownian, seed, n_inner, len(rows))
    later = noise.brownian(times)
    dynamics = dynamics.after(flows.times[: point + 1], states, brownian, parameters)
    chunk = dynamics.integrate(
        times, states[:, -1], np.diff(later, axis=1), later, noise.jump, parameters
    )
    whole = Chunk(
        np.hstack([states[:, :-1], chunk.states]),
        np.hstack([brownian[:, :-1], brownian[:, -1:] + later]),
        chunk.jumps,
    )
    values = rule.value(Flows(position, flows.rate, flows.times, flows.nodes, whole), node)
    return values.reshape(flows.n_regimes, len(rows), n_inner, -1).mean(axis=2)


def _gain(rule: Rule, flows: Flows, step: Step, rows: Array, truth: Array) -> Array:
    """Return the value of the best decisions less that of the rule's, given the `truth`."""
    payments = flows.payments_at(step.node).take(rows)
    earned = payments.following(step.estimate[rows, None], truth[:, None], rule.floor)[0]
    return (payments.value(truth[:, None]) - earned)[:, 0]
