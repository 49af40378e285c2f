"""What an exercise rule loses against the best one, by nested simulation.

From states at which a decision is close, more paths give the rule's true continuation value. What
the better decision would gain there, summed over the dates, is the loss to first order. It does not
rest on the regression's variables, so it also shows what they miss.
"""

import numpy as np

from sigbsde._types import Array
from sigbsde.engine._clock import Clock
from sigbsde.engine._future import Future
from sigbsde.pricing._nested import continuation, has_decision, in_all_regimes
from sigbsde.pricing._rule import BackwardStep, Rule

# Of more dates than this, one in each of so many stretches stands for the rest.
_MAX_DATES = 12


def rule_loss(
    rule: Rule, flows: Future, n_states: int, n_inner: int, seed: int, clock: Clock
) -> tuple[Array, Array, Array]:
    """Return what the holder loses, what the issuer loses, and their sum's half-width, each (k,).

    `flows` are fresh paths. About `n_states` of their states get `n_inner` paths each. Inner
    noise makes a loss too high, so the true one lies between zero and it.
    """
    rng, n_regimes = np.random.default_rng(seed), flows.n_regimes
    steps = list(rule.backwards(flows))[-2:0:-1]  # At the last node the value after is known.
    reach, candidates = _reached(flows, steps), []
    steps = [step for step in steps if has_decision(flows, step.node)]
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
            truth = continuation(rule, flows, step.node, rows, n_inner, rng, clock)[0]
            picked = in_all_regimes(rows, flows)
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
